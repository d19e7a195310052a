"""Test a term by assigning it to the independent units in other ways. A unit may be one row.

Every term is taken as (values of the unit) × (a course within it), and only the first is moved:

| the term | its values | its course | the arrangements |
| --- | --- | --- | --- |
| is constant in each unit | itself | 1 | shuffles |
| is an interaction such as arm × day | the arm | the day | shuffles |
| varies within units | 1 | its residual | flips of sign |

In a balanced design, that is the exact test on one summary for each unit: its mean, its slope or
its contrast. Whatever else a unit's rows share stays with the unit, and needs no model.
"""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide, matmul, project_off
from fmct_jax.methods.permutation import arrangements
from fmct_jax.methods.permutation.gram import Gram, basis_of
from fmct_jax.methods.permutation.model import ReducedModel
from fmct_jax.methods.permutation.reference import Reference
from fmct_jax.scores.strata import Strata

# A sum of squares below this share of its scale is rounding error in float32.
_NOTHING = 1e-5
Factors = tuple[Float[Array, "q n"], Float[Array, "k n"]]


class Membership(NamedTuple):
    labels: Int[Array, " n"]
    size: int
    """A bound on the number of units. Those beyond the last label are empty."""

    @property
    def indicators(self) -> Bool[Array, "m n"]:
        return self.labels == namespace(self.labels).arange(self.size)[:, None]

    @property
    def sizes(self) -> Int[Array, " m"]:
        return self.indicators.sum(1)

    def means(self, rows: Float[Array, "k n"]) -> Float[Array, "k m"]:
        xp = namespace(rows)
        counts = ops.segment_sum(xp.ones_like(rows[0]), self.labels, self.size)
        return divide(ops.segment_sum(rows.T, self.labels, self.size).T, counts)

    def constant(self, rows: Float[Array, "k n"]) -> Bool[Array, " k"]:
        """Which of these standardized rows are constant in each unit."""
        xp = namespace(rows)
        return xp.mean((rows - self.means(rows)[:, self.labels]) ** 2, axis=1) < _NOTHING


class Arranged(NamedTuple):
    reference: Reference
    complete: Bool[Array, ""]
    """Every arrangement was counted."""
    exact: Bool[Array, ""]
    """They are equally likely under the null hypothesis, with no model of the other terms."""


class Trades(NamedTuple):
    """What the units exchange, and with whom."""

    values: Float[Array, "q m"]
    cells: Int[Array, " m"]
    lifted: Float[Array, "k m n"]
    exact: Bool[Array, ""]


def plan_trades(
    model: ReducedModel, units: Membership, blocks: Strata, factors: Factors | None
) -> Trades:
    """For a term that is constant in each unit, or whose two `factors` are its values and course.

    Units trade values only within `blocks`, and with those that agree in the other terms. Where
    few agree, they trade what a linear fit leaves of their values (ter Braak, 2022). The first is
    exact if those that trade were also observed alike: as often, and at the same times.
    """
    xp = namespace(model.own)
    own, course = factors or (model.own, xp.ones_like(model.own[:1]))
    lifted, values = _lift(model, units, course), units.means(own)
    strata = _strata_of(units, blocks)
    covariates = _fixed_covariates(lifted, units.means(model.others))
    cells = Strata(_agreeing(covariates, strata))
    left = project_off(strata.center(values), basis_of(strata.center(covariates)))
    agree = xp.sum(cells.center(values) ** 2) > 0.6 * xp.sum(left**2)
    assert cells.labels is not None and strata.labels is not None

    # The values themselves, as the margin of an interaction, are no part of a unit's layout.
    observed = model.others * ~units.constant(model.others)[:, None]
    layouts = xp.concatenate([units.sizes[None], units.means(observed), units.means(observed**2)])
    alike = xp.abs(cells.center(layouts)).max() < 100 * _NOTHING
    labels = xp.where(agree, cells.labels, strata.labels)
    return Trades(xp.where(agree, values, left), labels, lifted, agree & alike)


def shuffle_units(
    key: PRNGKeyArray,
    gram: Gram,
    model: ReducedModel,
    units: Membership,
    blocks: Strata,
    draws: int,
    factors: Factors | None = None,
) -> Arranged:
    """Under the arrangements of `plan_trades`."""
    values, cells, lifted, exact = plan_trades(model, units, blocks, factors)
    plan = arrangements.plan_shuffles(values, cells, draws)
    numbers = arrangements.numbers_for(plan.census)
    draw = arrangements.independent_draws(key, plan)
    assigned = values.T[arrangements.shuffles(draw, plan, numbers)]
    reference = _refit(gram, model, lifted, assigned, plan.census.counted(numbers))
    return Arranged(reference, plan.census.complete, exact)


