"""Covariance matrices under distances that take a factorization for each pair."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import is_numpy, namespace
from fmct_jax._math.linalg import (
    cholesky,
    map_spectrum,
    nearest_rotation,
    singular_values,
    svd,
    symmetric_map,
)
from fmct_jax._math.numerics import einsum, length, matmul, safe_sqrt
from fmct_jax.spaces.base import Points, binary_scale, finite_rows
from fmct_jax.spaces.descent import descend
from fmct_jax.spaces.spd import (
    SYMMETRY_TOLERANCE,
    Covariances,
    Definite,
    checked_definite,
    lower_factors,
)

# An eigenvalue this far below 0, as a share of the largest, is what printing few digits can do.
NEGATIVE_TOLERANCE = 1e-3


def _pair(coordinates: Array, i: Array, j: Array) -> tuple[Array, Array, Bool[Array, "..."]]:
    """The two rows, in one order so that rounding is symmetric, and whether they are equal."""
    xp = namespace(coordinates)
    a, b = coordinates[xp.minimum(i, j)], coordinates[xp.maximum(i, j)]
    return a, b, xp.all(a == b, axis=tuple(range(1 - coordinates.ndim, 0)))


def _factors(matrices: Float[Any, "*n m m"]) -> tuple[Any, Any]:
    """Cholesky's, and their inverses."""
    if not isinstance(matrices, np.ndarray):
        return cholesky(matrices)
    factors = np.linalg.cholesky(matrices)
    return factors, np.linalg.inv(factors)


@dataclass(frozen=True)
class AffineInvariant(Definite):
    """‖log(A^(−1/2) B A^(−1/2))‖, which no change of the channels' basis or units affects."""

    name = "affine_invariant"
    description = "affine-invariant distance between matrices"
    in_numpy = factorizes = True

    def embed(self, y: Float[Any, "n m m"]) -> Points:
        xp = namespace(y)
        matrices, valid = checked_definite(y)
        factors, inverses = _factors(matrices)
        # In the first matrix's own basis, all are as well conditioned as they are alike.
        first = xp.argmax(valid)
        both = [matmul(inverses[first], factors), matmul(inverses, factors[first])]
        coordinates = xp.stack(both, axis=1)
        return Points(coordinates, xp.ones((), y.dtype), valid & finite_rows(coordinates))

    def distance(
        self, coordinates: Float[Array, "n 2 m m"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        a, b, equal = _pair(coordinates, i, j)
        # Singular values of the factors keep twice the digits that eigenvalues would.
        values = singular_values(matmul(a[..., 1, :, :], b[..., 0, :, :]))
        xp = namespace(values)
        return xp.where(equal, 0, 2 * length(xp.log(values)))

    def mean(self, y: Float[Array, "n m m"], weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        """Karcher's mean M = L Lᵀ, by descent along geodesics. A point is held as (L, L⁻¹).

        Seen from M, a response is log(L⁻¹ Y L⁻ᵀ), whose norm is its distance. The weighted sum of
        those is the step S, which leads to L exp(S) Lᵀ.
        """
        xp = namespace(y)
        factors = lower_factors(checked_definite(y)[0])

        def survey(point: Float[Array, "2 m m"]) -> tuple[Array, Float[Array, "m m"]]:
            vectors, values, _ = svd(matmul(point[1], factors))
            logs = 2 * xp.log(values)
            pull = einsum("nik,nk,njk->ij", vectors, weights[:, None] * logs, vectors)
            return matmul(weights, xp.sum(logs**2, axis=1)), pull

        def move(point: Float[Array, "2 m m"], step: Float[Array, "m m"]) -> Float[Array, "2 m m"]:
            forward, back = symmetric_map(xp.exp, xp.stack([step, -step]) / 2)
            return xp.stack([matmul(point[0], forward), matmul(back, point[1])])

        start = xp.stack(cholesky(einsum("n,nij->ij", xp.abs(weights), y)))
        factor = descend(survey, move, start)[0]
        return matmul(factor, factor.T)


def _roots(y: Float[Any, "n m m"]) -> tuple[Float[Any, "n m m"], Bool[Any, " n"]]:
    """The square roots, and which matrices are symmetric and positive semidefinite."""
    xp = namespace(y)
    largest = xp.max(xp.abs(y), axis=(1, 2))
    valid = finite_rows(y) & (xp.max(xp.abs(y - y.mT), axis=(1, 2)) <= SYMMETRY_TOLERANCE * largest)
    matrices = xp.where(valid[:, None, None], (y + y.mT) / 2, 0)
    roots, values = map_spectrum(_clean_roots, matrices)
    return roots, valid & (values[:, 0] >= -NEGATIVE_TOLERANCE * values[:, -1])


def _clean_roots(values: Float[Any, "n m"]) -> Float[Any, "n m"]:
    """The root of rounding error is far larger than the error itself."""
    xp = namespace(values)
    return safe_sqrt(xp.where(values > 2 * xp.finfo(values.dtype).eps * values[:, -1:], values, 0))


def _turned_towards(root: Array, target: Array) -> Array:
    """Of all factors of the same matrix as `root`, the nearest to `target`."""
    return matmul(root, nearest_rotation(matmul(root.mT, target)))


@dataclass(frozen=True)
class BuresWasserstein(Covariances):
    """The 2-Wasserstein distance between centered normal laws. A matrix may be singular."""

    name = "bures_wasserstein"
    description = "Bures–Wasserstein distance between matrices"
    fault = "is not symmetric and positive semidefinite. Correct it, or use space 'frobenius'"
    in_numpy = factorizes = True

    def embed(self, y: Float[Any, "n m m"]) -> Points:
        roots, valid = _roots(y)
        unit = binary_scale(roots)
        return Points(roots / unit, unit, valid)

    def distance(
        self, coordinates: Float[Array, "n m m"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        xp = namespace(coordinates)
        a, b, equal = _pair(coordinates, i, j)
        # The usual formula, a difference of traces, cancels for near neighbours: it needs float64.
        if is_numpy(coordinates):
            traces = np.sum(a**2 + b**2, axis=(-2, -1))
            squares = traces - 2 * singular_values(a.mT @ b).sum(-1)
            return cast(Array, np.sqrt(np.where(equal, 0, squares.clip(0))))
        return xp.where(equal, 0, length(a - _turned_towards(b, a), (-2, -1)))

    def mean(self, y: Float[Array, "n m m"], weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        """The barycenter, by generalized Procrustes analysis of the square roots.

        Each root is turned to face the current one, which then moves toward their weighted mean.
        """
        xp = namespace(y)
        roots, unit, _ = self.embed(y)

        def survey(root: Float[Array, "m m"]) -> tuple[Array, Float[Array, "m m"]]:
            gaps = _turned_towards(roots, root) - root
            return einsum("n,nij->", weights, gaps**2), einsum("n,nij->ij", weights, gaps)

        def move(root: Float[Array, "m m"], step: Float[Array, "m m"]) -> Float[Array, "m m"]:
            """Negative weights can push a variance through 0. It stops short; the rest go on."""
            left, values, right = svd(root)
            moved = matmul(matmul(left.T, root + step), right.T)
            floor = xp.maximum(values / 4, 1e-3 * values[0])
            moved = ops.put(
                moved, np.diag_indices(len(moved)), xp.maximum(xp.diagonal(moved), floor)
            )
            return matmul(matmul(left, moved), right)

        start = einsum("n,nij->ij", xp.abs(weights), roots) / xp.abs(weights).sum()
        root = unit * descend(survey, move, ops.stop_gradient(start))
        return matmul(root, root.T)
