"""What the looks see: features of the response, and shapes of the predictor."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import (
    column_sums,
    divide,
    effective_rank,
    matmul,
)
from fmct_jax._math.observed import Observed
from fmct_jax.methods.orthogonal.design.basis import Basis
from fmct_jax.methods.orthogonal.response import ResponseCoordinates, typical, whiten
from fmct_jax.methods.orthogonal.tuning import LOOKS, Setup, Tuning
from fmct_jax.methods.problem import Hypothesis
from fmct_jax.scores.blocks import Blocks
from fmct_jax.transforms import Identity, apply_family


class Features(NamedTuple):
    """In the order of the setup's `looks`."""

    by_look: Blocks
    weights: Float[Array, " looks"]
    moderators: Float[Array, ""]
    """How many uncorrelated moderators would carry as much as those of the interaction look."""


def predictor_sides(
    basis: Basis, hypothesis: Hypothesis, carrying: Int[Array, " n"] | None
) -> Blocks:
    """The columns under test, their bends and their waves, standardized. Two values have no shape.

    A bend is one cycle of a cosine over a column's ranks, or the user's family. The waves add
    every further half cycle. A group has none, since it multiplies the scores already. What few
    clusters are `carrying` gets as few waves as that many rows would.
    """
    xp, tuning, family = namespace(basis.z), basis.setup.tuning, basis.setup.family
    own, ranks = hypothesis.take(basis.z), hypothesis.take(basis.ranks)
    n, shaped = ranks.shape[1], hypothesis.take(basis.many_valued)[:, None]
    bends = xp.cos(math.pi * (ranks + 1)) * shaped
    waves = xp.zeros_like(ranks[:1])
    if family is not None:
        bends = ops.vmap(lambda row: apply_family(family, row).T)(own * shaped)
        bends = bends.reshape(-1, own.shape[1])[:, :n]
    elif len(own) == 1:
        half_cycles = xp.asarray(2 + np.arange(_wave_count(n, tuning))[:, None], ranks.dtype)
        waves = xp.cos(half_cycles * math.pi * (ranks + 1) / 2) * shaped
        waves = basis.observed.within(partial(_wave_count, tuning=tuning), n, waves)
        if carrying is not None:
            afforded = (carrying.max() + 1) // tuning.rows_per_cosine
            waves = waves * (half_cycles <= xp.maximum(afforded, 3))
    sides = Blocks.of([own[:, :n], bends, waves][: max(basis.setup.sides) + 1])
    return sides.holding(basis.observed.standard(sides.rows))


def _wave_count(rows: int, tuning: Tuning) -> int:
    return max(min(tuning.cosines, rows // tuning.rows_per_cosine), 3) - 1


def response_features(
    response: ResponseCoordinates,
    shapes: Float[Array, "2 m n"],
    off_design: Callable[[Array], Array],
    directions: int,
    observed: Observed,
    setup: Setup,
) -> Features:
    """The features of each look, off the design.

    The first `directions` can interact with the moderators, whose `moderator_shapes` are given.
    """
    xp, tuning, family = namespace(shapes), setup.tuning, setup.family
    n, unbounded = (
        response.coordinates.shape[1],
        [] if tuning.location_knee else [response.coordinates],
    )
    sources = Blocks.of([*unbounded, response.tamed, response.leading])
    projected = sources.holding(off_design(sources.rows)).split()
    plain, tamed, leading = projected[0], *projected[-2:]
    spread = xp.sqrt(column_sums(_bounded(tamed, tuning.knee, observed) ** 2))[None]
    bounded = _bounded(leading, tuning.knee, observed)
    moderators, boost = _moderators(shapes, spread, observed, tuning)
    whitened = _bounded(whiten(tamed, response.ridge), tuning.whitened_knee, observed)
    products = (bounded[:directions, None] * moderators).reshape(-1, n)
    made = dict(zip(LOOKS[1:-1], [whitened, spread, products, bounded], strict=True))
    if tuning.location_knee:
        made["location"] = _bounded(tamed, tuning.location_knee, observed)
    names = [look for look in setup.looks if look in made]
    derived = Blocks.of([made[look] for look in names])
    # A decorrelated design does not hold the constant.
    derived = derived.holding(off_design(observed.centered(derived.rows)))
    made = {"location": plain, "waves": leading, **dict(zip(names, derived.split(), strict=True))}
    by_look = Blocks.of([made[look] for look in setup.looks])

    # Where a few outliers carry the plain residuals, the first look has no power.
    ordinary = divide(xp.sum(tamed**2), xp.sum(plain**2)).clip(tuning.least_location, 1)
    ample = observed.by_count(lambda rows: min(rows / tuning.ample_rows, 1.0), n)
    bend = tuning.bend * ample if family is None else 0 if family == Identity() else tuning.family
    weights = [
        tuning.location * ordinary,
        tuning.whitened,
        tuning.spread * ample,
        tuning.interaction * boost * ample,
        bend,
        tuning.waves,
    ]
    weights = [weight for look, weight in zip(LOOKS, weights, strict=True) if look in setup.looks]
    # Effects that only add up say nothing of the spread, or of curves.
    allowed = LOOKS if setup.model.related is None else LOOKS[:2]
    taken = np.array([look in tuning.looks and look in allowed for look in setup.looks])
    if not taken.any():
        raise ValueError("an interaction needs the look 'location' or 'whitened'")
    return Features(by_look, xp.array(weights, plain.dtype) * taken, effective_rank(moderators))


def moderator_shapes(
    ranks: Float[Array, "q n"], fitted: Float[Array, " n"], observed: Observed
) -> Float[Array, "2 q+1 n"]:
    """What an effect may vary with, and its square, standardized.

    These are the other predictors' `ranks`, and last the response's own `fitted` values.
    """
    xp, standard = namespace(ranks), observed.standard
    rows = standard(xp.concatenate([ranks, xp.tanh(2 * standard(fitted[None]))]))
    return xp.stack([rows, standard(rows**2)])


def _moderators(
    shapes: Float[Array, "2 m n"], spread: Float[Array, "1 n"], observed: Observed, tuning: Tuning
) -> tuple[Float[Array, "m n"], Float[Array, ""]]:
    """The moderators, scaled by importance; and the factor on the look's weight.

    An interaction leaves a trace that needs no look at the predictor: the response's `spread`
    follows the moderator, or its square.
    """
    xp = namespace(shapes)
    variation = observed.unit(divide(spread, observed.mean(spread)))[0]
    chi_square = (matmul(shapes, variation) ** 2).max(0)
    trace = xp.clip(chi_square / tuning.trace_chi_square - 1, 0, 1)
    boost = 1 + (tuning.trace_boost - 1) * trace
    importance = xp.asarray([1] * (len(trace) - 1) + [tuning.fit_importance], shapes.dtype)
    importance = importance * boost + tuning.trace_importance * trace
    return shapes[0] * xp.sqrt(importance)[:, None], boost.max()


def _bounded(rows: Float[Array, "w n"], knee: float, observed: Observed) -> Float[Array, "w n"]:
    """Shrink the observations whose squared length is beyond `knee` times a typical one."""
    xp = namespace(rows)
    squares = column_sums(rows**2)
    return rows / xp.sqrt(1 + divide(squares, knee * typical(squares, observed)))
