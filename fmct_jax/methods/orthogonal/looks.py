"""The six looks at the adjusted data, and their combination into one p-value."""

from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import is_numpy, namespace, numpy_generator
from fmct_jax._math.numerics import column_sums, divide, matmul
from fmct_jax.bootstrap import draw_multipliers, host_multipliers
from fmct_jax.methods.orthogonal.tuning import Setup
from fmct_jax.methods.problem import stage_key
from fmct_jax.scores.blocks import Blocks
from fmct_jax.scores.exposure import Exposure
from fmct_jax.scores.sandwich import Tally, summarize, take_looks
from fmct_jax.scores.tail import KNOWN, Eigenvalues, log_tail
from fmct_jax.scores.units import Units


class Evidence(NamedTuple):
    """Each field can be averaged over separate sets of rows."""

    tally: Tally
    exposure: Exposure
    weights: Float[Array, " looks"]
    moderators: Float[Array, ""]


class Combined(NamedTuple):
    log_pvalue: Float[Array, ""]
    effect_size: Float[Array, ""]
    strongest: Int[Array, ""]
    determined: Bool[Array, ""]
    """The design leaves nothing of the columns under test."""
    eigenvalues: Eigenvalues
    logs: Float[Array, " looks"]
    """Of each look's p-value."""
    weights: Float[Array, " looks"]
    scores: Blocks


def combine(evidence: Evidence, units: Units, setup: Setup) -> Combined:
    """Steps 4 and 5: calibrate each look, and combine their p-values.

    No weight depends on the association under test, so weighting them costs no level.
    """
    xp = namespace(evidence.weights)
    tally, exposure, weights, moderators = evidence
    summaries, ranks = summarize(tally), exposure.mass.sum(1)
    # Clusters may differ in size, and effects that only add up leave the spreads free.
    alike = units.labels is None and setup.model.related is None
    logs, eigenvalues, effects = take_looks(summaries, setup.sides, exposure, units, alike)

    # Few rows, or few values, leave few independent waves, and those are seldom what matters.
    names = np.array(setup.looks)
    waves = (ranks[-1] / max(setup.tuning.cosines - 1, 1)) ** 2
    weights = weights * xp.where(names == "waves", waves, 1) * (summaries.statistic != 0)
    logs = xp.where(weights == 0, 0, logs)
    strongest = xp.argmax(xp.log(weights) - logs).astype(xp.int32)
    # A look's effect is a mean over its features, and we want the moderators' total.
    effect = (effects * xp.where(names == "interaction", moderators, 1))[strongest]
    return Combined(
        log_pvalue=xp.where(weights.sum() == 0, 0, _simes(logs, weights)),
        effect_size=xp.sqrt(effect.clip(0, 1)),
        strongest=strongest,
        determined=ranks[0] == 0,
        eigenvalues=eigenvalues,
        logs=logs,
        weights=weights,
        scores=Blocks.of(tally.scores),
    )


def _simes(logs: Float[Array, " looks *draws"], weights: Float[Array, " looks"]) -> Array:
    """The log of Simes's weighted p-value: the least of pₖ / (the share of weight on p ≤ pₖ).

    It holds under positive dependence (Benjamini and Hochberg, 1997). The first two looks enter as
    one, by their weighted harmonic mean (Wilson, 2019).
    """
    xp = namespace(logs)
    # The two looks at location mostly agree, which Simes's rule would charge for.
    shares = xp.log(weights[:2] / weights[:2].sum())
    pair = -xp.logaddexp(shares[0] - logs[0], shares[1] - logs[1])
    pair = xp.where(weights[:2].sum() > 0, pair, 0)
    merged, parts = [pair, *logs[2:]], [weights[:2].sum(), *weights[2:]]

    def reach(row: Float[Array, "*draws"]) -> Any:
        return sum(part * (other <= row) for part, other in zip(parts, merged, strict=True))

    return reduce(xp.minimum, [row - xp.log(reach(row) / weights.sum()) for row in merged])


def pool_multipliers(
    key: PRNGKeyArray, pools: int, draws: int, kind: str, like: Array
) -> Float[Array, "pools draws"]:
    if is_numpy(like):
        return cast(Array, host_multipliers(numpy_generator(key), (pools, draws), kind))
    return draw_multipliers(stage_key(key, "multipliers"), pools, draws, kind)


def drawn_ratios(
    scores: Blocks, multipliers: Float[Array, "pools draws"]
) -> Float[Array, "looks draws"]:
    """Each look's statistic under the wild bootstrap, over its mean."""
    drawn = scores.holding(matmul(scores.rows, multipliers.astype(scores.rows.dtype)))
    # Under `vmap`, `drawn.squares()` would first copy all into another order.
    squares = namespace(multipliers).stack([column_sums(rows**2) for rows in drawn.split()])
    return divide(squares, scores.norms()[:, None] ** 2)


def drawn_logs(combined: Combined, multipliers: Float[Array, "pools draws"]) -> Array:
    """The wild bootstrap, which shows the null distribution. The p-value does not use it."""
    xp, ratios = namespace(multipliers), drawn_ratios(combined.scores, multipliers)
    # Without the loop, XLA would compute each tail anew wherever Simes's rule reads it.
    logs = ops.map(lambda look: log_tail(look[0], look[1], KNOWN), (ratios, combined.eigenvalues))
    return _simes(xp.where(combined.weights[:, None] == 0, 0, logs), combined.weights)
