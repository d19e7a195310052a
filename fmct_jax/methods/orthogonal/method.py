"""The default test of one hypothesis: adjust both sides, look five ways, allow for the misfit."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Float, Int, PRNGKeyArray

from fmct_jax._linalg import orthonormalize
from fmct_jax._numerics import column_sums, divide, project_off, standard_rows, unit_rows
from fmct_jax.methods.orthogonal import looks
from fmct_jax.methods.orthogonal.adjust import adjust
from fmct_jax.methods.orthogonal.basis import Basis, build_basis
from fmct_jax.methods.orthogonal.flexible import Extension, extend
from fmct_jax.methods.orthogonal.inputs import choose_inputs, follows_one_input
from fmct_jax.methods.orthogonal.response import Response, prepare_response
from fmct_jax.methods.orthogonal.scores import Noise, Units, estimate_noise
from fmct_jax.methods.orthogonal.tail import allow_for_bias
from fmct_jax.methods.problem import (
    DETERMINED_SHARE,
    CoordinateTest,
    Hypothesis,
    Method,
    Problem,
    Settings,
    learner_predictions,
)
from fmct_jax.status import Status

SMALLEST_PVALUE = 1e-37


class Shared(NamedTuple):
    """What all hypotheses have in common."""

    basis: Basis
    response: Response
    rows: Int[Array, " n"]
    """Sorted by their content, so that subsamples do not depend on their order."""
    units: Int[Array, " n"] | None
    plan: looks.Resampling


def prepare(
    learner_key: PRNGKeyArray, multiplier_key: PRNGKeyArray, problem: Problem, settings: Settings
) -> Method:
    n, z = len(problem.x), problem.z.T
    response = prepare_response(settings.space, problem.points, z[:, :n])
    rows = jnp.argsort(jnp.sum(z[:, :n] ** 2, axis=0) + column_sums(response.coordinates**2))
    units = _unit_bound(n, settings)
    plan = looks.plan_resampling(
        multiplier_key, units, settings.num_bootstrap, settings.multipliers
    )
    shared = Shared(build_basis(z, response.leading), response, rows, problem.units, plan)
    run = partial(_test, settings)
    if jax.default_backend() == "cpu":
        run = sequential_vmap(run)  # each hypothesis then takes only the steps that it needs

    def test(hypothesis: Hypothesis) -> CoordinateTest:
        result = run(shared, hypothesis, _outside_fit(learner_key, problem, settings, hypothesis))
        return result._replace(residuals=result.residuals * hypothesis.take(problem.scale))

    floats = (2500 + 10 * len(response.coordinates)) * n + 80 * settings.num_bootstrap
    return Method(test, floats + (0 if settings.learner is None else 200 * z.shape[1]))


def _test(
    settings: Settings, shared: Shared, hypothesis: Hypothesis, outside: Float[Array, "g n"] | None
) -> CoordinateTest:
    basis, response, n = shared.basis, shared.response, len(shared.rows)
    own, units = hypothesis.take(basis.z)[:, :n], Units(shared.units, _unit_bound(n, settings))
    adjustment = adjust(basis, response, hypothesis, outside, settings.family)
    inputs, few = choose_inputs(basis, response.leading, hypothesis, adjustment)
    extension = extend(few, own, response, adjustment.design, shared.rows)
    whole = jnp.concatenate([adjustment.design, extension.terms])

    def with_design(function: Callable[[Array, Array], Any], rows: Array) -> Any:
        """Linear data does not pay for the extension's rows of zeros."""
        wide, narrow = (partial(function, rows, design) for design in (whole, adjustment.design))
        return lax.cond(extension.used, wide, narrow)

    def noise(residuals: Float[Array, "q n"]) -> Noise:
        if units.labels is None:
            return with_design(partial(estimate_noise, units=units), residuals)
        return estimate_noise(residuals, whole, units)

    off_design, many_valued = partial(with_design, project_off), hypothesis.take(basis.many_valued)
    main, shape = map(noise, _residuals(own, adjustment.shape, many_valued, off_design))
    moderators = looks.moderators(inputs.ranks, inputs.in_response, adjustment.fitted_response)
    # A group already multiplies the number of scores by its size.
    directions = 3 if len(own) == 1 else 1
    features = looks.response_features(
        response, moderators, off_design, directions, settings.family
    )
    logs, effect_size = looks.combine(features, main, shape, units, shared.plan)
    log_pvalue, in_doubt = _allow_for_misfit(logs[0], extension)

    status = jnp.where(in_doubt, Status.POSSIBLE_SHARED_CAUSE, Status.OK)
    for happened, code in [
        (
            jnp.all(main.residuals == 0) | follows_one_input(own, inputs),
            Status.DETERMINED_PREDICTOR,
        ),
        (~jnp.isfinite(whole).all(), Status.NUMERICAL_FAILURE),
        (n - jnp.sum(whole**2) < 4, Status.TOO_FEW_UNITS),
        (jnp.all(response.coordinates == 0), Status.CONSTANT_RESPONSE),
        (~jnp.isfinite(response.coordinates).all(), Status.INVALID_RESPONSE),
    ]:
        status = jnp.where(happened, code, status)
    statistics = -logs / math.log(10)
    # No test of signs can go below the chance that they all agree.
    count = n if units.labels is None else units.labels.max() + 1
    smallest = jnp.maximum(jnp.exp2(jnp.asarray(1 - count, own.dtype)), SMALLEST_PVALUE)
    pvalue = jnp.clip(jnp.exp(log_pvalue), smallest, 1)
    return CoordinateTest(
        statistics[0], pvalue, status, adjustment.residuals.T, effect_size, statistics[1:]
    )


