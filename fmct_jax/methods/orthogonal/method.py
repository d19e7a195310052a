"""The default test of one hypothesis: select twice, project both sides, look three ways."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PRNGKeyArray

from fmct_jax._numerics import divide, matmul, orthonormalize, project_off
from fmct_jax.kernels import landmark_features
from fmct_jax.methods.orthogonal.basis import Basis, build_basis
from fmct_jax.methods.orthogonal.design import (
    adjustment_basis,
    dense_loadings,
    dense_terms,
    index_terms,
)
from fmct_jax.methods.orthogonal.forward import chosen_functions, forward_select
from fmct_jax.methods.orthogonal.looks import combine, plan_resampling, take_look, undo_shrinkage
from fmct_jax.methods.orthogonal.targets import follows_one_predictor, residual_targets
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
from fmct_jax.transforms import Identity

# Of the main, interaction and shape looks.
DEFAULT_WEIGHTS = (0.70, 0.15, 0.15)
IDENTITY_WEIGHTS = (0.82, 0.18, 0.0)
FAMILY_WEIGHTS = (0.50, 0.15, 0.35)

MAX_MODERATORS = 24
_MIN_FREEDOM = 4
# A function of the residual that the other predictors explain this well is mostly misfit.
_SHAPE_SHARE = 0.1


def prepare(
    learner_key: PRNGKeyArray, multiplier_key: PRNGKeyArray, problem: Problem, settings: Settings
) -> Method:
    (n, p), z = problem.x.shape, problem.z.T
    features = landmark_features(settings.space, problem.points)
    basis = build_basis(z, features)
    loadings = dense_loadings(z, n)
    num_units = n // (settings.block_length or 1)
    plan = plan_resampling(
        multiplier_key, problem.units, num_units, settings.num_bootstrap, settings.multipliers
    )
    budget = _term_budget(n)
    at_extremes = (z == z.min(1, keepdims=True)) | (z == z.max(1, keepdims=True))
    many_valued = ~at_extremes.all(1)

    def outside_fit(hypothesis: Hypothesis, own: Float[Array, "g rows"]) -> Array | None:
        if hypothesis.residuals is not None:
            scale = hypothesis.take(problem.scale)[:, None]
            return own[:, :n] - divide(hypothesis.residuals.T, scale)
        if settings.learner is None:
            return None
        fitted = learner_predictions(
            learner_key, settings.learner, problem, hypothesis, problem.z, own.T
        )
        return fitted.T * jnp.any(own != 0, axis=1, keepdims=True)

    def test(hypothesis: Hypothesis) -> CoordinateTest:
        visible, own = hypothesis.visible(p), hypothesis.take(z)
        response = forward_select(
            basis.labeled, basis.terms, features, visible, jnp.zeros(p, bool), budget
        )

        # A learner's fit is a head start: selection then picks up what it missed.
        outside = outside_fit(hypothesis, own)
        dictionary = basis.pooled if outside is None else basis.labeled
        target = own if outside is None else own[:, :n] - outside
        centered = target - target.mean(1, keepdims=True)
        steps = _term_budget(target.shape[1])
        predictor = forward_select(
            dictionary, basis.terms, centered, visible, response.active, steps
        )
        first = centered - predictor.fitted
        fitted = predictor.fitted if outside is None else predictor.fitted + outside

        main, shape = residual_targets(
            first, hypothesis.take(many_valued.astype(z.dtype)) > 0, n, settings.family
        )
        both = jnp.concatenate([main, shape])
        second = forward_select(
            dictionary, basis.terms, both, visible, predictor.active, max(budget // 2, 1)
        )

        chosen = jnp.concatenate([response.chosen, predictor.chosen[:budget], second.chosen])
        required = [fitted[:, :n], chosen_functions(basis.labeled, chosen)]
        if outside is not None:
            required.append(outside)
        main, shape = (rows[:, :n] - rows[:, :n].mean(1, keepdims=True) for rows in (main, shape))
        design = adjustment_basis(
            jnp.concatenate(required),
            [index_terms(fitted[:, :n], 3), index_terms(response.fitted[:2], 3)],
            dense_terms(z[:, :n], loadings, visible),
            [features, main],
        )

        sides = jnp.concatenate([features, own[:, :n], main, shape])
        ends = [len(features), len(features) + len(own), len(features) + 2 * len(own)]
        left, unexplained, main_left, shape_left = jnp.split(project_off(sides, design), ends)
        free = jnp.mean(unexplained**2, axis=1) > DETERMINED_SHARE * own[:, :n].var(1)
        shape_free = jnp.sum(shape_left**2, 1) > _SHAPE_SHARE * jnp.sum(shape**2, 1)
        shape_free &= jnp.repeat(free, len(shape) // len(own))
        residuals = jnp.concatenate([_whiten(main_left, free), _whiten(shape_left, shape_free)])
        unshrunk = undo_shrinkage(residuals, design, plan)

        g = len(own)
        moderators = _moderators(basis, visible, response.active)
        # A group already multiplies the number of scores by its size.
        products = (left[: 3 if g == 1 else 1, None] * moderators).reshape(-1, n)
        interaction = take_look(project_off(products, design), residuals[:g], unshrunk[:g], plan)
        # Each moderator is a question of its own, and the effect is their total.
        interaction = interaction._replace(
            effect_size=interaction.effect_size * _distinct(moderators)
        )
        looks = [
            take_look(left, residuals[:g], unshrunk[:g], plan),
            interaction,
            take_look(left, residuals[g:], unshrunk[g:], plan),
        ]
        possible = jnp.array([True, jnp.any(moderators != 0), shape_free.any()])
        weights = jnp.asarray(_weights(settings), z.dtype) * possible
        statistic, pvalue, effect_size, draws = combine(looks, weights)

        determined = ~free.any()
        if g == 1:
            determined |= follows_one_predictor(first[0], z, basis.terms, predictor.chosen[0])
        status = jnp.where(determined, Status.DETERMINED_PREDICTOR, Status.OK)
        for happened, code in [
            (~jnp.isfinite(sides).all(), Status.NUMERICAL_FAILURE),
            (n - jnp.sum(design**2) < _MIN_FREEDOM, Status.TOO_FEW_UNITS),
            (jnp.all(features == 0), Status.CONSTANT_RESPONSE),
            (~jnp.isfinite(features).all(), Status.INVALID_RESPONSE),
        ]:
            status = jnp.where(happened, code, status)
        reported = first if outside is None else target
        in_units = reported[:, :n].T * hypothesis.take(problem.scale)
        return CoordinateTest(statistic, pvalue, status, in_units, effect_size, draws)

    size, rows = basis.pooled.functions.shape
    steps = _term_budget(rows)
    floats = 600 * n + 80 * settings.num_bootstrap + 2 * steps * (size + rows)
    return Method(test, floats + (0 if settings.learner is None else 200 * rows))


def _term_budget(rows: int) -> int:
    return max(min(rows // 5, round(2 * rows ** (1 / 3)), 40), 1)


def _weights(settings: Settings) -> tuple[float, float, float]:
    if settings.family is None:
        return DEFAULT_WEIGHTS
    return IDENTITY_WEIGHTS if settings.family == Identity() else FAMILY_WEIGHTS


def _whiten(rows: Float[Array, "q n"], kept: Bool[Array, " q"]) -> Float[Array, "q n"]:
    """Make a group's test independent of how its columns are coded."""
    rows = divide(rows * kept[:, None], jnp.linalg.norm(rows, axis=1, keepdims=True))
    return rows if len(rows) == 1 else orthonormalize(rows)


def _moderators(
    basis: Basis, visible: Bool[Array, " p"], active: Bool[Array, " p"]
) -> Float[Array, "m n"]:
    """The other predictors, squashed; of many, those that the response follows most."""
    squashed = basis.squashed * visible[:, None]
    if len(visible) <= MAX_MODERATORS:
        return squashed
    merit = jnp.where(visible, basis.relevance + active * basis.relevance.max(), -1)
    return squashed[lax.top_k(merit, MAX_MODERATORS)[1]]


def _distinct(moderators: Float[Array, "m n"]) -> Float[Array, ""]:
    """How many uncorrelated moderators would carry as much."""
    gram = matmul(moderators, moderators.T)
    return divide(jnp.trace(gram) ** 2, jnp.sum(gram**2))
