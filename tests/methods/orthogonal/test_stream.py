"""Streaming, with chunks small enough to simulate."""

from functools import partial

import jax
import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax.methods.orthogonal import stream
from helpers import KEY, optimized, predictors

ROWS = 1198  # four chunks, of which the last is filled up
TESTED = [0, 1, 3]
PAIRS, CLUSTERS = np.arange(ROWS) // 2, np.arange(ROWS) // 24


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(stream, "CHUNK_ROWS", 300)


METHOD = fmct.methods.Orthogonal(buckets=290)
with_options = partial(
    fmct.coordinate_test, KEY, method=METHOD, coordinates=TESTED, num_bootstrap=19
)
streamed = optimized(lambda x, y: with_options(x, y)._replace(null_draws=None))


def run(datasets, **options):
    test = partial(with_options, **options) if options else streamed
    results = [test(x, y) for x, y in datasets]
    pvalue, status = np.array([(r.pvalue, r.status) for r in results]).swapaxes(0, 1)
    assert np.isin(status, (0, fmct.Status.POSSIBLE_SHARED_CAUSE)).all()
    return np.where(status == 0, pvalue, 1)


def weak(seed):
    """Column 0's effect is 4 standard errors in all the rows, and 2 in a chunk."""
    x, rng = predictors(seed, ROWS, 4, 0.0)
    return x, 4 * x[:, 0] / ROWS**0.5 + rng.normal(size=ROWS)


def sorted_codes(seed):
    x, y = weak(seed)
    x, y = np.round(x), np.round(y)
    order = np.lexsort([y, *x.T])
    return x[order], y[order]


def shared_wave(seed):
    x, y = weak(seed)
    wave = np.sin(4 * x[:, 2])
    x[:, 3] += wave
    return x, y + wave


@pytest.mark.parametrize(("design", "count"), [(weak, 30), (sorted_codes, 20), (shared_wave, 8)])
def test_the_level_holds_with_the_power_of_all_rows(design, count):
    rates = (run(map(design, range(count))) <= 0.05).mean(0)
    assert rates[0] >= 0.75
    assert rates[1:].mean() < 0.05 + 3 * (0.05 / (2 * count)) ** 0.5


def test_a_cause_too_fine_to_fit_is_allowed_for():
    def design(seed):
        x, y = weak(seed)
        cause = 1.2 * np.sin(3 * x[:, 1] * x[:, 2])
        x[:, 3] += cause
        return x, y + cause

    assert (run(map(design, range(4)))[:, -1] > 0.05).sum() >= 3


def test_residuals_come_back_in_the_order_of_the_rows():
    x, y = weak(0)
    residuals = streamed(x, y).residuals
    assert np.abs(residuals - x.T[TESTED]).mean() < 0.1


@pytest.mark.slow
def test_a_learners_fit_goes_with_its_rows():
    x, y = weak(0)
    wave = np.sin(400 * x[:, 2])
    residuals, x[:, 3] = x.T[TESTED], x[:, 3] + wave
    # With the options of `test_strata_within_clusters`, one program serves both.
    test = partial(run, [(x, y + wave)], strata=PAIRS, clusters=CLUSTERS)
    assert test(residuals=x.T[TESTED])[0, -1] < 0.001 < 0.05 < test(residuals=residuals)[0, -1]


def test_a_function_of_another_column_is_not_tested():
    x, y = weak(0)
    x[:, 3] = np.exp(x[:, 2])
    status = streamed(x, y).status
    assert status[-1] == fmct.Status.DETERMINED_PREDICTOR and status[0] == 0


@pytest.mark.slow
def test_strata_within_clusters():
    """Ignoring either would reject most of these nulls, or bury the effect."""
    order = np.random.default_rng(0).permutation(ROWS)

    def design(seed):
        (x, y), rng = weak(seed), np.random.default_rng([seed, 1])
        own, second = 5 * rng.normal(size=ROWS)[PAIRS], np.arange(ROWS) % 2
        slopes = 2 * rng.normal(size=(2, ROWS))[:, CLUSTERS] * second
        x[:, 1] += own
        x[:, 3] += slopes[0]
        return x[order], (y + own + slopes[1] + 0.3 * x[:, 0])[order]

    test = partial(run, strata=PAIRS[order], clusters=CLUSTERS[order])
    p = np.vstack([test([(x, y)], residuals=x.T[TESTED]) for x, y in map(design, range(12))])
    assert (p[:, 0] <= 0.05).mean() >= 0.9
    assert (p[:, 1:] <= 0.05).mean() <= 0.17 and np.median(p[:, 1:]) < 0.75


@pytest.mark.slow
def test_lowers_under_vmap_with_every_option():
    def test(x, y, unlabeled):
        options = {"groups": [(0, 1), (2,)], "block_length": 5, "nuisance": "mlp"}
        return fmct.coordinate_test(KEY, x, y, space="sphere", x_unlabeled=unlabeled, **options)

    shapes = [np.ones((2, ROWS, width), np.float32) for width in (4, 3, 4)]
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.vmap(test)), platforms=["tpu"])(*shapes)
    assert exported.out_avals[1].shape == (2, 2)
    assert "callback" not in exported.mlir_module()
