"""One call: prepare the data, map a method over the hypotheses, set the status."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import as_float, standardize
from fmct_jax._runtime.batching import batch_size_for, map_batches
from fmct_jax._runtime.ticks import tick
from fmct_jax.methods import kcmd, orthogonal, permutation
from fmct_jax.methods.problem import (
    CoordinateTest,
    Hypothesis,
    Method,
    Problem,
    Settings,
    stage_key,
)
from fmct_jax.methods.series import Timeline
from fmct_jax.methods.strata import Strata
from fmct_jax.nuisance.crossfit import folds_if_needed
from fmct_jax.spaces.base import on_device
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.status import Status

# Fewer blocks or clusters than this cannot calibrate a test, unless it is a small study's.
MIN_UNITS = 8
MIN_PERMUTED_UNITS = 4
# With fewer units than this, no flip of their signs reaches 0.05.
MIN_FLIPPED = 6
# What a trace or a profile calls the default test.
DEFAULT_SCOPE = "fmct_orthogonal"


class Data(NamedTuple):
    """The arrays of one call, as `coordinate_test` has checked them."""

    x: Float[Any, "n p"]
    y: Any
    """Responses, or their `Points`."""
    x_unlabeled: Float[Any, "m p"] | None
    clusters: Int[Any, " n"] | None
    residuals: Float[Any, "h n q"] | None
    strata: Int[Any, " n"] | None
    time: Shaped[Any, " n *series"] | None


def run(
    sizes: tuple[int, ...],
    settings: Settings,
    members: Int[Array, "h g"],
    key: PRNGKeyArray,
    data: Data,
) -> CoordinateTest:
    """The program to compile. Hypothesis k is the first `sizes[k]` columns in `members[k]`."""
    members, data = jax.tree.map(jnp.asarray, (members, data))
    x, points = as_float(data.x), on_device(settings.space, data.y)
    unlabeled = None if data.x_unlabeled is None else as_float(data.x_unlabeled)
    return _run(sizes, settings, members, key, data._replace(x=x, y=points, x_unlabeled=unlabeled))


def run_in_numpy(
    sizes: tuple[int, ...], settings: Settings, members: Any, key: PRNGKeyArray, data: Data
) -> CoordinateTest:
    """`run` at once and in float64, for the default test or PERMANOVA, without a learner."""
    data = jax.tree.map(np.asarray, data)
    points = data.y._replace(coordinates=np.asarray(data.y.coordinates, np.float64))
    with np.errstate(all="ignore"):
        return _run(sizes, settings, members, key, data._replace(y=points))


def _run(
    sizes: tuple[int, ...],
    settings: Settings,
    members: Int[Array, "h g"],
    key: PRNGKeyArray,
    data: Data,
) -> CoordinateTest:
    xp = namespace(data.x)
    problem = _pose(key, data, settings)
    tick(0, problem.scale)
    if not settings.permutes:
        prepare = orthogonal.prepare if settings.method == "orthogonal" else kcmd.prepare
        with jax.named_scope(f"fmct_{settings.method}"):
            method = prepare(key, problem, settings)
        brought = None if data.residuals is None else data.residuals.astype(problem.x.dtype)
        result = _test_all(method, sizes, members, brought, settings)
        return _with_status(result, problem, members, settings)

    with jax.named_scope(f"fmct_{settings.method}"):
        result, exact = permutation.permute_all(key, problem, settings, members)
    result = _with_status(result, problem, members, settings)
    nothing_else = min(sizes) == problem.x.shape[1] and problem.units is None
    if settings.method == "permanova" or nothing_else:
        return result
    by_formula = _run(sizes, replace(settings, permutes=False, heard=False), members, key, data)
    return jax.tree.map(lambda a, b: xp.where(exact, a.T, b.T).T, result, by_formula)


def _with_status(
    result: CoordinateTest, problem: Problem, members: Int[Array, "h g"], settings: Settings
) -> CoordinateTest:
    """The causes that no method need look for, and NaN wherever the status calls for it."""
    xp = namespace(problem.x)
    constant = problem.x.min(0) == problem.x.max(0)
    finite = xp.isfinite(result.pvalue) & xp.isfinite(result.statistic)
    status = xp.where(was_tested(result.status) & ~finite, Status.NUMERICAL_FAILURE, result.status)
    units = xp.inf if problem.units is None else problem.units.max() + 1
    least = MIN_PERMUTED_UNITS if settings.permutes or settings.small else MIN_UNITS
    # Later causes override earlier ones: they explain them.
    for happened, code in [
        (units < least, Status.TOO_FEW_UNITS),
        (xp.all(constant[members] | (members < 0), axis=1), Status.CONSTANT_PREDICTOR),
        (~problem.points.valid.all(), Status.INVALID_RESPONSE),
        (~xp.isfinite(problem.scale).all(), Status.NONFINITE_PREDICTOR),
    ]:
        status = xp.where(happened, code, status)
    return result._replace(
        statistic=xp.where(was_tested(status), result.statistic, xp.nan),
        pvalue=xp.where(status == Status.OK, result.pvalue, xp.nan),
        effect_size=xp.where(was_tested(status), result.effect_size, xp.nan),
        status=status.astype(xp.int32),
        residuals=result.residuals[..., 0] if result.residuals.shape[2] == 1 else result.residuals,
    )


def was_tested(status: Int[Array, " h"]) -> Bool[Array, " h"]:
    """A flagged hypothesis was, and so counts in a selection, although it has no p-value."""
    return (status == Status.OK) | (status == Status.POSSIBLE_SHARED_CAUSE)


def _pose(key: PRNGKeyArray, data: Data, settings: Settings) -> Problem:
    """Standardize the predictors, and settle the independent units, the strata and the folds."""
    x, points, x_unlabeled, clusters, _, strata, time = data
    xp, n = namespace(x), len(x)
    pooled = x if x_unlabeled is None else xp.concatenate([x, x_unlabeled])
    dtype = xp.result_type(pooled, points.coordinates)
    points = points._replace(coordinates=points.coordinates.astype(dtype))
    permanova = settings.method == "permanova"
    outermost = strata if clusters is None and not permanova else clusters
    units = dependence_units(n, settings.block_length, outermost)
    units = None if units is None else xp.asarray(units)
    if strata is not None and clusters is not None and not settings.permutes:
        units = _unless_split(units, dependence_units(n, None, strata))
    timeline = None
    if time is not None:
        groups = None if outermost is None else units
        timeline = Timeline.within(time, groups) if time.ndim == 1 else Timeline(*time.T[::-1])
        if units is not None and outermost is None:
            units = ops.put(units, xp.lexsort(timeline), units)  # blocks run along the time
    folds = None
    if settings.learner is not None:
        folds = folds_if_needed(stage_key(key, "folds"), n, len(pooled) - n, units)
    z, scale = standardize(pooled.astype(dtype))
    within = Strata(dependence_units(n, None, strata))
    if isinstance(settings.space, FlatSpace) and not settings.permutes:
        points = points._replace(coordinates=within.center(points.coordinates.T).T)
    return Problem(x.astype(dtype), z, scale, points, units, folds, within, timeline)


def _unless_split(units: Any, strata: Any) -> Int[Array, " n"]:
    """Centering ties a stratum's rows together. Clusters that split one leave no separate units."""
    xp = namespace(units)
    return units * xp.all(ops.segment_max(units, strata, len(units))[strata] == units)


