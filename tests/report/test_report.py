import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import style
from matplotlib.colors import to_rgba

import fmct_jax as fmct
from fmct_jax.report import paragraph
from fmct_jax.spaces import SPACES
from fmct_jax.spaces.kinds import Matrices
from helpers import linear, response_in

NAMES = ["=1+1", "<script>x</script>", "[red]\x1b[2J", r"$\bad{$", "größe, 1"]


@pytest.fixture(scope="module")
def report():
    x, y = linear()
    return fmct.analyze(0, pd.DataFrame(x, columns=NAMES), pd.Series(y))


def test_names_stay_text(report):
    assert r"[red]\x1b[2J" in str(report) and "\x1b" not in str(report)
    assert "&lt;script&gt;" in report._repr_html_() and "<script>" not in report._repr_html_()
    table = pd.read_csv(io.StringIO(report.to_csv()))
    assert table["predictor"][[0, 4]].tolist() == ["'=1+1", NAMES[4]]
    for figure in (report.plot(), report.plot_null(NAMES[3]), report.plot_response(NAMES[3])):
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_threshold_separates_the_selection(report):
    table = report.to_frame()
    assert ((table["pvalue"] <= report._threshold) == table["selected"]).all()
    assert report._threshold == pytest.approx(0.1 * 2 / 5 / (137 / 60))


def test_an_empty_selection_explains_itself():
    text = " ".join(str(fmct.analyze(0, linear(0)[0], linear(1)[1])).split())
    assert "among 5 hypotheses needs 0.0088" in text
    assert "does not show independence" in text


def test_the_digest_follows_every_input_and_nothing_else():
    def digest(x, y, unlabeled, seed=0):
        return fmct.analyze(seed, x, y, x_unlabeled=unlabeled).provenance["data_sha256"]

    inputs = [*linear(0, 30), linear(1, 30)[0]]
    assert digest(*inputs) == digest(*inputs, seed=1)
    digests = {digest(*inputs)}
    for values in inputs:
        values[-1] += 1e-6
        digests.add(digest(*inputs))
    assert len(digests) == 4


def test_json_round_trip(report, tmp_path):
    report.to_json(tmp_path / "report.json")
    loaded = fmct.Report.from_json(tmp_path / "report.json")
    pd.testing.assert_frame_equal(loaded.to_frame(), report.to_frame())
    assert str(loaded) == str(report)
    with pytest.raises(ValueError, match="upgrade"):
        fmct.Report.from_json(json.dumps(json.loads(report.to_json()) | {"version": 2}))


@pytest.mark.parametrize("space", SPACES)
def test_the_response_is_drawn_in_every_space(space):
    x, signal = linear()
    y = response_in(space, signal, np.random.default_rng(0))
    figure = fmct.analyze(0, pd.DataFrame({"a": x[:, 0]}), y, space=space).plot_response("a")
    images = sum(len(axes.images) for axes in figure.axes)
    matrices = isinstance(SPACES[space], Matrices)
    assert images == 8 if matrices else len(figure.legends[0].get_texts()) == 4
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_the_methods_paragraph_names_groups_and_every_adjustment():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(60, 6)), columns=list("abcdef"))
    x = x.assign(twin=2 * x["d"])
    options = {"groups": [("a", "b")], "adjust": ["e", "f"], "test": [*"abcd", "twin"]}
    fresh = fmct.analyze(0, x, rng.normal(size=60), x_unlabeled=x[4:], **options)
    for report in (fresh, fmct.Report.from_json(fresh.to_json())):
        expected = "each of the group (a, b), c, given the rest of these and d, e, f, twin, in 60"
        assert expected in paragraph.methods(report)
        assert "response, x_unlabeled=x_unlabeled, " in paragraph.rerun(report)


def test_the_evidence_is_legible_in_a_dark_style(report):
    with style.context("dark_background"):
        axes = report.plot().axes[0]
    text, background = axes.texts[0], axes.get_facecolor()
    assert text.get_bbox_patch().get_facecolor() == background
    assert background not in [to_rgba(part.get_color()) for part in (text, axes.lines[0])]
