"""The note beside each predictor: how it was tested, why it was not, and what to consider."""

from collections.abc import Hashable

import numpy as np

from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.running.permuting import Permuted
from fmct_jax.inputs.account import listing
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import centered
from fmct_jax.scores.units import SMALL_STUDY
from fmct_jax.status import Status

# A design that can reach this p-value is no limit worth a word.
_AMPLE = 0.01
_MAX_CELLS = 1_000_000
_ADD_THE_CAUSE = (
    "add the confounder that you suspect (a season, site or threshold) as a predictor, or test "
    "it in a group with the predictors that it depends on"
)


def status_note(
    name: Hashable, plan: Plan, status: Status, twin: tuple[Hashable, float] | None
) -> str:
    """What a `status` means here, and its remedy. `twin` is a near copy, with its correlation."""
    study, notes = plan.study, []
    if len(plan.names) > 1:
        notes.append(f"tested as a group with {', '.join(str(m) for m in plan.names if m != name)}")
    elif study.columns[name] in study.factors:
        notes.append(f"{len(study.columns[name]) + 1} categories")
    if twin is not None and (twin[0] in plan.names or twin[0] in plan.view.hidden):
        twin = None
    if plan.refusal:
        notes.append(f"not tested: {plan.refusal}")
    elif status == Status.DETERMINED_PREDICTOR and twin is not None and twin[1] > 0.99999:
        notes.append(f"not tested: collinear with {twin[0]}; test the two as a group")
    elif status == Status.DETERMINED_PREDICTOR:
        names = f" ({listing(fixing, 4)})" if (fixing := _fixing(plan)) else ""
        remedy = "" if plan.interaction else "; test it in a group with them"
        notes.append(f"not tested: {status.reason}{names}{remedy}")
    elif status == Status.POSSIBLE_SHARED_CAUSE:
        notes.append(f"not selected: {status.reason}; {plan.doubt or _ADD_THE_CAUSE}")
    elif status == Status.TOO_FEW_UNITS and plan.units < SMALL_STUDY:
        notes.append(f"not tested: {status.reason} for this many predictors; name fewer to test")
    elif status != Status.OK:
        notes.append(f"not tested: {status.reason}")
    elif twin is not None:
        notes.append(
            f"correlates {min(twin[1], 0.999):.3f} with {twin[0]}; consider testing them as a group"
        )
    return "; ".join(notes)


def _fixing(plan: Plan) -> list[Hashable]:
    """The predictors that an exact linear fit of this one uses."""
    study = plan.study
    if study.x.size > _MAX_CELLS or study.x.shape[1] > 2 * len(study.x):
        return []
    z = centered(unit_columns(study.x), study.strata)
    own = z[:, plan.columns]
    z[:, plan.columns] = 0
    slopes = np.linalg.lstsq(z, own, rcond=1e-6)[0]
    if np.sum((own - z @ slopes) ** 2) > 1e-4:
        return []
    return [name for name, j in study.columns.items() if np.abs(slopes[list(j)]).max() > 1e-3]


def independent_units(plan: Plan) -> tuple[Hashable, int] | None:
    """What the hypothesis is tested against, and how many there are. None for single rows."""
    study = plan.study
    if study.clusters is None:
        return None
    kind = "strata" if study.clusters is study.blocks else "clusters"
    return study.units[0].name if study.units else kind, int(study.clusters.max()) + 1


def design_note(plan: Plan, permuted: Permuted | None, by_default: bool) -> str:
    """The units are named where the user left them to us, or where they were permuted."""
    study, parts = plan.study, []
    against = independent_units(plan)
    if against and study.units:
        assigned = next((unit for unit in study.units if plan.assigned_to(unit.codes)), None)
        if assigned is not None and assigned is not study.units[0]:
            parts.append(f"varies between {assigned.size:,} units of {assigned.name}, and")
        # Only centering takes the differences between the units out of the test.
        pooled = study.strata is None and assigned is None
        where = "between" if assigned is study.units[0] else "between and " * pooled + "within"
        parts.append(f"tested {where} {against[1]:,} units of {against[0]}")
    elif permuted is not None and by_default:
        parts.append(f"tested against {against[1]} {against[0]}" if against else "tested")
    if permuted is not None and by_default:
        parts.append(f"by {'exact' if permuted.exact else 'approximate'} permutation")
    smallest = plan.smallest if permuted is None else permuted.smallest
    floor = f"the smallest p-value possible is {smallest:.2g}" if smallest > _AMPLE else ""
    return "; ".join(filter(None, [" ".join(parts), floor]))
