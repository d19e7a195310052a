"""Rerun the notebooks in place, and redraw the README's picture. It needs the `notebooks` extra."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient

import fmct_jax as fmct

ROOT = Path(__file__).parents[1]


def rerun(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=path.parent)
    for cell in (cell for cell in notebook.cells if "outputs" in cell):
        # Progress lines and the paths in warnings belong to one machine.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        rerun(path)
    weather, delays = fmct.datasets.flights()
    report = fmct.analyze(0, weather, delays, space="wasserstein")
    report.plot_effect("humidity").savefig(ROOT / "docs" / "demo.png", dpi=100)
