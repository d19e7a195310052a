"""`"paper"` and `"centered"`: Algorithm 1 of the paper, without and with U-centering."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from fmct_jax._math.linalg import solve_positive
from fmct_jax._math.numerics import divide, matmul, standardize
from fmct_jax.bootstrap import bootstrap_pvalue, draw_multipliers, null_draws
from fmct_jax.kernels import (
    gaussian_kernel,
    median_bandwidth,
    paper_unit,
    squared_product_distances,
)
from fmct_jax.methods import tiled
from fmct_jax.methods.problem import (
    DETERMINED_SHARE,
    CoordinateTest,
    Hypothesis,
    Method,
    Problem,
    Settings,
    learner_predictions,
    stage_key,
    trains_on_cpu,
)
from fmct_jax.nuisance import MLP
from fmct_jax.spaces.base import distance_block
from fmct_jax.statistics import kcmd_summands
from fmct_jax.status import Status
from fmct_jax.transforms import Identity, apply_family

# Beyond this many squared differences (n² p), the kernel is computed tile by tile.
DENSE_FLOATS = 2**26
# Beyond this many predictors, only the learner's residual shows that one is determined.
_LINEAR_CHECK_COLUMNS = 200


def prepare(key: PRNGKeyArray, problem: Problem, settings: Settings) -> Method:
    """Algorithm 1: residuals V of Xⱼ on the others, a kernel K on (Y, X₋ⱼ), and W = Σ V_k V_l K_kl.

    Under the null, V has mean 0 given all that K sees, so W is a degenerate U-statistic. The wild
    bootstrap multiplies each V_k by a draw of mean 0 and variance 1, which keeps that limit
    (Theorem 3).
    """
    x, points, space = problem.x, problem.points, settings.space
    (n, p), rows = x.shape, jnp.arange(len(x))
    centered, dense = settings.method == "centered", n * n * max(p, 4) <= DENSE_FLOATS
    scheme = settings.num_bootstrap, settings.multipliers, problem.units
    multipliers = draw_multipliers(stage_key(key, "multipliers"), n, *scheme).astype(x.dtype)
    distances = distance_block(space, points, rows if dense else rows[:1], rows)
    residuals_of = _nuisance(key, problem, settings)

    def test(hypothesis: Hypothesis) -> CoordinateTest:
        residuals, share = residuals_of(hypothesis)
        visible = hypothesis.visible(p)
        # W is quadratic in V, so its scale can wait until no product can overflow or vanish.
        size = jnp.abs(residuals).max()
        scaled = divide(residuals, size)
        if dense:
            squared = squared_product_distances(
                paper_unit(space, points) * distances, x, x, visible, settings.dimension
            )
            kernel = gaussian_kernel(squared, median_bandwidth(squared))
            summands = kcmd_summands(scaled, kernel, centered=centered)
            statistic, draws = summands.sum(), null_draws(summands, multipliers)
        else:
            statistic, draws = tiled.bootstrap(problem, settings, visible, scaled, multipliers)
        determined = (share < DETERMINED_SHARE) | _linearly_determined(problem, hypothesis)
        status = jnp.where(determined, Status.DETERMINED_PREDICTOR, Status.OK)
        status = jnp.where(distances.max() == 0, Status.CONSTANT_RESPONSE, status)
        return CoordinateTest(
            statistic=statistic * size**2,
            pvalue=bootstrap_pvalue(statistic, draws),
            status=jnp.where(jnp.isfinite(distances).all(), status, Status.INVALID_RESPONSE),
            residuals=residuals,
            effect_size=jnp.sqrt(jnp.clip(statistic / jnp.sum(scaled**2), 0, 1)),
            null_draws=draws * size**2,
        )

    # Tile by tile, the pairs behind the bandwidth take the most room.
    floats = n * (2 * n + settings.num_bootstrap) if dense else 2 * tiled.BANDWIDTH_PAIRS
    # The MLP's linear fit holds the rows once for each of its folds.
    per_row = 12 * p if isinstance(settings.learner, MLP) else 20
    return Method(test, floats + per_row * len(problem.z), sequential=trains_on_cpu(settings))


def _nuisance(
    key: PRNGKeyArray, problem: Problem, settings: Settings
) -> Callable[[Hypothesis], tuple[Float[Array, "n q"], Float[Array, ""]]]:
    """A function from a hypothesis to its residuals V, and the share of variance left in them."""
    z, n, learner, family = problem.z, len(problem.x), settings.learner, settings.family
    plain = family is None or family == Identity()
    transformed, features = z.T[:, :, None], z
    if family is not None and not plain:
        transformed = jax.vmap(lambda column: standardize(apply_family(family, column))[0])(z.T)
        # E(g(Xⱼ) | X₋ⱼ) is nonlinear even for normal predictors, so the learner sees g(X₋ⱼ) too.
        features = jnp.concatenate([z.T[:, :, None], transformed], axis=2)
        features = features.transpose(1, 0, 2).reshape(len(z), -1)

    def residuals_of(hypothesis: Hypothesis) -> tuple[Float[Array, "n q"], Float[Array, ""]]:
        if learner is None:
            assert hypothesis.residuals is not None
            brought = problem.strata.center(hypothesis.residuals.T).T
            scaled = brought / hypothesis.take(problem.scale).max()
            return brought, jnp.where(jnp.any(scaled != 0), 1.0, 0.0)
        targets = hypothesis.take(transformed).transpose(1, 0, 2).reshape(len(z), -1)
        targets = problem.strata.center(targets.T).T
        fitted = learner_predictions(key, learner, problem, hypothesis, features, targets)
        residuals = jnp.where(jnp.any(targets != 0, axis=0), targets[:n] - fitted, 0)
        residuals = problem.strata.center(residuals.T).T
        share = jnp.mean(residuals**2, axis=0).max()
        # One column keeps its units, as in the paper; several are standardized, to add up.
        one_column = plain and len(hypothesis.members) == 1
        return residuals * (hypothesis.take(problem.scale) if one_column else 1), share

    return residuals_of


def _linearly_determined(problem: Problem, hypothesis: Hypothesis) -> Bool[Array, ""]:
    """Whether the other columns span those under test. A shrunken fit would not show it."""
    z, p = problem.strata.center(problem.z.T).T, problem.z.shape[1]
    if p > min(_LINEAR_CHECK_COLUMNS, len(z) - 3):
        return jnp.array(False)
    gram, visible = matmul(z.T, z) / len(z), hypothesis.visible(p)
    ridge = 1e-5 * jnp.eye(p, dtype=z.dtype)
    others = jnp.where(visible[:, None] & visible, gram, 0) + ridge
    slopes = solve_positive(others, (hypothesis.take(gram) * visible).T)
    left = hypothesis.take(z.T) - matmul(slopes.T, z.T)
    return jnp.mean(left**2, axis=1).max() < DETERMINED_SHARE
