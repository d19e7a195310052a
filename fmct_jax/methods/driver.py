"""One call: pose the problem, map a method over the hypotheses, set the status."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import TIE, as_float
from fmct_jax._runtime.batching import map_batches
from fmct_jax._runtime.ticks import tick
from fmct_jax.methods.data import Data, Hypotheses
from fmct_jax.methods.options import Options
from fmct_jax.methods.problem import (
    CoordinateTest,
    Hypothesis,
    Model,
    Predictors,
    Response,
    stage_key,
)
from fmct_jax.methods.protocol import Method
from fmct_jax.nuisance.crossfit import folds_if_needed
from fmct_jax.scores.series import Timeline
from fmct_jax.scores.strata import Strata
from fmct_jax.scores.units import MIN_PERMUTED_UNITS, MIN_UNITS, dependence_units
from fmct_jax.spaces.base import distance_block, on_device
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.status import Status, was_tested


def run(
    hypotheses: Hypotheses, key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> CoordinateTest:
    """The program to compile."""
    hypotheses, data = jax.tree.map(jnp.asarray, (hypotheses, data))
    unlabeled = None if data.x_unlabeled is None else as_float(data.x_unlabeled)
    points = on_device(data.space, data.y)
    data = replace(data, x=as_float(data.x), y=points, x_unlabeled=unlabeled)
    return _run(hypotheses, key, data, options, model)


def run_in_numpy(
    hypotheses: Hypotheses, key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> CoordinateTest:
    """`run` at once and in float64, for a method that `runs_in_numpy`, without a learner."""
    hypotheses, data = jax.tree.map(np.asarray, (hypotheses, data))
    points = data.y._replace(coordinates=np.asarray(data.y.coordinates, np.float64))
    with np.errstate(all="ignore"):
        return _run(hypotheses, key, replace(data, y=points), options, model)


def scope_of(method: Method) -> str:
    """What a trace or a profile calls it."""
    return f"fmct_{method.name}"


def _run(
    hypotheses: Hypotheses, key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> CoordinateTest:
    xp, method = namespace(data.x), options.method
    predictors, response = pose(key, data, options, model)
    tick(0, predictors.scale)
    checked = partial(with_status, predictors, response, hypotheses.members)
    with jax.named_scope(scope_of(method)):
        if not model.permutes:
            return checked(_test_all(key, predictors, response, hypotheses, options))
        result, exact = method.permute(key, predictors, response, hypotheses.members)  # type: ignore[attr-defined]
    nothing_else = min(hypotheses.sizes) == data.x.shape[1] and predictors.units is None
    if method.always_permutes or nothing_else:
        return checked(result)
    by_formula = _run(hypotheses, key, data, options, replace(model, permutes=False))
    return jax.tree.map(lambda a, b: xp.where(exact, a.T, b.T).T, checked(result), by_formula)


def pose(
    key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> tuple[Predictors, Response]:
    """Standardize the predictors, and settle the independent units, the strata and the folds."""
    xp, n, fitting = namespace(data.x), len(data.x), options.fitting
    pooled = data.x if data.x_unlabeled is None else xp.concatenate([data.x, data.x_unlabeled])
    dtype = xp.result_type(pooled, data.y.coordinates)
    z, scale = data.observed.standardize(pooled.astype(dtype), axis=0)

    strata = Strata(dependence_units(n, None, data.strata))
    # As in vegan, PERMANOVA's strata only restrict its permutations.
    own_units = data.clusters is not None or options.method.always_permutes
    outermost = data.clusters if own_units else data.strata
    units = dependence_units(n, fitting.block_length, outermost)
    units = None if units is None else xp.asarray(units)
    if strata.labels is not None and data.clusters is not None and not model.permutes:
        units = _unless_split(units, strata.labels)
    clusters = None if outermost is None else units

    timeline = None
    if (time := data.time) is not None:
        timeline = Timeline.within(time, clusters) if time.ndim == 1 else Timeline(*time.T[::-1])
        if units is not None and clusters is None:
            units = ops.put(units, xp.lexsort(timeline), units)  # blocks run along the time
    folds = None
    if fitting.learner is not None:
        folds = folds_if_needed(stage_key(key, "folds"), n, len(pooled) - n, units)

    coordinates = data.y.coordinates.astype(dtype)
    if isinstance(data.space, FlatSpace) and not model.permutes:
        coordinates = strata.center(coordinates.T).T
    x = data.x.astype(dtype)
    return (
        Predictors(
            x, z, scale, units, clusters, strata, timeline, folds, fitting, model, data.observed
        ),
        Response(data.y._replace(coordinates=coordinates), data.space, data.dimension),
    )


def _unless_split(units: Any, strata: Any) -> Int[Array, " n"]:
    """Centering ties a stratum's rows together. Clusters that split one leave no separate units."""
    xp = namespace(units)
    return units * xp.all(ops.segment_max(units, strata, len(units))[strata] == units)


