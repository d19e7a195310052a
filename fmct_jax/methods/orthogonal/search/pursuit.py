"""A greedy search for what a smooth kernel misses: boxes, as in a regression tree, and waves.

Each candidate has a price, 2 log of its prior odds against, which is what a search among its like
gains from noise. A tree's first box can be fainter than its price. So a few terms are taken
regardless, and then judged together, as in growing and pruning (Breiman et al., 1984).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import restrict
from fmct_jax._math.numerics import divide, matmul, normalized, project_off, subsample
from fmct_jax._math.observed import Observed
from fmct_jax.methods.orthogonal.tuning import Tuning

_PHASES = 4


class Searched(NamedTuple):
    ranks: Float[Array, "q n"]
    values: Float[Array, "q n"]
    prior: Float[Array, " q"]
    """Each input's chance to be involved."""
    is_input: Bool[Array, " q"]


class Pursuit(NamedTuple):
    terms: Float[Array, "terms n"]
    """In the order of their entry, and then rows of 0."""
    clear: Bool[Array, " terms"]
    """Those before the first that explains little."""
    explanatory: Bool[Array, " terms"]
    """Those that together are well worth their prices, if they explain the predictor too, and undo
    the association."""


class _Cuts(NamedTuple):
    inputs: Int[Array, " cuts"]
    heights: Float[Array, " cuts"]
    above: Float[Array, "m cuts"]

    def outside(
        self, boxes: Float[Array, "b m"], basis: Float[Array, "k m"], complements: bool = False
    ) -> Float[Array, "_ cuts"]:
        """The squared norm, outside the fit, of each cut of each box.

        With `complements`, there follows what each later box leaves of the first.
        """
        xp = namespace(boxes)
        rows = boxes[:, None] * xp.concatenate([xp.ones_like(basis[:1]), basis])
        sums = matmul(rows.reshape(-1, len(self.above)), self.above).reshape(*rows.shape[:2], -1)
        if complements:
            sums = xp.concatenate([sums, sums[0] - sums[1:]])
        return sums[:, 0] - xp.sum(sums[:, 1:] ** 2, axis=1)


class _Waves(NamedTuple):
    inputs: Int[Array, " waves"]
    rates: Float[Array, " waves"]
    phases: Float[Array, " waves"]

    def at(self, places: Float[Array, "q m"], which: Any = slice(None)) -> Float[Array, "_ m"]:
        """For `places` between −1 and 1."""
        inputs, rates, phases = (part[which] for part in self)
        return namespace(places).cos(rates[:, None] * places[inputs] + phases[:, None])


class _State(NamedTuple):
    step: Int[Array, ""]
    terms: Float[Array, "terms n"]
    parents: Float[Array, "parents n"]
    """The boxes that can be cut: first those grown so far, then all rows, then the seeds."""
    basis: Float[Array, "k m"]
    remaining: Float[Array, "parents cuts"]
    """As `_Cuts.outside` gives it."""
    waves: Float[Array, "waves m"]
    """Outside the fit."""
    clear: Bool[Array, " terms"]
    profits: Float[Array, " terms"]
    """Each term's chi-square, less its price."""
    prices: Float[Array, " terms"]
    moments: Float[Array, "terms 2"]
    """As `_moments` gives them, once that term is fitted."""


