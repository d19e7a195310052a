"""Family-wise p-values from the maximum over shared draws, stepped down (Westfall and Young, 1993).

Each draw flips the signs of the same units in all responses, and so keeps their dependence. The
draws of one response are too few to rank a p-value of 10⁻⁵, but those of all together are not. So
a look's threshold is the level that a share p of all drawn statistics reach, and the family-wise
p-value is the share of draws whose maximum does. The looks' shares add up, as by Bonferroni.

Only counts and maxima are kept, so the memory does not grow with the responses. The steps down are
bands of p-values, which can only raise the result.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import diagonal, divide, matmul
from fmct_jax.methods.orthogonal.looks import Combined, drawn_ratios
from fmct_jax.scores.exposure import Exposure
from fmct_jax.scores.units import Units

# The chance of a level falls by at most a third from one to the next, and to about 10⁻¹¹.
_LEVELS, _LEVELS_PER_UNIT = 96, 20
_BANDS, _BANDS_PER_DECADE = 24, 2


class Draws(NamedTuple):
    """Of some responses."""

    maxima: Int[Array, "*h looks bands draws"]
    """The highest level among the responses whose p-value is in each band."""
    counts: Float[Array, "*h looks levels"]
    weights: Float[Array, "*h looks"]
    """The looks' shares, summed over the responses."""

    def merged(self, other: "Draws") -> "Draws":
        maxima = namespace(self, other).maximum(self.maxima, other.maxima)
        return Draws(maxima, self.counts + other.counts, self.weights + other.weights)


def drawn_levels(
    combined: Combined,
    exposure: Exposure,
    sides: tuple[int, ...],
    units: Units,
    multipliers: Float[Array, "pools draws"],
) -> Int[Array, "looks draws"]:
    """The drawn statistics of one response, on a scale that all responses nearly share."""
    xp = namespace(combined.logs)
    # Signs that follow the design would shrink all responses' statistics at once. So each draw is
    # divided by the variance that the design leaves it.
    multipliers, mass = multipliers.astype(combined.logs.dtype), units.pooled(exposure.mass).sum(1)
    left = mass[:, None] - xp.sum(matmul(exposure.overlap, multipliers) * multipliers, axis=1)
    mean = mass - ops.vmap(diagonal)(exposure.overlap).sum(1)
    scale = divide(mean[:, None], xp.maximum(left, 1e-3 * mass[:, None]))
    excess = drawn_ratios(combined.scores, multipliers) * scale[np.array(sides)] - 1

    # Solve Laurent and Massart's bound for t: an excess of 2 t √Σλ² + 2 t² λ₁ has a chance of e⁻ᵗ².
    squares, largest = (part[:, None] for part in combined.eigenvalues)
    root = (xp.sqrt(squares + 2 * largest * xp.maximum(excess, 0)) - xp.sqrt(squares)) / largest
    levels = xp.minimum(root * (_LEVELS_PER_UNIT / 2), _LEVELS - 1)
    return xp.where((levels > 0) & (combined.weights[:, None] > 0), levels, 0).astype(xp.int32)


def tally_draws(
    pvalues: Float[Array, " k"],
    tested: Bool[Array, " k"],
    levels: Int[Array, "k looks draws"],
    weights: Float[Array, "k looks"],
) -> Draws:
    xp, bands = namespace(levels), _band(pvalues)

    def of_look(levels: Int[Array, "k draws"]) -> tuple[Array, Array]:
        ones = xp.ones(levels.size, weights.dtype)
        maxima = ops.segment_max(levels, bands, _BANDS).clip(0)
        return maxima, ops.segment_sum(ones, levels.ravel(), _LEVELS)

    maxima, counts = ops.map(of_look, (levels * tested[:, None, None]).swapaxes(0, 1))
    return Draws(maxima, counts, xp.where(tested[:, None], weights, 0).sum(0))


def _band(pvalues: Float[Array, " k"]) -> Int[Array, " k"]:
    """0 for the largest p-values, and for none."""
    xp = namespace(pvalues)
    decades = -xp.log10(xp.where(pvalues > 0, pvalues, 1))
    return xp.clip(_BANDS_PER_DECADE * decades, 0, _BANDS - 1).astype(xp.int32)


def familywise(
    pvalues: Float[Array, " m"], tested: Bool[Array, " m"], draws: Draws, undrawn: Any = 0
) -> Float[Array, " m"]:
    """Of one hypothesis, and never above Holm's. NaN where the p-value is.

    `undrawn` of the `tested` responses are not in the `draws`, and count as by Bonferroni.
    """
    xp = namespace(pvalues, draws)
    known = pvalues >= 0
    p, count = xp.where(known, pvalues, 1), tested.sum(dtype=pvalues.dtype)
    shares = divide(draws.weights, draws.weights.sum())
    each = partial(_for_look, p, xp.maximum(xp.round(draws.weights.sum()), 1))
    drawn = ops.vmap(each)(shares, draws.counts, draws.maxima).sum(0)

    order = xp.argsort(xp.where(known, p, 2))
    holm = p[order] * (count - xp.arange(len(p), dtype=p.dtype))
    stepped = xp.maximum(xp.minimum((drawn + undrawn * p)[order], holm), p[order])
    return xp.where(known, ops.put(p, order, xp.minimum(ops.cummax(stepped), 1)), xp.nan)


def _for_look(
    pvalues: Float[Array, " m"],
    responses: Float[Array, ""],
    share: Float[Array, ""],
    counts: Float[Array, " levels"],
    maxima: Int[Array, "bands draws"],
) -> Float[Array, " m"]:
    """The chance that any response which is no stronger reaches this look's `share` of each p."""
    xp, draws, bands = namespace(counts), maxima.shape[1], _band(pvalues)
    # From the highest level down: the chance of reaching it for one response, and for any.
    single = xp.append(0, xp.cumsum(counts[:0:-1])) / (responses * draws)
    cells = (
        _LEVELS - ops.cummax(maxima) + (_LEVELS + 1) * np.arange(_BANDS, dtype=np.int32)[:, None]
    ).ravel()
    reached = ops.segment_sum(xp.ones(len(cells), counts.dtype), cells, _BANDS * (_LEVELS + 1))
    reached = reached.reshape(_BANDS, -1).cumsum(1)
    any_one = xp.maximum(reached, 1) / draws

    # Between two levels: `any_one` rises with `single`, and less than in proportion.
    target = share * pvalues
    above = xp.searchsorted(single, target, "right") - 1
    proportional = any_one[bands, above] * target / xp.maximum(single[above], 1e-30)
    return xp.minimum(xp.minimum(any_one[bands, above + 1], proportional), responses * target)
