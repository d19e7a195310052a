"""Kernels, statistics, the bootstrap and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import fmct_jax as fmct
from fmct_jax._math.median import positive_median
from helpers import KEY, N, kernel64, linear, predictors, summands64, u_center64


@given(
    st.lists(
        st.sampled_from([0, 1e-20, 1, 1, 2.5, 1e20]) | st.floats(1e-3, 1e3), min_size=9, max_size=10
    )
)
def test_median_is_exact(values):
    values = np.array(values, np.float32)
    counted = values[values > 0] if 2 * (values == 0).sum() >= len(values) else values
    expected = np.median(counted) if len(counted) else 0
    assert float(positive_median(jnp.asarray(values))) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("n", [7, 8])
def test_bandwidth_counts_each_pair_once(n):
    upper = np.triu(np.random.default_rng(n).exponential(size=(n, n)), 1)
    assert fmct.kernels.median_bandwidth(upper + upper.T) == pytest.approx(
        np.median(upper[upper > 0])
    )


@pytest.mark.parametrize("centered", [False, True])
def test_parts_follow_the_formulas(centered):
    x, y = linear()
    kernel, v = fmct.kernels.product_kernel(x, y, 2), x[:, 2]
    np.testing.assert_allclose(kernel, kernel64(x, y, 2), atol=1e-5)
    np.testing.assert_allclose(fmct.statistics.u_center(kernel), u_center64(kernel), atol=1e-5)
    expected = summands64(v, kernel64(x, y, 2), centered)
    assert fmct.statistics.kcmd(v, kernel, centered=centered) == pytest.approx(expected.sum(), 1e-4)
    xi = fmct.bootstrap.draw_multipliers(KEY, N, 50)
    draws = fmct.bootstrap.null_draws(
        fmct.statistics.kcmd_summands(v, kernel, centered=centered), xi
    )
    np.testing.assert_allclose(draws, np.einsum("kb,kl,lb->b", xi, expected, xi), atol=1e-4)


def test_null_weights_give_the_bootstrap_variance():
    x, y = linear(n=400)
    v, kernel = np.random.default_rng(1).normal(size=400), fmct.kernels.product_kernel(x, y, 4)
    weights = fmct.statistics.null_weights(v, kernel)
    xi = fmct.bootstrap.draw_multipliers(KEY, 400, 8000, "rademacher")
    draws = fmct.bootstrap.null_draws(fmct.statistics.kcmd_summands(v, kernel), xi)
    assert weights[0] == weights.max()
    assert draws.var() == pytest.approx(2 * float(np.sum(weights**2)), rel=0.15)


@pytest.mark.parametrize(("kind", "third"), [("normal", 0), ("rademacher", 0), ("mammen", 1)])
def test_multiplier_moments(kind, third):
    xi = np.asarray(fmct.bootstrap.draw_multipliers(KEY, 300, 999, kind), float)
    np.testing.assert_allclose([np.mean(xi**k) for k in (1, 2, 3)], [0, 1, third], atol=0.025)
    shared = fmct.bootstrap.draw_multipliers(KEY, 4, 99, kind, jnp.array([0, 0, 1, 1]))
    assert (shared[0] == shared[1]).all() and (shared[1] != shared[2]).any()


def test_pvalue_counts_ties_and_never_hides_nan():
    assert fmct.bootstrap.bootstrap_pvalue(2.0, jnp.arange(4.0)) == 0.5
    assert np.isnan(fmct.bootstrap.bootstrap_pvalue(jnp.nan, jnp.arange(4.0)))


def test_response_features_are_kernel_principal_components():
    y = np.random.default_rng(0).normal(size=(60, 2))
    d = np.asarray(fmct.pairwise_distances(y), float)
    center = np.eye(60) - 1 / 60
    gram = center @ np.exp(-0.5 * (d / (1.4 * np.median(d[d > 0]))) ** 2) @ center
    values, vectors = (part[..., -8:] for part in np.linalg.eigh(gram))
    features = fmct.kernels.response_features(y)
    expected = vectors * values @ vectors.T / values.sum()
    np.testing.assert_allclose(features @ features.T / 60, expected, atol=1e-4)


X, RNG = predictors(4, 30, 3)
COUNTS = RNG.integers(1, 60_000, (30, 30))
COUNTS += COUNTS.T
SHIFTABLE = {
    "product_kernel": lambda s: fmct.kernels.product_kernel(X + s, X[:, 0] ** 2 + s, 1),
    "response_features": lambda s: abs(fmct.kernels.response_features(X[:, :2] + s)),
    "u_center": lambda s: fmct.statistics.u_center(X @ X.T + s),
    "kcmd": lambda s: fmct.statistics.kcmd(X[:, 0] + s, X @ X.T + s, centered=True),
    "slices": lambda s: fmct.transforms.Slices()(X[:, 0] + s),
    "bspline": lambda s: fmct.transforms.BSpline()(X[:, 0] + s),
    "lasso": lambda s: fmct.Lasso().fit(None, X[:, 1:] + s, X[:, :1] + s, np.ones(30))[0],
    "decorrelated": lambda s: fmct.simulation.decorrelated_score(X + s, np.sin(X[:, 0]) + s),
}


@pytest.mark.parametrize("name", SHIFTABLE)
def test_a_large_offset_costs_no_digits(name):
    plain = SHIFTABLE[name](0)
    assert np.abs(plain).max() > 0.01
    np.testing.assert_allclose(SHIFTABLE[name](1e9), plain, 1e-3, 1e-3)


@pytest.mark.parametrize(
    ("part", "arguments"),
    [
        (fmct.bootstrap.bootstrap_pvalue, (np.array(2), np.arange(4))),
        (fmct.bootstrap.null_draws, (1000 * COUNTS, COUNTS % 3)),
        (fmct.kernels.median_bandwidth, (COUNTS,)),
        (fmct.kernels.product_kernel, (COUNTS, COUNTS[0], np.array(1))),
        (fmct.statistics.kcmd, (COUNTS[0], COUNTS)),
        (fmct.statistics.null_weights, (COUNTS[0], COUNTS)),
        (fmct.statistics.u_center, (10_000 * COUNTS,)),
        (fmct.transforms.Polynomial(), (COUNTS[0],)),
        (fmct.transforms.BSpline(), (COUNTS[0],)),
        (fmct.selection.boosted_calibrator, (np.array([0, 1]), np.array(1))),
    ],
)
def test_integers_count_as_floats(part, arguments):
    expected = part(*(jnp.asarray(each, float) for each in arguments))
    np.testing.assert_allclose(part(*map(jnp.asarray, arguments)), expected, rtol=1e-5)


def test_families():
    z = np.random.default_rng(0).normal(size=100).astype(np.float32)
    breaks = np.sort(z)[[0, 33, 66, 99]]
    splines = BSpline.design_matrix(z, np.pad(breaks, 2, "edge"), 2).toarray()
    np.testing.assert_allclose(fmct.transforms.BSpline()(jnp.asarray(z)), splines, atol=1e-5)
    assert fmct.transforms.Slices()(jnp.asarray(z)).sum(0).tolist() == [25] * 4
    waves = np.stack([np.sin(z), np.cos(z), np.sin(2 * z)], 1)
    np.testing.assert_allclose(fmct.transforms.Fourier(3)(jnp.asarray(z)), waves, atol=1e-6)
    tied = jnp.asarray(z > 1, jnp.float32)
    np.testing.assert_allclose(fmct.transforms.BSpline()(tied).sum(1), 1, atol=1e-6)


def test_the_score_test_is_near_the_t_test_and_knows_its_clusters():
    x, rng = predictors(0, 300, 3)
    y = 0.15 * x[:, 0] + x[:, 1] + rng.normal(size=300)
    design = np.column_stack([x, np.ones(300)])
    slopes, squares = np.linalg.lstsq(design, y)[:2]
    t = slopes[0] / np.sqrt(squares[0] / 296 * np.linalg.inv(design.T @ design)[0, 0])
    found = fmct.statistics.score_test(y, x[:, 0], x[:, 1:])
    assert np.log(found.pvalue) == pytest.approx(np.log(2 * scipy.stats.t.sf(abs(t), 296)), 0.2)
    assert np.isnan(fmct.statistics.score_test(y, x[:, 1], x[:, 1:]).pvalue)

    repeated = np.repeat(rng.normal(size=(2, 200, 30)), 4, axis=2)
    test = jax.vmap(fmct.statistics.score_test, (0, 0, None, None))
    assert np.mean(np.asarray(test(*repeated, None, np.arange(120) // 4).pvalue) < 0.05) < 0.1
    assert np.mean(np.asarray(test(*repeated, None, None).pvalue) < 0.05) > 0.2
