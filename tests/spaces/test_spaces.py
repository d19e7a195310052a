import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import fmct_jax as fmct
from fmct_jax.spaces import SPACES, UniFrac
from helpers import distances64, response_in

MANHATTAN = fmct.Metric(lambda a, b: jnp.abs(a - b).sum())

UNIFRACS = [UniFrac("((a:1,b:2):3,(c:4,(d:5,e:6):7):8);", tuple("abcde"), w) for w in (False, True)]
# Each branch's length, in the columns of the tips below it.
BRANCHES = np.vstack(
    [np.diag([1, 2, 4, 5, 6]), [[3, 3, 0, 0, 0], [0, 0, 0, 7, 7], [0, 0, 8, 8, 8]]]
)


def oracle(space, y):
    if space not in UNIFRACS:
        return distances64(space, y)
    above = (y / y.sum(1, keepdims=True)) @ BRANCHES.T
    above = above if space.weighted else (above > 0) * BRANCHES.max(1)
    a, b = above[:, None], above[None]
    return np.abs(a - b).sum(2) / (a + b if space.weighted else np.maximum(a, b)).sum(2)


def sample(space, seed):
    rng = np.random.default_rng(seed)
    if space in UNIFRACS:
        presences = rng.choice(np.arange(1, 32), (12, 1), replace=False) >> np.arange(5) & 1
        return presences * rng.lognormal(size=(12, 5))
    return response_in("euclidean" if space is MANHATTAN else space, rng.normal(size=12), rng)


def assert_close_in_float32(y, space):
    y = np.asarray(y, np.float32)
    expected = oracle(space, y)
    found = fmct.pairwise_distances(jnp.asarray(y), space=space)
    assert found.dtype == np.float32
    assert np.abs(found - expected).max() < 1e-3 * expected.mean()


@pytest.mark.parametrize("space", [*SPACES, *UNIFRACS, MANHATTAN])
@given(seed=st.integers(0, 10**6))
def test_metric_axioms(space, seed):
    y = sample(space, seed)
    d = np.asarray(fmct.pairwise_distances(jnp.asarray(y), space=space))
    assert (np.diag(d) == 0).all()
    assert ((d > 0) == (y[:, None] != y).reshape(*d.shape, -1).any(2)).all()
    np.testing.assert_allclose(d, d.T, rtol=1e-6)
    assert (
        space in ("bray_curtis", UNIFRACS[1])
        or (d[:, None] <= d[:, :, None] + d[None] + 1e-5).all()
    )


@pytest.mark.parametrize("space", [*SPACES, *UNIFRACS])
def test_agrees_with_float64(space):
    y = sample(space, 0)
    assert_close_in_float32(y, space)
    on_host = fmct.pairwise_distances(y, space=space)
    np.testing.assert_allclose(on_host, oracle(space, y), atol=1e-5)


@pytest.mark.parametrize("space", [*SPACES, *UNIFRACS])
def test_under_vmap(space):
    samples = np.stack([sample(space, seed) for seed in range(3)])
    batched = jax.jit(jax.vmap(lambda y: fmct.pairwise_distances(y, space=space)))(samples)
    np.testing.assert_allclose(batched, [oracle(space, y) for y in samples], atol=1e-4)


@pytest.mark.parametrize("space", ["euclidean", "wasserstein", "frobenius"])
def test_far_from_the_origin(space):
    y = sample(space, 1)
    assert_close_in_float32(y + 1e4, space)
    found = fmct.pairwise_distances(y + 1e11, space=space)
    np.testing.assert_allclose(found, distances64(space, y), atol=1e-3)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_extreme_scales(scale):
    assert_close_in_float32(sample("euclidean", 2) * scale, "euclidean")


