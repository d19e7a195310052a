"""Which of a sweep's sample sizes share one compiled program, by rows of weight 0."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax

from fmct_jax.simulation.cells import CellPlan
from fmct_jax.simulation.procedures import Rows

# Tests times rows, of the default test, that take about as long as compiling it.
_WORTH_COMPILING_ON_CPU = 3e6
_WORTH_COMPILING_ELSEWHERE = 6e7


def with_shared_programs(plans: Sequence[CellPlan], replications: int) -> list[CellPlan]:
    """Each cell is padded to a larger one's rows, unless that costs more than compiling its own."""
    if len({Rows.of(plan.shapes) for plan in plans}) == 1:
        return list(plans)
    kinds: dict[Any, list[CellPlan]] = defaultdict(list)
    for plan in plans:
        if (kind := plan.procedure.padded_form(plan.shapes)) is not None:
            kinds[plan.procedure, kind].append(plan)
    padded: dict[CellPlan, CellPlan] = {}
    for group in (group for kind in kinds.values() for group in _groups(kind, replications)):
        sizes = {Rows.of(plan.shapes) for plan in group}
        if len(sizes) > 1:
            largest = Rows(*map(max, *sizes))
            brief = _tests(group, replications) * largest.labeled < _WORTH_COMPILING_ON_CPU
            padded |= {plan: replace(plan, padding=largest, brief=brief) for plan in group}
    return [padded.get(plan, plan) for plan in plans]


def _tests(plans: list[CellPlan], replications: int) -> int:
    return replications * len(plans) * len(plans[0].procedure.tested(plans[0].shapes))


def _groups(plans: list[CellPlan], replications: int) -> list[list[CellPlan]]:
    by_size: dict[int, list[CellPlan]] = defaultdict(list)
    for plan in plans:
        by_size[len(plan.shapes.x)].append(plan)
    on_cpu = jax.default_backend() == "cpu"
    affordable = _WORTH_COMPILING_ON_CPU if on_cpu else _WORTH_COMPILING_ELSEWHERE
    groups: list[list[CellPlan]] = []
    for n, cells in sorted(by_size.items(), reverse=True):
        tests = _tests(cells, replications)
        if groups and tests * (len(groups[-1][0].shapes.x) - n) < affordable:
            groups[-1] += cells
        else:
            groups.append(cells)
    return groups
