"""Samples and histograms as quantiles on one even grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax.spaces.kinds import grid

GRID = 100
LARGEST_EXACT_SAMPLE = 200


def are_samples(objects: Sequence[Any], form: str | None, bins: Any) -> bool:
    """Whether each object lists observations, rather than quantiles or counts."""
    if form is not None or bins is not None:
        return form == "samples"
    series = [cell for cell in objects if isinstance(cell, pd.Series)]
    if any(isinstance(label, pd.Interval) for cell in series for label in cell.index[:1]):
        return False
    if any(cell.name == "count" and cell.is_monotonic_decreasing for cell in series[:1]) and all(
        cell.is_monotonic_decreasing for cell in series
    ):
        raise ValueError(
            "the responses look like the result of value_counts. Give the samples themselves, or "
            "the counts with their bins; if they are samples, say so with form 'samples'"
        )
    return True


def flat(samples: Sequence[Any], labels: pd.Index) -> list[Float[np.ndarray, " _"]]:
    arrays = []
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
        arrays.append(values.ravel())
    return arrays


def split(
    values: Float[np.ndarray, " m"], members: Int[np.ndarray, " m"], entries: Int[np.ndarray, " n"]
) -> list[Float[np.ndarray, " _"]]:
    """The sample of each entry, from a long table."""
    order = np.argsort(members, kind="stable")
    starts, stops = (np.searchsorted(members[order], entries, side) for side in ("left", "right"))
    return [values[order[start:stop]] for start, stop in zip(starts, stops, strict=True)]


def sample_quantiles(samples: Sequence[np.ndarray], labels: pd.Index) -> Float[np.ndarray, "n m"]:
    """Empirical quantiles. Missing values are skipped, and an empty sample gives a row of NaN."""
    ordered = []
    for label, values in zip(labels, samples, strict=True):
        if np.isinf(values).any():
            raise ValueError(f"the sample of row {label} holds infinity; remove that value")
        ordered.append(np.sort(values[~np.isnan(values)]))
    sizes = {len(values) for values in ordered} - {0}
    # Small samples of one size are their own quantiles, and the distance is then exact.
    exact = len(sizes) == 1 and max(sizes) <= LARGEST_EXACT_SAMPLE
    levels = grid(max(sizes) if exact else GRID)
    absent = np.full(len(levels), np.nan)
    return np.stack([v[(levels * len(v)).astype(int)] if len(v) else absent for v in ordered])


def histogram_edges(bins: Any, intervals: Any, count: int) -> Float[np.ndarray, " edges"]:
    if bins is None and intervals is not None:
        bins = [*(interval.left for interval in intervals), intervals[-1].right]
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