@pytest.mark.parametrize("space", ["affine_invariant", "bures_wasserstein"])
def test_near_and_equal_matrices_of_unlike_scales(space):
    a = np.eye(4) + 1e-2 * np.random.default_rng(0).normal(size=(12, 4, 4))
    a = a * np.array([1, 2, 5, 30])[:, None]
    y = (a @ a.mT)[[0, *range(11)]]
    found, expected = fmct.pairwise_distances(y, space=space), distances64(space, y)
    assert found[0, 1] == 0
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.mean())


@pytest.mark.parametrize(
    ("space", "holds"),
    {
        "bray_curtis": True,
        "jaccard": True,
        "affine_invariant": False,
        "bures_wasserstein": False,
    }.items(),
)
def test_negative_type_is_as_the_manual_says(space, holds):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(120, 3, 3)) * np.exp(rng.normal(size=(120, 1, 1)))
    y = rng.poisson(roots.reshape(120, 9) ** 2) if holds else roots @ roots.mT + 1e-3 * np.eye(3)
    d = np.asarray(fmct.pairwise_distances(y, space=space), float)
    centered = d - d.mean(0) - d.mean(1, keepdims=True) + d.mean()
    assert (np.linalg.eigvalsh(centered)[-1] < 1e-3 * d.mean()) == holds


def test_wide_rows():
    assert_close_in_float32(np.random.default_rng(0).poisson(2, (19, 5000)), "bray_curtis")


def test_bures_takes_singular_matrices():
    v = np.random.default_rng(0).normal(size=(12, 4))
    expected = np.minimum(cdist(v, v), cdist(v, -v))
    for convert in (np.asarray, jnp.asarray):
        found = fmct.pairwise_distances(
            convert(v[:, None] * v[..., None]), space="bures_wasserstein"
        )
        np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("d", [1, 3, 8])
def test_fixed_directions_stand_for_all(d):
    rng = np.random.default_rng(d)
    y = rng.normal(size=(3, 60, d)) * rng.uniform(0.3, 3, size=(3, 1, d))
    y[2] = y[0] + 1
    lines = rng.normal(size=(d, 50_000))
    a, b = np.sort(y[:2] @ (lines / np.linalg.norm(lines, axis=0)), axis=1)
    found = fmct.pairwise_distances(y, space="sliced_wasserstein")[0]
    assert found[1] == pytest.approx(np.sqrt(np.mean((a - b) ** 2)), rel=0.03)
    assert found[2] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("space", "shape", "dimension"),
    [
        (SPACES["frobenius"], (9, 3, 4), 12),
        (SPACES["log_euclidean"], (9, 3, 3), 6),
        (SPACES["composition"], (9, 5), 4),
        (fmct.spaces.Precomputed(dim=7), (9, 9), 7),
        (fmct.Metric(max), (9, 3, 2), 6),
        (fmct.Metric(max, dim=2), (9, 3, 2), 2),
    ],
)
def test_the_papers_dimension(space, shape, dimension):
    assert space.dimension(shape) == dimension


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
        ("bray_curtis", [1, -1, 2]),
        ("jaccard", np.nan),
        ("aitchison", [0.5, 0.5, 0]),
        ("affine_invariant", [[1, 1], [1, 1]]),
        ("bures_wasserstein", [[1, 2], [2, 1]]),
        ("sliced_wasserstein", np.inf),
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


@pytest.mark.parametrize("space", ["log_cholesky", "log_euclidean"])
def test_large_matrices_are_embedded_and_checked_in_every_block(space):
    rng = np.random.default_rng(4)
    roots = rng.normal(size=(23, 60, 90))  # nine to a block
    x, y = rng.normal(size=(23, 2)), roots @ roots.mT
    found = fmct.pairwise_distances(y, space=space)
    np.testing.assert_allclose(found, distances64(space, y), rtol=1e-4)
    y[22] = roots[22, :, :59] @ roots[22, :, :59].T + 1e-9 * np.eye(60)
    with pytest.raises(ValueError, match=r"\b2[23]\b.*singular"):
        fmct.analyze(0, x, y, space=space)