def flip_units(
    key: PRNGKeyArray, gram: Gram, model: ReducedModel, units: Membership, draws: int
) -> Arranged:
    """For a term that varies within units: under the null, each one's contrast has either sign.

    That is exact if the others take nothing from the term but each unit's mean.
    """
    xp = namespace(model.own)
    residuals, census = model.residuals, arrangements.plan_flips(units.labels.max() + 1, draws)
    numbers = arrangements.numbers_for(census)
    signs = arrangements.flips(key, census, numbers, units.size).astype(residuals.dtype)
    lifted = _lift(model, units, residuals)
    reference = _refit(gram, model, lifted, signs[..., None], census.counted(numbers))
    exact = xp.sum(lifted**2) > (1 - _NOTHING) * xp.sum(residuals**2)
    return Arranged(reference, census.complete, exact)


def _lift(
    model: ReducedModel, units: Membership, course: Float[Array, "k n"]
) -> Float[Array, "k m n"]:
    """The course in one unit alone, adjusted. Each arrangement's term is a combination of these."""
    alone = course[:, None] * units.indicators
    return model.adjust(alone.reshape(-1, alone.shape[2])).reshape(alone.shape)


def _strata_of(units: Membership, strata: Strata) -> Strata:
    """Each unit's stratum. An empty unit is alone in one, and so never trades."""
    xp = namespace(units.labels)
    labels = xp.zeros_like(units.labels) if strata.labels is None else strata.labels
    places = xp.arange(units.size, dtype=labels.dtype)
    own = ops.segment_max(labels, units.labels, units.size)
    return Strata(ops.renumber(xp.where(places > units.labels.max(), -1 - places, own)))


def _fixed_covariates(lifted: Float[Array, "k m n"], means: Float[Array, "p m"]) -> Array:
    """The units' values that the model already holds times the course; 0 for the other rows."""
    xp = namespace(lifted)
    left = xp.sum(matmul(means, lifted) ** 2, axis=(0, 2))
    scale = matmul(means**2, xp.sum(lifted**2, axis=(0, 2)))
    return means * (left <= _NOTHING * scale)[:, None]


def _agreeing(covariates: Float[Array, "p m"], strata: Strata) -> Int[Array, " m"]:
    """Labels for the units of one stratum that agree in all covariates, and so in a mix of them."""
    xp = namespace(covariates)
    assert strata.labels is not None
    weights = xp.asarray(2 + np.cos(np.arange(len(covariates)) ** 2), covariates.dtype)
    mix = matmul(weights, covariates)
    order = xp.lexsort((mix, strata.labels))
    starts = (xp.diff(mix[order]) > 10 * _NOTHING) | (xp.diff(strata.labels[order]) != 0)
    return xp.cumsum(xp.pad(starts, (1, 0)))[xp.argsort(order)].astype(strata.labels.dtype)


def _refit(
    gram: Gram,
    model: ReducedModel,
    lifted: Float[Array, "k m n"],
    assigned: Float[Array, "b m q"],
    counted: Bool[Array, " b"],
) -> Reference:
    """With E the adjusted term, its sum of squares is the trace of (E Eᵀ)⁺ E G Eᵀ."""
    xp = namespace(lifted)
    (k, m, n), (b, _, q) = lifted.shape, assigned.shape
    flat, gram = lifted.reshape(-1, n), gram.within(model.strata)

    def combined(products: Float[Array, "km km"]) -> Float[Array, "b qk qk"]:
        by_unit = products.reshape(k, m, -1).transpose(1, 0, 2).reshape(m, -1)
        half = matmul(assigned.mT.reshape(-1, m), by_unit).reshape(b, -1, m)
        whole = matmul(half, assigned).reshape(b, q * k, k, q)
        return whole.mT.reshape(b, q * k, q * k)

    overlap = matmul(flat, flat.T)
    scale = xp.max(assigned**2) * xp.trace(overlap)
    explained, ranks = _sweep(combined(overlap), combined(gram.inner(flat)), _NOTHING * scale / m)
    left = gram.total - xp.trace(gram.inner(model.basis))
    rank = xp.where(model.residuals.any(), ranks[0], 0)
    # An arrangement that the other terms determine could not have been tested.
    counted = counted & (ranks == ranks[0])
    return Reference(explained, left - explained, counted, rank, model.freedom - rank)


def _sweep(
    overlap: Float[Array, "b g g"], inner: Float[Array, "b g g"], nothing: Float[Array, ""]
) -> tuple[Float[Array, " b"], Float[Array, " b"]]:
    """The trace of overlap⁺ inner, and the rank, by Gram–Schmidt on one column after another."""
    xp = namespace(overlap)
    least = nothing + 10 * _NOTHING * xp.diagonal(overlap, axis1=1, axis2=2)

    def take(j: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, rank, overlap, inner = state
        new = overlap[:, j, j] > least[:, j]
        inverse = divide(1, overlap[:, j, j] * new)
        slopes = (overlap[:, j] * inverse[:, None])[..., None]
        total, overlap = total + inner[:, j, j] * inverse, overlap - slopes * overlap[:, None, j]
        inner = inner - slopes * inner[:, None, j]
        return total, rank + new, overlap, inner - inner[:, :, j, None] * slopes.mT

    zeros = xp.zeros_like(least[:, 0])
    return ops.fori_loop(0, overlap.shape[1], take, (zeros, zeros, overlap, inner))[:2]
