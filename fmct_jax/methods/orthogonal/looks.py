"""From scores to one p-value: the wild bootstrap in the bulk, and a saddlepoint in the tail."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._numerics import divide, matmul
from fmct_jax.bootstrap import draw_multipliers
from fmct_jax.methods.orthogonal.noise import Noise, Units
from fmct_jax.methods.orthogonal.tail import SignedQuadraticForm

# Beyond this many rows, the draws use signed sums of rows, so their cost stops growing.
MAX_DRAW_ROWS = 1024
# With fewer draws than this at or above the statistic, the p-value comes from the tail.
TAIL_DRAWS = 10
SMALLEST_PVALUE = 1e-37
# The variance is at least this share of what it would be if the two sides were independent.
_VARIANCE_FLOOR = 0.7


class Resampling(NamedTuple):
    multipliers: Float[Array, "u draws"]
    units: Units
    signs: Float[Array, " units"] | None


class Look(NamedTuple):
    """One question to the data: are these features correlated with these residuals?"""

    log_pvalue: Float[Array, ""]
    log_null_pvalues: Float[Array, " draws"]
    effect: Float[Array, ""]
    """The share of the features' variance that the residuals explain, less what noise would."""


def plan_resampling(key: PRNGKeyArray, units: Units, draws: int, kind: str) -> Resampling:
    multiplier_key, sign_key = jax.random.split(key)
    multipliers = draw_multipliers(multiplier_key, min(units.size, MAX_DRAW_ROWS), draws, kind)
    signs = None
    if units.size > MAX_DRAW_ROWS:
        signs = draw_multipliers(sign_key, 1, units.size, "rademacher")[0]
    return Resampling(multipliers, units, signs)


def take_look(features: Float[Array, "f n"], noise: Noise, plan: Resampling) -> Look:
    """The statistic ‖Fᵀe‖² and its draws ‖Fᵀ(ξ ⊙ u)‖², each on the scale of a log p-value."""
    n, (residuals, unshrunk) = features.shape[1], noise
    # Dividing by this gives a statistic near 1 under the null, whatever the features' scale.
    scale = jnp.sum(features**2) * jnp.sum(residuals**2) / n
    statistic = divide(jnp.sum(matmul(features, residuals.T) ** 2), scale)
    scores = plan.units.sums((features[:, None] * unshrunk).reshape(-1, n))
    form = SignedQuadraticForm.of(scores)
    # Two rare events that never coincide give small scores of one sign, and a false certainty.
    floor = _VARIANCE_FLOOR * divide(jnp.sum(unshrunk**2), jnp.sum(residuals**2))
    mean = jnp.where(form.mean == 0, 0, jnp.maximum(divide(form.mean, scale), floor))
    tail = form._replace(mean=mean, deviation=mean * divide(form.deviation, form.mean))

    total = form.mean
    if plan.signs is not None:
        padded = jnp.pad(scores * plan.signs, [(0, 0), (0, -plan.units.size % MAX_DRAW_ROWS)])
        scores = padded.reshape(len(scores), -1, MAX_DRAW_ROWS).sum(1)
        total = jnp.sum(scores**2)
    draws = jnp.sum(matmul(scores, plan.multipliers.astype(scores.dtype)) ** 2, axis=0)
    draws = draws * divide(mean, total)
    logs = tail.log_survival(jnp.concatenate([statistic[None], draws]))
    return Look(logs[0], logs[1:], jnp.maximum(statistic - tail.mean, 0) / n)


def combine(
    looks: list[Look], weights: Float[Array, " looks"]
) -> tuple[Array, Array, Array, Array]:
    """The statistic, p-value, effect size and null draws of the weighted smallest p-value."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *looks)
    penalty = -jnp.log(weights / weights.sum())
    observed = jnp.where(weights > 0, stacked.log_pvalue + penalty, jnp.inf)
    null = jnp.where(weights[:, None] > 0, stacked.log_null_pvalues + penalty[:, None], jnp.inf)
    smallest, draws = observed.min(), null.min(0)
    # A draw of equal signs reproduces the statistic, and rounding must not break that tie.
    count = jnp.sum(draws <= smallest + 1e-4 * (1 + jnp.abs(smallest)), dtype=draws.dtype)
    counted = (jnp.maximum(count, TAIL_DRAWS) + 1) / (len(draws) + 1)
    pvalue = jnp.where(
        count < TAIL_DRAWS, jnp.clip(jnp.exp(smallest), SMALLEST_PVALUE, counted), counted
    )
    pvalue = jnp.where(jnp.isfinite(draws).all(), pvalue, jnp.nan)
    effect_size = jnp.sqrt(jnp.minimum(stacked.effect[observed.argmin()], 1))
    return -smallest / math.log(10), pvalue, effect_size, -draws / math.log(10)
