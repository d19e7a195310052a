"""Time series and uneven clusters in the pure layer."""

import jax
import numpy as np
import pytest

import fmct_jax as fmct
from designs.ordinary_studies import autoregressive
from helpers import KEY, N, in_numpy


def series(seed, effect=0.0, persistence=0.95, n=N):
    both = autoregressive(np.random.default_rng(seed), n, persistence, 5)
    return both[:, :3], both[:, 3:] + effect * both[:, :1]


@pytest.mark.parametrize("options", [{"time": np.arange(N)}, {"block_length": 2}])
@pytest.mark.parametrize("persistence", [0.8, 1])
def test_a_series_holds_its_level(options, persistence):
    tables = [series(seed, 0.7, persistence) for seed in range(20)]
    found = np.array([in_numpy(x, y, **options).pvalue for x, y in tables])
    assert np.mean(found[:, 0] <= 0.05) > 0.8 and np.mean(found[:, 1:] <= 0.05) <= 0.125
    assert np.mean([in_numpy(x, y).pvalue[1:] <= 0.05 for x, y in tables[:5]]) >= 0.3


def test_blocks_allow_for_runs_that_no_filter_removes():
    def pvalues(seed, **options):
        rng = np.random.default_rng(seed)
        both = np.repeat(rng.normal(size=(20, 7)), 10, axis=0) + 0.5 * rng.normal(size=(200, 7))
        return in_numpy(both[:, :4], both[:, 4:], **options).pvalue

    blocked, filtered = (
        np.array([pvalues(seed, **options) for seed in range(10)])
        for options in ({"block_length": 10}, {"time": np.arange(200)})
    )
    assert np.mean(blocked <= 0.05) <= 0.125
    assert np.nanmean(np.log(blocked / filtered)) > 0.05


def test_only_the_order_of_the_times_counts():
    (x, y), order = series(0, 0.2), np.random.default_rng(0).permutation(N)
    expected = in_numpy(x, y, time=np.arange(N)).pvalue
    for time in (1e15 + order**2, np.datetime64("2020-01-01T00:00:00") + order):
        np.testing.assert_allclose(in_numpy(x[order], y[order], time=time).pvalue, expected, 1e-4)
    assert not np.allclose(in_numpy(x, y, time=order).pvalue, expected, 0.1)


def test_each_series_starts_anew():
    """So it does not matter which of them comes first."""
    (x, y), (label, step) = series(0, 0.2), np.divmod(np.arange(N), N // 3)
    first, second = (
        in_numpy(x, y, time=np.column_stack([labels, step])).pvalue for labels in (label, -label)
    )
    np.testing.assert_allclose(np.log(first), np.log(second), 0.1, 0.1)
    assert not np.allclose(first, in_numpy(x, y, time=np.arange(N)).pvalue, 0.01)


@pytest.mark.slow
def test_traced_times_under_jit_and_vmap():
    def test(x, y, time):
        return fmct.coordinate_test(KEY, x, y, time=time, num_bootstrap=19).pvalue

    (x, y), times = series(0, 0.2), np.stack([np.arange(N), np.arange(N) * 7 % N])
    found = jax.jit(jax.vmap(test, (None, None, 0)))(x, y, times)
    expected = [in_numpy(x, y, time=time).pvalue for time in times]
    np.testing.assert_allclose(np.log(found), np.log(expected), 0.03, 0.03)
    assert not np.allclose(*found, 0.1)


def test_a_few_large_clusters_do_not_carry_a_finding():
    clusters = np.repeat(np.arange(30), [60, 50, 40] + [2] * 27)

    def pvalue(seed):
        rng = np.random.default_rng(seed)
        x, levels = rng.normal(size=(30, 1)), rng.normal(size=(30, 3))
        y = levels[clusters] + rng.normal(size=(len(clusters), 3))
        return in_numpy(x[clusters], y, clusters=clusters).pvalue[0]

    pvalues = np.array([pvalue(seed) for seed in range(60)])
    assert np.mean(pvalues <= 0.05) <= 0.1 and np.nanmin(pvalues) > 0.001
    assert 0.3 < np.nanmedian(pvalues) < 0.7
