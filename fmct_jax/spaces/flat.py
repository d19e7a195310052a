"""Vectors, quantile functions and matrices: spaces that are Euclidean as they come."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import host_center, length, weighted_average
from fmct_jax.spaces.base import Points, Space, binary_scale, finite_rows, require_shape
from fmct_jax.spaces.descent import nearest_rising
from fmct_jax.spaces.kinds import Distributions, Matrices, Vectors

# A quantile may fall by this share of its row's range: rounding, not an error.
QUANTILE_TOLERANCE = 1e-3


def flat_points(vectors: Float[Any, " n *shape"], valid: Bool[Any, " n"]) -> Points:
    vectors = vectors.reshape(len(vectors), -1)
    if isinstance(vectors, np.ndarray):
        vectors = vectors - host_center(vectors)
    unit = binary_scale(vectors)
    return Points(vectors / unit, unit, valid)


class FlatSpace(Space):
    """The distance of every space whose coordinates are Euclidean."""

    in_numpy = True

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        # Differences, not inner products: no cancellation, and ties are exactly 0.
        return length(coordinates[i] - coordinates[j])


class AsGiven(FlatSpace):
    """The responses are their own coordinates."""

    averages = True

    def embed(self, y: Float[Any, " n *shape"]) -> Points:
        return flat_points(y, finite_rows(y))

    def offset(self, y: Float[np.ndarray, " n *shape"]) -> Float[np.ndarray, "*shape"]:
        return y.mean(0)

    def mean(self, y: Float[Array, " n *shape"], weights: Float[Array, " n"]) -> Array:
        return weighted_average(y, weights)


@dataclass(frozen=True)
class Euclidean(AsGiven, Vectors):
    """Numbers or vectors."""

    name = "euclidean"
    description = "Euclidean distance"

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) in (1, 2), self, "(n,) or (n, d)", shape)
        return math.prod(shape[1:])


@dataclass(frozen=True)
class Frobenius(AsGiven, Matrices):
    """Matrices, such as a network's adjacency or Laplacian."""

    name = "frobenius"
    description = "Frobenius distance between matrices"

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 3, self, "(n, rows, columns)", shape)
        return shape[1] * shape[2]


@dataclass(frozen=True)
class Wasserstein(FlatSpace, Distributions):
    """Distributions on the line, as quantiles on one even grid, with the 2-Wasserstein distance."""

    name = "wasserstein"
    description = "2-Wasserstein distance between distributions"
    averages = True

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2, self, "(n, quantiles)", shape)
        return shape[1]

    def embed(self, y: Float[Any, "n m"]) -> Points:
        xp = namespace(y)
        slack = QUANTILE_TOLERANCE * xp.ptp(y, axis=1, keepdims=True)
        slack = slack + 4 * xp.finfo(y.dtype).eps * xp.abs(y[:, 1:])
        points = flat_points(y, finite_rows(y) & xp.all(xp.diff(y, axis=1) >= -slack, axis=1))
        return points._replace(unit=points.unit / math.sqrt(y.shape[1]))

    def paper_unit(self, points: Points) -> Float[Array, ""]:
        """The paper takes the plain Euclidean distance of m quantiles, which is √m times ours."""
        return points.unit * math.sqrt(points.coordinates.shape[1])

    def offset(self, y: Float[np.ndarray, "n m"]) -> Float[np.ndarray, ""]:
        return np.median(y)

    def mean(self, y: Float[Array, "n m"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        return nearest_rising(weighted_average(y, weights))
