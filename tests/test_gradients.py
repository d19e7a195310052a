"""Gradients in float32, against differences of float64 oracles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax.spaces import SPACES
from helpers import distances64, kernel64, response_in, summands64

N = 7
MATRICES = ("log_cholesky", "log_euclidean", "affine_invariant", "bures_wasserstein")
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, (N, N))


def sample(space):
    """With two equal rows, and matrices whose eigenvalues repeat."""
    rng = np.random.default_rng(1)
    y, direction = (response_in(space, rng.normal(size=N), rng) for _ in range(2))
    if space in MATRICES:
        y[2], y[3] = np.eye(2), 2 * np.eye(2)
    if space != "precomputed":
        y[1], direction[1] = y[0], direction[0]
    return y, direction - y


def slope(function, at, direction, step=1e-5):
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


def check(ours, oracle, at, direction):
    gradient = np.asarray(jax.jit(jax.grad(ours))(jnp.asarray(at)))
    assert np.isfinite(gradient).all()
    assert np.sum(gradient * direction) == pytest.approx(slope(oracle, at, direction), 2e-3)


@pytest.mark.parametrize("space", [name for name in SPACES if name != "jaccard"])
def test_distances(space):
    def ours(y):
        return jnp.sum(WEIGHTS * fmct.pairwise_distances(y, space=space))

    check(ours, lambda y: np.sum(WEIGHTS * distances64(space, y)), *sample(space))


@pytest.mark.parametrize(
    ("space", "y"),
    [
        ("composition", [[1, 0, 0], [0.5, 0.5, 0], [0, 0, 1]]),
        ("sphere", [[1, 0], [-1, 0], [0, 1]]),
        ("bray_curtis", [[0, 0], [0, 0], [1, 2]]),
        ("jaccard", [[0, 0], [1, 0], [1, 2]]),
        ("bures_wasserstein", [np.zeros((2, 2)), np.ones((2, 2)), np.eye(2)]),
        ("euclidean", [1, 1, 1]),
    ],
)
def test_the_edges_of_a_space(space, y):
    def total(y):
        kernel = fmct.kernels.product_kernel(jnp.eye(3), y, 0, space=space)
        return kernel.sum() + jnp.sum(fmct.kernels.response_features(y, space=space) ** 3)

    assert np.isfinite(jax.jit(jax.grad(total))(jnp.asarray(np.array(y, float)))).all()


def test_a_metric_and_its_parameter():
    def total(y, scale=1.0):
        metric = fmct.Metric(lambda a, b: jnp.sqrt(scale * jnp.sum((a - b) ** 2)))
        return jnp.sum(WEIGHTS[: len(y), : len(y)] * fmct.pairwise_distances(y, space=metric))

    y, direction = sample("euclidean")
    check(total, lambda y: np.sum(WEIGHTS * distances64("euclidean", y)), y, direction)
    assert jax.grad(total, 1)(y[1:], 1.0) == pytest.approx(float(total(y[1:])) / 2, 1e-4)


@pytest.mark.parametrize("centered", [False, True])
def test_the_kernel_the_statistic_and_its_draws(centered):
    data, direction = np.random.default_rng(2).normal(size=(2, N, 5))

    def ours(data):
        kernel = fmct.kernels.product_kernel(data[:, :3], data[:, 3], 0)
        summands = fmct.statistics.kcmd_summands(data[:, 4], kernel, centered=centered)
        return summands.sum() + fmct.bootstrap.null_draws(summands, WEIGHTS).sum()

    def oracle(data):
        summands = summands64(data[:, 4], kernel64(data[:, :3], data[:, 3], 0), centered)
        return summands.sum() + np.trace(WEIGHTS.T @ summands @ WEIGHTS)

    check(ours, oracle, data, direction)


def test_null_weights_at_repeated_eigenvalues():
    def ours(v):
        return jnp.sum(fmct.statistics.null_weights(v, jnp.eye(N)) ** 2)

    check(ours, lambda v: np.sum(v**4) / N**2, np.ones(N), WEIGHTS[0])


def test_response_features():
    def loss(y):
        features = fmct.kernels.response_features(y)
        return jnp.sum(WEIGHTS * (features @ features.T))

    def oracle(y):
        d, center = distances64("euclidean", y), np.eye(N) - 1 / N
        gram = center @ np.exp(-0.5 * (d / (1.4 * np.median(d[d > 0]))) ** 2) @ center
        return N * np.sum(WEIGHTS * gram) / np.trace(gram)

    check(loss, oracle, *np.random.default_rng(3).normal(size=(2, N, 4)))


CALIBRATORS = {
    "power": (lambda p: fmct.selection.power_calibrator(p, 0.3, 50), lambda p: 0.3 * p**-0.7),
    "integrated": (
        lambda p: fmct.selection.integrated_calibrator(p, 50),
        lambda p: (1 - p + p * np.log(p)) / (p * np.log(p) ** 2),
    ),
    "boosted": (lambda p: fmct.selection.boosted_calibrator(p, 0.1), lambda p: (0.2 * p) ** -0.5),
}


@pytest.mark.parametrize("name", CALIBRATORS)
def test_calibrators(name):
    ours, oracle = CALIBRATORS[name]
    p = np.array([0, 1e-30, 0.01, 0.5, 0.95, 1])
    gradient = jax.grad(lambda p: ours(p).sum())(jnp.asarray(p))
    assert gradient[:2].tolist() == [0, 0] and -2 < gradient[-1] < 0
    np.testing.assert_allclose(gradient[2:5], slope(oracle, p[2:5], 1), rtol=2e-3)
