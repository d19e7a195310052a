"""Rerun the manual's pages and the notebooks, and store what they print and draw.

    python scripts/refresh_examples.py [FILE ...]   # only these pages or notebooks

It needs the `notebooks` and `test` extras.
"""

import contextlib
import re
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
sys.path[:0] = str(ROOT / "tests" / "support"), str(ROOT / "benchmarks")

import manual  # noqa: E402


def refresh_page(path: Path) -> None:
    page = path.read_text("utf-8")
    if not any(block.is_output or block.language == "console" for block in manual.blocks(page)):
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block, printed in reversed(list(manual.run(page))):
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            start, end = block.span
            page = page[:start] + textwrap.indent(lines, block.indent) + page[end:]
        for picture in map(Path, re.findall(r"\]\((\S+\.png)\)", page)):
            shutil.copy(picture.name, path.parent / picture)
    path.write_text(page, "utf-8")


def refresh_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=path.parent)
    for cell in (cell for cell in notebook.cells if "outputs" in cell):
        # Progress lines and the paths in warnings belong to one machine.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    every = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    for path in [Path(name).resolve() for name in sys.argv[1:]] or sorted(every):
        (refresh_page if path.suffix == ".md" else refresh_notebook)(path)
