"""The other ways in which a design could have been assigned: all of them, or a random sample.

Arrangements are numbered. Number 0 is the observed one. Where there are no more than the draws
allow, numbers 1 to `size` list each once, the observed one too; otherwise they are random.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import for_numpy, is_numpy, namespace, numpy_generator
from fmct_jax.methods.problem import stage_key

# More units than this have few arrangements only if nearly all are alike.
_LISTED_UNITS = 32
_SAME = 1e-5


class Census(NamedTuple):
    """How many arrangements there are, beside the number of draws."""

    size: Int[Array, ""]
    """Any number above the draws stands for them all."""
    draws: int

    @property
    def complete(self) -> Bool[Array, ""]:
        return self.size <= self.draws

    def counted(self, numbers: Int[Array, " b"]) -> Bool[Array, " b"]:
        """Which arrangements a p-value is a share of. The observed one is among them once."""
        xp = namespace(numbers)
        return xp.where(self.complete, (numbers >= 1) & (numbers <= self.size), True)


class Shuffling(NamedTuple):
    """Units that trade their values within blocks."""

    blocks: Int[Array, " m"]
    kinds: Int[Array, " listed"]
    """For each of the first units, the first in its block that has the same values."""
    census: Census


def plan_shuffles(values: Float[Array, "q m"], blocks: Int[Array, " m"], draws: int) -> Shuffling:
    """Trading equal values makes no new arrangement, so the count is a multinomial coefficient."""
    xp = namespace(values)
    m, listed = len(blocks), min(len(blocks), _LISTED_UNITS)
    first = values[:, :listed]
    together = blocks[:listed, None] == blocks[:listed]
    equal = xp.all(xp.abs(first[:, :, None] - first[:, None]) < _SAME, axis=0)
    kinds = xp.argmax(together & equal, axis=1).astype(xp.int32)
    so_far = [xp.tril(same).sum(1) for same in (together, kinds[:, None] == kinds)]
    count = xp.round(xp.minimum(xp.prod(so_far[0] / so_far[1]), draws + 1)).astype(xp.int32)
    if m > listed:
        sizes = ops.segment_sum(xp.ones(m, xp.float32), blocks, m)
        count = xp.where(xp.all(sizes[blocks[listed:]] == 1), count, draws + 1)
    return Shuffling(blocks, kinds, Census(count, draws))


Draw = Callable[[Int[Array, " b"]], Int[Array, "b m"]]


def independent_draws(key: PRNGKeyArray, plan: Shuffling) -> Draw:
    """A random permutation of its own for each arrangement."""
    xp = namespace(plan.blocks)

    def draw(numbers: Int[Array, " b"]) -> Int[Array, "b m"]:
        return _within_blocks(_lots(key, numbers, len(plan.blocks)), plan.blocks).astype(xp.int32)

    return draw


def crossed_draws(key: PRNGKeyArray, plan: Shuffling) -> Draw:
    """Every product π ∘ ρ of two short lists of random permutations: 25 and 40 make 1,000.

    Each list starts with the identity, so the first product is the observed arrangement. Seen from
    any other product, the grid is again one of two such lists, with the same distribution. So the
    observed arrangement is as likely to hold any rank as another, and the p-value is exact. Any two
    products are independent, so its Monte Carlo variance is that of independent draws.
    """
    xp = namespace(plan.blocks)
    count, m = plan.census.draws + 1, len(plan.blocks)
    # The argument needs a whole grid. A prime count leaves one list, of independent draws.
    width = max(d for d in range(1, math.isqrt(count) + 1) if count % d == 0)
    places = xp.arange(width + count // width, dtype=xp.int32)
    is_first = ((places == 0) | (places == width))[:, None]
    lists = xp.where(is_first, xp.arange(m, dtype=xp.int32), independent_draws(key, plan)(places))
    outer, inner = lists[:width], lists[width:]
    return lambda numbers: outer[numbers[:, None] % width, inner[numbers // width]]


def shuffles(draw: Draw, plan: Shuffling, numbers: Int[Array, " b"]) -> Int[Array, "b m"]:
    """For each of these arrangements, the unit whose values each unit takes."""
    xp = namespace(numbers)
    m = len(plan.blocks)
    stay = xp.broadcast_to(xp.arange(m, dtype=xp.int32), (len(numbers), m))

    def listed() -> Int[Array, "b m"]:
        first = _unrank(plan, (numbers - 1) % plan.census.size)
        return xp.concatenate([first, stay[:, len(plan.kinds) :]], axis=1)

    moved = ops.cond(plan.census.complete, listed, lambda: draw(numbers))
    return xp.where(numbers[:, None] == 0, stay, moved)


def _sorted_by_lot(lots: Any, blocks: Any) -> Any:
    """NumPy sorts quickly, and loops slowly."""
    places = np.argsort(np.argsort(blocks, stable=True))
    if len(blocks) > 2**16 or blocks.max() >= 2**16:
        return np.lexsort((lots, np.broadcast_to(blocks, lots.shape)))[:, places]
    # Block, lot and unit as the digits of one number, which sorts ten times as fast.
    ends = blocks.astype(np.uint64) << 48 | np.arange(len(blocks), dtype=np.uint64)
    return np.sort(lots.astype(np.uint64) << 16 | ends).astype(np.uint16)[:, places]


@for_numpy(_sorted_by_lot)
def _within_blocks(lots: Int[Array, "b m"], blocks: Int[Array, " m"]) -> Int[Array, "b m"]:
    """Random permutations, by Fisher and Yates's shuffle. On a CPU, XLA sorts slowly."""
    xp = namespace(lots)
    m, order = len(blocks), xp.argsort(blocks, stable=True).astype(xp.int32)
    places, ordered = xp.arange(m, dtype=xp.int32), blocks[order]
    firsts = ops.cummax(xp.where(ordered != xp.roll(ordered, 1), places, 0))
    # In the order of the blocks, each unit takes a place up to its own, whose holder moves there.
    choices = (places - firsts + 1).astype(lots.dtype)
    taken = firsts[None] + (lots % choices[None]).astype(xp.int32)
    seated = jax.lax.platform_dependent(taken, cpu=seat_in_turn, default=jax.vmap(seat_at_once))
    return order[seated][:, ops.put(places, order, places)]


