"""One look: are these features F of the response correlated with these residuals e?

The statistic ‖Fᵀe‖² is divided by a sandwich estimate of its mean under the null. That estimate
comes from what e leaves of F, as in a Wald test, so a strong effect does not inflate it.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import LEAST_FREE, column_sums, diagonal, divide, identity_like, matmul
from fmct_jax.scores.autoregression import periodograms, variance_inflation
from fmct_jax.scores.blocks import Blocks
from fmct_jax.scores.calibration import Calibration
from fmct_jax.scores.exposure import Exposure, find_exposure
from fmct_jax.scores.series import Series
from fmct_jax.scores.tail import Eigenvalues, log_tail
from fmct_jax.scores.units import Units

_POWER_ITERATIONS = 16
_BY_FREEDOM, _BY_MASS, _BY_EXPECTED_MASS = range(3)


class Tally(NamedTuple):
    """The sums of each look. Each field can be averaged over separate sets of rows."""

    scores: list[Float[Array, "_ pools"]]
    """They add up to Fᵀe, for F of norm 1."""
    refitted: Blocks
    """In each unit, the scores of what e leaves of F."""
    correction: Float[Array, " looks"]
    """Of their variance, for the `smearing`."""
    inflation: Float[Array, " looks"]
    """Of their variance, by autocorrelation."""


class Summary(NamedTuple):
    """A tally in a shape that all looks share, so that one program calibrates them."""

    statistic: Float[Array, "*looks"]
    gram: Float[Array, "*looks pools pools"]
    squares: Float[Array, "*looks units"]
    correction: Float[Array, "*looks"]
    inflation: Float[Array, "*looks"]


class Look(NamedTuple):
    log_pvalue: Float[Array, "*looks"]
    eigenvalues: Eigenvalues
    effect: Float[Array, "*looks"]
    """The share of the features' variance that the residuals explain, less what noise would."""


def one_look(
    features: Float[Array, "f n"],
    residuals: Float[Array, "q n"],
    design: Float[Array, "d n"],
    units: Units,
    inflation: float = 1,
) -> Look:
    """For `features` and orthonormal `residuals` that both lie off the orthonormal `design`.

    `inflation` is a known factor on the variance.
    """
    xp, sides = namespace(features), Blocks.of([residuals])
    tally = tally_looks(Blocks.of([features]), sides, (0,), None, units)
    tally = tally._replace(scores=[tally.scores[0] / inflation**0.5])
    exposure = find_exposure(sides, design, xp.ones_like(features[:1]), units)
    looks = take_looks(summarize(tally), (0,), exposure, units, alike=units.labels is None)
    return jax.tree.map(lambda part: part[0], looks)


def tally_looks(
    features: Blocks,
    residuals: Blocks,
    sides: tuple[int, ...],
    smearing: Float[Array, "2 n"] | None,
    units: Units,
    in_time: tuple[Series, Float[Array, " frequencies"]] | None = None,
    block_length: int | None = None,
) -> Tally:
    """Look k pairs block k of the `features` with block `sides[k]` of the `residuals`.

    For a time series, `in_time` has its steps, and the periodogram of the design. A declared
    `block_length` can only raise the variance.
    """
    xp = namespace(features.rows)
    side, dtype = np.array(sides), features.rows.dtype
    norms = matmul(features.norms(), features.membership)
    features = features.holding(divide(features.rows, norms[:, None]))
    paired = xp.asarray(side[features.owners, None] == residuals.owners, dtype)
    slopes = matmul(features.rows, residuals.rows.T) * paired
    left = features.holding(features.rows - matmul(slopes, residuals.rows))
    by_side = residuals.split()
    if units.are_rows(left.rows.shape[1]):
        lengths = xp.sqrt(left.squares() * residuals.squares()[side])
        refitted = Blocks(lengths, (1,) * len(sides))
    else:
        pairs = zip(left.split(), sides, strict=True)
        refitted = Blocks.of([units.scores(rows, by_side[k]) for rows, k in pairs])
    correction = xp.ones(len(sides), dtype)
    if smearing is not None:
        # The later sides are shapes, which are spread over all rows: smearing does nothing there.
        correction = xp.where(side == 0, divide(*matmul(smearing, left.squares().T)), 1)
    inflation = xp.ones(len(sides), dtype)
    if in_time is not None:
        series, design = in_time
        # The filter was fitted to the first look's features, any effect included. It has not seen
        # the others', so for them the effect stays in here.
        noise = features.holding(xp.where(features.owners[:, None] == 0, left.rows, features.rows))
        spectra = periodograms(noise, series), periodograms(residuals, series)[side]
        inflation = xp.where(series.crosses_units, variance_inflation(*spectra, design), 1)
        if block_length is not None:
            effects = _design_effects(
                left, residuals, sides, series, block_length, units.calibration
            )
            inflation = xp.maximum(inflation, effects)
    pairs = zip(features.split(), sides, strict=True)
    scores = [units.pooled_scores(rows, by_side[k]) for rows, k in pairs]
    return Tally(scores, refitted, correction, inflation)


