"""The note for a predictor on which PERMANOVA and the test disagree."""

import math

from fmct_jax.analysis.design import MIN_FREEDOM
from fmct_jax.analysis.effects.rivals import linear_pvalue, rival_curves
from fmct_jax.analysis.planning.views import LEVEL, Plan
from fmct_jax.analysis.running.permuting import permutes_rows
from fmct_jax.inputs.account import listing

# The linear p-value is no more exact than PERMANOVA's with 999 permutations.
_SMALLEST = 0.001
_UNEQUAL = "unequal variances or chance"


def explain(plan: Plan, trusted: float, permanova: float) -> str:
    """Empty unless the linear p-value is small, and well below the `trusted` one."""
    study, fit, columns = plan.study, plan.view.fit, plan.columns
    if fit.freedom < MIN_FREEDOM or trusted <= LEVEL / 5 or plan.interaction:
        return ""
    bound = min(LEVEL, trusted / 2)
    comparable = permanova <= bound and not _ignores_strata(plan)
    rest = "dependence between the rows" if plan.view.allowances else _UNEQUAL
    if (linear := permanova if comparable else linear_pvalue(fit, columns)) > bound:
        return ""
    figure = f"p < {_SMALLEST}" if linear < _SMALLEST else f"p = {linear:.2g}"
    source = ", as in PERMANOVA" if comparable else ""
    owners = {j: name for name, own in study.columns.items() for j in own if j not in columns}
    if not owners:
        return f"{figure} in a linear model{source}; {rest} could explain that"
    rivals = rival_curves(fit, columns, list(owners))
    names = list(dict.fromkeys(owners[j] for j in rivals.columns))
    opening = f"{figure} with linear adjustment{source}"
    if not names:
        return f"{opening}; {rest} could explain that"
    confounding = f"nonlinear confounding by {listing(names, 4)}"
    if rivals.share > 0.5:
        return f"{opening}; {confounding} could explain that"
    return f"{opening}; {rest} could explain that, along with {confounding}"


def compare(plan: Plan, trusted: float, permanova: float, kind: str) -> str:
    """Empty unless the two p-values lie on either side of the level."""
    if math.isnan(permanova) or (trusted <= LEVEL) == (permanova <= LEVEL):
        return ""
    if max(trusted, permanova) < 2 * min(trusted, permanova):
        reason = f"is on the other side of {LEVEL}, but hardly differs"
    elif plan.view.allowances:
        reason = "takes the rows as independent and equally precise"
    elif permanova < trusted and _ignores_strata(plan):
        reason = "takes a stratum's rows as independent, which replicates are not"
    elif plan.permutes:
        reason = "also permutes across the other predictors, so it is not exact"
    elif permanova < trusted:
        reason = "assumes equal variances, and adjusts only linearly"
    elif kind in ("location", "") or plan.interaction:
        reason = "can miss a shift behind directions or rows of high variance"
    else:
        reason = "tests only for a linear effect on the mean"
    return f"PERMANOVA (p = {permanova:.2g}) {reason}"


def _ignores_strata(plan: Plan) -> bool:
    return plan.study.clusters is not None and permutes_rows(plan.study, plan.view.block_length)
