"""Directions, and compositions as directions."""

from dataclasses import dataclass
from typing import Any

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide, length, matmul, safe_sqrt
from fmct_jax.spaces.base import Points, Space, finite_rows, require_shape
from fmct_jax.spaces.descent import descend
from fmct_jax.spaces.flat import FlatSpace, flat_points
from fmct_jax.spaces.kinds import Abundances, Directions, Vectors

# How far a length or a total may be from 1: what printing with two decimals can do.
UNIT_TOLERANCE = 0.025


def _directions(vectors: Float[Any, "n d"], valid: Bool[Any, " n"]) -> Points:
    xp = namespace(vectors)
    return Points(vectors / length(vectors)[:, None], xp.ones((), vectors.dtype), valid)


def _angle(a: Float[Array, "... d"], b: Float[Array, "... d"]) -> Float[Array, "..."]:
    # arccos of the inner product would lose half of the digits for near neighbours.
    xp = namespace(a)
    return 2 * xp.arctan2(length(a - b), length(a + b))


def _mean_direction(units: Float[Array, "n d"], weights: Float[Array, " n"], floor: float) -> Array:
    """Among unit vectors with no entry below `floor`."""
    xp = namespace(units)

    def survey(point: Float[Array, " d"]) -> tuple[Float[Array, ""], Float[Array, " d"]]:
        angles, gaps = _angle(units, point), units - point
        tangents = gaps - matmul(gaps, point)[:, None] * point
        pull = matmul(weights * divide(angles, xp.linalg.norm(tangents, axis=1)), tangents)
        return matmul(weights, angles**2), xp.where((point <= floor) & (pull < 0), 0, pull)

    def move(point: Float[Array, " d"], step: Float[Array, " d"]) -> Float[Array, " d"]:
        moved = xp.maximum(point + step, floor)
        return moved / xp.linalg.norm(moved)

    # Widely spread directions have several local means, so some rows compete for the start.
    rows = units[xp.argsort(-weights, stable=True)[:32]]
    starts = xp.concatenate([move(0 * units[0], matmul(weights, units))[None], rows])
    costs = ops.map(lambda start: survey(start)[0], starts)
    return descend(survey, move, starts[xp.nanargmin(costs)])


class GeodesicSpace(Space):
    """The great-circle distance between unit vectors."""

    in_numpy = True

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2 and shape[1] > 1, self, "(n, d) with d > 1", shape)
        return shape[1] - 1

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        return _angle(coordinates[i], coordinates[j])


@dataclass(frozen=True)
class Sphere(GeodesicSpace, Directions):
    """Unit vectors."""

    name = "sphere"
    description = "great-circle distance"

    def embed(self, y: Float[Any, "n d"]) -> Points:
        xp = namespace(y)
        return _directions(y, xp.abs(xp.linalg.norm(y, axis=1) - 1) <= UNIT_TOLERANCE)

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        return _mean_direction(self.embed(y).coordinates, weights, -float("inf"))


@dataclass(frozen=True)
class Cosine(FlatSpace, Vectors):
    """Nonzero vectors, such as embeddings: √(2 − 2 cos θ), the chord between their directions."""

    name = "cosine"
    description = "Euclidean distance between the vectors scaled to length 1"
    fault = "is 0 throughout, and so has no direction. Empty the row to mark it as missing"

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2 and shape[1] > 1, self, "(n, d) with d > 1", shape)
        return shape[1] - 1

    def directions(self, y: Float[Any, "n d"]) -> Float[Any, "n d"]:
        """Of length 1, or 0. Scaling first keeps the squares in range."""
        y = divide(y, namespace(y).abs(y).max(1, keepdims=True))
        return divide(y, length(y)[:, None])

    def embed(self, y: Float[Any, "n d"]) -> Points:
        return flat_points(self.directions(y), finite_rows(y) & (y != 0).any(1))

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        return self.directions(matmul(weights, self.directions(y))[None])[0]


@dataclass(frozen=True)
class Composition(GeodesicSpace, Abundances):
    """Shares that sum to 1, zeros allowed: the geodesic distance between their square roots."""

    name = "composition"
    description = "geodesic distance between the square roots of shares"
    measure = "predicted share"
    as_shares = True

    def embed(self, y: Float[Any, "n d"]) -> Points:
        xp = namespace(y)
        valid = xp.all(y >= -1e-6, axis=1) & (xp.abs(y.sum(1) - 1) <= UNIT_TOLERANCE)
        return _directions(safe_sqrt(xp.maximum(y, 0)), valid)

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        return _mean_direction(self.embed(y).coordinates, weights, 0) ** 2
