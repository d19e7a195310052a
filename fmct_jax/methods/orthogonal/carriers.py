"""Which units carry the predictor, and what projecting off the design does to their scores.

None of this looks at the response's features, so the looks at one residual share it.
"""

import math
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from fmct_jax._engines import xp
from fmct_jax._numerics import column_sums, divide, free_share, matmul, standard_rows
from fmct_jax.methods.orthogonal.units import Units


class Carriers(NamedTuple):
    """Each field can be averaged over separate sets of rows."""

    mass: Float[Array, " units"]
    """The sum of e² in each unit, for orthonormal residuals e."""
    expected: Float[Array, " units"]
    """Each unit's share of the mass, as the other predictors foretell it."""
    fitted: Float[Array, " units"]
    """The mass times the leverage, in the regression on the design and on e."""
    overlap: Float[Array, "pools pools"]
    """The covariance that the design takes from the scores of white noise."""


def find_carriers(
    residuals: Float[Array, "q n"], design: Float[Array, "d n"], foretold: Array, units: Units
) -> Carriers:
    whole = xp.concatenate([design, residuals])
    expected = foretold * free_share(whole)
    shares = xp.stack([column_sums(residuals**2), divide(expected, expected.sum())])
    mass, expected = units.sums(shares)
    return Carriers(mass, expected, units.squares(whole, residuals), units.gram(design, residuals))


def foretell(residuals: Float[Array, "q n"], ranks: Float[Array, "m n"]) -> Float[Array, " n"]:
    """A fit of each row's e², from the `ranks` of the other predictors.

    It averages the regressions of |e| on one rank, on one squared rank or on nothing, by their
    posterior odds. Nothing has twice the prior weight of all the others together.
    """
    sizes, n = xp.sqrt(column_sums(residuals**2)), residuals.shape[1]
    terms = standard_rows(xp.concatenate([ranks, (ranks - ranks.mean(1, keepdims=True)) ** 2]))
    usable = xp.any(terms != 0, axis=1).astype(terms.dtype)
    correlations = matmul(terms, standard_rows(sizes[None])[0]) / n
    log_odds = -n / 2 * xp.log1p(-xp.minimum(correlations**2, 0.999))
    log_odds = log_odds - math.log(2) - xp.log(xp.maximum(usable.sum(), 1))
    largest = xp.maximum(log_odds.max(), 0)
    odds = usable * xp.exp(log_odds - largest)
    slopes = sizes.std() * correlations * odds / (odds.sum() + xp.exp(-largest))
    return xp.maximum(sizes.mean() + matmul(slopes, terms), 0) ** 2


def smearing(residuals: Float[Array, "q n"], design: Float[Array, "d n"]) -> Float[Array, "2 n"]:
    """Two weightings of squared residuals, whose ratio corrects the variance for the projection.

    A projection R moves noise between rows: variances s become (R ∘ R) s. The first weights give
    the HC2 estimate, and the second give it after one more such move, which shows its bias.
    """
    whole = xp.concatenate([design, residuals])
    free = free_share(whole)
    weights = column_sums(residuals**2) / free
    spilled = column_sums(whole * matmul(matmul(whole * weights, whole.T), whole))
    return xp.stack([weights, xp.maximum((2 * free - 1) * weights + spilled, 0) / free])
