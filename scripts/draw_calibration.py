"""Draw docs/calibration.png from the tables in docs/results/calibration.md."""

import re
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
Rates = dict[str, tuple[float, float]]


def rates(heading: str, ours: str) -> Rates:
    """Ours and PERMANOVA's for each design, from the first table under this heading."""
    section = (DOCS / "results" / "calibration.md").read_text("utf-8").split(f"# {heading}\n")[1]
    table = re.findall(r"(?:^\|.*\n)+", section, re.MULTILINE)[0]
    header, _, *rows = (re.split(r" *\| *", line)[1:-1] for line in table.splitlines())
    first, second = header.index(ours), header.index("PERMANOVA")
    return {row[0].strip("`"): (float(row[first]), float(row[second])) for row in rows}


def draw(axes: Axes, designs: Rates, title: str) -> None:
    (ours, theirs), places = np.transpose(list(designs.values())), -np.arange(len(designs))
    axes.hlines(places, ours, theirs, color="0.85", zorder=0)
    axes.plot(theirs, places, "s", color="#d55e00", label="PERMANOVA")
    axes.plot(ours, places, "o", color="#0072b2", label="default test")
    axes.axvline(0.05, color="0.4", linestyle=":", label="the level, 0.05")
    axes.set_yticks(places, [name.replace("_", " ") for name in designs])
    axes.set(title=title, xlim=(-0.03, 1.03), xlabel="share of samples rejected")
    axes.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    nulls = rates("Level under a shared cause", "null rejected")
    draw(left, nulls | rates("Awkward nulls", "default test"), "No effect: lower is better")
    draw(right, rates("Power beside PERMANOVA", "default test"), "An effect: higher is better")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(DOCS / "calibration.png", dpi=100)
