"""The default test of one hypothesis: adjust both sides, look five ways, allow for the misfit."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._numerics import column_sums, divide
from fmct_jax.methods.orthogonal import looks
from fmct_jax.methods.orthogonal.adjust import adjust
from fmct_jax.methods.orthogonal.basis import Basis, build_basis
from fmct_jax.methods.orthogonal.flexible import Extension, extend, no_extension
from fmct_jax.methods.orthogonal.inputs import choose_inputs, follows_one_input
from fmct_jax.methods.orthogonal.response import Response, prepare_response
from fmct_jax.methods.orthogonal.scores import Units
from fmct_jax.methods.orthogonal.tail import allow_for_bias
from fmct_jax.methods.orthogonal.verdict import Verdict, judge
from fmct_jax.methods.problem import (
    CoordinateTest,
    Hypothesis,
    Method,
    Problem,
    Settings,
    learner_predictions,
)
from fmct_jax.status import Status

SMALLEST_PVALUE = 1e-37
# A larger p-value is no finding, so nothing is lost if a shared cause lowered it.
WORTH_A_SEARCH = 0.2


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
    response = prepare_response(settings.space, problem.points, z[:, :n], problem.strata)
    rows = jnp.argsort(jnp.sum(z[:, :n] ** 2, axis=0) + column_sums(response.coordinates**2))
    units = _unit_bound(n, settings)
    plan = looks.plan_resampling(
        multiplier_key, units, settings.num_bootstrap, settings.multipliers
    )
    basis = build_basis(z, response.leading, problem.strata)
    shared = Shared(basis, response, rows, problem.units, plan)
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

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Judge once, and again if the search added terms. A loop compiles the looks once."""
        _, first, extension, _ = state
        fit = adjustment, extension, inputs.ranks
        verdict = judge(own, response, *fit, units, basis.strata, shared.plan, settings.family)
        wanted = first & (verdict.logs[0] < math.log(WORTH_A_SEARCH))
        arguments = few, own, response, adjustment.design, shared.rows, basis.strata
        extension = _extend_if(wanted, extension, *arguments)
        return first & extension.used, False, extension, verdict

    zero = jnp.zeros((), own.dtype)
    blank = Verdict(jnp.zeros(1 + settings.num_bootstrap, own.dtype), zero, jnp.array(False))
    start = True, True, no_extension(few), blank
    *_, extension, (logs, effect_size, determined) = lax.while_loop(lambda s: s[0], attempt, start)
    whole = jnp.concatenate([adjustment.design, extension.terms])
    log_pvalue, in_doubt = _allow_for_misfit(logs[0], extension)

    status = jnp.where(in_doubt, Status.POSSIBLE_SHARED_CAUSE, Status.OK)
    for happened, code in [
        (determined | follows_one_input(own, inputs), Status.DETERMINED_PREDICTOR),
        (~jnp.isfinite(whole).all(), Status.NUMERICAL_FAILURE),
        (n - basis.strata.absorbed - jnp.sum(whole**2) < 4, Status.TOO_FEW_UNITS),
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


@sequential_vmap  # under a plain `vmap`, the condition would compute both branches
def _extend_if(wanted: Bool[Array, ""], otherwise: Extension, *arguments: Any) -> Extension:
    return lax.cond(wanted, lambda: extend(*arguments), lambda: otherwise)


def _unit_bound(n: int, settings: Settings) -> int:
    return n // (settings.block_length or 1)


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
