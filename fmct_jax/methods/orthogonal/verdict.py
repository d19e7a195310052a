"""From the looks and the misfit to a p-value and its status."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide
from fmct_jax.methods.orthogonal.looks import Combined
from fmct_jax.methods.orthogonal.response import ResponseCoordinates
from fmct_jax.methods.orthogonal.search.flexible import Misfit
from fmct_jax.methods.orthogonal.tuning import LOOKS, Setup, Tuning
from fmct_jax.methods.problem import CoordinateTest, Predictors
from fmct_jax.status import Status

SMALLEST_PVALUE = 1e-37


class Verdict(NamedTuple):
    looks: Combined
    copies: Bool[Array, ""]
    """The column is a function of one other."""
    freedom: Float[Array, ""]
    """What the design leaves. NaN if it failed."""
    misfit: Misfit
    residuals: Float[Array, "g n"]


class OrthogonalDetails(NamedTuple):
    look_pvalues: Float[Array, "*h looks"]
    """In the order of the method's `looks`, and before step 8. A look without weight has 1."""
    look_weights: Float[Array, "*h looks"]
    """They sum to 1."""
    pvalue_before_flag: Float[Array, "*h"]
    bias: Float[Array, "*h"]
    """What a shared cause could still add to the association, in standard errors."""


def of_permutations(pvalue: Float[Array, ""], tuning: Tuning) -> OrthogonalDetails:
    xp, first = namespace(pvalue), np.array(tuning.looks) == LOOKS[0]
    weights = xp.asarray(first, pvalue.dtype)
    return OrthogonalDetails(xp.where(first, pvalue, 1), weights, pvalue, xp.zeros_like(pvalue))


def worth_a_search(looks: Combined, setup: Setup) -> Bool[Array, ""]:
    """Never for an interaction, which a function of its factors would always account for."""
    small = namespace(looks.log_pvalue).exp(looks.log_pvalue) < setup.tuning.worth_a_search
    return small & (setup.model.related is None)


def conclude(
    verdict: Verdict, response: ResponseCoordinates, predictors: Predictors, setup: Setup
) -> CoordinateTest:
    """Step 8, and the status."""
    xp, tuning = namespace(verdict.freedom), setup.tuning
    held, units = len(predictors.x), predictors.clusters
    n = predictors.observed.first(held).count(held)
    count = n if units is None else units.max() + 1
    # Units that are few leave Student's t far from a normal deviate.
    freedom = xp.maximum(verdict.freedom - (n - count), 4) if setup.model.small else None
    before, after = xp.exp(verdict.looks.log_pvalue), xp.exp(_allow_for_misfit(verdict, freedom))
    in_doubt = (before < tuning.finding) & (after > tuning.undone)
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
    # Without normal noise, no evidence beats the chance that every unit's score has one sign.
    smallest = xp.maximum(xp.exp2(xp.asarray(1 - count, statistic.dtype)), SMALLEST_PVALUE)
    pvalue = xp.clip(after, smallest, 1)
    shown = np.array([setup.looks.index(look) for look in tuning.looks])
    details = OrthogonalDetails(
        look_pvalues=xp.clip(xp.exp(verdict.looks.logs[shown]), smallest, 1),
        look_weights=divide(verdict.looks.weights[shown], verdict.looks.weights.sum()),
        pvalue_before_flag=pvalue,
        bias=verdict.misfit.bias,
    )
    effect_size, residuals = verdict.looks.effect_size, verdict.residuals.T
    return CoordinateTest(statistic, pvalue, status, residuals, effect_size, None, details)


def _allow_for_misfit(verdict: Verdict, freedom: Float[Array, ""] | None) -> Float[Array, ""]:
    """The log p-value once the bias is taken off.

    −2 log p is about a squared normal deviate, and the deviate loses the share that may be bias.
    For Student's t with this `freedom`, it is about in proportion to log(1 + t² / freedom).
    """
    xp, log_pvalue = namespace(verdict.freedom), verdict.looks.log_pvalue
    deviate = xp.maximum(verdict.misfit.association, xp.sqrt(xp.abs(2 * log_pvalue)))
    kept = xp.maximum(1 - divide(verdict.misfit.bias, deviate), 0) ** 2
    if freedom is not None:
        ratio = deviate**2 / freedom + 1e-6
        kept = xp.log1p(kept * ratio) / xp.log1p(ratio)
    return log_pvalue * kept
