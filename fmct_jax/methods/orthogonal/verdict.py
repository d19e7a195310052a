"""From the looks and the misfit to a p-value and its status."""

import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._engines import xp
from fmct_jax.methods.orthogonal.looks import Combined, Resampling, drawn_logs
from fmct_jax.methods.orthogonal.response import Response
from fmct_jax.methods.orthogonal.tail import allow_for_bias
from fmct_jax.methods.problem import CoordinateTest
from fmct_jax.status import Status

SMALLEST_PVALUE = 1e-37
# A larger p-value is no finding, so nothing is lost if a shared cause lowered it.
LOG_WORTH_A_SEARCH = math.log(0.2)


class Verdict(NamedTuple):
    looks: Combined
    determined: Bool[Array, ""]
    freedom: Float[Array, ""]
    """What the design leaves. NaN if it failed."""
    interpolates: Bool[Array, ""]
    """This, `bias` and `association` are those of the `Extension`."""
    bias: Float[Array, ""]
    association: Float[Array, ""]
    residuals: Float[Array, "g n"]


def conclude(
    verdict: Verdict, plan: Resampling, response: Response, units: Int[Array, " n"] | None
) -> CoordinateTest:
    log_pvalue, in_doubt = _allow_for_misfit(verdict)
    status = xp.where(in_doubt, Status.POSSIBLE_SHARED_CAUSE, Status.OK)
    for happened, code in [
        (verdict.determined, Status.DETERMINED_PREDICTOR),
        (~xp.isfinite(verdict.freedom), Status.NUMERICAL_FAILURE),
        (verdict.freedom < 4, Status.TOO_FEW_UNITS),
        (response.size == 0, Status.CONSTANT_RESPONSE),
        (~xp.isfinite(response.size), Status.INVALID_RESPONSE),
    ]:
        status = xp.where(happened, code, status)
    statistic = -verdict.looks.log_pvalue / math.log(10)
    draws = -drawn_logs(verdict.looks, plan) / math.log(10)
    # No test of signs can go below the chance that they all agree.
    count = verdict.residuals.shape[1] if units is None else units.max() + 1
    smallest = xp.maximum(xp.exp2(xp.asarray(1 - count, statistic.dtype)), SMALLEST_PVALUE)
    pvalue = xp.clip(xp.exp(log_pvalue), smallest, 1)
    return CoordinateTest(
        statistic, pvalue, status, verdict.residuals.T, verdict.looks.effect_size, draws
    )


def _allow_for_misfit(verdict: Verdict) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The log p-value under the likely bias, and whether a pessimistic one undoes the finding."""
    log_pvalue, bias, level = verdict.looks.log_pvalue, verdict.bias, math.log(0.05)
    biases = xp.stack([0.7 * bias, xp.maximum(bias, 1.5 * (bias - 1))])
    likely, pessimistic = allow_for_bias(log_pvalue, biases, verdict.association)
    undone = (pessimistic > level) & (pessimistic > log_pvalue + math.log(2))
    return likely, (log_pvalue < level) & (undone | verdict.interpolates)
