"""Findings that unequal read depth could explain."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from fmct_jax.analysis.effects.linear import MIN_FREEDOM, LinearModel, off
from fmct_jax.inputs.account import listing
from fmct_jax.inputs.study import Study

# One-sided, this is a p-value of 0.01.
_DEVIATE = 2.33


def depth_cautions(study: Study, fit: LinearModel, findings: Sequence[Hashable]) -> list[str]:
    """Depth misleads only where it goes with a predictor, given the others."""
    if study.depth is None or fit.freedom < MIN_FREEDOM:
        return []
    depth = fit.within(np.log1p(study.depth[fit.rows])[:, None])
    noise = np.sum(off(depth, fit.design) ** 2) / fit.freedom
    # A predictor that holds the depth already has dealt with it.
    totals = np.column_stack([study.depth, np.log1p(study.depth)])[fit.rows]
    totals = (totals - totals.mean(0)) / (np.linalg.norm(totals - totals.mean(0), axis=0) + 1e-300)
    if any(
        np.abs(totals.T @ fit.x[:, study.columns[name]]).max() > 0.999 for name in study.adjusted
    ):
        return []

    def follows(name: Hashable) -> bool:
        own = fit.own(study.columns[name])
        if not own.size:
            return False
        # Paulson's normal approximation to the F distribution.
        root = np.cbrt(np.sum((own.T @ depth) ** 2) / own.shape[1] / (noise + 1e-12))
        a, b = 2 / (9 * own.shape[1]), 2 / (9 * fit.freedom)
        return bool((1 - b) * root - (1 - a) > _DEVIATE * math.sqrt(a + b * root**2))

    if not (suspects := [name for name in findings if follows(name)]):
        return []
    return [
        f"Read depth (the response's row totals) differs with {listing(suspects)}, and could "
        "explain that finding. Unless the totals are themselves of interest, rarefy the rows to "
        "one depth, or add the logarithm of the totals as a column to adjust for."
    ]