def _design_effects(
    left: Blocks,
    residuals: Blocks,
    sides: tuple[int, ...],
    series: Series,
    block_length: int,
    calibration: Calibration,
) -> Float[Array, " looks"]:
    """Kish's ratio: the scores' variance from their sums in blocks of time, over that from rows.

    It sees what no stationary filter removes, such as rows that come in runs of one subject.
    Where few blocks carry the predictor it is mostly noise, and is drawn towards 1.
    """
    xp, n = namespace(left.rows), len(series.steps)
    count, by_side = max(n // block_length, 2), residuals.split()
    of_steps = xp.asarray((np.arange(n) * count // n).astype(np.int32))
    blocks = Units(of_steps[series.steps], None, count)
    pairs = zip(left.split(), sides, strict=True)
    of_blocks = xp.stack([blocks.squares(rows, by_side[k]).sum() for rows, k in pairs])
    mass = residuals.squares()[np.array(sides)]
    ratios = divide(of_blocks * (count / (count - 1)), xp.sum(left.squares() * mass, axis=1))
    exposed = divide(mass.sum(1) ** 2, xp.sum(blocks.sums(mass) ** 2, axis=1))
    return 1 + (ratios - 1) * exposed / (exposed + calibration.design_effect_prior)


def summarize(tally: Tally) -> Summary:
    """Q = ‖Fᵀe‖² of each look, and the inner products of its pools' scores."""
    xp = namespace(tally.scores)
    scores = Blocks.of(tally.scores)
    statistics = matmul(scores.membership, scores.rows.sum(1) ** 2)
    grams = xp.stack([matmul(rows.T, rows) for rows in tally.scores])
    return Summary(statistics, grams, tally.refitted.squares(), tally.correction, tally.inflation)


def take_looks(
    summaries: Summary, sides: tuple[int, ...], exposure: Exposure, units: Units, alike: bool
) -> Look:
    """Look k is calibrated by the `exposure` of side `sides[k]`.

    `alike` says whether the null hypothesis makes them as noisy as other units.
    """
    xp = namespace(summaries.gram)
    own = Exposure(*(xp.stack([part[side] for side in sides]) for part in exposure))
    return ops.vmap(partial(_take_look, units=units, alike=alike))(summaries, own)


def _take_look(summary: Summary, exposure: Exposure, units: Units, alike: bool) -> Look:
    """The variance is that of the exposed rows where they are many, and is pooled where few.

    That is a moderated t-test, on an HC2 variance with Satterthwaite's degrees of freedom.
    """
    xp, calibration = namespace(summary.gram), units.calibration
    mass, expected, fitted, _ = exposure
    rank, trifle = mass.sum(), 1e-6 / units.observed.count(len(mass))
    share, free = divide(mass, rank), xp.maximum(1 - divide(fitted, mass), LEAST_FREE)
    # Each unit's estimate of the noise's variance. A unit without mass has none.
    variances, present = summary.squares / ((mass + trifle) * free), share / (share + trifle)
    # Sums over the units, each under three weightings.
    summands = xp.stack([variances, present, share / free, expected / free])
    weightings = xp.stack([free, share, expected])
    variance_sums, counts, own_terms, prior_terms = matmul(summands, weightings.T)
    # Satterthwaite's degrees of freedom are 1 / Σ share² / free, and likewise for the prior.
    freedom, per_prior_freedom = divide(1, own_terms[_BY_MASS]), prior_terms[_BY_EXPECTED_MASS]

    # A prior that is worth ν rows gets the weight ν / (ν + freedom), here and for the variance.
    trust = calibration.eigenvalue_prior / (calibration.eigenvalue_prior + freedom)
    eigenvalues = _eigenvalues(summary.gram, exposure, trust, units)
    # The response's effective number of directions. Each is another reading of a unit's variance.
    directions = xp.maximum(1 / (eigenvalues.sum_of_squares * xp.maximum(rank, 1)), 1)

    pooled, _, prior = divide(variance_sums, counts)
    deviations = (divide(variances, pooled * present) - 1) ** 2
    scatter = divide(matmul(free * present, deviations), counts[_BY_FREEDOM])
    # Equal variances would scatter by 2 / directions.
    trust = calibration.variance_prior / (calibration.variance_prior + freedom) * alike
    trust = trust / xp.maximum(directions * scatter / 2, 1)

    own = summary.correction * variance_sums[_BY_MASS]
    variance = rank * xp.maximum(
        (1 - trust) * own + trust * prior, calibration.variance_floor * pooled
    )
    if not alike:
        # Welch's degrees of freedom, where the noisiest units carry the variance.
        parts = divide(share * variances, variance_sums[_BY_MASS]) ** 2 / free
        freedom = xp.minimum(freedom, divide(1 + 2 / directions, parts.sum()))
    # Terms that fit every unit leave nothing to measure the noise with.
    exhausted = (trust == 0) & (own_terms[_BY_MASS] > 2)
    freedom = directions / ((1 - trust) / freedom + trust * per_prior_freedom)
    variance, eigenvalues = variance * summary.inflation, eigenvalues.inflated(summary.inflation)
    log_pvalue = log_tail(summary.statistic / (variance + 1e-12), eigenvalues, freedom)
    return Look(xp.where(exhausted, 0, log_pvalue), eigenvalues, summary.statistic - variance)


def _eigenvalues(
    gram: Float[Array, "pools pools"], exposure: Exposure, trust: Float[Array, ""], units: Units
) -> Eigenvalues:
    """Of the scores' covariance, scaled to trace 1, from the products of different pools alone.

    A pool's product with itself would make few exposed rows look like a few dominant directions.

    With Σ the covariance and sₖ a pool's score, (sₖᵀ sₗ)² has mean tr Σ² for k ≠ l, so their mean
    estimates Σ λ² without bias (Chen and Qin, 2010). The largest λ is that of the same products.
    """
    xp = namespace(gram)
    mass, expected = units.pooled(xp.stack([exposure.mass, exposure.expected]))
    share, squares = divide(mass, mass.sum()), diagonal(gram)
    trifle = 1e-6 / units.observed.count(len(share))
    weights = ((1 - trust) * share + trust * expected) / (share + trifle)
    scale = xp.sqrt(divide(weights, matmul(weights, squares)))
    lengths, apart = xp.sqrt(squares) * scale, 1 - identity_like(gram)

    # Projecting correlates the pools. In a wide response, that would pass for a dominant direction.
    variances = xp.maximum(mass - diagonal(exposure.overlap), LEAST_FREE * mass)
    inverse = divide(1, xp.sqrt(variances))
    correlation = xp.clip(-exposure.overlap * xp.outer(inverse, inverse), -1, 1)
    hollow = (gram * xp.outer(scale, scale) - correlation * xp.outer(lengths, lengths)) * apart
    pairs = matmul(lengths**2, matmul((1 - correlation**2) ** 2 * apart, lengths**2))

    rows = column_sums(hollow**2)
    largest = _largest_eigenvalue(hollow, rows)
    largest = divide(largest, xp.sqrt(pairs * xp.maximum(1 - xp.sum(lengths**4), 0)))
    return Eigenvalues.feasible(divide(rows.sum(), pairs), largest)


def _largest_eigenvalue(
    matrix: Float[Array, "pools pools"], row_squares: Float[Array, " pools"]
) -> Float[Array, ""]:
    """Its size, by power iteration from the rows' sums of squares."""
    xp = namespace(matrix)
    # It lies between the Frobenius norm and a sixteenth of that, so these steps cannot overflow.
    unit = xp.sqrt(row_squares.sum()) / 4
    inverse = divide(1, unit)

    def iterate(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
        return last[1], matmul(last[1] * inverse, matrix)

    start = row_squares * inverse
    before, after = ops.fori_loop(0, _POWER_ITERATIONS, iterate, (start, start))
    return unit * xp.sqrt(divide(xp.sum(after**2), xp.sum(before**2)))
