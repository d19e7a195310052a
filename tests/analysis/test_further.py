"""Contrasts, the overall test, strata and the page."""

import base64
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
from fmct_jax.analysis.running import testing
from helpers import N, in_numpy, linear, predictors

LEVELS = ["<b>a</b>", r"$\bad{$", "c&d", "e"]
FACTOR = '"><script>x</script>'


@pytest.fixture(scope="module")
def study():
    """Only level `e` differs, but `c&d` would seem to without the adjustment for dose."""
    x, rng = predictors()
    codes = rng.permutation(N) % 4
    dose = x[:, 0] + 2 * (codes == 2)
    table = pd.DataFrame({"dose": dose, "age": x[:, 1], FACTOR: np.array(LEVELS)[codes]})
    return table, dose + 3 * (codes == 3) + rng.normal(size=N)


@pytest.fixture(scope="module")
def report(study):
    return fmct.analyze(0, *study)


def test_contrasts_find_the_level_that_differs(report):
    pairs = report.contrasts(FACTOR)
    assert {frozenset(pair) for pair in pairs[["first", "second"]].values.tolist()} == {
        frozenset([a, b]) for a in LEVELS for b in LEVELS if a != b
    }
    differs = (pairs["first"] == "e") | (pairs["second"] == "e")
    assert ((pairs["adjusted"] < 0.05) == differs).all()
    assert pairs["adjusted"].min() == pytest.approx(6 * pairs["pvalue"].min())


def test_contrasts_are_adjusted_by_holms_rule(report):
    pairs = report.contrasts(FACTOR).sort_values("pvalue")
    stepped = np.maximum.accumulate(pairs["pvalue"] * np.arange(6, 0, -1)).clip(upper=1)
    np.testing.assert_allclose(pairs["adjusted"], stepped, rtol=1e-9)
    assert (pairs["adjusted"] < 0.05).sum() >= 2


def test_overall_finds_what_twins_hide_from_each_other():
    x, y = linear()
    x[:, 1] = x[:, 0] + 0.02 * x[:, 1]
    noise = np.random.default_rng(5).normal(size=N)
    twins = fmct.analyze(0, x, x[:, 0] + 1.5 * noise)
    assert twins.selected == []
    assert twins.overall["pvalue"] < 0.001
    assert twins.overall["r2_low"] < 1 / 3.25 < twins.overall["r2_high"]
    nulls = [fmct.analyze(0, linear(seed)[0], y).overall["pvalue"] for seed in range(1, 11)]
    assert np.sum(np.array(nulls) < 0.05) <= 2


def test_overall_and_contrasts_are_the_pure_tests_that_they_claim():
    x, rng = predictors(4)
    x[:, 4] = x[:, 4] > 0
    y, options = x[:, 2] + 0.3 * x[:, 0] + rng.normal(size=N), {"block_length": 4}
    for tested in ([0, 1], [1, 3]):
        groups = [tested, *([j] for j in tested)]
        joint, *own = in_numpy(x, y, groups=groups, **options).pvalue
        report = fmct.analyze(0, x, y, coordinates=tested, **options)
        assert report.overall["pvalue"] == pytest.approx(min(2 * joint, 4 * min(own), 1), 1e-3)
    report = fmct.analyze(0, x, y, **options)
    assert report.contrasts("x4")["pvalue"][0] == pytest.approx(report.to_frame()["pvalue"]["x4"])
    assert report.overall["pvalue"] < 0.01


def test_a_flagged_contrast_is_no_finding(study, monkeypatch):
    def flagged(*arguments, run=testing.run_test, **options):
        result = run(*arguments, **options)
        status = result.status + fmct.Status.POSSIBLE_SHARED_CAUSE
        return result._replace(status=status, pvalue=np.nan * result.pvalue)

    monkeypatch.setattr(testing, "run_test", flagged)
    pairs = fmct.analyze(0, *study).contrasts(FACTOR)
    assert pairs[["pvalue", "adjusted"]].isna().all(axis=None)
    assert pairs["note"].str.contains("share a cause").all()


def test_a_stored_report_keeps_its_effects(report):
    stored = fmct.Report.from_json(report.to_json())
    pd.testing.assert_series_equal(stored.overall, report.overall)
    assert "holds no data" in stored.to_html()
    with pytest.raises(ValueError, match="run the analysis again"):
        stored.contrasts(FACTOR)


def test_the_page_is_whole_and_names_stay_text(report, study, tmp_path):
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    report.to_html(tmp_path / "page.html")
    parser.feed((tmp_path / "page.html").read_text("utf-8"))
    assert not {"script", "b", "link", "a"} & {tag for tag, _ in tags}
    images = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(images) == 5
    for source in images:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert {FACTOR, *LEVELS} <= set(text)
    assert any(re.match("We tested .* in 120 observations", part) for part in text)
    (call,) = (part for part in text if part.startswith("fmct.analyze("))
    again = eval(call, {"fmct": fmct, "predictors": study[0], "response": study[1]})
    pd.testing.assert_frame_equal(again.to_frame(), report.to_frame())


def paired(seed, effect):
    """80 subjects seen twice. Column 1 follows the subject's own effect, and is null."""
    rng, subjects = np.random.default_rng(seed), np.arange(160) // 2
    own = rng.normal(size=(80, 3))[subjects]
    x = np.column_stack([np.arange(160) % 2, 2 * own[:, 0] + rng.normal(size=160)])
    return x, 5 * own + effect * x[:, :1] + rng.normal(size=(160, 3)), subjects


def test_strata_find_a_treatment_and_hold_the_level():
    samples = (paired(seed, 0.5) for seed in range(30))
    tables = [fmct.analyze(0, x, y, strata=subjects).to_frame() for x, y, subjects in samples]
    power, level = np.mean([table["pvalue"] <= 0.05 for table in tables], axis=0)
    assert power >= 0.85
    assert level <= 0.17
    x, y, subjects = paired(0, 0.5)
    pure = in_numpy(x, y, strata=subjects)
    np.testing.assert_allclose(pure.pvalue, tables[0]["pvalue"], rtol=0.02)


@pytest.mark.parametrize("method", ["orthogonal", "centered"])
def test_a_stratums_own_effect_changes_nothing(method):
    x, y, subjects = paired(0, 0.8)
    flatter = y - 0.9 * y.reshape(80, 2, 3).mean(1)[subjects]
    first, second = (
        fmct.analyze(0, x, response, strata=subjects, method=method).to_frame()
        for response in (y, flatter)
    )
    np.testing.assert_allclose(first["statistic"], second["statistic"], rtol=0.02, atol=0.01)
    assert first["selected"].tolist() == [True, False]
