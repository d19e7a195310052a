"""The examples in docstrings, the manual and the notebooks."""

import doctest
import importlib
import inspect
import json
import pkgutil
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
import surface
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WITH_CODE = [page for page in PAGES if "```python" in page.read_text("utf-8")]


def has_example(value):
    return ">>>" in (inspect.getdoc(value) or "")


def test_every_public_function_has_an_example():
    modules = [fmct, *(importlib.import_module(f"fmct_jax.{name}") for name in surface.MODULES)]
    offered = {name: getattr(module, name) for module in modules for name in module.__all__}
    for report in (fmct.Report, fmct.ManyReport):
        methods = inspect.getmembers(report, inspect.isroutine)
        offered |= {f"{name} of {report.__name__}": method for name, method in methods}
    # Results are described field by field, and the manual has a whole `Learner` and `Space`.
    records = {name for name, value in offered.items() if hasattr(value, "_fields")}
    records |= {"Learner", "Response", "Space"}
    public = [name for name in offered.keys() - records if not name.startswith("_")]
    functions = [name for name in public if callable(offered[name])]
    assert len(functions) > 50
    assert [name for name in functions if not has_example(offered[name])] == []


@pytest.mark.slow
def test_docstrings():
    # The examples of a report's methods go on from the class's own.
    given = {"fmct": fmct, "jax": jax, "jnp": jax.numpy, "np": np, "pd": pd, "json": json}
    for report in (fmct.Report, fmct.ManyReport):
        for example in doctest.DocTestParser().get_examples(report.__doc__):
            exec(example.source, given)
    given["__name__"] = "__main__"  # a class that an example defines is a user's
    found = [m.name for m in pkgutil.walk_packages(fmct.__path__, "fmct_jax.")]
    modules = [importlib.import_module(name) for name in found if not name.endswith("__main__")]
    results = [doctest.testmod(module, extraglobs=given) for module in modules]
    assert sum(result.attempted for result in results) > 80
    assert sum(result.failed for result in results) == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^a-z0-9_\- ]", "", text.lower()).replace(" ", "-") for text in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    text = page.read_text("utf-8")
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
    for script in re.findall(r"\b(?:benchmarks|scripts|tests)/[\w/]+\.py", text):
        assert (ROOT / script).exists(), script


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
@pytest.mark.slow
def test_manual(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    exec(compile(code, page.name, "exec", dont_inherit=True), {})


def small_sweep(key, generator, grid=None, methods=None, *, replications, sweep=fmct.sweep):
    first = grid and {name: values[:1] for name, values in grid.items()}
    return sweep(key, generator, first, methods, replications=min(replications, 2))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_notebook(path, monkeypatch):
    """Its code runs, on smaller sweeps. `scripts/refresh_examples.py` runs it as it stands."""
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert all(cell["execution_count"] for cell in cells)
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell["outputs"])
    monkeypatch.chdir(path.parent)
    monkeypatch.setattr(fmct, "sweep", small_sweep)
    code = "\n".join("".join(cell["source"]) for cell in cells)
    plt.switch_backend("agg")
    exec(compile(code, path.name, "exec", dont_inherit=True), {"__name__": "__main__"})
    plt.close("all")
