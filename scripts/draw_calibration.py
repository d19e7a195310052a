"""Draw docs/calibration.png from docs/results/designs.csv."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def draw(axes: Axes, designs: pd.DataFrame, rate: str, title: str) -> None:
    ours, theirs = designs[rate].astype(float), designs["permanova"]
    places = -np.arange(len(designs))
    axes.hlines(places, ours, theirs, color="0.85", zorder=0)
    axes.plot(theirs, places, "s", color="#d55e00", label="PERMANOVA")
    axes.plot(ours, places, "o", color="#0072b2", label="default test")
    axes.axvline(0.05, color="0.4", linestyle=":", label="the level, 0.05")
    axes.set_yticks(places, designs["design"].str.replace("_", " "))
    axes.set(title=title, xlim=(-0.03, 1.03), xlabel="share of samples rejected")
    axes.spines[["top", "right"]].set_visible(False)


if __name__ == "__main__":
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    designs = pd.read_csv(DOCS / "results" / "designs.csv").dropna(subset="permanova")
    nulls = designs[designs["group"].isin(["confounding", "awkward nulls"])]
    draw(left, nulls, "null_rejected", "No effect: lower is better")
    draw(right, designs[designs["group"] == "power"], "power", "An effect: higher is better")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(DOCS / "calibration.png", dpi=100)
