"""Effect sizes, entries and bands where an effect is curved or the rows depend."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmct_jax as fmct


def test_a_curve_counts_once_and_for_its_own_predictor():
    rng = np.random.default_rng(3)
    heat, noise = rng.normal(size=(2, 600))
    x = pd.DataFrame({"heat": heat, "chill": 0.8 * heat + 0.6 * noise})
    y = rng.normal(size=(600, 5)) + np.outer(heat**2, [1.5, 0, 0, 0, 0])
    y[:, 1] += 0.4 * x["chill"] ** 2
    report = fmct.analyze(0, x, y)
    table = report.to_frame()
    # The squares correlate by 0.8², so each keeps 1 − 0.8⁴ of its variance, which is 2.
    shares = 2 * (1 - 0.8**4) * np.array([1.5, 0.4]) ** 2 / y.var(0).sum()
    assert table["kind"].tolist() == ["nonlinear"] * 2
    np.testing.assert_allclose(table["r2"], shares, rtol=0.35)
    assert report.overall["r2"] == pytest.approx(1 - 5 / y.var(0).sum(), abs=0.03)
    entries = report.entries("heat")
    assert entries.index[entries["selected"]].tolist() == [0]
    assert entries["change"][0] == pytest.approx(-1.5 * np.quantile(heat, 0.05) ** 2, rel=0.15)


def test_a_groups_margin_is_students():
    rng = np.random.default_rng(0)
    arm = np.repeat(["a", "b"], [14, 26])
    y = rng.normal(size=40) * np.where(arm == "a", 3, 1)
    found = fmct.analyze(0, pd.DataFrame({"arm": arm}), y, independent=True).effect_margin("arm")
    expected = [stats.sem(own) * stats.t.ppf(0.975, len(own) - 1) for own in (y[:14], y[14:])]
    np.testing.assert_allclose(found["response"], expected, rtol=1e-5)


def test_margins_count_units_and_not_rows():
    rng = np.random.default_rng(1)
    x, y = pd.DataFrame({"arm": ["a", "b"] * 12}), rng.normal(size=(24, 2))
    once = fmct.analyze(0, x, y, independent=True).effect_margin("arm")
    copies = fmct.analyze(0, x.loc[x.index.repeat(5)].reset_index(), y.repeat(5, 0), units="index")
    np.testing.assert_allclose(copies.effect_margin("arm"), once, rtol=1e-5)
    with pytest.raises(ValueError, match="no margin"):
        fmct.analyze(0, x, np.exp(y), space="composition").effect_margin("arm")


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_rounding_is_no_finding(precision):
    rng = np.random.default_rng(2)
    x = pd.DataFrame(rng.normal(size=(70, 3)), columns=["u", "v", "idle"])
    y = (x[["u", "v"]].to_numpy() @ rng.normal(size=(2, 4))).astype(precision)
    table = fmct.analyze(0, x, y).to_frame()
    assert table["selected"].tolist() == [True, True, False]
    assert table.loc["idle", ["pvalue", "permanova", "spread"]].isna().all()
    assert "determine the response" in table["note"]["idle"]


def test_a_prediction_within_units_is_as_unsure_as_their_mean():
    rng, units = np.random.default_rng(4), np.arange(120) // 6
    x, levels = pd.DataFrame({"unit": units, "late": np.arange(120) % 2}), rng.normal(size=20)
    y = levels[units] + x["late"] + rng.normal(0, 1e-3, 120)
    found = fmct.analyze(0, x, y, units="unit").effect_margin("late")
    np.testing.assert_allclose(found, stats.sem(levels) * stats.t.ppf(0.975, 19), rtol=0.01)


@pytest.mark.parametrize("deeper", [0, 0.5])
def test_a_curved_effect_on_counts_has_entries(deeper):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"heat": rng.uniform(-1, 1, 150)})
    logs = rng.normal(4, 0.3, (150, 20)) + np.outer(2 * x["heat"] ** 2, np.arange(20) < 2)
    report = fmct.analyze(
        0, x, rng.poisson(np.exp(logs + deeper * x.to_numpy())), space="aitchison"
    )
    assert report.to_frame().loc["heat", "kind"] == "nonlinear"
    entries = report.entries("heat")
    assert entries.index[entries["selected"]].tolist() == [0, 1]
    np.testing.assert_allclose(entries["change"][:2], -2 * 0.9**2 / np.log(2), rtol=0.2)
