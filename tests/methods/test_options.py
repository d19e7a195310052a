"""Each option does what it says, so that ignoring one fails a test."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
from fmct_jax.methods.problem import stage_key
from helpers import KEY, N, in_numpy, kernel64, linear, predictors, summands64

LABELS = np.arange(N) % 30


@pytest.mark.parametrize(
    ("options", "kind", "units"),
    [
        ({"multipliers": "mammen", "block_length": 4}, "mammen", np.arange(N) // 4),
        ({"clusters": 3 * LABELS}, "normal", LABELS),
    ],
)
def test_the_papers_draws_follow_their_options(options, kind, units):
    (x, y), options = linear(), options | {"coordinates": [2], "num_bootstrap": 31}
    result = fmct.coordinate_test(KEY, x, y, method="paper", residuals=x.T[2:3], **options)
    xi = np.asarray(fmct.bootstrap.draw_multipliers(stage_key(KEY, "multipliers"), N, 31, kind))
    expected = np.diag(xi[units].T @ summands64(x[:, 2], kernel64(x, y, 2)) @ xi[units])
    np.testing.assert_allclose(result.null_draws[0], expected, atol=1e-3)


def test_the_default_draws_follow_their_options():
    """Eight signs have 128 patterns, up to a flip of all. Normal multipliers never repeat."""
    run = partial(
        in_numpy, *linear(), clusters=np.arange(N) // 15, num_bootstrap=700, coordinates=[2]
    )
    assert len(np.unique(run().null_draws.round(9))) <= 128
    assert len(np.unique(run(multipliers="normal").null_draws.round(9))) > 500
    assert 128 < len(np.unique(run(multipliers="mammen").null_draws.round(9))) <= 256


def test_unlabeled_rows_improve_the_default_fit():
    x, rng = predictors(0, 3000)
    x[:, 4] = x[:, :4] @ [1, -1, 1, -1] + x[:, 0] * x[:, 1] + (noise := rng.normal(size=3000))

    def misfit(**options):
        fit = in_numpy(x[:30], rng.normal(size=30), coordinates=[4], **options)
        return np.std(fit.residuals[0] - noise[:30])

    assert misfit(x_unlabeled=x[30:]) < 0.1 < 0.3 < misfit()


def test_transforms_decide_which_shapes_the_default_sees():
    x, rng = predictors(1, correlation=0.0)
    run = partial(in_numpy, x, np.sin(5 * x[:, 0]) + rng.normal(size=N) / 2, coordinates=[0])
    assert max(run(transforms=fmct.transforms.Fourier(10)).pvalue, run().pvalue) < 1e-4
    assert run(transforms="identity").pvalue > 0.01
    run = partial(in_numpy, x, np.abs(x[:, 0]) + rng.normal(size=N), coordinates=[0])
    assert run().pvalue < 0.01 < run(transforms="identity").pvalue


def test_a_learner_gives_the_default_its_head_start():
    class Oracle:
        def fit(self, key, x, y, weight):
            return ()

        def predict(self, fit, x):
            return jax.numpy.sin(40 * x[:, :1]) / scale

    x, rng = predictors(2)
    x[:, 0] = (x[:, 0] - x[:, 0].mean()) / x[:, 0].std()
    x[:, 4] = np.sin(40 * x[:, 0]) + 0.1 * rng.normal(size=N)
    scale, y = x[:, 4].std(), rng.normal(size=N)
    helped = fmct.coordinate_test(KEY, x, y, coordinates=[4], nuisance=Oracle())
    assert helped.residuals.std() < 0.15 < 0.5 < in_numpy(x, y, coordinates=[4]).residuals.std()


def test_a_learners_fit_joins_the_default_design():
    """Half of a wave too fast to find is taken off the predictor. The design must take the rest."""
    x, rng = predictors(2)
    wave, (own, error) = np.sin(400 * x[:, 0]), rng.normal(size=(2, N))
    x[:, 4] = 2 * wave + own
    run = partial(in_numpy, x, 2 * wave + error, coordinates=[4])
    assert run().pvalue < 1e-4 < 0.01 < run(residuals=[wave + own]).pvalue


def test_too_few_units_or_rows_give_no_pvalue():
    (x, y), rows, few = linear(), np.arange(N), fmct.Status.TOO_FEW_UNITS
    assert (in_numpy(x, y, clusters=rows % 7).status == few).all()
    assert (in_numpy(x, y, strata=rows // 2, clusters=rows % 30).status == few).all()
    assert (in_numpy(x, y, strata=rows // 2, clusters=rows // 4).status == 0).all()
    x, rng = predictors(0, 16, 7)
    y, pairs = rng.normal(size=16), np.arange(16) // 2
    assert (in_numpy(x, y).status == 0).all()
    assert (in_numpy(x[:, :3], y, strata=pairs).status == 0).all()
    assert (in_numpy(x, y, strata=pairs).status == few).all()


def test_no_pvalue_is_below_the_chance_that_all_signs_agree():
    x, y = linear()
    pvalues = [
        in_numpy(x, y + 9 * x[:, 0], clusters=np.arange(N) % 8, coordinates=[0]).pvalue[0]
        for x in (x, np.column_stack([(-1) ** (np.arange(N) // 8), x[:, 1:]]))
    ]
    assert min(pvalues) == 2**-7


def test_a_mesh_reaches_the_program():
    mesh = jax.make_mesh((1,), ("devices",), devices=jax.devices()[:1])
    (x, y), options = linear(), {"method": "paper", "mesh": mesh}
    traced = jax.make_jaxpr(lambda y: fmct.coordinate_test(KEY, x, y, residuals=x.T, **options))(y)
    assert "all_gather" in str(traced)


@pytest.mark.parametrize(
    "options",
    [
        {"clusters": LABELS},
        {"strata": np.arange(N) // 2},
        {"block_length": 5},
        {"transforms": "slices"},
        {"x_unlabeled": linear(1, 400)[0]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_analyze_passes_its_options_on(options):
    x, rng = predictors(5)
    x[:, 4] += 0.3 * x[:, 1] ** 2
    y = 0.4 * x[:, 0] + rng.normal(size=N)
    found = fmct.analyze(0, x, y, **options).to_frame()["pvalue"]
    np.testing.assert_allclose(found, in_numpy(x, y, **options).pvalue, rtol=1e-4)
    assert np.abs(np.log(found / in_numpy(x, y).pvalue)).max() > 0.02


def test_analyze_passes_on_the_options_of_the_draws():
    options = {"num_bootstrap": 33, "multipliers": "normal"}
    found = fmct.analyze(0, *linear(), **options)._further.result.null_draws
    np.testing.assert_allclose(found, in_numpy(*linear(), **options).null_draws, 1e-3)


@pytest.mark.parametrize("option", ["clusters", "strata"])
def test_labels_follow_their_rows_past_a_gap(option):
    (x, y), labels = linear(3), np.arange(N) // 4
    expected = in_numpy(x[1:], y[1:], **{option: labels[1:]}).pvalue
    x[0, 2] = np.nan
    found = fmct.analyze(0, x, y, **{option: labels}).to_frame()["pvalue"]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_category_and_a_few_strata_become_all_their_indicators():
    (x, y), codes = linear(3), np.minimum(np.arange(N) % 7, 5)
    columns = np.column_stack([x, codes[:, None] == np.arange(5)])
    expected = in_numpy(columns, y + (codes == 4), groups=[(2,), range(5, 10)]).pvalue
    table = pd.DataFrame(x).assign(site=np.array(list("abcdef"))[codes])
    found = fmct.analyze(0, table, y + (codes == 4)).to_frame()["pvalue"]
    np.testing.assert_allclose(found.loc[[2, "site"]], expected, rtol=1e-3)
    x[:, 2] += 3 * (codes == 4)
    assert fmct.analyze(0, x, y + 3 * (codes == 4), strata=codes).to_frame()["pvalue"]["x2"] > 0.05
    assert found["site"] < 0.05


def test_analyze_puts_the_rows_in_time_order_for_blocks():
    x, y = linear(3)
    days, order = pd.date_range("2024-01-01", periods=N), np.random.default_rng(0).permutation(N)
    shuffled = pd.DataFrame(x, days).iloc[order], pd.Series(y, days).iloc[order]
    found = fmct.analyze(0, *shuffled, block_length=5).to_frame()["pvalue"]
    np.testing.assert_allclose(found, in_numpy(x, y, block_length=5).pvalue, rtol=1e-4)


@pytest.mark.parametrize(("alpha", "rule"), [(0.5, "bh"), (0.001, "holm"), (0.2, "paper")])
def test_analyze_selects_by_its_rule_and_level(alpha, rule):
    table = fmct.analyze(0, *linear(4), alpha=alpha, rule=rule).to_frame()
    for name, values in fmct.select(table["pvalue"], alpha, rule=rule)._asdict().items():
        np.testing.assert_allclose(table[name].astype(float), values, rtol=1e-4)
    assert table["selected"].any()
