"""The default test of one hypothesis: adjust both sides, then look three ways."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from fmct_jax._numerics import divide, matmul, project_off, standardize
from fmct_jax.kernels import landmark_features
from fmct_jax.methods.orthogonal.adjust import Shared, adjust, term_budget
from fmct_jax.methods.orthogonal.basis import Basis, build_basis
from fmct_jax.methods.orthogonal.design import dense_loadings
from fmct_jax.methods.orthogonal.looks import combine, plan_resampling, take_look
from fmct_jax.methods.orthogonal.noise import Units, estimate_noise
from fmct_jax.methods.problem import (
    CoordinateTest,
    Hypothesis,
    Method,
    Problem,
    Settings,
    learner_predictions,
)
from fmct_jax.status import Status
from fmct_jax.transforms import Identity

# Of the main, interaction and shape looks.
DEFAULT_WEIGHTS = (0.70, 0.15, 0.15)
IDENTITY_WEIGHTS = (0.82, 0.18, 0.0)
FAMILY_WEIGHTS = (0.50, 0.15, 0.35)

MAX_MODERATORS = 24
_MIN_FREEDOM = 4


def prepare(
    learner_key: PRNGKeyArray, multiplier_key: PRNGKeyArray, problem: Problem, settings: Settings
) -> Method:
    (n, p), z = problem.x.shape, problem.z.T
    features = landmark_features(settings.space, problem.points)
    at_extremes = (z == z.min(1, keepdims=True)) | (z == z.max(1, keepdims=True))
    shared = Shared(
        z, features, build_basis(z, features), dense_loadings(z, n), ~at_extremes.all(1)
    )
    units = Units(problem.units, n // (settings.block_length or 1))
    plan = plan_resampling(multiplier_key, units, settings.num_bootstrap, settings.multipliers)

    def test(hypothesis: Hypothesis) -> CoordinateTest:
        outside = _outside_fit(learner_key, problem, settings, hypothesis)
        adjusted = adjust(shared, hypothesis, outside, settings.family)
        main = estimate_noise(adjusted.main, adjusted, units)
        shape = estimate_noise(adjusted.shape, adjusted, units)

        moderators = _moderators(shared.basis, hypothesis.visible(p), adjusted.active)
        # A group already multiplies the number of scores by its size.
        leading = adjusted.features[: 3 if len(hypothesis.members) == 1 else 1]
        products = project_off((leading[:, None] * moderators).reshape(-1, n), adjusted.design)
        interaction = take_look(products, main, plan)
        looks = [
            take_look(adjusted.features, main, plan),
            # A look's effect is a mean over its features, and here we want the moderators' total.
            interaction._replace(effect=interaction.effect * _distinct(moderators)),
            take_look(adjusted.features, shape, plan),
        ]
        possible = jnp.array([True, jnp.any(moderators != 0), adjusted.shape.usable.any()])
        weights = jnp.asarray(_weights(settings), z.dtype) * possible
        statistic, pvalue, effect_size, draws = combine(looks, weights)

        status = jnp.where(adjusted.determined, Status.DETERMINED_PREDICTOR, Status.OK)
        for happened, code in [
            (~jnp.isfinite(adjusted.design).all(), Status.NUMERICAL_FAILURE),
            (n - jnp.sum(adjusted.design**2) < _MIN_FREEDOM, Status.TOO_FEW_UNITS),
            (jnp.all(features == 0), Status.CONSTANT_RESPONSE),
            (~jnp.isfinite(features).all(), Status.INVALID_RESPONSE),
        ]:
            status = jnp.where(happened, code, status)
        residuals = adjusted.plain.T * hypothesis.take(problem.scale)
        return CoordinateTest(statistic, pvalue, status, residuals, effect_size, draws)

    size, rows = shared.basis.pooled.functions.shape
    floats = 600 * n + 80 * settings.num_bootstrap + 2 * term_budget(rows) * (size + rows)
    return Method(test, floats + (0 if settings.learner is None else 200 * rows))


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


def _weights(settings: Settings) -> tuple[float, float, float]:
    if settings.family is None:
        return DEFAULT_WEIGHTS
    return IDENTITY_WEIGHTS if settings.family == Identity() else FAMILY_WEIGHTS


def _moderators(
    basis: Basis, visible: Bool[Array, " p"], active: Bool[Array, " p"]
) -> Float[Array, "m n"]:
    """The other predictors, squashed; of many, those that the response follows most."""
    squashed = standardize(basis.ranks, axis=1)[0] * visible[:, None]
    if len(visible) <= MAX_MODERATORS:
        return squashed
    merit = jnp.where(visible, basis.relevance + active * basis.relevance.max(), -1)
    return squashed[lax.top_k(merit, MAX_MODERATORS)[1]]


def _distinct(moderators: Float[Array, "m n"]) -> Float[Array, ""]:
    """How many uncorrelated moderators would carry as much."""
    gram = matmul(moderators, moderators.T)
    return divide(jnp.trace(gram) ** 2, jnp.sum(gram**2))
