"""Each option does what it says, so that ignoring one fails a test."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, N, kernel64, linear, predictors, summands64

import fmct_jax as fmct
from fmct_jax._engines import eagerly
from fmct_jax.methods.problem import stage_key

LABELS = np.arange(N) % 30


def default(*data, **options):
    with eagerly():
        return fmct.coordinate_test(KEY, *data, **options)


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
    run = partial(default, *linear(), block_length=15, num_bootstrap=700, coordinates=[2])
    assert len(np.unique(run().null_draws.round(9))) <= 128
    assert len(np.unique(run(multipliers="normal").null_draws.round(9))) > 500


def test_unlabeled_rows_improve_the_default_fit():
    x, rng = predictors(0, 3000)
    x[:, 4] = x[:, :4] @ [1, -1, 1, -1] + x[:, 0] * x[:, 1] + (noise := rng.normal(size=3000))

    def misfit(**options):
        fit = default(x[:30], rng.normal(size=30), coordinates=[4], **options)
        return np.std(fit.residuals[0] - noise[:30])

    assert misfit(x_unlabeled=x[30:]) < 0.1 < 0.3 < misfit()


def test_transforms_decide_which_shapes_the_default_sees():
    x, rng = predictors(1, correlation=0.0)
    run = partial(default, x, np.sin(5 * x[:, 0]) + rng.normal(size=N) / 2, coordinates=[0])
    assert run(transforms=fmct.transforms.Fourier(10)).pvalue < 1e-4 < 0.01 < run().pvalue
    run = partial(default, x, np.abs(x[:, 0]) + rng.normal(size=N), coordinates=[0])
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
    assert helped.residuals.std() < 0.15 < 0.5 < default(x, y, coordinates=[4]).residuals.std()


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
    np.testing.assert_allclose(found, default(x, y, **options).pvalue, rtol=1e-4)
    assert np.abs(np.log(found / default(x, y).pvalue)).max() > 0.02


def test_analyze_puts_the_rows_in_time_order_for_blocks():
    x, y = linear(3)
    days, order = pd.date_range("2024-01-01", periods=N), np.random.default_rng(0).permutation(N)
    shuffled = pd.DataFrame(x, days).iloc[order], pd.Series(y, days).iloc[order]
    found = fmct.analyze(0, *shuffled, block_length=5).to_frame()["pvalue"]
    np.testing.assert_allclose(found, default(x, y, block_length=5).pvalue, rtol=1e-4)


@pytest.mark.parametrize(("alpha", "rule"), [(0.5, "bh"), (0.001, "holm"), (0.2, "paper")])
def test_analyze_selects_by_its_rule_and_level(alpha, rule):
    table = fmct.analyze(0, *linear(4), alpha=alpha, rule=rule).to_frame()
    for name, values in fmct.select(table["pvalue"], alpha, rule=rule)._asdict().items():
        np.testing.assert_allclose(table[name].astype(float), values, rtol=1e-4)
