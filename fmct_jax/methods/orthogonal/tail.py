"""The null distribution of ‖Sξ‖² for random signs ξ, by a formula."""

import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from fmct_jax._engines import ops, xp
from fmct_jax._numerics import column_sums, divide, matmul

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_ndtr(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log of the normal distribution function. Below −10, by the series of Mills's ratio."""
    tail = ops.erfc(xp.minimum(xp.abs(x), 10) / math.sqrt(2)) / 2
    inverse = 1 / xp.maximum(x**2, 100)
    ratio = (1 - inverse * (1 - 3 * inverse * (1 - 5 * inverse))) * xp.sqrt(inverse)
    far, near = x < -10, xp.where(x < 0, tail, 1 - tail)
    return xp.log(xp.where(far, ratio, near)) - xp.where(far, x**2 / 2 + _LOG_ROOT_TWO_PI, 0)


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
        second, third, fourth, rows = _hollow_traces(divide(scores, xp.linalg.norm(scores)))
        second = xp.maximum(second, 1e-9)
        skew = xp.clip(third / second**1.5, 0.05, 0.999)
        # Signs have lighter tails than normals, by as much as a few rows carry the form.
        kurtosis = (fourth - 2 * xp.sum(rows**2)) / second**2
        a = xp.clip(1.15 * kurtosis / skew, 1.001 * skew, xp.cbrt(skew) + 0.001)
        return cls(xp.sqrt(second), a, skew / a**3)

    def log_survival(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """log P(the variable above > x), by Barndorff-Nielsen's saddlepoint formula."""
        a, v = self.a, self.v
        # The formula is 0 / 0 at the mean.
        x = xp.where(xp.abs(x) < 0.05, 0.05, x)
        normal = 2 * (1 - a**2 * v)
        linear = normal + 2 * a * (x + a * v)
        root = xp.sqrt((normal - 2 * a * (x + a * v)) ** 2 + 8 * a**2 * v * normal)
        t = xp.where(linear > 0, 2 * x / (linear + root), (linear - root) / (4 * a * normal))
        # The chi-square's tilted mean over its own, less 1.
        excess = (x - normal * t) / (a * v)
        excess = xp.where(a * t < 0.25, 2 * a * t / (1 - 2 * a * t), excess)
        signed = xp.sign(t) * xp.sqrt(v * (excess - xp.log1p(excess)) + normal * t**2)
        scaled = t * xp.sqrt(2 * v * (a * (1 + excess)) ** 2 + normal)
        return log_ndtr(-(signed + xp.log(scaled / signed) / signed))


def _hollow_traces(scores: Float[Array, "d u"]) -> tuple[Array, Array, Array, Float[Array, " u"]]:
    """tr A², tr A³, tr A⁴ and the diagonal of A², for A = SᵀS less its fixed diagonal."""
    if 2 * len(scores) > scores.shape[1]:
        hollow = xp.where(xp.eye(scores.shape[1], dtype=bool), 0, matmul(scores.T, scores))
        square = matmul(hollow, hollow)
        return xp.trace(square), xp.sum(square * hollow), xp.sum(square**2), xp.diagonal(square)
    d = column_sums(scores**2)
    gram, weighted = matmul(scores, scores.T), matmul(scores * d, scores.T)
    moved, square = matmul(gram, scores), matmul(gram, gram)
    twice, thrice = column_sums(scores * moved), column_sums(moved**2)
    third = xp.sum(square * gram) + xp.sum(d * (2 * d**2 - 3 * twice))
    fourth = xp.sum(square**2 + 2 * weighted**2) + xp.sum(d * (4 * (d * twice - thrice) - 3 * d**3))
    return xp.sum(twice - d**2), third, fourth, twice - d**2


def allow_for_bias(
    log_pvalue: Float[Array, ""], bias: Float[Array, " k"], association: Float[Array, ""]
) -> Float[Array, " k"]:
    """The log p-value of a two-sided normal test whose mean under the null may be `bias`.

    `bias` is the doubtful part of `association`. A test that makes a smaller deviate of the whole
    makes a smaller one of the part.
    """
    target = log_pvalue - math.log(2)
    deviate = xp.sqrt(-2 * log_pvalue)
    for _ in range(3):  # Newton's method, in logarithms, since the p-value itself can underflow
        tail = log_ndtr(-deviate)
        deviate = deviate + (tail - target) * xp.exp(tail + deviate**2 / 2 + _LOG_ROOT_TWO_PI)
    shift = bias * xp.minimum(deviate / (association + 1e-6), 1)
    shifted = xp.logaddexp(log_ndtr(shift - deviate), log_ndtr(-shift - deviate))
    return xp.where(bias == 0, log_pvalue, xp.clip(shifted, log_pvalue, 0))