def _test_all(
    key: PRNGKeyArray,
    predictors: Predictors,
    response: Response,
    hypotheses: Hypotheses,
    options: Options,
) -> CoordinateTest:
    """Single columns run apart from groups, so that they do not pay for the groups' padding."""
    xp, method, sizes = namespace(predictors.x), options.method, np.array(hypotheses.sizes)
    design = method.prepare_predictors(key, predictors)
    prepared = method.prepare_response(key, design, response)

    prepare = partial(method.prepare_hypothesis, key, design)

    def test(given: tuple[Hypothesis, Any]) -> CoordinateTest:
        hypothesis, fit = given
        fit = prepare(hypothesis) if fit is None else fit
        return _completed(method.test(key, design, prepared, fit), predictors, response, hypothesis)

    kinds = [rows for rows in map(np.flatnonzero, [sizes == 1, sizes > 1]) if len(rows)]
    parts = []
    for rows in kinds:
        width = int(sizes[rows].max())
        brought = None if hypotheses.residuals is None else hypotheses.residuals[rows]
        brought = None if brought is None else brought.astype(predictors.x.dtype)
        size = options.batch_size or method.hypotheses_at_once(predictors, response, width)
        batch = Hypothesis(hypotheses.members[rows, :width], brought)
        fits, together = None, options.batch_size or method.fits_at_once(predictors, width)
        if min(together, len(rows)) > size:
            fits = map_batches(prepare, batch, together, options.mesh)
        parts.append(map_batches(test, (batch, fits), size, options.mesh))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(kinds))

    def merged(singles: Array, groups: Array) -> Array:
        missing = np.subtract(groups.shape[1:], singles.shape[1:])
        singles = xp.pad(singles, [(0, 0), *((0, count) for count in missing)])
        return xp.concatenate([singles, groups])[order]

    return jax.tree.map(merged, *parts)


def _completed(
    result: Any, predictors: Predictors, response: Response, hypothesis: Hypothesis
) -> CoordinateTest:
    """With the fields that the method left out."""
    xp, (n, _), dtype = namespace(predictors.x), predictors.x.shape, predictors.x.dtype
    if (
        not isinstance(result, CoordinateTest)
        or np.shape(result.pvalue)
        or np.shape(result.statistic)
    ):
        raise ValueError(
            "a method's test must return fmct.CoordinateTest(statistic, pvalue), with one number "
            "for each"
        )
    status = result.status
    if status is None:
        rows = xp.arange(n)
        reach = distance_block(response.space, response.points, rows[:1], rows).max()
        status = xp.where(predictors.determine(hypothesis), Status.DETERMINED_PREDICTOR, Status.OK)
        status = xp.where(reach == 0, Status.CONSTANT_RESPONSE, status)
        status = xp.where(xp.isfinite(reach), status, Status.INVALID_RESPONSE)

    def filled(value: Any, shape: tuple[int, ...]) -> Array:
        return xp.full(shape, xp.nan, dtype) if value is None else xp.asarray(value, dtype)

    return result._replace(
        statistic=filled(result.statistic, ()),
        pvalue=filled(result.pvalue, ()),
        status=xp.asarray(status),
        residuals=filled(result.residuals, (n,)).reshape(n, -1),
        effect_size=filled(result.effect_size, ()),
        null_draws=filled(result.null_draws, (0,)),
    )


def with_status(
    predictors: Predictors, response: Response, members: Int[Array, "h g"], result: CoordinateTest
) -> CoordinateTest:
    """The causes that no method need look for, and NaN wherever the status calls for it."""
    xp, model = namespace(predictors.x), predictors.model
    constant = predictors.x.min(0) == predictors.x.max(0)
    sound = (result.pvalue >= 0) & (result.pvalue <= TIE) & xp.isfinite(result.statistic)
    status = xp.where(was_tested(result.status) & ~sound, Status.NUMERICAL_FAILURE, result.status)
    units = xp.inf if predictors.units is None else predictors.units.max() + 1
    least = MIN_PERMUTED_UNITS if model.permutes or model.small else MIN_UNITS
    # Later causes override earlier ones: they explain them.
    for happened, code in [
        (units < least, Status.TOO_FEW_UNITS),
        (xp.all(constant[members] | (members < 0), axis=1), Status.CONSTANT_PREDICTOR),
        (~response.points.valid.all(), Status.INVALID_RESPONSE),
        (~xp.isfinite(predictors.scale).all(), Status.NONFINITE_PREDICTOR),
    ]:
        status = xp.where(happened, code, status)

    def unless(known: Bool[Array, " h"], figures: Array) -> Array:
        is_float = jnp.issubdtype(figures.dtype, jnp.floating)
        return xp.where(known, figures.T, xp.nan).T if is_float else figures

    return result._replace(
        statistic=unless(was_tested(status), result.statistic),
        pvalue=unless(status == Status.OK, result.pvalue),
        effect_size=unless(was_tested(status), result.effect_size),
        status=status.astype(xp.int32),
        residuals=result.residuals[..., 0] if result.residuals.shape[2] == 1 else result.residuals,
        details=jax.tree.map(partial(unless, was_tested(status)), result.details),
    )
