"""The null distribution of ‖Sξ‖² for random signs ξ, by a formula."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr
from jaxtyping import Float

from fmct_jax._numerics import column_sums, divide, matmul


class SignedForm(NamedTuple):
    """(‖Sξ‖² / ‖S‖² − 1) / `deviation` is taken as a (χ²ᵥ − v) plus a normal, of variance 2.

    The mean, variance and skewness are exact. The fourth cumulant sets `a`, which governs the far
    tail: a chi-square alone understates it when one direction dominates many others.
    """

    deviation: Float[Array, "..."]
    a: Float[Array, "..."]
    v: Float[Array, "..."]

    @classmethod
    def of(cls, scores: Float[Array, "d u"]) -> "SignedForm":
        second, third, fourth, rows = _hollow_traces(divide(scores, jnp.linalg.norm(scores)))
        second = jnp.maximum(second, 1e-9)
        skew = jnp.clip(third / second**1.5, 0.05, 0.999)
        # Signs have lighter tails than normals, by as much as a few rows carry the form.
        kurtosis = (fourth - 2 * jnp.sum(rows**2)) / second**2
        a = jnp.clip(1.15 * kurtosis / skew, 1.001 * skew, jnp.cbrt(skew) + 0.001)
        return cls(jnp.sqrt(second), a, skew / a**3)

    def log_survival(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """log P(the variable above > x), by Barndorff-Nielsen's saddlepoint formula."""
        a, v = self.a, self.v
        # The formula is 0 / 0 at the mean.
        x = jnp.where(jnp.abs(x) < 0.05, 0.05, x)
        normal = 2 * (1 - a**2 * v)
        linear = normal + 2 * a * (x + a * v)
        root = jnp.sqrt((normal - 2 * a * (x + a * v)) ** 2 + 8 * a**2 * v * normal)
        t = jnp.where(linear > 0, 2 * x / (linear + root), (linear - root) / (4 * a * normal))
        # The chi-square's tilted mean over its own, less 1.
        excess = (x - normal * t) / (a * v)
        excess = jnp.where(a * t < 0.25, 2 * a * t / (1 - 2 * a * t), excess)
        signed = jnp.sign(t) * jnp.sqrt(v * (excess - jnp.log1p(excess)) + normal * t**2)
        scaled = t * jnp.sqrt(2 * v * (a * (1 + excess)) ** 2 + normal)
        return log_ndtr(-(signed + jnp.log(scaled / signed) / signed))


def _hollow_traces(scores: Float[Array, "d u"]) -> tuple[Array, Array, Array, Float[Array, " u"]]:
    """tr A², tr A³, tr A⁴ and the diagonal of A², for A = SᵀS less its fixed diagonal."""
    if 2 * len(scores) > scores.shape[1]:
        hollow = jnp.fill_diagonal(matmul(scores.T, scores), 0, inplace=False)
        square = matmul(hollow, hollow)
        return jnp.trace(square), jnp.sum(square * hollow), jnp.sum(square**2), jnp.diagonal(square)
    d = column_sums(scores**2)
    gram, weighted = matmul(scores, scores.T), matmul(scores * d, scores.T)
    moved, square = matmul(gram, scores), matmul(gram, gram)
    twice, thrice = column_sums(scores * moved), column_sums(moved**2)
    third = jnp.sum(square * gram) + jnp.sum(d * (2 * d**2 - 3 * twice))
    fourth = jnp.sum(square**2 + 2 * weighted**2) + jnp.sum(
        d * (4 * (d * twice - thrice) - 3 * d**3)
    )
    return jnp.sum(twice - d**2), third, fourth, twice - d**2


def allow_for_bias(
    log_pvalue: Float[Array, ""], bias: Float[Array, " k"], association: Float[Array, ""]
) -> Float[Array, " k"]:
    """The log p-value of a two-sided normal test whose mean under the null may be `bias`.

    `bias` is the doubtful part of `association`. A test that makes a smaller deviate of the whole
    makes a smaller one of the part.
    """
    target = log_pvalue - math.log(2)
    deviate = jnp.sqrt(-2 * log_pvalue)
    for _ in range(3):  # Newton's method, in logarithms, since the p-value itself can underflow
        tail = log_ndtr(-deviate)
        deviate += (tail - target) * jnp.exp(tail + deviate**2 / 2) * math.sqrt(2 * math.pi)
    shift = bias * jnp.minimum(deviate / (association + 1e-6), 1)
    shifted = jnp.logaddexp(log_ndtr(shift - deviate), log_ndtr(-shift - deviate))
    return jnp.where(bias == 0, log_pvalue, jnp.clip(shifted, log_pvalue, 0))
