"""PERMANOVA's marginal test (McArdle and Anderson, 2001), as in vegan's `adonis2(by="margin")`."""

import numpy as np
from scipy.linalg import orth


def permanova(
    x: np.ndarray, distances: np.ndarray, column: int, seed: int, permutations: int = 999
) -> float:
    """The pseudo-F's p-value for one column, permuting its residuals on the other columns."""
    n = len(x)
    others = orth(np.column_stack([np.ones(n), np.delete(x, column, 1)]).astype(float))
    off = np.eye(n) - others @ others.T
    gram = off @ (-0.5 * np.asarray(distances, float) ** 2) @ off
    residual = off @ x[:, column]
    shuffled = np.random.default_rng(seed).permuted(np.tile(residual, (permutations, 1)), axis=1)
    candidates = np.vstack([residual, shuffled @ off])
    # The total sum of squares is fixed, so the pseudo-F rises with the explained one.
    explained = np.sum(candidates @ gram * candidates, axis=1) / np.sum(candidates**2, axis=1)
    return float(np.mean(explained >= explained[0] * (1 - 1e-12)))
