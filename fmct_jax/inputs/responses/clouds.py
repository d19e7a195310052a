"""Clouds of points, of any sizes, as one array padded with NaN."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.inputs import limits, suspect_values
from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.responses.alignment import ResponseArray, emptied, floats, unequal
from fmct_jax.inputs.responses.quantiles import GRID, LARGEST_EXACT_SAMPLE
from fmct_jax.spaces.sliced import SlicedWasserstein, directions


def read_clouds(
    objects: Sequence[Any], labels: pd.Index, names: Any, missing: Missing, account: Account
) -> ResponseArray:
    response = _padded(objects, labels, names, account)
    if missing.codes and missing.found_in(response.values).any():
        points = list(emptied(response.values, missing, account))
        response = _padded(points, labels, response.names, account)
    suspect_values.refuse_codes_in_response(response.values, missing)
    return response._replace(depth=unequal(np.sum(~np.isnan(response.values[..., 0]), axis=1)))


def _padded(
    objects: Sequence[Any], rows: pd.Index, names: Sequence[Any] | None, account: Account
) -> ResponseArray:
    """Each object holds a row for each point. A point with a missing coordinate is left out."""
    clouds, lost = [], 0
    frames = [cell for cell in objects if isinstance(cell, pd.DataFrame)]
    names = list(frames[0].columns) if frames else names
    for row, cell in zip(rows, objects, strict=True):
        if isinstance(cell, pd.DataFrame):
            if set(cell.columns) != set(names or ()) or not cell.columns.is_unique:
                raise ValueError(f"the cloud in row {row} needs the columns {listing(names or ())}")
            cell = cell[names]
        points = floats(cell, row)
        if points.ndim > 2 or np.isinf(points).any():
            raise ValueError(f"the cloud in row {row} must be a table of finite points")
        points = points if points.ndim == 2 else points.reshape(-1, 1)
        gaps = np.isnan(points)
        lost += int(np.sum(gaps.any(1) & ~gaps.all(1)))
        clouds.append(points[~gaps.any(1)])
    widths = {cloud.shape[1] for cloud in clouds if cloud.size}
    if not widths:
        raise ValueError("no point of any cloud has all its coordinates; is a column empty?")
    if len(widths) > 1:
        raise ValueError(f"all clouds need the same number of dimensions; got {sorted(widths)}")
    if lost:
        account.dropped["point"] += lost
        account.remark(f"{count(lost, 'point')} with a missing coordinate left the response.")
    shape = len(clouds), max(map(len, clouds)), widths.pop()
    cells = shape[0] * shape[1] * max(shape[2], len(directions(shape[2])))
    limits.refuse_above(cells, limits.MAX_RESPONSE_CELLS, "projected points", "thin the clouds")
    padded = np.full(shape, np.nan)
    for slot, cloud in zip(padded, clouds, strict=True):
        slot[: len(cloud)] = cloud.reshape(-1, shape[2])
    return ResponseArray(padded, rows, names)


def space_for(clouds: Float[np.ndarray, "n m d"], account: Account) -> SlicedWasserstein:
    """As with samples on the line, only small clouds of one size are compared point by point."""
    if clouds.shape[1] <= LARGEST_EXACT_SAMPLE and not np.isnan(clouds).any():
        return SlicedWasserstein()
    account.recode("the response", [f"each projection of a cloud became {GRID} quantiles"])
    return SlicedWasserstein(GRID)
