"""From scores to one p-value: the wild bootstrap in the bulk, and a saddlepoint in the tail."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from fmct_jax._numerics import divide, matmul
from fmct_jax.bootstrap import draw_multipliers

# Beyond this many rows, the draws use signed sums of rows, so their cost stops growing.
MAX_DRAW_ROWS = 2048
# With fewer draws than this at or above the statistic, the p-value comes from the tail.
TAIL_DRAWS = 10
SMALLEST_PVALUE = 1e-37
# The variance is at least this share of what it would be if the two sides were independent.
_VARIANCE_FLOOR = 0.7
_LEVERAGE_TERMS = 6


class Resampling(NamedTuple):
    multipliers: Float[Array, "u draws"]
    units: Int[Array, " n"] | None
    num_units: int
    """A static bound on the number of independent units."""
    signs: Float[Array, " num_units"] | None


class Look(NamedTuple):
    """One question to the data: are these features correlated with these residuals?"""

    log_pvalue: Float[Array, ""]
    log_null_pvalues: Float[Array, " draws"]
    effect_size: Float[Array, ""]


def plan_resampling(
    key: PRNGKeyArray, units: Int[Array, " n"] | None, num_units: int, draws: int, kind: str
) -> Resampling:
    multiplier_key, sign_key = jax.random.split(key)
    multipliers = draw_multipliers(multiplier_key, min(num_units, MAX_DRAW_ROWS), draws, kind)
    signs = None
    if num_units > MAX_DRAW_ROWS:
        signs = draw_multipliers(sign_key, 1, num_units, "rademacher")[0]
    return Resampling(multipliers, units, num_units, signs)


def _unit_sums(values: Float[Array, "*lead n"], plan: Resampling) -> Float[Array, "*lead u"]:
    if plan.units is None:
        return values
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), plan.units, plan.num_units)
    return jnp.moveaxis(sums, 0, -1)


def undo_shrinkage(
    residuals: Float[Array, "q n"], basis: Float[Array, "k n"], plan: Resampling
) -> Float[Array, "q n"]:
    """(I − H)^(−1/2) e within each unit: a fit pulls residuals in, and their variance with them."""
    if plan.units is None:
        return residuals * jax.lax.rsqrt(jnp.maximum(1 - jnp.sum(basis**2, axis=0), 0.02))

    def add_term(state: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        total, term = state
        loadings = _unit_sums(term[:, None] * basis, plan)[..., plan.units]
        term = jnp.sum(loadings * basis, axis=1) * (order - 0.5) / order
        return (total + term, term), None

    orders = jnp.arange(1, _LEVERAGE_TERMS + 1, dtype=residuals.dtype)
    return jax.lax.scan(add_term, (residuals, residuals), orders)[0][0]


def take_look(
    features: Float[Array, "f n"],
    residuals: Float[Array, "q n"],
    unshrunk: Float[Array, "q n"],
    plan: Resampling,
) -> Look:
    """The statistic ‖Fᵀe‖² and its draws ‖Fᵀ(ξ ⊙ u)‖², each on the scale of a log p-value."""
    n = features.shape[1]
    scale = jnp.sum(features**2) * jnp.sum(residuals**2)
    statistic = divide(n * jnp.sum(matmul(features, residuals.T) ** 2), scale)
    scores = _unit_sums((features[:, None] * unshrunk).reshape(-1, n), plan)
    scores = scores * jnp.sqrt(divide(n, scale))
    # Two rare events that never coincide give small scores of one sign, and a false certainty.
    floor = _VARIANCE_FLOOR * divide(jnp.sum(unshrunk**2), jnp.sum(residuals**2))
    scores = scores * jnp.sqrt(jnp.maximum(divide(floor, jnp.sum(scores**2)), 1))

    tail = _QuadraticForm.of(scores)
    if plan.signs is not None:
        padded = jnp.pad(scores * plan.signs, [(0, 0), (0, -plan.num_units % MAX_DRAW_ROWS)])
        scores = padded.reshape(len(scores), -1, MAX_DRAW_ROWS).sum(1)
        scores = scores * jnp.sqrt(divide(tail.mean, jnp.sum(scores**2)))
    draws = jnp.sum(matmul(scores, plan.multipliers.astype(scores.dtype)) ** 2, axis=0)
    logs = tail.log_survival(jnp.concatenate([statistic[None], draws]))
    return Look(logs[0], logs[1:], jnp.maximum(statistic - tail.mean, 0) / n)


class _QuadraticForm(NamedTuple):
    """‖Aξ‖² for random signs ξ, as a shifted and scaled chi-square.

    The mean and variance are exact. The degrees of freedom put all the variance on copies of
    an upper bound of the top eigenvalue, which governs the tail, and so err on the safe side.
    """

    mean: Float[Array, ""]
    deviation: Float[Array, ""]
    freedom: Float[Array, ""]

    @classmethod
    def of(cls, scores: Float[Array, "d u"]) -> "_QuadraticForm":
        diagonal = jnp.sum(scores**2, axis=0)
        narrow = scores if len(scores) <= scores.shape[1] else scores.T
        covariance = matmul(narrow, narrow.T)
        squares = jnp.sum(covariance**2)
        power = divide(covariance, jnp.sqrt(squares))
        for _ in range(3):
            power = matmul(power, power)
        # Signs leave the diagonal of AᵀA fixed, so it adds no variance.
        variance = 2 * jnp.maximum(squares - jnp.sum(diagonal**2), 0.1 * squares)
        freedom = jnp.clip(jnp.sum(power**2) ** (-1 / 8), 1, 1e4)
        return cls(diagonal.sum(), jnp.sqrt(variance), freedom)

    def log_survival(self, values: Float[Array, " m"]) -> Float[Array, " m"]:
        excess = divide(values - self.mean, self.deviation) * jnp.sqrt(2 / self.freedom)
        return chi_square_log_survival(excess, self.freedom)


def chi_square_log_survival(excess: Float[Array, " m"], freedom: Array) -> Float[Array, " m"]:
    """log P(χ²ᵥ > v (1 + excess)), by Barndorff-Nielsen's saddlepoint formula."""
    r = jnp.maximum(excess, -0.999)
    # 2 (r − log(1 + r)) / r², less 1, over r: by its series where the closed form cancels.
    curve = jnp.where(jnp.abs(r) < 0.1, r / 2 - 2 / 3 - 0.4 * r**2, (2 * (r - jnp.log1p(r)) / r**2 - 1) / r)
    root = jnp.sqrt(freedom / 2 * (1 + curve * r))
    correction = jnp.where(jnp.abs(r) < 1e-4, curve, jnp.log1p(curve * r) / r)
    deviate = r * root - correction / (2 * root)
    # Mills' ratio takes over where erfc would underflow.
    far = -(deviate**2) / 2 - jnp.log(deviate * math.sqrt(2 * math.pi))
    near = jnp.log(jax.lax.erfc(deviate / math.sqrt(2)) / 2)
    # Below the chi-square's support, values stay ordered.
    return jnp.where(deviate > 12, far, near) + (r - excess)


