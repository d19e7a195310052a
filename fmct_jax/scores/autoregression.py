"""Prewhitening: an autoregression of the response's noise, and the filter that undoes it.

A score Σ eₜ rₜ is too variable only where both sides are autocorrelated, so it is enough to make
one white. Both get the same filter, which leaves an effect as it is, and is generalized least
squares. The autoregression is held as its partial autocorrelations, one for each lag.
"""

import numpy as np
from jax import Array
from jaxtyping import Float

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import cholesky
from fmct_jax._math.numerics import LEAST_FREE, column_sums, divide, identity_like, matmul
from fmct_jax.scores.blocks import Blocks
from fmct_jax.scores.calibration import Calibration
from fmct_jax.scores.series import Series

Rows = Float[Array, "k steps"]
# Nearer to 1, the filter would magnify rounding.
_LARGEST = 0.9995


def innovations(rows: Rows, partials: Float[Array, " lags"], series: Series) -> Rows:
    """What each step's past leaves of it, scaled to the variance of the series.

    An early step is predicted from as much past as it has, as by Prais and Winsten.
    """

    def advance(lag: int, errors: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
        return _one_more_lag(*errors, partials[lag], series.history > lag)

    return ops.fori_loop(0, len(partials), advance, (rows, rows))[0]


def _one_more_lag(forward: Rows, backward: Rows, partial: Array, known: Array) -> tuple[Rows, Rows]:
    """The lattice recursion, on the errors of predicting forwards and backwards in time."""
    xp = namespace(forward)
    earlier, partial = xp.roll(backward, 1, axis=1), partial * known
    scale = ops.rsqrt(1 - partial**2)
    return (forward - partial * earlier) * scale, (earlier - partial * forward) * scale


def fit_autoregression(
    response: Rows, design: Rows, series: Series, calibration: Calibration
) -> Float[Array, " lags"]:
    """Of what the `design` leaves of the `response`, pooled over its directions.

    The predictor under test is not fitted. If it were, a chance likeness of two slow series would
    be taken out of the noise, and then be judged against what is left.

    Residuals are less persistent than the noise. So each round adds back the uncertainty of the
    fit, which is the EM algorithm for the restricted likelihood.
    """
    xp = namespace(response)
    count = xp.sum(series.sizes > 0)
    afforded = _lags(count, calibration)

    def refit(_: int, partials: Float[Array, " lags"]) -> Float[Array, " lags"]:
        filtered = innovations(xp.concatenate([design, response]), partials, series)
        terms, targets = xp.split(filtered, [len(design)])
        gram = matmul(terms, terms.T)
        inverse = cholesky(gram * (1 + 1e-5 * identity_like(gram)) + 1e-7 * identity_like(gram))[1]
        basis, errors = matmul(inverse, terms), matmul(inverse, design)
        slopes = matmul(targets, basis.T)
        left = targets - matmul(slopes, basis)
        deviation = xp.sqrt(xp.sum(left**2) / xp.maximum(count - xp.sum(basis**2), 1))
        noise = xp.concatenate([response - matmul(slopes, errors), deviation * errors])
        return _burg(noise, len(partials), afforded, series)

    lags = int(_lags(len(series.steps), calibration))
    return ops.fori_loop(0, calibration.filter_rounds, refit, xp.zeros(lags, response.dtype))


def _lags(steps: Array | int, calibration: Calibration) -> Array:
    """As many as the steps afford. Choosing by a criterion would miss a faint, long memory."""
    xp = namespace(steps)
    return xp.clip(
        xp.minimum(xp.sqrt(steps), steps / calibration.steps_per_lag), 1, calibration.lags
    )


def _burg(noise: Rows, lags: int, afforded: Array, series: Series) -> Float[Array, " lags"]:
    """Burg's estimates, which keep the autoregression stationary."""
    xp = namespace(noise)

    def advance(lag: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        partials, forward, backward = state
        known, earlier = series.history > lag, xp.roll(backward, 1, axis=1)
        products = xp.sum(column_sums(forward * earlier) * known)
        squares = xp.sum(column_sums(forward**2 + earlier**2) * known)
        partial = divide(2 * products, squares).clip(-_LARGEST, _LARGEST)
        partial = partial * (lag + 1 <= afforded)
        return ops.put(partials, lag, partial), *_one_more_lag(forward, backward, partial, known)

    return ops.fori_loop(0, lags, advance, (xp.zeros(lags, noise.dtype), noise, noise))[0]


def periodograms(blocks: Blocks, series: Series) -> Float[Array, "blocks frequencies"]:
    """Each block's, summed over its rows. A row of norm 1 adds up to a half."""
    xp = namespace(blocks.rows)
    rows = series.means(blocks.rows) * xp.sqrt(series.sizes.astype(blocks.rows.dtype))
    return blocks.holding(xp.abs(xp.fft.rfft(rows, norm="ortho"))).squares()


def variance_inflation(
    features: Float[Array, "looks frequencies"],
    residuals: Float[Array, "looks frequencies"],
    design: Float[Array, " frequencies"],
) -> Float[Array, " looks"]:
    """Bartlett's factor Σ ρₑ(k) ρᵣ(k), from the periodograms, for what the filter has left.

    One filter cannot whiten every direction of the response, nor its volatility. The factor is
    taken relative to white noise off the `design`, whose gaps the leverages allow for already.

    The predictor's periodogram is averaged over thirds of an octave. Noise is smooth at that scale,
    and the sharp line of a weekly effect is then not taken for it.
    """
    xp, count = namespace(features), len(design)
    bands = np.unique(np.floor(3 * np.log2(np.arange(count) + 1)), return_inverse=True)[1]
    sums = ops.segment_sum(residuals.T, xp.asarray(bands), bands[-1] + 1).T
    residuals = (sums / np.bincount(bands).astype(sums.dtype))[:, bands]
    white = xp.maximum(1 - design, LEAST_FREE)
    observed = divide(xp.sum(features * residuals, axis=1), features.sum(1))
    return xp.maximum(divide(observed, matmul(residuals, white) / white.sum()), 1)
