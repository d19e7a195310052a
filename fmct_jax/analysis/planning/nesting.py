"""Which of the declared units hold which, and so which are independent of one another."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fmct_jax.analysis.design import MIN_FREEDOM
from fmct_jax.analysis.effects.linear import LinearModel, fit_linear, group_means
from fmct_jax.analysis.effects.rivals import linear_pvalue
from fmct_jax.inputs.account import Account
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.grouping import Codes, Unit
from fmct_jax.inputs.rows.strata import centered, combined, indicators_of, share_inside
from fmct_jax.inputs.study import Study, with_indicators
from fmct_jax.scores.units import MIN_PERMUTED_UNITS

# The p-values at which a label seems to have an effect of its own, and surely has one.
_SEEMS, _SURELY = 0.01, 1e-5
_MAX_CELLS = 600


def nest_units(study: Study) -> Study:
    """The outermost units become the clusters. If they are too few for that, they are strata.

    Mice in one cage share more than their treatment, so only cages are independent (Hurlbert,
    1984). The chain is found from the outside in, and each unit is renumbered within its parent,
    since "mouse 1" of two cages is two mice.
    """
    if not study.units:
        return study
    account, n = Account(), len(study.x)
    chain, parent = [], np.zeros(n, int)
    left = sorted(study.units, key=lambda unit: (unit.size, str(unit.name)))
    while left:
        inside = [Unit(unit.name, combined(parent, unit.codes)) for unit in left]
        outer, doubtful = _outermost(study, inside, parent, account)
        study = study._replace(untestable={**doubtful, **study.untestable})
        chain.append(outer)
        left, parent = [unit for unit in left if unit.name != chain[-1].name], chain[-1].codes
    account.remark(_described(chain, study.units))

    # Up to three sites cannot be permuted to any effect. They become fixed blocks, the next units
    # inward are the independent ones, and what went to whole sites has no test.
    few = [unit for unit in chain if unit.size < MIN_PERMUTED_UNITS]
    units = [unit for unit in chain[len(few) :] if unit.size < n]
    if few:
        name, size = few[-1].name, few[-1].size
        account.remark(f"With only {size} of {name}, those are fixed blocks, as strata are.")
        reason = f"it varies only between the {size} units of {name}, too few; a test needs 4"
        blocks = few[-1].codes if study.blocks is None else combined(study.blocks, few[-1].codes)
        untestable = dict.fromkeys(study.assigned_to(few[-1].codes), reason)
        study = with_indicators(study, indicators_of(few[-1].codes))
        study = study._replace(blocks=blocks, untestable={**study.untestable, **untestable})
    return study._replace(
        units=units,
        clusters=units[0].codes if units else None,
        remarks=[*study.remarks, *account.remarks],
    )


def _described(chain: Sequence[Unit], declared: Sequence[Unit]) -> str:
    labels = {unit.name: unit.size for unit in declared}
    parts = [f"{chain[0].size:,} of {chain[0].name}"]
    for outer, unit in pairwise(chain):
        restart = f" (whose labels count anew in each {outer.name})"
        parts.append(
            f"{unit.size:,} of {unit.name}{restart if unit.size > labels[unit.name] else ''}"
        )
    return f"Units: {', which hold '.join(parts)}."


def _outermost(
    study: Study, units: list[Unit], parent: Codes, account: Account
) -> tuple[Unit, dict[Hashable, str]]:
    """Of `units`, which all lie within the `parent` and come with the fewest labels first.

    Labels that restart in each outer unit look just like crossed ones. But they have no effect of
    their own on the response, and seldom fix a predictor. Where that leaves a doubt, the terms
    whose tests depend on it are returned too, each with the reason.
    """
    # A unit whose labels mostly lie within another's cannot be the outermost.
    rivals = [
        u
        for k, u in enumerate(units)
        if not any(share_inside(u.codes, v.codes) > 0.5 for v in units[:k])
    ]
    # Once the clusters are known, the order within them cannot cost the level.
    settled = parent.max() + 1 >= MIN_PERMUTED_UNITS
    pvalues = [1.0] * len(rivals)
    if len(rivals) > 1 and not settled:
        pvalues = _own_effects(fit_linear(study, None), rivals, parent)

    def claim(k: int) -> tuple[float, bool, int]:
        """First an effect of its own, then a predictor that it fixes, then more labels."""
        effect = -pvalues[k] if pvalues[k] <= _SEEMS else -1
        fixed = set(study.fixed_by(rivals[k].codes)) - set(study.fixed_by(parent))
        return effect, bool(fixed), rivals[k].size

    claims = [claim(k) for k in range(len(rivals))]
    outer = rivals[claims.index(max(claims))]
    if settled:
        return outer, {}
    named_first = next(u.name for u in study.units if u.name in [rival.name for rival in rivals])
    guessed = min(pvalues) > _SEEMS and outer.name != named_first
    guessed &= sum(fixes for _, fixes, _ in claims) > 1
    own_effects = {unit.name: pvalue for unit, pvalue in zip(rivals, pvalues, strict=True)}
    doubtful: dict[Hashable, str] = {}
    for unit in (unit for unit in units if unit is not outer):
        # A label that has an effect across the outer units links what will count as independent.
        pvalue = own_effects.get(unit.name, 1)
        if pvalue <= _SURELY:
            raise ValueError(
                f"the units {outer.name!r} and {unit.name!r} are crossed: each has an effect of "
                "its own, and neither holds the other. Give the one that the treatment went to as "
                f"the units, and the other as strata (--strata). If {unit.name!r} does lie within "
                f"{outer.name!r}, give each of its units a label of its own"
            )
        if pvalue <= _SEEMS or (guessed and unit.name in own_effects):
            reason = (
                f"it is constant for each label of {unit.name}, and the data do not show how those "
                f"and {outer.name} are nested; give each inner unit a label of its own"
            )
            terms = set(study.assigned_to(unit.codes)) - set(study.assigned_to(parent))
            doubtful |= dict.fromkeys(terms, reason)
        elif 0.5 < share_inside(unit.codes, outer.codes) < 1:
            account.remark(
                f"Labels of {unit.name!r} that occur in several of {outer.name!r} were taken as "
                "different units."
            )
    return outer, doubtful


def _own_effects(fit: LinearModel, rivals: list[Unit], parent: Codes) -> list[float]:
    """For each labeling, its F test against the cells of all of them, given the predictors.

    Each cell counts once, by its mean. Its rows are dependent, and would make any label seem real.
    """
    cells = combined(*(unit.codes for unit in rivals))[fit.rows]
    firsts = np.unique(cells, return_index=True)[1]
    kept = np.argsort(rivals[-1].codes[fit.rows][firsts], kind="stable")[:_MAX_CELLS]
    labelings = [parent, *(unit.codes for unit in rivals)]
    blocks = [indicators_of(combined(codes[fit.rows][firsts][kept])) for codes in labelings]
    x, coordinates = (group_means(values, cells)[kept] for values in (fit.x, fit.coordinates))
    x = np.hstack([centered(x, None), unit_columns(np.hstack(blocks))])
    means = replace(fit, x=x, coordinates=centered(coordinates, None), strata=None, starts=None)
    if means.freedom < MIN_FREEDOM:
        return [1.0] * len(rivals)
    ends = fit.x.shape[1] + np.cumsum([block.shape[1] for block in blocks])
    return [linear_pvalue(means, range(start, end)) for start, end in pairwise(ends)]
