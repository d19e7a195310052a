"""Directions, and compositions as directions."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax.spaces.base import Points, require_shape

# How far a length or a total may be from 1: what printing with two decimals can do.
UNIT_TOLERANCE = 0.025


def _directions(vectors: Float[Any, "n d"], valid: Bool[Any, " n"]) -> Points:
    xp = vectors.__array_namespace__()
    length = xp.linalg.norm(vectors, axis=1, keepdims=True)
    return Points(vectors / length, xp.ones((), vectors.dtype), valid)


class GeodesicSpace:
    """The great-circle distance between unit vectors."""

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        a, b = coordinates[i], coordinates[j]
        # arccos of the inner product would lose half of the digits for near neighbours.
        return 2 * jnp.arctan2(jnp.linalg.norm(a - b, axis=-1), jnp.linalg.norm(a + b, axis=-1))


@dataclass(frozen=True)
class Sphere(GeodesicSpace):
    """Unit vectors."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2 and shape[1] > 1, "sphere", "(n, d) with d > 1", shape)
        return shape[1] - 1

    def embed(self, y: Float[Any, "n d"]) -> Points:
        xp = y.__array_namespace__()
        return _directions(y, xp.abs(xp.linalg.norm(y, axis=1) - 1) <= UNIT_TOLERANCE)


@dataclass(frozen=True)
class Composition(GeodesicSpace):
    """Shares that sum to 1, zeros allowed: the geodesic distance between their square roots."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2 and shape[1] > 1, "composition", "(n, d) with d > 1", shape)
        return shape[1] - 1

    def embed(self, y: Float[Any, "n d"]) -> Points:
        xp = y.__array_namespace__()
        valid = xp.all(y >= -1e-6, axis=1) & (xp.abs(y.sum(1) - 1) <= UNIT_TOLERANCE)
        return _directions(xp.sqrt(xp.maximum(y, 0)), valid)