def pursuit_budget(rows: int, tuning: Tuning) -> int:
    return min(max(rows // tuning.boxes, 1), tuning.boxes)


def pursue(
    inputs: Searched,
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
    sample: Int[Array, " m"],
    distinct: Any,
    observed: Observed,
    tuning: Tuning,
) -> Pursuit:
    """The terms that explain both `sides` most on the `sample`, of this many `distinct` rows.

    A new box is an earlier one cut along one input's `ranks`. The seeds are single cuts, since two
    jumps can show in their product alone. A wave runs over one input's `values`.
    """
    xp, (ranks, values, prior, is_input) = namespace(sides), inputs
    (q, n), m, dtype = ranks.shape, len(sample), ranks.dtype
    count, sides = pursuit_budget(m, tuning), subsample(sides, sample)
    rows, sampled = observed.count(m), observed.at(sample)
    cuts = _cuts(subsample(ranks, sample), sampled, tuning)
    waves, waves_each = _waves(ranks, m, observed, tuning)
    low = observed.only(values, xp.inf).min(1, keepdims=True)
    high = observed.only(values, -xp.inf).max(1, keepdims=True)
    places = divide(2 * values - low - high, high - low)
    starts, distinct_starts = _starts(ranks, m, observed, tuning)
    upper = (ranks > starts[:, None, None]).reshape(-1, n)
    seeds = observed.only(xp.concatenate([xp.ones_like(ranks[:1]), upper, ~upper]))

    prices = xp.where(is_input, -2 * xp.log(prior + 1e-9), xp.inf)
    # A category has few places to cut. Elsewhere, neighbouring cuts are nearly one candidate.
    sizes = cuts.above.sum(0).reshape(q, -1)
    choices = ((xp.sum(xp.diff(sizes) != 0, axis=1) + 1) / 2).clip(1).astype(dtype)
    seed_prices = xp.tile(prices + 2 * xp.log(choices.clip(max=distinct_starts)), 2 * len(starts))
    parent_prices = xp.concatenate([xp.full(2 * count + 1, 2 * math.log(3), dtype), seed_prices])
    cut_prices = (prices + 2 * xp.log(choices))[cuts.inputs]
    wave_prices = prices[waves.inputs] + 2 * xp.log(xp.asarray(waves_each, dtype))

    def grow(state: _State) -> _State:
        step, parents = state.step, subsample(state.parents, sample)
        left = normalized(project_off(sides, state.basis), least=1e-30)
        # Bounded, or a box would only gather a few outliers.
        pooled = normalized(left[:1] + left[1], least=1e-30) * rows**0.5
        pooled = xp.tanh(pooled / tuning.pursuit_knee)
        pooled = normalized(project_off(pooled, state.basis), least=1e-30)[0]
        freedom = distinct - xp.sum(state.basis**2)

        def chi_square(shares: Float[Array, "..."]) -> Float[Array, "..."]:
            return -freedom * xp.log1p(-shares.clip(0, 0.999))

        inverse = xp.where(state.remaining > 3 * rows / distinct, 1 / state.remaining, 0)
        of_boxes = chi_square(matmul(parents * pooled, cuts.above) ** 2 * inverse)
        of_boxes = of_boxes - parent_prices[:, None] - cut_prices
        lengths = xp.sum(state.waves**2, axis=1) + 0.01 * rows
        of_waves = chi_square(matmul(state.waves, pooled) ** 2 / lengths) - wave_prices

        is_box = of_boxes.max() > of_waves.max()
        parent, cut = xp.divmod(xp.argmax(of_boxes).astype(xp.uint32), len(cuts.inputs))
        wave = xp.argmax(of_waves)
        price = xp.where(is_box, parent_prices[parent] + cut_prices[cut], wave_prices[wave])
        side = ranks[cuts.inputs[cut]] > cuts.heights[cut]
        halves = state.parents[parent] * xp.stack([side, ~side]) * is_box
        term = xp.where(is_box, halves[:1], observed.only(waves.at(places, wave[None])))
        new = project_off(subsample(term, sample), state.basis)
        new = divide(new, xp.linalg.norm(new))
        basis = ops.put_rows(state.basis, step, new)

        remaining = state.remaining - matmul(parents * new, cuts.above) ** 2
        clear = freedom * xp.abs(matmul(left, new[0])).sum() ** 2 / 2 > tuning.box_chi_square
        return _State(
            step=step + 1,
            terms=ops.put_rows(state.terms, step, term),
            parents=ops.put_rows(state.parents, 2 * step, halves),
            basis=basis,
            remaining=ops.put_rows(
                remaining, 2 * step, cuts.outside(subsample(halves, sample), basis)
            ),
            waves=project_off(state.waves, new),
            clear=ops.put(state.clear, step, clear & ((step == 0) | state.clear[step - 1])),
            profits=ops.put(state.profits, step, xp.maximum(of_boxes.max(), of_waves.max())),
            prices=ops.put(state.prices, step, price),
            moments=ops.put_rows(state.moments, step, _moments(sides, basis)[None]),
        )

    def promising(state: _State) -> Bool[Array, ""]:
        paying = state.clear[state.step - 1] | (state.profits[state.step - 1] > 0)
        afforded = state.step < xp.clip(distinct // tuning.boxes, 1, count)
        return afforded & ((state.step < tuning.lookahead) | paying)

    basis = restrict(linear, sample, observed.count(n))
    remaining = cuts.outside(subsample(seeds[: 1 + len(upper)], sample), basis, complements=True)
    start = _State(
        step=xp.int32(0),
        terms=xp.zeros((count, n), dtype),
        parents=xp.pad(seeds, [(2 * count, 0), (0, 0)]),
        basis=xp.pad(basis, [(count, 0), (0, 0)]),
        remaining=xp.pad(remaining, [(2 * count, 0), (0, 0)]),
        waves=project_off(sampled.only(waves.at(subsample(places, sample))), basis),
        clear=xp.zeros(count, bool),
        profits=xp.zeros(count, dtype),
        prices=xp.zeros(count, dtype),
        moments=xp.zeros((count, 2), dtype),
    )
    found = ops.while_loop(promising, grow, start)
    totals = xp.cumsum(found.profits)
    last = xp.argmax(totals)
    before, after = _moments(sides, basis), found.moments[last]
    # An effect keeps its slope, whatever else is fitted.
    undone = divide(after[1], after[0]) < tuning.undone_slope * divide(before[1], before[0])
    # A curve of the response alone can pay for the terms, whose search then takes in an effect. So
    # the predictor must pay too, out of the freedom that a search leaves (Ye, 1998).
    needed = xp.minimum(xp.cumsum(found.prices)[last], tuning.box_chi_square)
    spare = distinct - xp.sum(basis**2) - needed / 2
    bends = spare * xp.log((before[0] / after[0].clip(1e-12)).clip(1)) > needed
    explains = undone & bends & (totals[last] > tuning.pursuit_margin * xp.log(distinct))
    return Pursuit(observed.unit(found.terms), found.clear, explains & (xp.arange(count) <= last))


def _moments(sides: Float[Array, "2 m"], basis: Float[Array, "k m"]) -> Float[Array, " 2"]:
    """The predictor's sum of squares, and its sum of products with the response, off the fit."""
    left = project_off(sides, basis)
    return matmul(left, left[0])


def _starts(
    like: Float[Array, "q n"], m: int, observed: Observed, tuning: Tuning
) -> tuple[Float[Array, " starts"], Any]:
    """Where the seeds are cut, and at how many distinct ranks. Many rows need only the median."""
    xp = namespace(like)

    def are_few(rows: int) -> bool:
        return rows <= tuning.learning_rows

    starts = xp.asarray(tuning.box_starts if observed.may_hold(are_few, m) else (0,), like.dtype)
    few = observed.by_count(are_few, m)
    return starts * few, 1 + (len(starts) - 1) * few


def _cuts(ranks: Float[Array, "q m"], observed: Observed, tuning: Tuning) -> _Cuts:
    xp, (q, m) = namespace(ranks), ranks.shape

    def grid(rows: int) -> Float[np.ndarray, " cuts"]:
        resolution = min(max(rows // 3, 2), tuning.box_cuts)
        return np.linspace(-0.9999, 0.9999, resolution + 1)[1:-1].astype(ranks.dtype)

    heights = observed.by_count(grid, m)
    above = (ranks.T[..., None] > heights).astype(ranks.dtype).reshape(m, -1)
    return _Cuts(
        inputs=xp.asarray(np.repeat(np.arange(q, dtype=np.int32), len(heights))),
        heights=xp.tile(heights, q),
        above=observed.only(above.T).T,
    )


def _waves(
    like: Float[Array, "q n"], m: int, observed: Observed, tuning: Tuning
) -> tuple[_Waves, Any]:
    """And how many distinct ones each input has."""
    xp = namespace(like)

    def fastest(rows: int) -> int:
        return min(max(rows // 4, 2), tuning.wave_half_cycles)

    half_cycles, afforded = np.arange(1, fastest(m) + 1), observed.by_count(fastest, m)
    phases = np.arange(_PHASES) * np.pi / _PHASES
    inputs, halves, phases = np.meshgrid(np.arange(len(like)), half_cycles, phases)
    rates = namespace(afforded).minimum(halves, afforded) * np.pi / 2
    angles = (xp.asarray(part.ravel(), like.dtype) for part in (rates, phases))
    return _Waves(xp.asarray(inputs.ravel(), xp.int32), *angles), afforded * _PHASES
