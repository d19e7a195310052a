"""Samples and histograms as quantiles on one even grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

GRID = 100
_LARGEST_EXACT_SAMPLE = 200


def grid(size: int) -> Float[np.ndarray, " size"]:
    return (np.arange(size) + 0.5) / size


def sample_quantiles(samples: Sequence[Any], labels: pd.Index) -> Float[np.ndarray, "n m"]:
    """Empirical quantiles. Missing values are skipped, and an empty sample gives a row of NaN."""
    ordered = []
    for label, sample in zip(labels, samples, strict=True):
        try:
            values = np.asarray([] if sample is None or sample is pd.NA else sample, float)
        except (TypeError, ValueError):
            raise ValueError(
                f"the sample of row {label} holds something that is no number"
            ) from None
        if values.squeeze().ndim > 1:
            raise ValueError(
                f"the sample of row {label} has shape {values.shape}; give a flat list"
            )
        if np.isinf(values).any():
            raise ValueError(f"the sample of row {label} holds infinity; remove that value")
        ordered.append(np.sort(values[~np.isnan(values)], axis=None))
    sizes = {len(values) for values in ordered} - {0}
    # Small samples of one size are their own quantiles, and the distance is then exact.
    exact = len(sizes) == 1 and max(sizes) <= _LARGEST_EXACT_SAMPLE
    levels = grid(max(sizes) if exact else GRID)
    absent = np.full(len(levels), np.nan)
    return np.stack([v[(levels * len(v)).astype(int)] if len(v) else absent for v in ordered])


def histogram_edges(bins: Any, columns: pd.Index | None, count: int) -> Float[np.ndarray, " edges"]:
    if bins is None and isinstance(columns, pd.IntervalIndex):
        bins = [*columns.left, columns.right[-1]]
    if bins is None:
        raise ValueError(f"histograms need their bin edges: give {count + 1} numbers as bins")
    edges = np.asarray(bins, float)
    if edges.shape != (count + 1,) or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise ValueError(f"bins must be {count + 1} finite, rising edges for {count} columns")
    return edges


def histogram_quantiles(
    shares: Float[np.ndarray, "n k"], edges: Float[np.ndarray, " k+1"]
) -> Float[np.ndarray, "n m"]:
    """Each bin's mass is spread evenly over it."""
    cumulative = np.pad(np.cumsum(shares, axis=1), [(0, 0), (1, 0)])
    return np.stack([np.interp(grid(GRID), row, edges) for row in cumulative])
