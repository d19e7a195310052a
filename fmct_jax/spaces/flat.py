"""Vectors, quantile functions and matrices: spaces that are Euclidean as they come."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import host_center, length, weighted_average
from fmct_jax.spaces.base import Points, binary_scale, finite_rows, require_shape
from fmct_jax.spaces.descent import nearest_rising

# A quantile may fall by this share of its row's range: rounding, not an error.
QUANTILE_TOLERANCE = 1e-3


def flat_points(vectors: Float[Any, " n *shape"], valid: Bool[Any, " n"]) -> Points:
    vectors = vectors.reshape(len(vectors), -1)
    if isinstance(vectors, np.ndarray):
        vectors = vectors - host_center(vectors)
    unit = binary_scale(vectors)
    return Points(vectors / unit, unit, valid)


class FlatSpace:
    """The distance of every space whose coordinates are Euclidean."""

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        # Differences, not inner products: no cancellation, and ties are exactly 0.
        return length(coordinates[i] - coordinates[j])


@dataclass(frozen=True)
class Euclidean(FlatSpace):
    """Numbers or vectors."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) in (1, 2), "euclidean", "(n,) or (n, d)", shape)
        return math.prod(shape[1:])

    def embed(self, y: Float[Any, " n *d"]) -> Points:
        return flat_points(y, finite_rows(y))

    def mean(self, y: Float[Array, " n *d"], weights: Float[Array, " n"]) -> Float[Array, "*d"]:
        return weighted_average(y, weights)


@dataclass(frozen=True)
class Frobenius(FlatSpace):
    """Matrices, such as a network's adjacency or Laplacian."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 3, "frobenius", "(n, rows, columns)", shape)
        return shape[1] * shape[2]

    def embed(self, y: Float[Any, "n a b"]) -> Points:
        return flat_points(y, finite_rows(y))

    def mean(self, y: Float[Array, "n a b"], weights: Float[Array, " n"]) -> Float[Array, "a b"]:
        return weighted_average(y, weights)


@dataclass(frozen=True)
class Wasserstein(FlatSpace):
    """Distributions on the line, as quantiles on one even grid, with the 2-Wasserstein distance."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2, "wasserstein", "(n, quantiles)", shape)
        return shape[1]

    def embed(self, y: Float[Any, "n m"]) -> Points:
        xp = namespace(y)
        slack = QUANTILE_TOLERANCE * xp.ptp(y, axis=1, keepdims=True)
        slack = slack + 4 * xp.finfo(y.dtype).eps * xp.abs(y[:, 1:])
        points = flat_points(y, finite_rows(y) & xp.all(xp.diff(y, axis=1) >= -slack, axis=1))
        return points._replace(unit=points.unit / math.sqrt(y.shape[1]))

    def mean(self, y: Float[Array, "n m"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return nearest_rising(weighted_average(y, weights))
