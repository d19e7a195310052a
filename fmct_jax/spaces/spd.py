"""Symmetric positive definite matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import cholesky, eigenvalues_exceed, symmetric_map
from fmct_jax._math.numerics import matmul, weighted_average
from fmct_jax._runtime.batching import in_cached_blocks
from fmct_jax.spaces.base import Faults, Points, finite_rows, require_shape
from fmct_jax.spaces.flat import FlatSpace, flat_points
from fmct_jax.spaces.kinds import Matrices

# On the scale of correlations: what printing with few digits can do.
SYMMETRY_TOLERANCE = 1e-2

# Files hold about seven digits, so a smaller eigenvalue of the correlations may well be 0.
_SINGULAR = 1e-7


class Covariances(Matrices):
    """Symmetric matrices without a negative eigenvalue."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 3 and shape[1] == shape[2], self, "(n, m, m)", shape)
        return shape[1] * (shape[1] + 1) // 2


class Definite(Covariances):
    """Covariances that can be inverted."""

    def faults(self, y: Float[np.ndarray, "n m m"], valid: Bool[np.ndarray, " n"]) -> Faults:
        """They are judged on the correlations, so that the channels' units have no say."""
        if valid.all() and in_cached_blocks(_well_conditioned, y).all():
            return
        scaled = _correlations(y)
        smallest = np.linalg.eigvalsh((scaled + scaled.mT) / 2)[:, 0]
        asymmetric = ~valid & (np.abs(scaled - scaled.mT).max((1, 2)) > 1e-3)
        yield asymmetric, "is not symmetric. Symmetrize it, or use space 'frobenius'"
        yield (
            smallest < -1e-3,
            "is indefinite, not positive definite. Correct it, or use space 'frobenius'; if it is "
            "a rounded singular covariance, use shrinkage",
        )
        yield (
            smallest < _SINGULAR,
            "is singular, not positive definite. Shrink the matrices towards the identity with "
            "shrinkage=0.05 (--shrinkage 0.05), or use space 'bures_wasserstein' or 'frobenius'",
        )
        yield ~valid, self.fault


def _correlations(matrices: Float[np.ndarray, "n m m"]) -> Float[np.ndarray, "n m m"]:
    scale = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    scale = np.where(scale > 0, scale, 1)
    return matrices / scale[:, :, None] / scale[:, None, :]


def _well_conditioned(matrices: Float[np.ndarray, "n m m"]) -> Bool[np.ndarray, " n"]:
    scaled = _correlations(matrices)
    return eigenvalues_exceed((scaled + scaled.mT) / 2, _SINGULAR)


def checked_definite(y: Float[Any, "n m m"]) -> tuple[Float[Any, "n m m"], Bool[Any, " n"]]:
    """The symmetrized matrices, with the identity for each invalid one."""
    xp = namespace(y)
    size = y.shape[1]
    identity = xp.eye(size, dtype=y.dtype)
    deviation = xp.sqrt(xp.linalg.diagonal(y))
    correlation = y / deviation[:, :, None] / deviation[:, None, :]
    asymmetry = xp.max(xp.abs(correlation - correlation.mT), axis=(1, 2))
    valid = finite_rows(correlation) & (asymmetry <= SYMMETRY_TOLERANCE)
    correlation = xp.where(valid[:, None, None], (correlation + correlation.mT) / 2, identity)
    # Below this an eigenvalue is rounding error, and its logarithm would be noise.
    valid &= eigenvalues_exceed(correlation, 2 * size * xp.finfo(y.dtype).eps)
    return xp.where(valid[:, None, None], (y + y.mT) / 2, identity), valid


def lower_factors(matrices: Float[Any, "n m m"]) -> Float[Any, "n m m"]:
    """Cholesky's. NumPy input stays in NumPy."""
    return (
        np.linalg.cholesky(matrices) if isinstance(matrices, np.ndarray) else cholesky(matrices)[0]
    )


@dataclass(frozen=True)
class LogCholesky(FlatSpace, Definite):
    """The Cholesky factor's strict lower triangle, and the logarithm of its diagonal."""

    name = "log_cholesky"
    description = "log-Cholesky distance between matrices"

    def embed(self, y: Float[Any, "n m m"]) -> Points:
        xp, (rows, columns) = namespace(y), np.tril_indices(y.shape[1], -1)

        def coordinates(block: Float[Any, "b m m"]) -> tuple[Float[Any, "b d"], Bool[Any, " b"]]:
            matrices, valid = checked_definite(block)
            factor = lower_factors(matrices)
            parts = [factor[:, rows, columns], xp.log(xp.linalg.diagonal(factor))]
            vectors = xp.concat(parts, axis=1)
            return vectors, valid & finite_rows(vectors)

        return flat_points(*in_cached_blocks(coordinates, y))

    def mean(self, y: Float[Array, "n m m"], weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        xp = namespace(y)
        factors = lower_factors(checked_definite(y)[0])
        diagonal = xp.exp(weighted_average(xp.log(xp.linalg.diagonal(factors)), weights))
        factor = xp.tril(weighted_average(factors, weights), -1) + xp.diag(diagonal)
        return matmul(factor, factor.T)


@dataclass(frozen=True)
class LogEuclidean(FlatSpace, Definite):
    """The Frobenius distance between matrix logarithms."""

    name = "log_euclidean"
    description = "log-Euclidean distance between matrices"

    def embed(self, y: Float[Any, "n m m"]) -> Points:
        def coordinates(block: Float[Any, "b m m"]) -> tuple[Float[Any, "b m m"], Bool[Any, " b"]]:
            matrices, valid = checked_definite(block)
            logarithm = symmetric_map(namespace(y).log, matrices)
            return logarithm, valid & finite_rows(logarithm)

        return flat_points(*in_cached_blocks(coordinates, y))

    def mean(self, y: Float[Array, "n m m"], weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        xp = namespace(y)
        logarithm = weighted_average(symmetric_map(xp.log, checked_definite(y)[0]), weights)
        root = symmetric_map(xp.exp, logarithm / 2)
        return matmul(root, root.T)