def _unit_bound(n: int, settings: Settings) -> int:
    return n // (settings.block_length or 1)


def _residuals(
    own: Float[Array, "g n"],
    shape: Float[Array, "q n"],
    many_valued: Array,
    off_design: Callable[[Array], Array],
) -> list[Float[Array, "_ n"]]:
    """Orthonormal residuals of the columns and of their shapes; 0 where the others fix them."""
    g, n = own.shape
    main, shape = jnp.split(off_design(jnp.concatenate([standard_rows(own), shape])), [g])
    free = main.var(1) > DETERMINED_SHARE
    # Clipping buys power under heavy tails, at a bias that must vanish as n grows.
    bound = 4 * max(n / 200, 1) ** 0.25 * jnp.mean(jnp.abs(main), axis=1, keepdims=True)
    main = off_design(jnp.where(many_valued[:, None] > 0, main.clip(-bound, bound), main))
    # A shape that the other predictors explain this well is mostly misfit.
    shaped = (shape.var(1) > 0.1) & jnp.repeat(free, len(shape) // g)
    return [
        orthonormalize(unit_rows(e * kept[:, None])) for e, kept in [(main, free), (shape, shaped)]
    ]


def _allow_for_misfit(log_pvalue: Float[Array, ""], extension: Extension) -> tuple[Array, Array]:
    """The log p-value under the likely bias, and whether a pessimistic one undoes the finding."""
    bias, level = extension.bias, math.log(0.05)
    biases = jnp.stack([0.7 * bias, jnp.maximum(bias, 1.5 * (bias - 1))])
    likely, pessimistic = allow_for_bias(log_pvalue, biases, extension.association)
    undone = (pessimistic > level) & (pessimistic > log_pvalue + math.log(2))
    return likely, (log_pvalue < level) & (undone | extension.interpolates)


def _outside_fit(
    key: PRNGKeyArray, problem: Problem, settings: Settings, hypothesis: Hypothesis
) -> Float[Array, "g n"] | None:
    """The standardized columns under test as a learner or an outside model predicts them."""
    own = hypothesis.take(problem.z.T)
    if hypothesis.residuals is not None:
        scale = hypothesis.take(problem.scale)[:, None]
        return own[:, : len(problem.x)] - divide(hypothesis.residuals.T, scale)
    if settings.learner is None:
        return None
    fitted = learner_predictions(key, settings.learner, problem, hypothesis, problem.z, own.T)
    return fitted.T * jnp.any(own != 0, axis=1, keepdims=True)
