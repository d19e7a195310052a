"""What the Fréchet means without a formula have in common."""

from collections.abc import Callable

import jax
from jax import Array
from jaxtyping import Float

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace

MAX_STEPS = 300


def descend(
    survey: Callable[[Array], tuple[Float[Array, ""], Array]],
    move: Callable[[Array, Array], Array],
    start: Array,
) -> Array:
    """Gradient descent with a step that halves when it overshoots.

    `survey(point)` gives the cost and half its negative gradient; `move(point, step)` follows it.
    """
    xp = namespace(start)
    eps = xp.finfo(start.dtype).eps

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, rate, point, cost, pull = state
        trial = move(point, rate * pull)
        trial_cost, trial_pull = survey(trial)
        # Near the minimum the cost is flat to rounding, but the gradient still shrinks.
        level = trial_cost <= cost + 30 * eps * xp.abs(cost)
        better = (trial_cost < cost) | level & (xp.sum(trial_pull**2) < xp.sum(pull**2))
        kept = jax.tree.map(
            lambda new, old: xp.where(better, new, old),
            (trial, trial_cost, trial_pull),
            (point, cost, pull),
        )
        return count + 1, xp.where(better, xp.minimum(1.5 * rate, 1), rate / 2), *kept

    state: tuple[Array, ...] = (xp.int32(0), xp.ones((), start.dtype), start, *survey(start))
    return ops.while_loop(lambda s: (s[0] < MAX_STEPS) & (s[1] > 1e-4), advance, state)[2]


def nearest_rising(values: Float[Array, " m"]) -> Float[Array, " m"]:
    """Isotonic regression: pool neighbouring blocks until their means rise."""
    xp = namespace(values)

    def pooled(v: Float[Array, " m"], starts: Array) -> Float[Array, " m"]:
        blocks = xp.cumsum(starts) - 1
        totals = ops.segment_sum(xp.stack([v, xp.ones_like(v)], axis=1), blocks, len(v))
        return totals[blocks, 0] / totals[blocks, 1]

    def falls(starts: Array) -> Array:
        return xp.append(False, xp.diff(pooled(ops.stop_gradient(values), starts)) < 0)

    starts = ops.while_loop(
        lambda s: xp.any(s & falls(s)), lambda s: s & ~falls(s), xp.ones(len(values), bool)
    )
    return pooled(values, starts)
