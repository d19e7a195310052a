"""Test a study's hypotheses as planned, through the pure layer."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from fmct_jax._runtime.memory import require_memory
from fmct_jax._runtime.programs import running_once
from fmct_jax._runtime.progress import show_progress
from fmct_jax._runtime.ticks import listening
from fmct_jax.analysis.planning.recoding import with_curves, without_baselines
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.analysis.running.permuting import Permuted, permute
from fmct_jax.analysis.running.sklearn_models import outside_residuals
from fmct_jax.analysis.running.workload import Workload
from fmct_jax.inputs.study import Study
from fmct_jax.methods import CoordinateTest, Method
from fmct_jax.methods.api import run_compiled, suited
from fmct_jax.methods.data import Data, Hypotheses
from fmct_jax.methods.driver import run_in_numpy
from fmct_jax.methods.orthogonal.tuning import Tuning
from fmct_jax.methods.problem import Model
from fmct_jax.scores.units import MIN_UNITS, SMALL_STUDY
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.status import Status, was_tested

_SUBSAMPLES, _NEAR_THE_LEVEL = 9, (1e-4, 0.2)


class Outcome(NamedTuple):
    result: CoordinateTest
    """Without the residuals and the details."""
    permuted: list[Permuted | None]


def run_plans(plans: Sequence[Plan], procedure: Procedure) -> Outcome:
    """Each plan by permutation or by `coordinate_test`, with the results in their order.

    Where a subsample could tip the verdict, the result is the median one of several.
    """
    tests, permuted = _run_once(plans, procedure)
    low, high = _NEAR_THE_LEVEL
    close = [
        k for k, plan in enumerate(plans) if plan.view.evening and low < tests[k].pvalue < high
    ]
    draws = [[tests[k] for k in close]]
    for draw in range(1, _SUBSAMPLES if close else 0):
        views = {view: view.redrawn(draw) for view in {plans[k].view for k in close}}
        redrawn = [plans[k]._replace(view=views[plans[k].view]) for k in close]
        draws.append(_run_once(redrawn, procedure)[0])
    for k, each in zip(close, zip(*draws, strict=True), strict=True):
        tests[k] = each[np.argsort([test.pvalue for test in each])[len(each) // 2]]
    return Outcome(jax.tree.map(lambda *parts: np.stack(parts), *tests), permuted)


def _run_once(
    plans: Sequence[Plan], procedure: Procedure
) -> tuple[list[CoordinateTest], list[Permuted | None]]:
    permuted, rows = {}, {}
    if own := [plan for plan in plans if plan.permutes]:
        with show_progress("Permuting", None, procedure.progress):
            permuted = dict(zip((plan.names for plan in own), permute(own, procedure), strict=True))
        rows = {names: each.test for names, each in permuted.items()}
    for batch in in_runs(plan for plan in plans if not plan.permutes):
        result = run_test(batch, procedure)
        for k, plan in enumerate(batch):
            rows[plan.names] = jax.tree.map(lambda part, k=k: part[k], result)
    tests = [_checked(rows[plan.names], plan) for plan in plans]
    return tests, [permuted.get(plan.names) for plan in plans]


def _checked(test: Any, plan: Plan) -> CoordinateTest:
    """With NaN for a hypothesis that has no p-value. A fault of the response is an error."""
    test = test._replace(residuals=None, details=None)
    if test.status == Status.INVALID_RESPONSE:
        raise ValueError("the metric returned NaN, infinity or a negative distance for some rows")
    if test.status == Status.CONSTANT_RESPONSE:
        where = "" if plan.study.strata is None else " within each stratum"
        raise ValueError(f"all responses{where} are at distance 0, so no predictor can matter")
    pvalue, status = as_planned(test.pvalue, test.status, plan)
    test = test._replace(pvalue=pvalue, status=status)
    return test if was_tested(status) else test._replace(statistic=np.nan, effect_size=np.nan)


def as_planned(pvalue: Any, status: Any, plan: Plan) -> tuple[Any, Any]:
    """Within what the design allows, and with NaN where the plan withholds it."""
    pvalue = np.maximum(pvalue, plan.smallest)
    doubted = bool(plan.doubt) & (pvalue < Tuning.worth_a_search)
    status = np.where(doubted, Status.POSSIBLE_SHARED_CAUSE, status)
    status = np.where(bool(plan.refusal), Status.TOO_FEW_UNITS, status)
    untestable = set(plan.names) <= plan.study.untestable.keys()
    status = np.where(untestable, Status.DETERMINED_PREDICTOR, status).astype(np.int32)
    return np.where(status == Status.OK, pvalue, np.nan)[()], status[()]


def _needs_every_column(study: Study) -> bool:
    """Whether it holds an allowance's columns or a factor of many levels, and the rows afford them.

    Selection would take a few levels, and the others together could still make a finding.
    """
    n, p = study.x.shape
    many_levels = any(len(indicators) + 1 >= MIN_UNITS for indicators in study.factors)
    return 2 * p <= n and (many_levels or p > study.named_columns)


def in_runs(plans: Iterable[Plan]) -> list[list[Plan]]:
    """Hypotheses that see the study alike share one run. An interaction has a design of its own."""
    runs: dict[Any, list[Plan]] = {}
    for plan in plans:
        runs.setdefault((plan.view, plan.names if plan.interaction else None), []).append(plan)
    return list(runs.values())


def posed(plans: Sequence[Plan], method: Method) -> tuple[Study, list[tuple[int, ...]], Model]:
    """One run's study, the columns of each hypothesis, and its model, for the pure layer."""
    study, groups, related = plans[0].study, [plan.columns for plan in plans], plans[0].related
    if related is not None:
        study, curves = with_curves(study, plans[0].variables)
        study, (own, related) = without_baselines(study, [groups[0], (*related, *curves)])
        groups = [own]
    if method.is_invariant:
        study, groups = without_baselines(study, groups)
        study = _within_float32(study)
    small = plans[0].units < SMALL_STUDY and method.least_units < MIN_UNITS
    all_linear = small or related is not None or _needs_every_column(plans[0].study)
    return study, groups, Model(small=small, all_linear=all_linear, related=related)