def seat_in_turn(taken: Int[Array, "b m"]) -> Int[Array, "b m"]:
    """Who holds each place, once each newcomer i has `taken` one and sent its holder to i."""
    xp, (b, m) = namespace(taken), taken.shape
    choices, each = taken.T, xp.arange(b, dtype=xp.int32)

    def seat(newcomer: Any, seated: Int[Array, "m b"]) -> Int[Array, "m b"]:
        holders = seated.at[choices[newcomer], each].get(mode="promise_in_bounds")
        seated = jax.lax.dynamic_update_index_in_dim(seated, holders, newcomer, 0)
        return seated.at[choices[newcomer], each].set(newcomer, mode="promise_in_bounds")

    return ops.fori_loop(xp.int32(0), xp.int32(m), seat, xp.zeros((m, b), xp.int32)).T


def seat_at_once(taken: Int[Array, " m"]) -> Int[Array, " m"]:
    """The same seating in log m steps, and so the same p-values on every device.

    A place ends with its last taker, or else with whoever was sent there. Newcomer i sends the
    previous taker of its choice, or if there was none, whoever had been sent to that place.
    """
    xp, m = namespace(taken), len(taken)
    places, nobody = xp.arange(m, dtype=xp.int32), xp.full(m, -1, xp.int32)
    chosen, takers = ops.sort_key_val(taken, places)
    follows = (chosen == xp.roll(chosen, 1)) & (places > 0)
    previous = nobody.at[takers].set(xp.where(follows, xp.roll(takers, 1), -1))
    source = xp.where(previous >= 0, places, taken)
    source = ops.fori_loop(0, m.bit_length(), lambda _, links: links[links], source)
    last = nobody.at[taken].max(places)
    return xp.where(last >= 0, last, previous[source])


def _unrank(plan: Shuffling, ranks: Int[Array, " b"]) -> Int[Array, "b listed"]:
    """Fill the units in turn. The arrangements left split among the kinds as their stocks do."""
    xp = namespace(ranks)
    listed, b = len(plan.kinds), len(ranks)
    places, blocks = xp.arange(listed, dtype=xp.int32), plan.blocks[:listed]

    def fill(unit: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, stock, left, ranks = state
        offered = stock * (blocks == blocks[unit])
        shares = left * offered // offered.sum(1, keepdims=True)
        passed = xp.cumsum(shares, axis=1) <= ranks
        kind = passed.sum(1, keepdims=True)
        taken = places == kind
        state = (
            xp.where(places == unit, kind, chosen),
            stock - taken,
            xp.sum(shares * taken, axis=1, keepdims=True),
            ranks - xp.sum(shares * passed, axis=1, keepdims=True),
        )
        return tuple(part.astype(xp.int32) for part in state)

    stock = xp.broadcast_to(xp.sum(plan.kinds == places[:, None], axis=1), (b, listed))
    start = 0 * stock, stock, xp.full((b, 1), plan.census.size), ranks[:, None]
    return ops.fori_loop(0, listed, fill, tuple(part.astype(xp.int32) for part in start))[0]


def plan_flips(units: Int[Array, ""], draws: int) -> Census:
    xp = namespace(units)
    return Census(xp.minimum(2 ** xp.minimum(units, 30), draws + 1), draws)


def flips(
    key: PRNGKeyArray, census: Census, numbers: Int[Array, " b"], m: int
) -> Int[Array, "b m"]:
    """A sign for each unit. Listed, they are the binary digits of the arrangement's number."""
    xp = namespace(numbers)
    digits = (numbers[:, None] >> xp.minimum(xp.arange(m, dtype=xp.int32), 30)) & 1
    flipped = xp.where(census.complete, digits == 1, _lots(key, numbers, m) % 2 == 1)
    return xp.where(flipped & (numbers[:, None] > 0), -1, 1)


def _lots(key: PRNGKeyArray, numbers: Int[Array, " b"], m: int) -> Int[Any, "b m"]:
    """A random 32-bit number for each unit in each of these arrangements."""
    if is_numpy(numbers):
        rng = numpy_generator(key, int(numbers[0]))
        return rng.integers(2**32, size=(len(numbers), m), dtype=np.uint32)
    key = jax.random.fold_in(stage_key(key, "multipliers"), numbers[0])
    return jax.random.bits(key, (len(numbers), m), np.uint32)


def numbers_for(census: Census) -> Int[Array, " b"]:
    """Those worth computing. Compiled code must know its shapes, and so repeats a short list."""
    xp = namespace(census)
    last = min(int(census.size), census.draws) if is_numpy(census) else census.draws
    return xp.arange(last + 1, dtype=xp.int32)
