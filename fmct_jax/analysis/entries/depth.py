"""Read depth that goes with the predictor, and how to thin the reads until it does not.

Dividing by the depth is not enough: shallow samples have more zeros, and ranks see those. Nor is
adjusting for it, where the groups' depths do not overlap. But reads thinned at random are just what
a shallower run would have given.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.analysis.entries.scores import ScoreTest
from fmct_jax.inputs.rows.strata import centered

Amounts = Float[np.ndarray, "d n"]
Samples = Float[np.ndarray, " n"]
# A difference that is smaller than this level shows is too small to pass for an entry's change.
_LEVEL = 0.05
# Where the depths differ in spread, all are thinned to this quantile of them.
_COMMON_DEPTH = 0.1


def as_reads(amounts: Amounts) -> Amounts | None:
    """Whole counts, also from shares whose smallest is one read. None for other abundances."""
    if (amounts == amounts.round()).all():
        return amounts if amounts.max() < 2**53 else None
    reads = amounts / amounts.min(0, where=amounts > 0, initial=np.inf)
    few = reads[(reads > 1.01) & (reads < 100)]
    whole = len(few) >= amounts.shape[1] and (np.abs(few - few.round()) < 0.01).all()
    return reads.round() if whole else None


def retention(sizes: Samples, design: EntryDesign) -> Samples | None:
    """The share of each sample's reads to keep. None where all can be."""
    logs = left = np.log(sizes)
    if _goes_with_predictor(left, design):
        trend = design.tested @ design.coefficients(left[:, None])[:, 0]
        # A line through a skewed predictor can point far below the shallowest sample.
        left = np.maximum(left - (trend - trend.min()), logs.min())
    if _goes_with_predictor(np.abs(design.adjusted(left[:, None])[:, 0]), design):
        left = np.minimum(left, np.quantile(left, _COMMON_DEPTH))
    return None if left is logs else np.exp(left - logs)


def _goes_with_predictor(values: Samples, design: EntryDesign) -> bool:
    """With the rows taken as independent, which errs toward thinning."""
    if centered(values[:, None], design.strata).std() < 1e-3:
        return False
    test = ScoreTest(replace(design, starts=None), np.zeros((len(design), 0)))
    return bool(test.pvalues(values[None])[0] < _LEVEL)
