"""One look: are these features F of the response correlated with these residuals e?

The statistic ‖Fᵀe‖² is divided by a sandwich estimate of its mean under the null. That estimate
comes from what e leaves of F, as in a Wald test, so a strong effect does not inflate it.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from fmct_jax._engines import ops, xp
from fmct_jax._numerics import LEAST_FREE, column_sums, divide, matmul
from fmct_jax.methods.orthogonal.carriers import Carriers
from fmct_jax.methods.orthogonal.tail import Eigenvalues, log_tail
from fmct_jax.methods.orthogonal.tuning import TUNING
from fmct_jax.methods.orthogonal.units import Units

_POWER_ITERATIONS = 16


class Tally(NamedTuple):
    """The sums of one look. Each field can be averaged over separate sets of rows."""

    scores: Float[Array, "d pools"]
    """They add up to Fᵀe, for F of norm 1."""
    refitted: Float[Array, "_ units"]
    """The scores of what e leaves of F."""
    correction: Float[Array, ""]
    """Of their variance, for the `smearing`."""


class Summary(NamedTuple):
    """A tally in a shape that all looks share, so that one program calibrates them."""

    statistic: Float[Array, ""]
    gram: Float[Array, "pools pools"]
    squares: Float[Array, " units"]
    correction: Float[Array, ""]
    carriers: Carriers


class Look(NamedTuple):
    log_pvalue: Float[Array, ""]
    eigenvalues: Eigenvalues
    effect: Float[Array, ""]
    """The share of the features' variance that the residuals explain, less what noise would."""


def tally_look(
    features: Float[Array, "f n"],
    residuals: Float[Array, "q n"],
    smearing: Float[Array, "2 n"] | None,
    units: Units,
) -> Tally:
    features = divide(features, xp.linalg.norm(features))
    left = features - matmul(matmul(features, residuals.T), residuals)
    correction = xp.ones((), left.dtype)
    if smearing is not None:
        correction = divide(*matmul(smearing, column_sums(left**2)))
    return Tally(
        units.pooled_scores(features, residuals), units.scores(left, residuals), correction
    )


def summarize(tally: Tally, carriers: Carriers) -> Summary:
    statistic, gram = xp.sum(tally.scores.sum(1) ** 2), matmul(tally.scores.T, tally.scores)
    return Summary(statistic, gram, column_sums(tally.refitted**2), tally.correction, carriers)


def take_look(units: Units, summary: Summary) -> Look:
    """The variance is the carriers' own where they are many, and is moderated where they are few.

    That is a moderated t-test, on an HC2 variance with Satterthwaite's degrees of freedom.
    """
    mass, expected, fitted, _ = carriers = summary.carriers
    rank, trifle = mass.sum(), 1e-6 / len(mass)
    share, free = divide(mass, rank), xp.maximum(1 - divide(fitted, mass), LEAST_FREE)
    freedom = divide(1, xp.sum(share**2 / free))
    trust = TUNING.eigenvalue_prior / (TUNING.eigenvalue_prior + freedom)
    eigenvalues = _eigenvalues(summary.gram, carriers, trust, units)
    directions = xp.maximum(1 / (eigenvalues.sum_of_squares * xp.maximum(rank, 1)), 1)

    # Each unit's estimate of the noise's variance. A unit without mass has none.
    variances, present = summary.squares / ((mass + trifle) * free), share / (share + trifle)
    pooled = divide(matmul(free, variances), matmul(free, present))
    deviations = (divide(variances, pooled * present) - 1) ** 2
    scatter = divide(matmul(free * present, deviations), matmul(free, present))
    # Equal variances would scatter by 2 / directions. Clusters are never taken to be alike.
    trust = TUNING.variance_prior / (TUNING.variance_prior + freedom) * (units.labels is None)
    trust = trust / xp.maximum(directions * scatter / 2, 1)

    own = summary.correction * matmul(share, variances)
    prior = divide(matmul(expected, variances), matmul(expected, present))
    variance = rank * xp.maximum((1 - trust) * own + trust * prior, TUNING.variance_floor * pooled)
    freedom = directions / ((1 - trust) / freedom + trust * xp.sum(expected**2 / free))
    log_pvalue = log_tail(summary.statistic / (variance + 1e-12), eigenvalues, freedom)
    return Look(log_pvalue, eigenvalues, summary.statistic - variance)


def _eigenvalues(
    gram: Float[Array, "pools pools"], carriers: Carriers, trust: Float[Array, ""], units: Units
) -> Eigenvalues:
    """Of the scores' covariance, scaled to trace 1, from the products of different pools alone.

    A pool's product with itself would make any few carriers look like a few loud directions.
    """
    mass, expected = units.pooled(xp.stack([carriers.mass, carriers.expected]))
    share, diagonal = divide(mass, mass.sum()), xp.diagonal(gram)
    weights = ((1 - trust) * share + trust * expected) / (share + 1e-6 / len(share))
    scale = xp.sqrt(divide(weights, matmul(weights, diagonal)))
    lengths, apart = xp.sqrt(diagonal) * scale, 1 - xp.eye(len(gram), dtype=gram.dtype)

    # Projecting correlates the pools. In a wide response, that would pass for a loud direction.
    variances = xp.maximum(mass - xp.diagonal(carriers.overlap), LEAST_FREE * mass)
    inverse = divide(1, xp.sqrt(variances))
    correlation = xp.clip(-carriers.overlap * xp.outer(inverse, inverse), -1, 1)
    hollow = (gram * xp.outer(scale, scale) - correlation * xp.outer(lengths, lengths)) * apart
    pairs = matmul(lengths**2, matmul((1 - correlation**2) ** 2 * apart, lengths**2))

    def iterate(_: int, vector: Float[Array, " pools"]) -> Float[Array, " pools"]:
        return matmul(hollow, divide(vector, xp.linalg.norm(vector)))

    rows = column_sums(hollow**2)
    largest = xp.linalg.norm(ops.fori_loop(0, _POWER_ITERATIONS, iterate, rows))
    largest = divide(largest, xp.sqrt(pairs * xp.maximum(1 - xp.sum(lengths**4), 0)))
    return Eigenvalues.feasible(divide(rows.sum(), pairs), largest)
