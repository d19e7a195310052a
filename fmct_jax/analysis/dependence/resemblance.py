"""Whether residuals are alike in rows that are near one another.

The statistic is the share rᵀBr / rᵀr that a smoother B keeps. With the means of groups for B it is
the analysis of variance; with means of adjacent pairs, Durbin and Watson's; and with those of map
cells, Moran's. As they did, we match its exact mean and variance under white noise to a beta law.
"""

import math
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from fmct_jax._math import ops

Codes = Int[np.ndarray, " n"]
Columns = Float[np.ndarray, "n k"]
NO_EVIDENCE = -math.inf


class Smoother:
    """The average of the group means under one or two labelings, each counted from 0."""

    def __init__(self, *labelings: Codes) -> None:
        self._labelings = [(codes, np.bincount(codes)) for codes in labelings]

    def __call__(self, values: Columns) -> Columns:
        means = (
            (ops.segment_sum(values, codes, len(sizes)) / np.maximum(sizes, 1)[:, None])[codes]
            for codes, sizes in self._labelings
        )
        return sum(means, np.zeros(())) / len(self._labelings)

    @cached_property
    def traces(self) -> tuple[float, float]:
        """Of B and of B²."""
        count = float(np.mean([np.count_nonzero(sizes) for _, sizes in self._labelings]))
        if len(self._labelings) == 1:
            return count, count
        (first, a), (second, b) = self._labelings
        cells, sizes = np.unique(first * len(b) + second, return_counts=True)
        return count, (count + np.sum(sizes**2 / (a[cells // len(b)] * b[cells % len(b)]))) / 2


class Resemblance:
    """Under one smoother, of residuals from an orthonormal `design` that leave this `freedom`."""

    def __init__(self, smoother: Smoother, design: Columns, freedom: float) -> None:
        smoothed = smoother(design)
        inner, (trace, of_square) = design.T @ smoothed, smoother.traces
        trace -= np.trace(inner)
        of_square += np.sum(inner**2) - 2 * np.sum(smoothed**2)
        self._smoother, self._freedom, self._mean = smoother, freedom, trace / freedom
        self._variance = 2 * (of_square - trace * self._mean) / (freedom * (freedom + 2))

    def shares(self, residuals: Columns) -> Float[np.ndarray, " k"]:
        """Of columns of norm 1."""
        return np.sum(residuals * self._smoother(residuals), axis=0)

    def excess(self, share: float) -> float:
        """The two sides' multiply to Moulton's estimate of the variance that a plain test omits."""
        return max(share - self._mean, 0) * math.sqrt(
            2 / self._freedom / max(self._variance, 1e-14)
        )

    def deviate(self, share: float, dimension: float) -> float:
        """For a mean over columns of this `dimension`."""
        mean, variance = self._mean, self._variance / dimension
        if not (1e-9 < mean < 1 - 1e-9 and 1e-14 < variance < mean * (1 - mean)):
            return NO_EVIDENCE
        freedom = 2 * (mean * (1 - mean) / variance - 1)
        ratio = share / mean * (1 - mean) / max(1 - share, 1e-12)
        return f_deviate(ratio, mean * freedom, (1 - mean) * freedom)


def f_deviate(ratio: float, above: float, below: float) -> float:
    """An F ratio as a normal deviate, by Paulson's formula."""
    root, a, b = max(ratio, 0) ** (1 / 3), 2 / (9 * above), 2 / (9 * below)
    return ((1 - b) * root - (1 - a)) / math.sqrt(a + b * root**2)


def dimension(residuals: Columns) -> float:
    """How many independent columns of equal variance would average out as much."""
    gram = residuals.T @ residuals
    return max(np.trace(gram) ** 2 / max(np.sum(gram**2), 1e-300), 1)


def regression_deviate(terms: Columns, targets: Columns, freedom: float) -> float:
    """Of the F test that orthonormal `terms` explain the `targets`, which have this `freedom`."""
    slopes, rank = terms.T @ targets, terms.shape[1]
    if not 0 < rank < freedom or not targets.any():
        return NO_EVIDENCE
    left = targets - terms @ slopes
    ratio = np.sum(slopes**2) / rank / max(np.sum(left**2) / (freedom - rank), 1e-300)
    return f_deviate(ratio, rank * dimension(left), (freedom - rank) * dimension(left))
