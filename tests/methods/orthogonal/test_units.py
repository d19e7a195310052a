"""Sums over units and pools, in each of their layouts, against indicator matrices."""

import numpy as np
import pytest

from fmct_jax._runtime.engines import eagerly
from fmct_jax.methods.orthogonal.units import in_pools

LAYOUTS = {
    "rows": (100, 100, False),
    "pooled rows": (700, 700, False),
    "runs of rows": (1000, 300, False),
    "clusters": (100, 100, True),
    "pooled clusters": (900, 900, True),
}


@pytest.mark.parametrize("eager", [True, False])
@pytest.mark.parametrize(("n", "size", "clustered"), LAYOUTS.values(), ids=LAYOUTS)
def test_sums_of_scores(n, size, clustered, eager):
    rng = np.random.default_rng(0)
    features, residuals = rng.normal(size=(3, n)), rng.normal(size=(2, n))
    labels = rng.integers(size // 3, size=n) if clustered else np.arange(n) // -(-n // size)
    with eagerly(eager):
        units = in_pools(labels if clustered else None, np.arange(size))
        in_pool = np.asarray(units.pooled(np.eye(size)))
        squares = np.sum(units.scores(features, residuals) ** 2, axis=0)
        np.testing.assert_allclose(units.squares(features, residuals), squares, 1e-4, 1e-4)
        gram, sums = units.gram(features, residuals), units.sums(features)
    # Each unit is in one pool, and the first units have one each.
    np.testing.assert_array_equal(in_pool.sum(1), 1)
    np.testing.assert_array_equal(in_pool[:256].sum(0), 1)
    in_unit = 1.0 * (labels[:, None] == np.arange(size))
    pairs = in_unit.T @ (features.T @ features * (residuals.T @ residuals)) @ in_unit
    np.testing.assert_allclose(sums, features @ in_unit, atol=1e-4)
    np.testing.assert_allclose(squares, np.diag(pairs), 1e-4, 1e-4)
    np.testing.assert_allclose(gram, in_pool.T @ pairs @ in_pool, 1e-4, 1e-3)
