"""Multichannel series, as their covariances."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.inputs import limits, suspect_values
from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.responses.alignment import ResponseArray, Samples, emptied, floats, unequal
from fmct_jax.inputs.responses.matrices import shrunk
from fmct_jax.inputs.rows.labels import CLOCK_NAME

Series = Float[np.ndarray, "times channels"]


def read_series(
    objects: Sequence[Any],
    rows: pd.Index,
    names: Sequence[Any] | None,
    shrinkage: float | None,
    missing: Missing,
    account: Account,
) -> ResponseArray:
    """Each object has a row for each time point. One that lacks a channel's value is left out."""
    if frames := [cell for cell in objects if isinstance(cell, pd.DataFrame)]:
        kinds = frames[0].dtypes.items()
        clocks = [k for k, kind in kinds if kind.kind in "Mm" or CLOCK_NAME.fullmatch(str(k))]
        names = [name for name in frames[0] if name not in clocks]
        account.remark(*[f"The series' {listing(clocks)} is no channel."] * bool(clocks))
    series = []
    for cell, row in zip(objects, rows, strict=True):
        if isinstance(cell, pd.DataFrame):
            if set(cell) != set(frames[0]) or not cell.columns.is_unique:
                raise ValueError(
                    f"the series of row {row} needs the channels {listing(names or ())}"
                )
            cell = cell[names]
        values = emptied(floats(cell, row), missing, account)
        if (values.ndim != 2 or np.isinf(values).any()) and not np.isnan(values).all():
            raise ValueError(f"the series of row {row} must be a finite table of times by channels")
        suspect_values.refuse_codes_in_response(values.ravel(), missing)
        gaps = (
            np.isnan(values).reshape(len(values) if values.ndim else 1, -1)
            if values.size
            else values
        )
        account.dropped["time point"] += int(np.sum(gaps.any(-1) & ~gaps.all(-1)))
        series.append(values[~gaps.any(1)] if values.ndim == 2 else np.zeros((0, 0)))
    sizes = np.array(list(map(len, series)))
    widths = sorted({own.shape[1] for own in series if len(own)})
    if len(widths) != 1 or widths[0] < 2:
        raise ValueError(
            "all series need the same two or more channels as their columns, and time points with "
            f"a value in each; they have {listing(widths, 5) or 'no such time point'}"
        )
    ResponseArray(sizes, rows).refuse(sizes == 1, "has one time point, and so no covariance")
    cells = len(series) * widths[0] ** 2
    limits.refuse_above(cells, limits.MAX_RESPONSE_CELLS, "response cells", "use fewer channels")
    if sizes.max() <= widths[0]:
        account.warn(
            f"The series have {widths[0]:,} channels, and at most {sizes.max():,} time points. "
            "If their columns are the times, transpose them."
        )
    account.recode("the response", [f"each series of {widths[0]:,} channels became its covariance"])
    depth = unequal(sizes)
    samples = None if depth is None else Samples(series, thinned=partial(_of_windows, shrinkage))
    return ResponseArray(_covariances(series), rows, names, depth, samples=samples)


def _covariances(series: Sequence[Series]) -> Float[np.ndarray, "n m m"]:
    absent = np.full((next(own.shape[1] for own in series if len(own)),) * 2, np.nan)
    return np.stack([np.cov(own.T) if len(own) else absent for own in series])


def _of_windows(
    shrinkage: float | None, series: Sequence[Series], size: int, random: np.random.Generator
) -> Float[np.ndarray, "n m m"]:
    """Of consecutive time points, which depend on one another as those of a short series do."""
    starts = random.integers([max(len(own) - size, 0) + 1 for own in series])
    windows = [own[start : start + size] for own, start in zip(series, starts, strict=True)]
    return shrunk(_covariances(windows), shrinkage or 0)
