"""PERMANOVA's p-values beside those of another method, where they do not take long."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fmct_jax.analysis.planning.plans import Planner
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.analysis.running.permuting import permutes_rows
from fmct_jax.analysis.running.testing import run_plans
from fmct_jax.analysis.running.workload import Workload
from fmct_jax.inputs.study import Study
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.spaces.kinds import Distances
from fmct_jax.spaces.measured import WHOLE_ROWS

TOO_SLOW = (
    "The column permanova is empty, since it would add much to the wait. "
    "method='permanova' (--method permanova) runs it."
)
# Rough times on two CPU cores. They are fixed, so that a report does not depend on the machine.
_PRODUCT, _SHUFFLED_ROW, _DIFFERENCE, _UNIT_OF_WORK = 5e-11, 1e-7, 2e-9, 3e-7
# It may take as long as the test, within these bounds in seconds.
_AFFORDABLE = 1, 10


def permanova_beside(
    study: Study, plans: Sequence[Plan], procedure: Procedure
) -> Float[np.ndarray, " h"] | None:
    own, groups = procedure.by("permanova"), [plan.columns for plan in plans]
    test = _UNIT_OF_WORK * Workload.of(study, groups, procedure.options).work
    if _seconds(study, plans, own) > np.clip(test, *_AFFORDABLE):
        return None
    planner = Planner(study, own)
    theirs = [planner.plan(plan.names) for plan in plans]
    return np.asarray(run_plans(theirs, own).result.pvalue, float)


def _seconds(study: Study, plans: Sequence[Plan], procedure: Procedure) -> float:
    (n, p), draws, length = study.x.shape, procedure.draws, procedure.block_length or 1
    entries = study.points.coordinates[0].size
    flat = isinstance(study.space, FlatSpace)
    width, views = min(entries, n) if flat else n, len({plan.view.hidden for plan in plans})
    # A factorization of m × m matrices costs some m times their difference.
    entries *= 10 * entries**0.5 if study.space.factorizes else 1
    entries = 1 if isinstance(study.space, Distances) else entries
    distances = 0 if flat or n <= WHOLE_ROWS else _DIFFERENCE * n**2 * entries
    fits = 8 * _PRODUCT * len(plans) * n * p**2
    if permutes_rows(study, length):
        return (
            distances + fits + views * draws * n * (_SHUFFLED_ROW + _PRODUCT * p * (width + 2 * p))
        )
    units = n // length if study.clusters is None else int(study.clusters.max()) + 1
    sizes = units * np.array([len(plan.columns) for plan in plans], float)
    each = sizes * (n * (width + 2 * sizes + 400) + draws * sizes) + n * p * width
    return distances + fits + _PRODUCT * each.sum() + len(plans) * draws * units * _SHUFFLED_ROW
