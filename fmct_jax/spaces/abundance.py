"""Counts or abundances of many kinds, such as species or taxa."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import is_numpy, namespace
from fmct_jax._math.numerics import divide, matmul, safe_sqrt
from fmct_jax.spaces.base import Points, binary_scale, finite_rows
from fmct_jax.spaces.flat import FlatSpace, flat_points
from fmct_jax.spaces.kinds import Abundances

_MEAN_STEPS = 400
_FIRST_RATE, _DECAY, _MEMORY = 0.3, 1e-3, 0.9


def nonnegative(y: Float[Any, "n d"]) -> Bool[Any, " n"]:
    return finite_rows(y) & (y >= 0).all(axis=1)


def is_sparse(y: Any) -> bool:
    return 0 < int(np.count_nonzero(y)) < y.size / 8


@dataclass(frozen=True)
class _Dense:
    """Compares a point with each row of a table."""

    y: Float[Array, "n d"]

    def gaps(self, point: Float[Array, " d"]) -> Float[Array, " n"]:
        """Σ |point − row|."""
        return namespace(point).abs(point - self.y).sum(1)

    def not_above(self, point: Float[Array, " d"], weights: Float[Array, " n"]) -> Array:
        """For each kind, the weight of the rows that have no more of it than the point."""
        return matmul(weights, (point >= self.y).astype(self.y.dtype))


class _Sparse:
    """The same in NumPy, from the counts that are not 0. The point must not be negative."""

    def __init__(self, y: Any) -> None:
        rows, self.kinds = map(np.ascontiguousarray, np.nonzero(y))
        self.counts, self.totals = y[rows, self.kinds], y.sum(1)
        self.filled, self.starts, self.sizes = np.unique(
            rows, return_index=True, return_counts=True
        )

    def gaps(self, point: Any) -> Any:
        lesser, shared = np.minimum(self._beside(point), self.counts), np.zeros(len(self.totals))
        shared[self.filled] = np.add.reduceat(lesser, self.starts)
        # |a − b| = a + b − 2 min(a, b).
        return self.totals + point.sum() - 2 * shared

    def not_above(self, point: Any, weights: Any) -> Any:
        above = np.repeat(weights[self.filled], self.sizes) * (self.counts > self._beside(point))
        return weights.sum() - np.bincount(self.kinds, above, len(point))

    def _beside(self, point: Any) -> Any:
        """The point's abundance of each count's kind. Clipping spares the check of the bounds."""
        return point.take(self.kinds, mode="clip")


@dataclass(frozen=True)
class BrayCurtis(Abundances):
    """Σ|a − b| / Σ(a + b), on the abundances as given. Two empty rows are at distance 0."""

    name = "bray_curtis"
    description = "Bray–Curtis dissimilarity"
    measure = "predicted abundance"
    feels_totals = True
    in_numpy = True

    def embed(self, y: Float[Any, "n d"]) -> Points:
        one = namespace(y).ones((), y.dtype)
        return Points(y / binary_scale(y), one, nonnegative(y))

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        a, b = coordinates[i], coordinates[j]
        return divide(abs(a - b).sum(-1), a.sum(-1) + b.sum(-1))

    def mean_work(self, y: Float[np.ndarray, "n d"]) -> int:
        """It takes some thirty times the steps of another mean."""
        return 30 * int((y > 0).sum() if is_sparse(y) else y.size)

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """By Adam's steps, which shrink on a schedule: the cost has a kink at every value seen."""
        xp = namespace(y)
        size, totals = xp.abs(weights) / xp.abs(weights).sum(), y.sum(1)
        table = _Sparse(y) if is_numpy(y) and is_sparse(y) else _Dense(y)
        reach = matmul(size, xp.abs(y - matmul(size, y)))

        def survey(point: Float[Array, " d"]) -> tuple[Float[Array, ""], Float[Array, " d"]]:
            """The cost, and its slope as each abundance rises."""
            both = totals + point.sum()
            distances = divide(table.gaps(point), both)
            pulls = 2 * weights * divide(distances, both)
            slope = 2 * table.not_above(point, pulls) - matmul(pulls, 1 + distances)
            return matmul(weights, distances**2), slope

        def advance(step: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
            point, drift, squares, best, lowest = state
            cost, slope = survey(point)
            best, lowest = xp.where(cost < lowest, point, best), xp.minimum(cost, lowest)
            drift = _MEMORY * drift + (1 - _MEMORY) * slope * reach
            squares = _MEMORY * squares + (1 - _MEMORY) * (slope * reach) ** 2
            # The running means start at 0, and so far have only this weight.
            filled = 1 - _MEMORY ** (step + 1.0)
            rate = _FIRST_RATE * _DECAY ** (step / _MEAN_STEPS)
            move = rate * reach * drift / filled / (safe_sqrt(squares / filled) + 1e-12)
            return xp.maximum(point - move.astype(y.dtype), 0), drift, squares, best, lowest

        start = xp.maximum(matmul(weights, y), 0)
        state = start, 0 * start, 0 * start, start, xp.array(xp.inf, y.dtype)
        return ops.fori_loop(0, _MEAN_STEPS, advance, state)[3]


@dataclass(frozen=True)
class Jaccard(Abundances):
    """Of the kinds that either row has, the share that only one has."""

    name = "jaccard"
    description = "Jaccard distance on presence and absence"
    measure = "fitted share of samples that have it"
    in_numpy = True

    def embed(self, y: Float[Any, "n d"]) -> Points:
        one = namespace(y).ones((), y.dtype)
        return Points((y > 0).astype(y.dtype), one, nonnegative(y))

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        a, b = coordinates[i], coordinates[j]
        differing = abs(a - b).sum(-1)
        # The union has (Σa + Σb + differing) / 2 kinds.
        return divide(2 * differing, a.sum(-1) + b.sum(-1) + differing)

    def shares(self, y: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        return 1.0 * (y > 0)

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """Zeros and ones: the best set of the commonest kinds, improved one kind at a time."""
        xp = namespace(y)
        present = (y > 0).astype(y.dtype)
        sizes = present.sum(1, keepdims=True)

        def costs(shared: Float[Array, "n k"], size: Float[Array, " k"]) -> Float[Array, " k"]:
            either = sizes + size - shared
            return matmul(weights, divide(either - shared, either) ** 2)

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, lowest, _ = state
            change = 1 - 2 * point
            flipped = costs(
                matmul(present, point)[:, None] + present * change, point.sum() + change
            )
            best, better = flipped.argmin(), flipped.min() < lowest
            return ops.put(point, best, point[best] + change[best] * better), flipped.min(), better

        order = xp.argsort(-matmul(weights, divide(present, sizes)), stable=True)
        counts = xp.arange(1, y.shape[1] + 1, dtype=y.dtype)
        nested = costs(xp.cumsum(present[:, order], axis=1), counts)
        start = (xp.argsort(order) <= nested.argmin()).astype(y.dtype)
        return ops.while_loop(lambda s: s[2], improve, (start, nested.min(), xp.array(True)))[0]


@dataclass(frozen=True)
class Aitchison(FlatSpace, Abundances):
    """The Euclidean distance between centered log ratios. Every part must be positive."""

    name = "aitchison"
    description = "Aitchison distance"
    measure = "predicted share"
    without_zeros = True

    def dimension(self, shape: tuple[int, ...]) -> int:
        return super().dimension(shape) - 1

    def embed(self, y: Float[Any, "n d"]) -> Points:
        xp = namespace(y)
        valid = finite_rows(y) & (y > 0).all(axis=1)
        logs = xp.log(xp.where(valid[:, None], y / y.max(axis=1, keepdims=True), 1))
        return flat_points(logs - logs.mean(axis=1, keepdims=True), valid)

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """As shares that sum to 1."""
        xp = namespace(y)
        logs = matmul(weights, xp.log(y / y.max(1, keepdims=True)))
        parts = xp.exp(logs - logs.max())
        return xp.maximum(parts / parts.sum(), xp.finfo(y.dtype).tiny)
