"""Test a study's hypotheses through the pure layer."""

from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from fmct_jax._engines import eagerly
from fmct_jax._memory import require_memory
from fmct_jax._options import check_key
from fmct_jax._programs import checking_memory
from fmct_jax._progress import show_progress
from fmct_jax._ticks import listening
from fmct_jax.analysis.levels import without_baselines
from fmct_jax.analysis.outside import outside_residuals
from fmct_jax.analysis.workload import Workload
from fmct_jax.methods import CoordinateTest, coordinate_test
from fmct_jax.nuisance import LEARNERS, MLP, Lasso
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.status import Status
from fmct_jax.study.build import Study
from fmct_jax.study.strata import centered
from fmct_jax.transforms import Identity, resolve_family


def key_and_seed(key: Any) -> tuple[PRNGKeyArray, int | dict[str, Any]]:
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**32:
            raise ValueError(f"the seed must be from 0 to {2**32 - 1}; got {key}")
        return jax.random.key(np.uint32(int(key))), int(key)
    if isinstance(key, dict) and set(key) == {"impl", "data"}:  # a report's `seed`
        return jax.random.wrap_key_data(jnp.array(key["data"], np.uint32), impl=key["impl"]), key
    check_key(key)
    words = np.asarray(jax.random.key_data(key)).tolist()
    return key, {"impl": str(jax.random.key_impl(key)), "data": words}


def learner_cautions(method: str, nuisance: Any) -> list[str]:
    if isinstance(nuisance, str):
        nuisance = LEARNERS.get(nuisance)
    if method == "orthogonal" or nuisance is None or isinstance(nuisance, Lasso):
        return []
    guarded = isinstance(nuisance, MLP) and not nuisance.plain
    when = "where a predictor follows a curve of the others" if guarded else "with this learner"
    return [
        f"Method {method!r} leans wholly on the learner's fit, and {when} its "
        "p-values can be too small. The default method adjusts both sides."
    ]


def strata_cautions(method: str, data: Study) -> list[str]:
    if method == "orthogonal" or data.strata is None or isinstance(data.space, FlatSpace):
        return []
    return [
        f"In this space, method {method!r} cannot take the strata's own effects out of its kernel, "
        "and so has little power. The default method can."
    ]


def run_test(
    key: PRNGKeyArray,
    data: Study,
    groups: list[tuple[int, ...]],
    options: dict[str, Any],
    progress: bool,
    **execution: Any,
) -> CoordinateTest:
    if orthogonal := options["method"] == "orthogonal":
        data, groups = without_baselines(data, groups)
    options, x, unlabeled = dict(options), data.x, data.x_unlabeled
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
        for rows, group in zip(residuals, groups, strict=True):
            if orthogonal or (family is None and len(group) == 1):
                rows[:, : len(group)] *= centered(pooled[:, group], data.strata).std(0)
        options["residuals"] = residuals
    alone = execution.get("mesh") is None
    eager = alone and workload.eager
    if eager and not isinstance(data.space, FlatSpace):
        options["space"] = data.distances
    require = partial(require_memory, work="this test", remedy=workload.remedy)
    require(workload.eager_bytes * eager)
    counted = progress and alone and (eager or workload.long)
    before = None if eager else "Compiling" if counted else "Compiling and testing"
    with (
        show_progress("Testing", len(groups), progress, before) as advance,
        listening(advance if counted else None),
        checking_memory(require),
        eagerly(eager),
    ):
        result = coordinate_test(
            key,
            x,
            data.embedded,
            x_unlabeled=unlabeled,
            groups=groups,
            clusters=data.clusters,
            strata=data.strata,
            **options,
            **execution,
        )
        result = jax.device_get(result)
    if (result.status == Status.INVALID_RESPONSE).any():
        raise ValueError("the metric returned NaN, infinity or a negative distance for some rows")
    if (result.status == Status.CONSTANT_RESPONSE).any():
        where = "" if data.strata is None else " within each stratum"
        raise ValueError(f"all responses{where} are at distance 0, so no predictor can matter")
    return result
