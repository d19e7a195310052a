"""What abundances are compared with: the taxa that the predictor leaves alone.

Reads only give ratios, and one taxon's rise lowers every other share. So a taxon counts as
unchanged if it keeps pace with most others. A sample's size is a weighted sum over those. A sum,
unlike a median or a mean of logarithms, stays in proportion to the depth however many zeros it has.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.analysis.entries.scores import rank_scores

Amounts = Float[np.ndarray, "d n"]
Taxa = Float[np.ndarray, " d"]
# The steadiest taxa settle the reference. More would only add time.
_MAX_TAXA, _MAX_CELLS = 1000, 2_000_000
_STEPS = 5
# A taxon leaves the reference if it differs from the typical one at this level.
_DIFFERS = 0.05
# It never enters if, at the level `_CLEAR`, its prevalence falls to this share of its highest.
_VANISHED, _CLEAR = 0.2, 0.01
# All reads count this much, so that a sample without the reference taxa still has a size.
_FLOOR = 1e-3


def reference_weights(amounts: Amounts, design: EntryDesign) -> Taxa:
    """`weights @ amounts` is each sample's size."""
    totals = amounts.sum(0)
    shares = amounts / totals
    means, squares = shares.mean(1), np.einsum("dn,dn->d", shares, shares) / len(totals)
    # A taxon has a say of 1 / (1 + CV²), whatever its abundance, so no bloom carries the sum.
    says = means**2 / np.maximum(squares, 1e-300)
    steady = np.argsort(-says, kind="stable")[: np.clip(_MAX_CELLS // len(totals), 50, _MAX_TAXA)]
    steady = steady[(says[steady] > 0) & ~_one_sided(amounts[steady], design)]
    if not len(steady):
        return np.ones(len(means))
    says, amounts, scales = says[steady], amounts[steady], means[steady]

    kept, questions = np.ones(len(steady), bool), [design, *_of_factors(design)]
    for _ in range(_STEPS):
        sizes = (kept * says / scales) @ amounts / (kept @ says) + _FLOOR * totals
        scores = rank_scores(amounts / sizes).T
        distances = np.max([_from_typical(scores, says, each) for each in questions], axis=0)
        # As in least trimmed squares, the half that agrees best always stays.
        kept = distances <= max(_median(distances, says), 1)
    weights = np.full(len(means), _FLOOR)
    weights[steady] += kept * says / scales / (kept @ says)
    return weights


def _of_factors(design: EntryDesign) -> list[EntryDesign]:
    """For an interaction's factors, within any strata and between them.

    If those moved part of the reference, the logarithm of its sum would have an interaction.
    """
    if not design.related.any():
        return []
    rest = ~design.related
    within = replace(
        design,
        tested=design.x[:, ~rest],
        x=design.x[:, rest],
        related=design.related[rest],
    )
    both = [within] if design.strata is None else [within, replace(within, strata=None)]
    return [each for each in both if each.added.size]


def _one_sided(amounts: Amounts, design: EntryDesign) -> Bool[np.ndarray, " d"]:
    """Taxa that all but vanish at one end of the predictor, and so cannot compare the ends."""
    present = (amounts > 0).T * 1.0
    fitted = present.mean(0) + (design.tested - design.tested.mean(0)) @ design.coefficients(
        present
    )
    clear = np.sum(_z_scores(present, design) ** 2, axis=0) > special.chdtri(
        design.added.shape[1], _CLEAR
    )
    return clear & (fitted.min(0) < _VANISHED * fitted.max(0))


def _z_scores(values: Float[np.ndarray, "n d"], design: EntryDesign) -> Float[np.ndarray, "rank d"]:
    left = design.adjusted(values)
    return (
        design.added.T @ left * design.freedom**0.5 / np.maximum(np.linalg.norm(left, axis=0), 1e-6)
    )


def _from_typical(scores: Float[np.ndarray, "n d"], says: Taxa, design: EntryDesign) -> Taxa:
    """How far each taxon's z-scores lie from their median over the taxa. Beyond 1, it differs."""
    z = _z_scores(scores, design)
    # On its principal axes, the median does not depend on how a factor is coded.
    z = np.linalg.svd(z * says, full_matrices=False)[0].T @ z
    squares = np.sum([(axis - _median(axis, says)) ** 2 for axis in z], axis=0)
    return squares / special.chdtri(len(z), _DIFFERS)


def _median(values: Taxa, weights: Taxa) -> float:
    """The weighted median."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, middles, values[order]))
