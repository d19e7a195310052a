"""Counts or abundances of many kinds, such as species or taxa."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._numerics import divide, matmul
from fmct_jax.spaces.base import Points, binary_scale, finite_rows, require_shape
from fmct_jax.spaces.flat import FlatSpace, flat_points

_MEAN_STEPS = 400


def _kinds(name: str, shape: tuple[int, ...]) -> int:
    require_shape(len(shape) == 2 and shape[1] > 1, name, "(n, d) with d > 1", shape)
    return shape[1]


def _nonnegative(y: Float[Any, "n d"]) -> Bool[Any, " n"]:
    return finite_rows(y) & (y >= 0).all(axis=1)


def _bray_curtis(a: Float[Array, "... d"], b: Float[Array, "... d"]) -> Float[Array, "..."]:
    return divide(abs(a - b).sum(-1), a.sum(-1) + b.sum(-1))


@dataclass(frozen=True)
class BrayCurtis:
    """Σ|a − b| / Σ(a + b), on the abundances as given. Two empty rows are at distance 0."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        return _kinds("bray_curtis", shape)

    def embed(self, y: Float[Any, "n d"]) -> Points:
        one = y.__array_namespace__().ones((), y.dtype)
        return Points(y / binary_scale(y), one, _nonnegative(y))

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        return _bray_curtis(coordinates[i], coordinates[j])

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """The cost has a kink at every observed value, so the steps shrink on a schedule."""
        import optax  # slow to import, and no test needs it

        size = jnp.abs(weights) / jnp.abs(weights).sum()
        reach = matmul(size, jnp.abs(y - matmul(size, y)))
        optimizer = optax.adam(optax.exponential_decay(0.3, _MEAN_STEPS, 1e-3), b2=0.9, eps=1e-12)
        cost = jax.value_and_grad(lambda point: matmul(weights, _bray_curtis(y, point) ** 2))

        def advance(_: int, state: tuple[Any, ...]) -> tuple[Any, ...]:
            point, moments, best, lowest = state
            value, gradient = cost(point)
            best, lowest = jnp.where(value < lowest, point, best), jnp.minimum(value, lowest)
            step, moments = optimizer.update(gradient * reach, moments)
            return jnp.maximum(point + reach * step, 0), moments, best, lowest

        start = jnp.maximum(matmul(weights, y), 0)
        state = start, optimizer.init(start), start, jnp.array(jnp.inf, y.dtype)
        return lax.fori_loop(0, _MEAN_STEPS, advance, state)[2]


@dataclass(frozen=True)
class Jaccard:
    """Of the kinds that either row has, the share that only one has."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        return _kinds("jaccard", shape)

    def embed(self, y: Float[Any, "n d"]) -> Points:
        one = y.__array_namespace__().ones((), y.dtype)
        return Points((y > 0).astype(y.dtype), one, _nonnegative(y))

    def distance(
        self, coordinates: Float[Array, "n d"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        a, b = coordinates[i], coordinates[j]
        differing = abs(a - b).sum(-1)
        return divide(2 * differing, a.sum(-1) + b.sum(-1) + differing)

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """Zeros and ones: the best set of the commonest kinds, improved one kind at a time."""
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
            return point.at[best].add(change[best] * better), flipped.min(), better

        order = jnp.argsort(-matmul(weights, divide(present, sizes)))
        counts = jnp.arange(1, y.shape[1] + 1, dtype=y.dtype)
        nested = costs(jnp.cumsum(present[:, order], axis=1), counts)
        start = (jnp.argsort(order) <= nested.argmin()).astype(y.dtype)
        return lax.while_loop(lambda s: s[2], improve, (start, nested.min(), jnp.array(True)))[0]


@dataclass(frozen=True)
class Aitchison(FlatSpace):
    """The Euclidean distance between centered log ratios. Every part must be positive."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        return _kinds("aitchison", shape) - 1

    def embed(self, y: Float[Any, "n d"]) -> Points:
        xp = y.__array_namespace__()
        valid = finite_rows(y) & (y > 0).all(axis=1)
        logs = xp.log(xp.where(valid[:, None], y / y.max(axis=1, keepdims=True), 1))
        return flat_points(logs - logs.mean(axis=1, keepdims=True), valid)

    def mean(self, y: Float[Array, "n d"], weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """As shares that sum to 1."""
        shares = jax.nn.softmax(matmul(weights, jnp.log(y / y.max(1, keepdims=True))))
        return jnp.maximum(shares, jnp.finfo(y.dtype).tiny)
