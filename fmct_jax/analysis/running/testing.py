"""Test a study's hypotheses as planned, through the pure layer."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.checks import check_key
from fmct_jax._runtime.memory import require_memory
from fmct_jax._runtime.programs import checking_memory
from fmct_jax._runtime.progress import show_progress
from fmct_jax._runtime.ticks import listening
from fmct_jax.analysis.planning.recoding import with_curves, without_baselines
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.running.permuting import Permuted, permute
from fmct_jax.analysis.running.sklearn_models import outside_residuals
from fmct_jax.analysis.running.workload import Workload
from fmct_jax.inputs.rows.strata import centered
from fmct_jax.inputs.study import Study
from fmct_jax.methods import CoordinateTest, coordinate_test
from fmct_jax.methods.api import KERNEL_METHODS, SMALL_STUDY
from fmct_jax.methods.driver import MIN_UNITS, was_tested
from fmct_jax.methods.orthogonal.tuning import TUNING
from fmct_jax.methods.problem import Interaction
from fmct_jax.nuisance import LEARNERS, MLP, Lasso
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.status import Status
from fmct_jax.transforms import Identity, resolve_family

# Those of `analyze` that shape the plans, and that `coordinate_test` does not take.
PLANNING_OPTIONS = {"independent": False, "equalize": True}
_SUBSAMPLES, _NEAR_THE_LEVEL = 9, (1e-4, 0.2)


def key_and_seed(key: Any) -> tuple[PRNGKeyArray, int | dict[str, Any]]:
    """The key, and the form of it that a report can store."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**32:
            raise ValueError(f"the seed must be from 0 to {2**32 - 1}; got {key}")
        return _key_of_seed(int(key)), int(key)
    if isinstance(key, dict) and set(key) == {"impl", "data"}:  # a report's `seed`
        return jax.random.wrap_key_data(jnp.array(key["data"], np.uint32), impl=key["impl"]), key
    check_key(key)
    words = np.asarray(jax.random.key_data(key)).tolist()
    return key, {"impl": str(jax.random.key_impl(key)), "data": words}


def _key_of_seed(seed: int) -> PRNGKeyArray:
    """`jax.random.key(seed)`. That call compiles, which would be a sixth of a small analysis."""
    if jax.config.values["jax_default_prng_impl"] == "threefry2x32":
        return jax.random.wrap_key_data(jax.device_put(np.array([0, seed], np.uint32)))
    return jax.random.key(np.uint32(seed))


def learner_cautions(method: str, nuisance: Any) -> list[str]:
    if isinstance(nuisance, str):
        nuisance = LEARNERS.get(nuisance)
    if method not in KERNEL_METHODS or nuisance is None or isinstance(nuisance, Lasso):
        return []
    guarded = isinstance(nuisance, MLP) and not nuisance.plain
    when = "where a predictor follows a curve of the others" if guarded else "with this learner"
    return [
        f"Method {method!r} leans wholly on the learner's fit, and {when} its "
        "p-values can be too small. The default method adjusts both sides."
    ]


def strata_cautions(method: str, plans: Sequence[Plan]) -> list[str]:
    centers = any(plan.study.strata is not None for plan in plans)
    if method not in KERNEL_METHODS or not centers or isinstance(plans[0].study.space, FlatSpace):
        return []
    return [
        f"In this space, method {method!r} cannot take the strata's own effects out of its kernel, "
        "and so has little power. The default method can."
    ]


class Outcome(NamedTuple):
    result: CoordinateTest
    """Without the residuals."""
    permuted: list[Permuted | None]


