import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import LinearRegression

import fmct_jax as fmct
from fmct_jax.frechet import means_on_host
from fmct_jax.spaces import SPACES, abundance
from fmct_jax.spaces.spd import Covariances
from helpers import distance64, response_in

WITH_OBJECTS = [space for space in SPACES if space != "precomputed"]
X = np.linspace(-1.5, 1.5, 12)


def as_object(space, v, like):
    """Any real vector as a point of the space."""
    v = v.reshape(like.shape)
    if isinstance(SPACES[space], Covariances):
        return v @ v.T + 1e-9 * np.eye(len(v))
    return {
        "wasserstein": np.sort,
        "sphere": lambda v: v / np.linalg.norm(v),
        "composition": lambda v: v**2 / np.sum(v**2),
        "aitchison": lambda v: v**2 / np.sum(v**2),
        "bray_curtis": np.abs,
    }.get(space, np.asarray)(v)


def lowest_cost(space, cost, y, weights):
    if space == "jaccard":
        return min(cost(np.array(v)) for v in itertools.product([0, 1], repeat=y.shape[1]))
    start = np.average(y, axis=0, weights=np.abs(weights))
    start = scipy.linalg.sqrtm(start) if isinstance(SPACES[space], Covariances) else start
    method = "Nelder-Mead" if space in ("bray_curtis", "wasserstein") else "BFGS"
    found = minimize(lambda v: cost(as_object(space, v, y[0])), start.ravel(), method=method)
    return found.fun


@pytest.mark.parametrize("space", WITH_OBJECTS)
def test_predictions_are_valid_and_minimize_the_cost(space):
    y, new = response_in(space, X, np.random.default_rng(3)), np.array([0.0, 0.8, 2.0])
    predicted = np.asarray(fmct.frechet_regression(X, y, new, space=space), float)
    assert predicted.shape == (3, *y.shape[1:])
    assert SPACES[space].embed(predicted).valid.all()
    all_weights = (1 + np.outer(new, X) / X.var()) / len(X)
    on_host = means_on_host(y, all_weights, SPACES[space])
    assert SPACES[space].embed(on_host).valid.all()
    for weights, *points in zip(all_weights, predicted, on_host, strict=True):

        def cost(point, weights=weights):
            return weights @ np.array([distance64(space, row, point) for row in y]) ** 2

        # These two have kinks or local minima.
        slack = {"sliced_wasserstein": 0.02, "bray_curtis": 1e-3}.get(space, 1e-4)
        lowest = lowest_cost(space, cost, y, weights)
        assert max(map(cost, points)) <= lowest + slack * abs(cost(y[6]))


@pytest.mark.parametrize(
    "space", ["wasserstein", "sphere", "affine_invariant", "bures_wasserstein", "bray_curtis"]
)
def test_under_jit_and_vmap(space):
    y = np.stack([response_in(space, X, np.random.default_rng(seed)) for seed in (0, 1)])
    y[1, 0] = np.nan
    weights = jnp.zeros(len(X)).at[4].set(7)
    means = jax.jit(jax.vmap(lambda y: fmct.frechet_mean(y, weights, space=space)))(y)
    np.testing.assert_allclose(means[0], y[0, 4], atol=1e-3)
    assert np.isnan(means[1]).all()


@given(seed=st.integers(0, 10**6))
def test_euclidean_regression_is_least_squares(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(35, 3)) @ rng.normal(size=(3, 3)) * [1, 1e3, 1e-3]
    y = rng.normal(size=(30, 2))
    expected = LinearRegression().fit(x[:30] / x.std(0), y).predict(x[30:] / x.std(0))
    x = np.column_stack([np.add(x, [0, 1e10, 0]), x[:, 0], np.ones(35)])
    np.testing.assert_allclose(fmct.frechet_regression(x[:30], y, x[30:]), expected, atol=2e-3)


@given(seed=st.integers(0, 10**6))
def test_extrapolated_quantiles_are_isotonic(seed):
    y = np.sort(np.random.default_rng(seed).normal(size=(2, 40)))
    found = fmct.frechet_mean(y, [6, -5], space="wasserstein")
    assert (np.diff(found) >= 0).all()
    np.testing.assert_allclose(found, isotonic_regression(6 * y[0] - 5 * y[1]), atol=1e-5)


def test_a_metrics_mean_is_its_best_row():
    y = np.array([[0.0], [1], [2], [9]])
    assert fmct.frechet_mean(y, space=fmct.Metric(lambda a, b: jnp.abs(a - b).sum())) == 2


def test_what_has_no_mean():
    y = np.eye(3)
    assert np.isnan(fmct.frechet_mean(y, [1, -1, 0])).all()
    with pytest.raises(ValueError, match="distances alone"):
        fmct.frechet_mean(y, space="precomputed")
    with pytest.raises(ValueError, match="weights must have shape"):
        fmct.frechet_mean(y, [1, 1])
    with pytest.raises(ValueError, match="x_new must have shape"):
        fmct.frechet_regression(y, y, np.ones((2, 2)))


@pytest.mark.parametrize("container", [np.asarray, np.float32, jnp.float32])
def test_regression_keeps_a_faint_column_and_drops_a_rounded_one(container):
    year, new = np.tile(np.arange(2010.0, 2021), 20), np.array([2010.0, 2015, 2020])
    x, x_new = (container(np.column_stack([t, t**2])) for t in (year, new))
    found = fmct.frechet_regression(x, (year - 2015) ** 2, x_new)
    np.testing.assert_allclose(found, [25, 0, 25], atol=0.02)

    rng = np.random.default_rng(0)
    a, b, y = rng.normal(size=(3, 30))
    x = container(np.column_stack([a + 1000, b, a + b + 3000]))
    expected = LinearRegression().fit(np.c_[a, b], y).predict(np.c_[a, b])
    np.testing.assert_allclose(fmct.frechet_regression(x, y, x), expected, atol=1e-3)


def test_sparse_counts_have_the_mean_of_dense_ones(monkeypatch):
    rng = np.random.default_rng(0)
    y = rng.poisson(20, (30, 200)) * (rng.random((30, 200)) < 0.4 * 0.98 ** np.arange(200)) * 1.0
    weights = rng.dirichlet(np.ones(30), 2) * 1.3 - 0.01
    y[[4, -1]] = 0
    assert abundance.is_sparse(y)
    found = means_on_host(y, weights, SPACES["bray_curtis"])
    monkeypatch.setattr(abundance, "is_sparse", lambda _: False)
    expected = means_on_host(y, weights, SPACES["bray_curtis"])
    assert expected.max() > 5
    np.testing.assert_allclose(found, expected, atol=1e-6)