def dependence_units(n: int, block_length: int | None, clusters: Any) -> Int[Any, " n"] | None:
    """Each row's block or cluster, counted from 0."""
    if clusters is not None:
        return ops.renumber(clusters)
    if block_length is None or block_length == 1:
        return None
    # Even blocks, none shorter than asked for.
    return (np.arange(n) * (n // block_length) // n).astype(np.int32)


def padded(hypotheses: Any) -> Int[np.ndarray, "h g"]:
    width = max(map(len, hypotheses))
    return np.array([[*group, *[-1] * (width - len(group))] for group in hypotheses], np.int32)


def _test_all(
    method: Method,
    sizes: tuple[int, ...],
    every_member: Int[Array, "h g"],
    residuals: Float[Array, "h n q"] | None,
    settings: Settings,
) -> CoordinateTest:
    """Single columns run apart from groups, so that they do not pay for the groups' padding."""
    xp = namespace(every_member)
    single = np.array(sizes) == 1
    kinds = [rows for rows in (np.flatnonzero(single), np.flatnonzero(~single)) if len(rows)]
    parts = []

    def test(hypothesis: Hypothesis) -> CoordinateTest:
        result = method.test(hypothesis)
        if not method.ticks:
            tick(1, result.pvalue)
        return result

    for rows in kinds:
        members = every_member[rows, : max(sizes[row] for row in rows)]
        brought = None if residuals is None else residuals[rows]
        if brought is not None and settings.method == "orthogonal":
            brought = brought[..., : members.shape[1]]
        size = batch_size_for(method.floats_per_column * members.shape[1])
        size, batch = 1 if method.sequential else size, Hypothesis(members, brought)
        parts.append(map_batches(test, batch, settings.batch_size or size, settings.mesh))
    if len(parts) == 1:
        return parts[0]
    singles, groups = parts
    missing = groups.residuals.shape[2] - singles.residuals.shape[2]
    singles = singles._replace(residuals=xp.pad(singles.residuals, [(0, 0), (0, 0), (0, missing)]))
    order = np.argsort(np.concatenate(kinds))
    return jax.tree.map(lambda a, b: xp.concatenate([a, b])[order], singles, groups)
