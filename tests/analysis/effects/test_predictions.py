"""`effect` and its plots. The p-values play no part, so the test itself is replaced."""

import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
from fmct_jax.analysis.running import testing
from fmct_jax.spaces import SPACES
from helpers import N, predictors, response_in


@pytest.fixture(autouse=True)
def everything_is_found(monkeypatch):
    def found(hypotheses, _):
        ones = np.ones(len(hypotheses))
        return fmct.CoordinateTest(ones, ones / 1e4, 0 * ones, None, ones, ones[:, None])

    monkeypatch.setattr(testing, "run_test", found)


@pytest.fixture
def x():
    return pd.DataFrame(predictors()[0][:, :2], columns=["dose", "age"])


@pytest.mark.parametrize("space", SPACES)
def test_an_effect_is_a_regression_at_the_others_means(space, x):
    y = response_in(space, (0.3 * x["dose"] + 0.3 * x["age"]).to_numpy(), np.random.default_rng(1))
    report = fmct.analyze(0, x, y, space=space, equalize=False)
    effect = report.effect("dose")
    assert effect.index.is_monotonic_increasing and len(effect) == 7
    assert report.plot_effect("dose")._repr_png_().startswith(b"\x89PNG")
    if space == "precomputed":
        assert abs(np.corrcoef(effect.index, effect["PCo1"])[0, 1]) > 0.999
        return
    new = np.column_stack([effect.index, np.full(7, x["age"].mean())])
    expected = fmct.frechet_regression(x.to_numpy(), y, new, space=space)
    np.testing.assert_allclose(effect, np.reshape(expected, (7, -1)), atol=0.02)


def test_a_curve_is_drawn_as_a_curve(x):
    y = 1e9 + x["dose"] ** 2 + x["age"] + 0.1 * np.random.default_rng(1).normal(size=N)
    effect = fmct.analyze(0, x, y).effect("dose")["response"]
    np.testing.assert_allclose(effect - 1e9, effect.index**2 + x["age"].mean(), atol=0.06)


def test_a_factor_is_compared_at_equal_covariates(x):
    levels = np.digitize(x["age"] + x["dose"], [-0.5, 0.5])
    x["site"] = np.array(["low", "mid", "top"])[levels]
    y = pd.DataFrame({"moss": 2.0 * (levels == 1) + 3 * x["age"], "fern": x["dose"]})
    report = fmct.analyze(0, x, y)
    effect = report.effect("site")
    np.testing.assert_allclose(effect - effect.loc["low"], [[0, 0], [2, 0], [0, 0]], atol=1e-4)
    assert report.plot_effect("site").axes[0].get_yticklabels()[0].get_text() == "moss"


def test_the_heat_map_shows_the_edge_that_changes(x):
    y = np.random.default_rng(1).normal(size=(N, 4, 4))
    y[:, 1, 3] += 2 * x["dose"]
    figure = fmct.analyze(0, x, y, space="frobenius").plot_effect("dose")
    change = [image.get_array() for axes in figure.axes for image in axes.images][-1]
    assert np.unravel_index(change.argmax(), (4, 4)) == (1, 3)


def test_what_has_no_prediction_says_why(x):
    report = fmct.analyze(0, x.assign(twin=x["dose"], fixed=1), x["age"] + np.sin(np.arange(N)))
    for name, reason in [
        ("twin", "cannot change"),
        ("fixed", "cannot change"),
        ("no", "not among"),
    ]:
        with pytest.raises(ValueError, match=reason):
            report.effect(name)
    with pytest.raises(ValueError, match="declare it categorical"):
        report.contrasts("age")


def test_orientations_are_drawn_at_their_own_angles():
    group = np.arange(40) % 2
    degrees = np.where(group, 150, 40) + np.random.default_rng(0).normal(size=40)
    report = fmct.analyze(0, pd.DataFrame({"g": group}), degrees, space="sphere", form="axial")
    drawn = [line.get_xdata()[-1] for line in report.plot_effect("g").axes[0].lines]
    np.testing.assert_allclose(np.degrees(drawn) % 180, [40, 150], atol=1)
    points = report.plot_response("g").axes[0].collections[2].get_offsets()
    np.testing.assert_allclose(np.degrees(points[:, 0]), degrees[1::2])
