"""The manual's code runs and prints what it shows. So does that of the last release."""

import json
import re

import matplotlib.pyplot as plt
import pytest

import fmct_jax as fmct
import manual
from helpers import ROOT

PATHS = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = {path.relative_to(ROOT).as_posix(): path.read_text("utf-8") for path in PATHS}
_, *PARTS = re.split(
    r"^## (.*)\n", (ROOT / "tests/formats/manual-0251664.md").read_text("utf-8"), flags=re.MULTILINE
)
RELEASED = dict(zip(PARTS[::2], PARTS[1::2], strict=True))
NUMBER = r"-?\d+\.\d+(?:e-\d+)?"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def assert_shows(shown, printed):
    """But for what another machine's rounding can change."""
    assert re.sub(NUMBER, "#", shown).split() == re.sub(NUMBER, "#", printed).split()
    first, second = (list(map(float, re.findall(NUMBER, text))) for text in (shown, printed))
    assert first == pytest.approx(second, rel=0.05, abs=0.006)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if manual.blocks(page)])
@pytest.mark.slow
def test_a_page_runs(name):
    for block, printed in manual.run(PAGES[name]):
        assert_shows(block.code, printed)


@pytest.mark.parametrize("name", RELEASED)
@pytest.mark.slow
def test_a_page_of_the_last_release_runs(name):
    # A command that today's manual also has runs there.
    current = [b.code for page in PAGES.values() for b in manual.blocks(page) if b.language == "sh"]
    assert manual.blocks(RELEASED[name])
    assert not list(manual.run(RELEASED[name], skipped=current))


def test_the_readme_shows_what_the_demo_prints():
    block, printed = next(manual.run(PAGES["README.md"]))
    assert "Notes:" in printed and max(map(len, printed.splitlines())) <= 96
    assert_shows(block.code, printed)


@pytest.mark.parametrize("name", [name for name in PAGES if "/studies/" in name])
def test_a_studys_sentence_has_its_own_figures(name):
    shown = " ".join(block.code for block in manual.blocks(PAGES[name]))
    sentence = " ".join(re.findall("^> (.*)", PAGES[name], re.MULTILINE))
    figures = set(re.findall(NUMBER, sentence)) - {"0.05", "0.1"}
    assert len(figures) > 2 and figures <= set(re.findall(NUMBER, shown))


def test_the_version_is_one_everywhere():
    assert re.findall("^## (.*)", PAGES["CHANGELOG.md"], re.MULTILINE)[0] == fmct.__version__
    assert f"\nversion: {fmct.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def anchors(page):
    text = page.read_text("utf-8")
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    slugs = {re.sub(r"[^a-z0-9_\- ]", "", each.lower()).replace(" ", "-") for each in headings}
    return slugs | set(re.findall(r"^::: (\S+)", text, re.MULTILINE))


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    page = ROOT / name
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name]):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    for script in re.findall(r"\b(?:benchmarks|scripts|tests)/[\w/]+\.py", PAGES[name]):
        assert (ROOT / script).exists(), script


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
    exec(compile(code, path.name, "exec", dont_inherit=True), {"__name__": "__main__"})
