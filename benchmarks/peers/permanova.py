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


def freedman_lane(
    rng: np.random.Generator, own: np.ndarray, others: np.ndarray, y: np.ndarray, permutations: int
) -> float:
    """The same for several columns, permuting the response's residuals (Freedman and Lane).

    `others` is an orthonormal basis, with the constant, and `y` has principal coordinates.
    """
    added, left = orth(own - others @ (others.T @ own), 1e-7), y - others @ (others.T @ y)

    def pseudo_f(residuals: np.ndarray) -> float:
        explained = np.sum((added.T @ residuals) ** 2)
        return explained / (np.sum(left**2) - explained - np.sum((others.T @ residuals) ** 2))

    draws = np.array([pseudo_f(rng.permutation(left)) for _ in range(permutations)])
    return (1 + np.sum(draws >= pseudo_f(left) * (1 - 1e-10))) / (1 + permutations)
