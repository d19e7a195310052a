import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distances64, response_in
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import fmct_jax as fmct
from fmct_jax.spaces import SPACES

MANHATTAN = fmct.Metric(lambda a, b: jnp.abs(a - b).sum())


def sample(space, seed):
    rng = np.random.default_rng(seed)
    return response_in("euclidean" if space is MANHATTAN else space, rng.normal(size=12), rng)


def assert_close_in_float32(y, space):
    y = np.asarray(y, np.float32)
    expected = distances64(space, y)
    found = fmct.pairwise_distances(jnp.asarray(y), space=space)
    assert found.dtype == np.float32
    assert np.abs(found - expected).max() < 1e-3 * expected.mean()


@pytest.mark.parametrize("space", [*SPACES, MANHATTAN])
@given(seed=st.integers(0, 10**6))
def test_metric_axioms(space, seed):
    d = np.asarray(fmct.pairwise_distances(jnp.asarray(sample(space, seed)), space=space))
    assert (np.diag(d) == 0).all()
    assert (d + np.eye(len(d)) > 0).all()
    np.testing.assert_allclose(d, d.T, rtol=1e-6)
    assert (d[:, None] <= d[:, :, None] + d[None] + 1e-5).all()


@pytest.mark.parametrize("space", SPACES)
def test_agrees_with_float64(space):
    y = sample(space, 0)
    assert_close_in_float32(y, space)
    on_host = fmct.pairwise_distances(y, space=space)
    np.testing.assert_allclose(on_host, distances64(space, y), atol=1e-5)


@pytest.mark.parametrize("space", ["euclidean", "wasserstein", "frobenius"])
def test_far_from_the_origin(space):
    y = sample(space, 1)
    assert_close_in_float32(y + 1e4, space)
    found = fmct.pairwise_distances(y + 1e11, space=space)
    np.testing.assert_allclose(found, distances64(space, y), atol=1e-3)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_extreme_scales(scale):
    assert_close_in_float32(sample("euclidean", 2) * scale, "euclidean")


def test_near_directions():
    y = np.array([0.6, 0.48, 0.64]) + 1e-3 * np.random.default_rng(0).normal(size=(12, 3))
    assert_close_in_float32(y / np.linalg.norm(y, axis=1, keepdims=True), "sphere")


def test_shares_may_be_zero_and_a_metric_is_used():
    corners = fmct.pairwise_distances(np.eye(3), space="composition")
    assert corners[0, 1] == pytest.approx(np.pi / 2)
    y = sample(MANHATTAN, 0)
    found = fmct.pairwise_distances(y, space=MANHATTAN)
    np.testing.assert_allclose(found, cdist(y, y, "cityblock"), atol=1e-5)


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.parametrize(
    ("space", "bad"),
    [
        ("euclidean", np.inf),
        ("wasserstein", np.linspace(1, 0, 7)),
        ("log_cholesky", [[1, 2], [2, 1]]),
        ("log_cholesky", [[1, 1], [1, 1]]),
        ("log_euclidean", [[1, 0.5], [0, 1]]),
        ("sphere", [2, 0, 0]),
        ("composition", [1.5, -0.5, 0]),
    ],
)
def test_invalid_rows_are_nan(space, bad, convert):
    y = sample(space, 0)
    y[3] = bad
    d = np.asarray(fmct.pairwise_distances(convert(y), space=space))
    assert np.isnan(d[3, 0])
    assert np.isfinite(np.delete(d[0], 3)).all()


@pytest.mark.parametrize("space", ["log_cholesky", "frobenius", "precomputed", "torus", len])
def test_wrong_shape_or_name(space):
    with pytest.raises(ValueError, match="space"):
        fmct.pairwise_distances(np.ones((5, 3)), space=space)
