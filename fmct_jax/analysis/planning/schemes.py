"""How a term would be permuted, and whether that test is exact."""

import math
from typing import Any, NamedTuple

import numpy as np

from fmct_jax._math.numerics import standardize
from fmct_jax._runtime.memory import require_memory
from fmct_jax.analysis.effects.linear import group_means
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.inputs.predictors.terms import is_factor, products, standardized
from fmct_jax.inputs.rows.grouping import Codes
from fmct_jax.inputs.rows.strata import centered, combined, distinct_rows, nested, varies_within
from fmct_jax.inputs.study import Study
from fmct_jax.methods.permutation.model import ReducedModel
from fmct_jax.methods.permutation.units import Factors, Membership, plan_trades
from fmct_jax.methods.problem import Hypothesis
from fmct_jax.scores.strata import Strata
from fmct_jax.scores.units import MIN_FLIPPED, MIN_UNITS, SMALL_STUDY, dependence_units

# Of the largest array, at the peak.
COPIES = 6


class Scheme(NamedTuple):
    """Shuffle what was assigned to the units. Where nothing was, flip their signs."""

    units: Membership
    flips: bool = False
    blocks: Strata = Strata()
    factors: Factors | None = None


def standardized_rows(study: Study) -> Any:
    return standardize(study.x - study.x[0])[0].T


def reduced_model(z: Any, plan: Plan, strata: Any) -> ReducedModel:
    return ReducedModel.of(z, Hypothesis(np.array(plan.columns)), Strata(strata))


def scheme_of(plan: Plan) -> Scheme:
    study, n = plan.study, len(plan.study.x)
    units: Any = dependence_units(n, plan.view.block_length, study.clusters)

    def shuffled(labels: Any, blocks: Any) -> Scheme:
        factors = plan.factors()
        values = [block for block in factors if not varies_within(block, labels)]
        course = [block for block in factors if varies_within(block, labels)]
        parts: Any = (products(values).T, products(course).T) if course else None
        return Scheme(
            _members(labels, len(parts[1]) if course else 1), False, Strata(blocks), parts
        )

    if units is None:
        return shuffled(np.arange(n), study.strata)
    if plan.assigned_to(units):
        holds_units = study.strata is not None and not nested(study.strata, units)
        return shuffled(units, study.strata if holds_units else None)
    if units.max() + 1 < MIN_FLIPPED and (plots := _whole_plots(plan, units)) is not None:
        return shuffled(plots, units)
    return Scheme(_members(units, len(plan.columns)), flips=True)


def is_exact(plan: Plan) -> bool:
    """Whether the null hypothesis makes all arrangements equally likely, whatever the others do."""
    scheme = scheme_of(plan)
    if scheme.flips:
        # A number in enough units gains more from the formula's looks at its curves.
        few = plan.units < MIN_UNITS or len(plan.study.x) < SMALL_STUDY
        tables = (plan.study.table.get(name) for name in plan.variables)
        return (few or all(c is not None and is_factor(c) for c in tables)) and _balanced(plan)
    with np.errstate(all="ignore"):
        model = reduced_model(standardized_rows(plan.study), plan, plan.study.strata)
        trades = plan_trades(model, scheme.units, scheme.blocks, scheme.factors)
    if not (trades.exact and plan.interaction):
        return bool(trades.exact)
    # Effects that only add up leave the spreads free. Groups of one size are robust to that.
    lengths = np.sum(Strata(trades.cells).center(trades.values) ** 2, axis=0)
    return bool(np.ptp(lengths) < 1e-6 * lengths.max())


def smallest_pvalue(plan: Plan) -> float:
    """Of any test that assumes no distribution: the chance of the best way to assign the term.

    For three cages against three it is 2 of 20, whatever a formula says. It is 0 for a term that
    was not assigned to the units.
    """
    study = plan.study
    units = np.arange(len(study.x)) if study.clusters is None else study.clusters
    assigned = [block for block in plan.factors() if not varies_within(block, units)]
    if not assigned:
        return 0
    values = distinct_rows(np.hstack(assigned))[np.unique(units, return_index=True)[1]]
    sizes = np.bincount(values)
    ways = math.factorial(sizes.sum()) // math.prod(map(math.factorial, sizes))
    # Levels of one size can trade their names. A number can only be reversed.
    renamings = math.prod(map(math.factorial, np.bincount(sizes)[1:]))
    one_factor = [block.shape[1] for block in assigned] == [len(sizes) - 1]
    return (renamings if one_factor else min(renamings, 2)) / ways


def _balanced(plan: Plan) -> bool:
    """Whether it averages 0, within its strata, at each value of every other term.

    Then no curve of those can pass for it, and a flip of signs is exact.
    """
    study = plan.study
    if study.strata is None:
        return False
    own = centered(standardized(study.x[:, plan.columns], len(study.x)), study.strata)
    others = [study.block(name) for name in study.columns if name not in plan.names]
    values = map(distinct_rows, [*others, *study.x[:, study.named_columns :].T[:, :, None]])
    return all(np.abs(group_means(own, codes)).max() < 1e-9 for codes in values)


def _members(labels: Any, width: int) -> Membership:
    size = int(labels.max()) + 1
    require_memory(8 * COPIES * width * size * len(labels), "permuting", "use fewer rows")
    return Membership(labels, size)


def _whole_plots(plan: Plan, blocks: Codes) -> Codes | None:
    """Where three or more levels went to inner units, the rows of each level in each block.

    They can trade places in far more ways than a few blocks can flip their signs.
    """
    inner = plan.study.units[1:]
    assigned = [f for f in plan.factors() if any(not varies_within(f, u.codes) for u in inner)]
    if not assigned:
        return None
    plots = combined(blocks, distinct_rows(np.hstack(assigned)))
    levels = sum(block.shape[1] for block in assigned)
    return plots if levels > 1 and plots.max() + 1 > 2 * (blocks.max() + 1) else None
