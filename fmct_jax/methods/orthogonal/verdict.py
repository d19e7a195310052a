"""From the looks and the misfit to a p-value and its status."""

import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide
from fmct_jax.methods.orthogonal.looks import Combined, drawn_logs
from fmct_jax.methods.orthogonal.response import ResponseCoordinates
from fmct_jax.methods.orthogonal.tuning import TUNING
from fmct_jax.methods.problem import CoordinateTest, Settings
from fmct_jax.status import Status

SMALLEST_PVALUE = 1e-37


class Verdict(NamedTuple):
    looks: Combined
    copies: Bool[Array, ""]
    """The column is a function of one other."""
    freedom: Float[Array, ""]
    """What the design leaves. NaN if it failed."""
    interpolates: Bool[Array, ""]
    """This, `bias` and `association` are those of the `Extension`."""
    bias: Float[Array, ""]
    association: Float[Array, ""]
    residuals: Float[Array, "g n"]


def worth_a_search(looks: Combined, settings: Settings) -> Bool[Array, ""]:
    """Never for an interaction, which a function of its factors would always account for."""
    return (looks.log_pvalue < math.log(TUNING.worth_a_search)) & (settings.related is None)


def conclude(
    verdict: Verdict,
    multipliers: Float[Array, "pools draws"],
    response: ResponseCoordinates,
    units: Int[Array, " n"] | None,
    settings: Settings,
) -> CoordinateTest:
    """Step 8, the status, and the draws that picture the null distribution."""
    xp = namespace(multipliers)
    n = verdict.residuals.shape[1]
    count = n if units is None else units.max() + 1
    # Units that are few leave Student's t far from a normal deviate.
    freedom = xp.maximum(verdict.freedom - (n - count), 4) if settings.small else None
    log_pvalue, in_doubt = _allow_for_misfit(verdict, freedom)
    status = xp.where(in_doubt, Status.POSSIBLE_SHARED_CAUSE, Status.OK)
    for happened, code in [
        (verdict.copies | verdict.looks.determined, Status.DETERMINED_PREDICTOR),
        (~xp.isfinite(verdict.freedom), Status.NUMERICAL_FAILURE),
        (verdict.freedom < 4, Status.TOO_FEW_UNITS),
        (response.size == 0, Status.CONSTANT_RESPONSE),
        (~xp.isfinite(response.size), Status.INVALID_RESPONSE),
    ]:
        status = xp.where(happened, code, status)
    statistic = -verdict.looks.log_pvalue / math.log(10)
    draws = -drawn_logs(verdict.looks, multipliers) / math.log(10)
    # Without normal noise, no evidence beats the chance that every unit's score has one sign.
    smallest = xp.maximum(xp.exp2(xp.asarray(1 - count, statistic.dtype)), SMALLEST_PVALUE)
    pvalue = xp.clip(xp.exp(log_pvalue), smallest, 1)
    return CoordinateTest(
        statistic, pvalue, status, verdict.residuals.T, verdict.looks.effect_size, draws
    )


def _allow_for_misfit(
    verdict: Verdict, freedom: Float[Array, ""] | None
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log p-value once the bias is taken off, and whether that undoes a finding.

    −2 log p is about a squared normal deviate, and the deviate loses the share that may be bias.
    For Student's t with this `freedom`, it is about in proportion to log(1 + t² / freedom).
    """
    xp = namespace(verdict.looks.log_pvalue)
    log_pvalue = verdict.looks.log_pvalue
    deviate = xp.maximum(verdict.association, xp.sqrt(xp.abs(2 * log_pvalue)))
    kept = xp.maximum(1 - divide(verdict.bias, deviate), 0) ** 2
    if freedom is not None:
        ratio = deviate**2 / freedom + 1e-6
        kept = xp.log1p(kept * ratio) / xp.log1p(ratio)
    allowed = log_pvalue * kept
    undone = (allowed > math.log(TUNING.undone)) | verdict.interpolates
    return allowed, (log_pvalue < math.log(TUNING.finding)) & undone
