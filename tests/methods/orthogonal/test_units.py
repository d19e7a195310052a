"""Sums over units and pools, in each of their layouts, against indicator matrices."""

import jax.numpy as jnp
import numpy as np
import pytest

from fmct_jax._math.arrays import standard_promotion
from fmct_jax.scores.calibration import Calibration
from fmct_jax.scores.units import in_pools

LAYOUTS = {
    "rows": (100, 100, False),
    "pooled rows": (700, 700, False),
    "runs of rows": (1000, 300, False),
    "clusters": (100, 100, True),
    "pooled clusters": (900, 900, True),
}


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
@pytest.mark.parametrize(("n", "size", "clustered"), LAYOUTS.values(), ids=LAYOUTS)
@standard_promotion()
def test_sums_of_scores(n, size, clustered, xp):
    rng = np.random.default_rng(0)
    features, residuals = rng.normal(size=(3, n)), rng.normal(size=(2, n))
    labels = rng.integers(size // 3, size=n) if clustered else np.arange(n) // -(-n // size)
    units = in_pools(xp.asarray(labels) if clustered else None, xp.arange(size), Calibration())
    given = xp.asarray(features), xp.asarray(residuals)
    in_pool = np.asarray(units.pooled(xp.eye(size)))
    squares = np.sum(units.scores(*given) ** 2, axis=0)
    np.testing.assert_allclose(units.squares(*given), squares, 1e-4, 1e-4)
    gram, sums = units.gram(*given), units.sums(given[0])
    # Each unit is in one pool, and the first units have one each.
    np.testing.assert_array_equal(in_pool.sum(1), 1)
    np.testing.assert_array_equal(in_pool[:256].sum(0), 1)
    in_unit = 1.0 * (labels[:, None] == np.arange(size))
    pairs = in_unit.T @ (features.T @ features * (residuals.T @ residuals)) @ in_unit
    np.testing.assert_allclose(sums, features @ in_unit, atol=1e-4)
    np.testing.assert_allclose(squares, np.diag(pairs), 1e-4, 1e-4)
    np.testing.assert_allclose(gram, in_pool.T @ pairs @ in_pool, 1e-4, 1e-3)