def run_test(plans: Sequence[Plan], procedure: Procedure) -> CoordinateTest:
    """Of plans that share a view, or of one interaction."""
    options, method, regressor = procedure.options, procedure.method, procedure.regressor
    study, groups, model = posed(plans, method)
    if model.related is not None:
        # A learner would predict the product from its factors, and leave nothing to test.
        options, regressor = options.fitting_with(learner=None), None
    if study.clusters is not None and "time" not in method.takes:
        # Clusters that were found hold more than blocks would.
        options = options.fitting_with(block_length=None)
    residuals = None
    if regressor is not None:
        residuals = outside_residuals(study, groups, procedure._replace(options=options))
    hypotheses, workload = Hypotheses.of(groups, residuals), Workload.of(study, groups, options)
    return _execute(study, hypotheses, model, workload, procedure._replace(options=options))


def _within_float32(study: Study) -> Study:
    """With each column divided by a power of 2, which rounds nothing."""
    unit = np.ldexp(1.0, np.frexp(np.ptp(np.concatenate([study.x, study.x_unlabeled]), axis=0))[1])
    return study._replace(x=study.x / unit, x_unlabeled=study.x_unlabeled / unit)


def _execute(
    study: Study, hypotheses: Hypotheses, model: Model, workload: Workload, procedure: Procedure
) -> CoordinateTest:
    """In NumPy or compiled, with its progress shown and its memory checked."""
    options, progress = procedure.options, procedure.progress
    eager = options.mesh is None and workload.eager
    data = Data(
        study.x,
        study.points,
        study.distances if eager and not isinstance(study.space, FlatSpace) else study.space,
        study.space.dimension(study.response.shape),
        study.x_unlabeled,
        study.clusters,
        study.strata,
        study.time,
    )
    data = suited(data.checked(), options, model)
    require = partial(require_memory, work="this test", remedy=workload.remedy)
    require(workload.eager_bytes if eager else 0)
    counted = progress and options.mesh is None and (eager or workload.long)
    before = None if eager else "Compiling" if counted else "Compiling and testing"
    with (
        show_progress("Testing", len(hypotheses.sizes), progress, before) as advance,
        listening(advance if counted else None),
        running_once(require),
    ):
        run = run_in_numpy if eager else run_compiled
        return jax.device_get(run(hypotheses, procedure.key, data, options, model))
