"""An exact median by counting: a few passes over the data, where a sort takes ten times as long."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

_SECANT_STEPS = 12
_MAX_STEPS = 200
_SLICES = 10


class _Bracket(NamedTuple):
    step: Array
    pivot: Array
    low: Array
    high: Array
    low_count: Array
    """Of the values up to `low`."""
    high_count: Array


def positive_median(values: Float[Array, " m"]) -> Float[Array, ""]:
    """The median of nonnegative values; of the positive ones where half or more are 0.

    It is 0 only if every value is. The search stops at a pivot with exactly half of the values
    below it. Secant steps on the counts find one quickly; geometric bisection then settles
    ties and wild scales.
    """
    size, fixed = len(values), lax.stop_gradient(values)
    # XLA stores all that it is to reduce. Combining slices first leaves it less to store.
    moving = jnp.split(jnp.pad(values, (0, -size % _SLICES), constant_values=jnp.inf), _SLICES)
    slices = lax.stop_gradient(moving)
    zeros = _count_up_to(slices, jnp.zeros((), values.dtype))
    skipped = jnp.where(2 * zeros >= size, zeros, 0)
    lower_rank, upper_rank = (size + skipped + 1) // 2, (size + skipped) // 2 + 1
    tiny = jnp.finfo(values.dtype).tiny

    def unsettled(now: _Bracket) -> Array:
        inside = (now.low < now.pivot) & (now.pivot < now.high)
        return (now.high_count != lower_rank) & inside & (now.step < _MAX_STEPS)

    def narrow(state: _Bracket) -> _Bracket:
        step, pivot, low, high, low_count, high_count = state
        count = _count_up_to(slices, pivot)
        above = count >= lower_rank
        low, low_count = jnp.where(above, low, pivot), jnp.where(above, low_count, count)
        high, high_count = jnp.where(above, pivot, high), jnp.where(above, count, high_count)
        share = ((lower_rank - low_count) / (high_count - low_count)).astype(values.dtype)
        secant = low + (high - low) * share
        halfway = jnp.where(
            high > 2 * low, jnp.sqrt(jnp.maximum(low, tiny)) * jnp.sqrt(high), (low + high) / 2
        )
        pivot = jnp.where(
            (step < _SECANT_STEPS) & (low < secant) & (secant < high), secant, halfway
        )
        return _Bracket(step + 1, pivot, low, high, low_count, high_count)

    # The mean can round up to the largest value, so the bracket starts above it.
    nothing = jnp.zeros((), values.dtype)
    start = _Bracket(jnp.int32(0), fixed.mean(), nothing, 2 * fixed.max(), zeros, jnp.int32(size))
    *_, high, _, high_count = lax.while_loop(unsettled, narrow, start)
    lower = reduce(jnp.maximum, (jnp.where(part <= high, part, 0) for part in moving)).max()
    following = reduce(jnp.minimum, (jnp.where(p > high, p, jnp.inf) for p in moving)).min()
    upper = jnp.where((high_count >= upper_rank) | (zeros == size), lower, following)
    return (lower + upper) / 2


def _count_up_to(slices: list[Float[Array, " m"]], pivot: Float[Array, ""]) -> Array:
    return jnp.sum(sum((part <= pivot).astype(jnp.int32) for part in slices), dtype=jnp.int32)
