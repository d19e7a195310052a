"""What a report says of the dependence and the precision that its tests allowed for."""

from collections.abc import Sequence
from typing import Any

from fmct_jax.analysis.dependence.remedies import INDEPENDENT
from fmct_jax.analysis.design import MIN_FREEDOM
from fmct_jax.analysis.effects.rivals import linear_pvalue
from fmct_jax.analysis.planning.allowances import EQUALIZE
from fmct_jax.analysis.planning.plans import Planner
from fmct_jax.analysis.planning.views import LEVEL, Plan
from fmct_jax.inputs.account import listing
from fmct_jax.scores.units import MIN_PERMUTED_UNITS, MIN_UNITS, SMALL_STUDY


def allowed_for(plans: Sequence[Plan]) -> list[dict[str, Any]]:
    """Each allowance, with the predictors whose tests made it and the option that turns it off."""
    found: dict[str, dict[str, Any]] = {}
    for plan in (plan for plan in plans if not plan.refusal):
        for place, words in enumerate(plan.view.allowances):
            option = EQUALIZE if plan.view.evening and place == 0 else INDEPENDENT
            entry = found.setdefault(words, {"what": words, "predictors": [], "option": option})
            entry["predictors"] += plan.names
    return list(found.values())


def remarks_on(allowances: Sequence[dict[str, Any]]) -> list[str]:
    """Each option is named once, after the last allowance that it turns off."""
    remarks, options = [], [allowance["option"] for allowance in allowances]
    for place, (allowance, option) in enumerate(zip(allowances, options, strict=True)):
        remark = f"The test of {listing(allowance['predictors'])} allows for {allowance['what']}."
        if option not in options[place + 1 :]:
            remark += f" {option} turns {'that' if options.count(option) == 1 else 'these'} off."
        remarks.append(remark)
    return remarks


def only_through_totals(plan: Plan) -> str:
    """For a term that is no finding once the sizes are even: whether it was one before."""
    if plan.view.evening is None or (fit := plan.view.evening.uneven.fit).freedom < MIN_FREEDOM:
        return ""
    if linear_pvalue(fit, plan.columns) > LEVEL:
        return ""
    noun = plan.view.evening.sampling.noun
    return (
        f"significant only through the rows' unequal totals of {noun} (their depth); if those are "
        f"part of the response, as for counted animals, give {EQUALIZE}"
    )


def dependence_cautions(planner: Planner, plans: Sequence[Plan]) -> list[str]:
    """On declared units that are few, and on dependence that no test has allowed for."""
    cautions = _few_units(planner, plans)
    if planner.procedure.method.always_permutes:
        default = Planner(planner.study, planner.procedure.by("orthogonal"), planner.root)
        outlines = [default.outline(plan.names) for plan in plans]
        if names := [
            k for plan in outlines if plan.view.allowances or plan.refusal for k in plan.names
        ]:
            causes = [each["what"].split(", by ")[0] for each in allowed_for(outlines)]
            cautions.append(
                f"PERMANOVA's p-values for {listing(names)} can be too small, since it does not "
                f"allow for {' or '.join(causes) or 'how the rows were sampled'}. The default "
                "method does."
            )
    elif not planner.procedure.independent:
        plain = [plan for plan in plans if not (plan.view.allowances or plan.refusal)]
        names = [name for plan in plain for name in plan.names]
        cautions += [
            f"Rows with the same {name!r} have correlated responses, but no correlation in "
            f"{listing(names)}. Those p-values hold, and units={name!r} (--units {name}) may add "
            "power."
            for plan in plain[:1]
            for name in planner.allowances.search(plan.view).alike_responses()
        ]
    return cautions


def _few_units(planner: Planner, plans: Sequence[Plan]) -> list[str]:
    study, length = planner.study, planner.root.block_length
    n, least = len(study.x), planner.procedure.method.least_units
    if study.clusters is not None:
        units, kind = study.clusters.max() + 1, "clusters"
    elif length is not None:
        units, kind, least = n // length, f"blocks of {length}", MIN_UNITS
    else:
        return []
    permuted = all(plan.permutes for plan in plans)
    if units < (least := MIN_PERMUTED_UNITS if permuted else least):
        raise ValueError(f"{n} rows make only {units} {kind}, and the test needs {least}")
    # Declared units are counted in each note already.
    few = units < SMALL_STUDY and not permuted and not study.units
    return [f"With only {units} {kind}, power is low."] if few else []
