"""What abundances are compared with: the taxa that the predictor leaves alone.

Reads only give ratios, and one taxon's rise lowers every other share. So a taxon counts as
unchanged if it keeps pace with most others. A sample's size is a weighted sum over those. A sum,
unlike a median or a mean of logarithms, stays in proportion to the depth however many zeros it has.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from fmct_jax.entries.design import Design
from fmct_jax.entries.scores import rank_scores

Amounts = Float[np.ndarray, "d n"]
Taxa = Float[np.ndarray, " d"]
# The steadiest taxa settle the reference. More would only add time.
_MAX_TAXA, _MAX_CELLS = 1000, 2_000_000
_STEPS = 5
# A taxon leaves the reference if it differs from the typical one at this level.
_DIFFERS = 0.05
# All reads count this much, so that a sample without the reference taxa still has a size.
_FLOOR = 1e-3


def reference_weights(amounts: Amounts, design: Design) -> Taxa:
    """`weights @ amounts` is each sample's size."""
    totals = amounts.sum(0)
    shares = amounts / totals
    means, squares = shares.mean(1), np.einsum("dn,dn->d", shares, shares) / len(totals)
    # A taxon has a say of 1 / (1 + CV²), whatever its abundance, so no bloom carries the sum.
    says = means**2 / np.maximum(squares, 1e-300)
    steady = np.argsort(-says, kind="stable")[: np.clip(_MAX_CELLS // len(totals), 50, _MAX_TAXA)]
    steady = steady[says[steady] > 0]
    says, amounts, scales = says[steady], amounts[steady], means[steady]

    kept = np.ones(len(steady), bool)
    for _ in range(_STEPS):
        sizes = (kept * says / scales) @ amounts / (kept @ says) + _FLOOR * totals
        distances = _from_typical(amounts / sizes, says, design)
        # As in least trimmed squares, the half that agrees best always stays.
        limit = max(special.chdtri(design.own.shape[1], _DIFFERS), _median(distances, says))
        kept = distances <= limit
    weights = np.full(len(means), _FLOOR)
    weights[steady] += kept * says / scales / (kept @ says)
    return weights


def _from_typical(ratios: Amounts, says: Taxa, design: Design) -> Taxa:
    """The squared distance of each taxon's z-scores from their median over the taxa."""
    left = design.adjusted(rank_scores(ratios).T)
    z = design.own.T @ left * design.freedom**0.5 / np.maximum(np.linalg.norm(left, axis=0), 1e-6)
    # On its principal axes, the median does not depend on how a factor is coded.
    z = np.linalg.svd(z * says, full_matrices=False)[0].T @ z
    return sum((axis - _median(axis, says)) ** 2 for axis in z)  # type: ignore[return-value]


def _median(values: Taxa, weights: Taxa) -> float:
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, middles, values[order]))
