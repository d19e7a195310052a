"""What the releases offered keeps working, and what they stored keeps opening.

In `formats/`, commit 660bfc9 wrote `surface-660bfc9.json` and `report-1-effects.json`, and commit
7208a9e the other surface and report. None of those files may change.
"""

import ast
import graphlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fmct_jax as fmct
import surface
from fmct_jax._runtime.atomic_write import write_atomically
from fmct_jax.cli.parser import parse_arguments
from helpers import KEY, ROOT

FORMATS = ROOT / "tests" / "formats"


@pytest.fixture(params=["surface.json", "surface-660bfc9.json"])
def released(request):
    return json.loads((FORMATS / request.param).read_text())


def test_names_and_arguments(released):
    names = surface.names()
    for name, old in released.items():
        if name.endswith("._fields"):
            assert names[name][: len(old)] == old
        elif " " not in name:
            # An argument may gain a default, and a new one must have one.
            new = [p.split("=")[0] if p.split("=")[0] in old else p for p in names[name]]
            old = [p for p in old if not p.startswith("_") or "=" not in p]
            positional = [p for p in old if not p.startswith("*")]
            assert new[: len(positional)] == positional, name
            assert set(old) <= set(new), name
            assert all("=" in p for p in set(new) - set(old)), name


def test_flags(released):
    old, new = {k: v for k, v in released.items() if " " in k}, surface.flags()
    for flag, choices in old.items():
        # A listing of that release holds its hidden abbreviations too.
        hidden = flag not in new and any(other.startswith(flag) for other in new)
        assert hidden or set(choices) <= set(new[flag])
    assert parse_arguments(["test", "x.csv", "--space", "sphere", "y.csv"]).response.name == "y.csv"


def test_a_report_opens_whole():
    stored = fmct.Report.from_json(FORMATS / "report-1.json")
    assert json.loads(stored.to_json()) == json.loads((FORMATS / "report-1.json").read_text())
    assert stored.selected == ["dose"]


def test_a_report_with_effects_opens_whole():
    path = FORMATS / "report-1-effects.json"
    stored, document = fmct.Report.from_json(path), json.loads(path.read_text())
    assert json.loads(stored.to_json()) == document
    assert stored.overall["pvalue"] == document["overall"]["pvalue"]
    assert stored.to_frame().loc["dose", "kind"] == "location"
    assert "given the rest of these and age" in stored.to_html()


@pytest.mark.parametrize(
    ("name", "generator", "n", "methods", "space"),
    [
        ("default", "example4", 40, {"default": {"coordinates": (0, 1, 2, 9)}}, "log_cholesky"),
        (
            "network",
            "example1",
            30,
            {"nn": {"method": "centered", "nuisance": fmct.MLP(width=8), "coordinates": (0, 9)}},
            "euclidean",
        ),
    ],
)
def test_a_sweep_of_an_earlier_test_opens_whole_and_is_not_continued(
    name, generator, n, methods, space, tmp_path
):
    released = FORMATS / f"sweep-1-{name}"
    folder, generator = shutil.copytree(released, tmp_path / "a"), vars(fmct.simulation)[generator]
    with pytest.raises(ValueError, match=f"an earlier {name}.*load_sweep"):
        fmct.sweep(KEY, generator, {"n": [n]}, methods, replications=9, space=space, out=folder)
    files = [{path.name: path.read_bytes() for path in k.iterdir()} for k in (released, folder)]
    assert files[0] == files[1]
    (cell,) = fmct.simulation.load_sweep(folder)
    stored = [np.load(path)["outcomes"] for path in sorted(released.glob("*.npz"))]
    np.testing.assert_array_equal(cell.outcomes, np.concatenate(stored))


def test_writing_over_a_file_keeps_its_permissions_and_links(tmp_path):
    target, link, twin = (tmp_path / name for name in ("target", "link", "twin"))
    link.symlink_to(target)
    write_atomically(link, "first")
    target.chmod(0o640)
    write_atomically(link, "second")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("second", 0o640)
    twin.hardlink_to(target)
    write_atomically(target, "third")
    assert twin.read_text() == "third"
    assert len(list(tmp_path.iterdir())) == 3


def test_imports_have_no_cycle():
    package, graph = Path(fmct.__file__).parent, {}
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts): path
        for path in package.rglob("*.py")
        if path.stem != "__init__"
    }
    for module, path in paths.items():
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        named = {
            name for n in nodes for a in n.names for name in (n.module, f"{n.module}.{a.name}")
        }
        graph[module] = named & paths.keys()
    assert "fmct_jax.report.findings" in graph["fmct_jax.report.render"]
    graphlib.TopologicalSorter(graph).prepare()