def combine(looks: list[Look], weights: Float[Array, " looks"]) -> tuple[Array, Array, Array, Array]:
    """The statistic, p-value, effect size and null draws of the weighted smallest p-value."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *looks)
    penalty = -jnp.log(weights / weights.sum())
    observed = jnp.where(weights > 0, stacked.log_pvalue + penalty, jnp.inf)
    null = jnp.where(weights[:, None] > 0, stacked.log_null_pvalues + penalty[:, None], jnp.inf)
    smallest, draws = observed.min(), null.min(0)
    # A draw of equal signs reproduces the statistic, and rounding must not break that tie.
    count = jnp.sum(draws <= smallest + 1e-4 * (1 + jnp.abs(smallest)), dtype=draws.dtype)
    counted = (jnp.maximum(count, TAIL_DRAWS) + 1) / (len(draws) + 1)
    pvalue = jnp.where(count < TAIL_DRAWS, jnp.clip(jnp.exp(smallest), SMALLEST_PVALUE, counted), counted)
    pvalue = jnp.where(jnp.isfinite(draws).all(), pvalue, jnp.nan)
    effect_size = jnp.sqrt(jnp.minimum(stacked.effect_size[observed.argmin()], 1))
    return -smallest / math.log(10), pvalue, effect_size, -draws / math.log(10)