def run_plans(
    key: PRNGKeyArray,
    plans: Sequence[Plan],
    options: dict[str, Any],
    progress: bool,
    **execution: Any,
) -> Outcome:
    """Each plan by permutation or by `coordinate_test`, with the results in their order.

    Where a subsample could tip the verdict, the result is the median one of several.
    """

    def run(plans: Sequence[Plan]) -> tuple[list[CoordinateTest], list[Permuted | None]]:
        return _run_once(key, plans, options, progress, **execution)

    tests, permuted = run(plans)
    low, high = _NEAR_THE_LEVEL
    close = [
        k for k, plan in enumerate(plans) if plan.view.evening and low < tests[k].pvalue < high
    ]
    draws = [[tests[k] for k in close]]
    for draw in range(1, _SUBSAMPLES if close else 0):
        views = {view: view.redrawn(draw) for view in {plans[k].view for k in close}}
        draws.append(run([plans[k]._replace(view=views[plans[k].view]) for k in close])[0])
    for k, each in zip(close, zip(*draws, strict=True), strict=True):
        tests[k] = each[np.argsort([test.pvalue for test in each])[len(each) // 2]]
    return Outcome(jax.tree.map(lambda *parts: np.stack(parts), *tests), permuted)


def _run_once(
    key: PRNGKeyArray,
    plans: Sequence[Plan],
    options: dict[str, Any],
    progress: bool,
    **execution: Any,
) -> tuple[list[CoordinateTest], list[Permuted | None]]:
    permuted, rows = {}, {}
    if own := [plan for plan in plans if plan.permutes]:
        with show_progress("Permuting", None, progress):
            permuted = dict(
                zip((plan.names for plan in own), permute(key, own, options), strict=True)
            )
        rows = {names: each.test for names, each in permuted.items()}
    # Hypotheses that see the study alike share one run. An interaction has a design of its own.
    batches: dict[Any, list[Plan]] = {}
    for plan in (plan for plan in plans if not plan.permutes):
        batches.setdefault((plan.view, plan.names if plan.interaction else None), []).append(plan)
    for batch in batches.values():
        result = run_test(key, batch, options, progress, **execution)
        for k, plan in enumerate(batch):
            rows[plan.names] = jax.tree.map(lambda part, k=k: part[k], result)
    tests = [_checked(rows[plan.names]._replace(residuals=None), plan) for plan in plans]  # type: ignore[arg-type]
    return tests, [permuted.get(plan.names) for plan in plans]


def _checked(test: Any, plan: Plan) -> CoordinateTest:
    """With NaN for a hypothesis that has no p-value. A fault of the response is an error."""
    if test.status == Status.INVALID_RESPONSE:
        raise ValueError("the metric returned NaN, infinity or a negative distance for some rows")
    if test.status == Status.CONSTANT_RESPONSE:
        where = "" if plan.study.strata is None else " within each stratum"
        raise ValueError(f"all responses{where} are at distance 0, so no predictor can matter")
    if plan.smallest > test.pvalue:
        test = test._replace(pvalue=np.float64(plan.smallest))
    if plan.doubt and test.pvalue < TUNING.worth_a_search:
        test = test._replace(status=np.int32(Status.POSSIBLE_SHARED_CAUSE), pvalue=np.nan)
    if plan.refusal:
        test = test._replace(status=np.int32(Status.TOO_FEW_UNITS))
    if set(plan.names) <= plan.study.untestable.keys():
        test = test._replace(status=np.int32(Status.DETERMINED_PREDICTOR))
    if was_tested(test.status):
        return test
    return test._replace(statistic=np.nan, pvalue=np.nan, effect_size=np.nan)


def _needs_every_column(study: Study) -> bool:
    """Whether it holds an allowance's columns or a factor of many levels, and the rows afford them.

    Selection would take a few levels, and the others together could still make a finding.
    """
    n, p = study.x.shape
    many_levels = any(len(indicators) + 1 >= MIN_UNITS for indicators in study.factors)
    return 2 * p <= n and (many_levels or p > study.named_columns)


def run_test(
    key: PRNGKeyArray,
    plans: Sequence[Plan],
    options: dict[str, Any],
    progress: bool,
    **execution: Any,
) -> CoordinateTest:
    """Of plans that share a view, or of one interaction."""
    options = {name: option for name, option in options.items() if name not in PLANNING_OPTIONS}
    data, groups, hypotheses = plans[0].study, [plan.columns for plan in plans], None
    if (related := plans[0].related) is not None:
        data, curves = with_curves(data, plans[0].variables)
        related = (*related, *curves)
        data, (own, related) = without_baselines(data, [groups[0], related])
        # A learner would predict the product from its factors, and leave nothing to test.
        groups, hypotheses, options["nuisance"] = [own], Interaction(own, related), None
    if orthogonal := options["method"] == "orthogonal":
        data, groups = without_baselines(data, groups)
    elif data.clusters is not None:
        options["block_length"] = None  # clusters that were found hold more than blocks would
    x, unlabeled = data.x, data.x_unlabeled
    workload, pooled = Workload.of(data, groups, options), np.concatenate([x, unlabeled])
    if orthogonal:
        # Its result has no units, so bring any scale into float32's range, without rounding.
        unit = np.ldexp(1.0, np.frexp(np.ptp(pooled, axis=0))[1])
        pooled /= unit
        x, unlabeled = pooled[: len(x)], pooled[len(x) :]
    if hasattr(options["nuisance"], "get_params"):
        family = None if orthogonal else resolve_family(options.pop("transforms"))
        family = None if family == Identity() else family
        model_key = jax.random.fold_in(key, 2**31 - 1)
        residuals = outside_residuals(
            model_key,
            options.pop("nuisance"),
            data,
            groups,
            family,
            options["block_length"],
            progress,
        )
        # The model saw standardized columns, and `residuals` are in the units of x.
        for rows, group in zip(residuals, groups, strict=True):
            if orthogonal or (family is None and len(group) == 1):
                rows[:, : len(group)] *= centered(pooled[:, group], data.strata).std(0)
        options["residuals"] = residuals
    alone = execution.get("mesh") is None
    eager = alone and workload.eager
    if eager and not isinstance(data.space, FlatSpace):
        options["space"] = data.distances
    require = partial(require_memory, work="this test", remedy=workload.remedy)
    require(workload.eager_bytes if eager else 0)
    counted = progress and alone and (eager or workload.long)
    before = None if eager else "Compiling" if counted else "Compiling and testing"
    with (
        show_progress("Testing", len(groups), progress, before) as advance,
        listening(advance if counted else None),
        checking_memory(require),
    ):
        result = coordinate_test(
            key,
            x,
            data.embedded._replace(
                in_numpy=eager,
                small=orthogonal and plans[0].units < SMALL_STUDY,
                all_linear=orthogonal and _needs_every_column(plans[0].study),
            ),
            x_unlabeled=unlabeled,
            groups=hypotheses or groups,
            clusters=data.clusters,
            strata=data.strata,
            time=data.time,
            **options,
            **execution,
        )
        return jax.device_get(result)
