"""Which units are exposed to the predictor, and what the projection does to their scores.

None of this looks at the response's features, so the looks at one residual share it.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import LEAST_FREE, column_sums, divide, matmul
from fmct_jax._math.observed import Observed
from fmct_jax.scores.blocks import Blocks
from fmct_jax.scores.units import Units


class Exposure(NamedTuple):
    """Of each side. Each field can be averaged over separate sets of rows."""

    mass: Float[Array, "*sides units"]
    """The sum of e² in each unit, for orthonormal residuals e."""
    expected: Float[Array, "*sides units"]
    """Each unit's share of the mass, as the other predictors foretell it."""
    fitted: Float[Array, "*sides units"]
    """The mass times the leverage, in the regression on the design and on e."""
    overlap: Float[Array, "*sides pools pools"]
    """The covariance that the design takes from the scores of white noise."""


def find_exposure(
    sides: Blocks, design: Float[Array, "d n"], foretold: Float[Array, "sides n"], units: Units
) -> Exposure:
    xp = namespace(design)
    mass = sides.squares()
    leverage = column_sums(design**2) + mass
    expected = foretold * xp.maximum(1 - leverage, LEAST_FREE)
    expected = divide(expected, expected.sum(1, keepdims=True))
    if units.are_rows(design.shape[1]):
        fitted = leverage * mass
    else:
        fitted = xp.stack([units.squares(design, e) + units.squares(e, e) for e in sides.split()])
    overlap = xp.stack([units.gram(design, e) for e in sides.split()])
    return Exposure(units.sums(mass), units.sums(expected), fitted, overlap)


def foretell(
    sides: Blocks, terms: Float[Array, "m n"], observed: Observed
) -> Float[Array, "sides n"]:
    """A fit of each row's e², from standardized `terms` of the other predictors.

    It averages the regressions of |e| on one term or on nothing, by their posterior odds. Nothing
    has twice the prior weight of all the others together.
    """
    xp = namespace(terms)
    sizes, n = xp.sqrt(sides.squares()), observed.count(terms.shape[1])
    center = observed.mean(sizes)
    deviations = sizes - center
    variances = observed.mean(deviations**2)
    slopes = matmul(deviations, terms.T) / n
    explained = xp.where(variances < 1e-10, 0, slopes**2 / variances)
    usable = xp.sign(xp.sum(terms**2, axis=1))
    log_odds = -n / 2 * xp.log1p(-xp.minimum(explained, 0.999))
    largest = log_odds.max(1, keepdims=True)
    odds = usable * xp.exp(log_odds - largest)
    nothing = 2 * xp.maximum(usable.sum(), 1) * xp.exp(-largest)
    chances = odds / (odds.sum(1, keepdims=True) + nothing)
    return observed.only(xp.maximum(center + matmul(slopes * chances, terms), 0) ** 2)


def smearing(residuals: Float[Array, "q n"], design: Float[Array, "d n"]) -> Float[Array, "2 n"]:
    """Two weightings of squared residuals, whose ratio corrects the variance for the projection.

    A projection R moves noise between rows: variances s become (R ∘ R) s. The first weights give
    the HC2 estimate, and the second give it after one more such move, which shows its bias.
    """
    xp = namespace(residuals)
    whole = xp.concatenate([design, residuals])
    # The two sums apart, since `find_exposure` needs the design's too.
    mass = column_sums(residuals**2)
    free = xp.maximum(1 - column_sums(design**2) - mass, LEAST_FREE)
    weights = mass / free
    spilled = column_sums(whole * matmul(matmul(whole * weights, whole.T), whole))
    return xp.stack([weights, xp.maximum((2 * free - 1) * weights + spilled, 0) / free])
