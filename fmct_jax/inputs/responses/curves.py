"""Curves from columns on one grid, or from readings at each row's own times."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.inputs import limits, suspect_values
from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.cells import dates
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.text import as_text, matches
from fmct_jax.inputs.responses.alignment import ResponseArray, Samples, emptied, floats, unequal
from fmct_jax.inputs.responses.distributions import named_numbers
from fmct_jax.spaces.curves import HOURS, Curve

Readings = Float[np.ndarray, "k 2"]
"""A time and a value in each row."""
_POINTS = 100, 1000
# The longest gaps that are bridged: in a curve's own mean steps, and as a share of the whole.
_END_STEPS, _INNER_STEPS, _SHARE = 3, 10, 0.25


def on_grid(response: ResponseArray, given: Any, space: Curve, account: Account) -> ResponseArray:
    """The grid is `given`, or is in the columns' names, or is even."""
    values = response.values
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(
            "a curve needs several values for each row: a column for each time, a long table of "
            "times and values with its --key, or timestamps beside predictors for each day or month"
        )
    grid, axis = (None, "") if response.names is None else positions_of(response.names)
    if given is not None or space.grid is not None:
        grid, axis = np.asarray(space.grid if given is None else given, float), ""
    if grid is None:
        grid = np.arange(values.shape[1], dtype=float)
        if response.names is not None:
            account.remark(
                "The curves' columns name no times, so they were taken as evenly spaced."
            )
    if grid.shape != values.shape[1:] or not np.isfinite(grid).all() or len(set(grid)) < len(grid):
        raise ValueError(f"the curves' grid needs {values.shape[1]} different, finite numbers")
    order, names = np.argsort(grid), (axis or space.entry_name, space.measure)
    if not np.isfinite(values[response.present]).all():
        rows = [np.column_stack([grid, row]) for row in values]
        return from_readings(rows, response.rows, names, account)
    space = Curve(grid[order], *names)
    return ResponseArray(values[:, order], response.rows, list(space.grid), space=space)


def positions_of(names: Sequence[Any]) -> tuple[Float[np.ndarray, " m"] | None, str]:
    """From numbers, clock times, dates, or names such as t5 and 400nm; and what they count."""
    index = pd.Index(names, tupleize_cols=False)
    if index.dtype.kind in "iuf":
        return index.to_numpy(float), ""
    text = as_text(index.array if index.dtype.kind in "Mm" else index.to_numpy(object))
    if (hours := dates.to_hours(text)) is not None:
        return hours, HOURS
    if index.dtype.kind == "m":
        return (index / pd.Timedelta(days=1)).to_numpy(), "days"
    if matches(text, dates.DATE).all():
        times = dates.to_dates(text, None, lambda k: f"the curves' column {names[k]!r}")
        return ((times - times.min()) / pd.Timedelta(days=1)).to_numpy(), "days"
    numbers = named_numbers(list(names))
    return None if numbers is None else np.array(numbers), ""


def of_objects(
    objects: Sequence[Any], rows: pd.Index, missing: Missing, account: Account
) -> ResponseArray | None:
    """From a Series for each row, whose index holds the times. None for other objects."""
    series = [cell for cell in objects if isinstance(cell, pd.Series)]
    if not series or all(cell.index.equals(series[0].index) for cell in series):
        return None
    readings, axis = [], ""
    for cell, row in zip(objects, rows, strict=True):
        values = emptied(floats(cell, row).ravel(), missing, account)
        times, axis = positions_of(cell.index) if isinstance(cell, pd.Series) else (None, axis)
        if times is None and not np.isnan(values).all():
            raise ValueError(f"the curve of row {row} needs its times as the index of a Series")
        readings.append(np.column_stack([values if times is None else times, values]))
    suspect_values.refuse_codes_in_response(np.concatenate(readings)[:, 1], missing)
    return from_readings(readings, rows, (axis or Curve.entry_name, Curve.measure), account)


def from_readings(
    readings: Sequence[Readings], rows: pd.Index, names: Sequence[Any], account: Account
) -> ResponseArray:
    """Joined by straight lines, over the stretch that the typical curve covers."""
    infinite = np.array([np.isinf(own).any() for own in readings])
    ResponseArray(infinite, rows).refuse(infinite, "holds infinity; remove that reading")
    curves = [_in_order(own[~np.isnan(own).any(1)]) for own in readings]
    known = sum(np.count_nonzero(~np.isnan(own[:, 1])) for own in readings)
    if not (ends := [curve[[0, -1], 0] for curve in curves if len(curve) > 1]):
        raise ValueError("no curve has readings at two different times")
    start = np.quantile(ends, 0.5, axis=0, method="lower")[0]
    stop = np.quantile(ends, 0.5, axis=0, method="higher")[1]
    lacking = np.array([len(c) > 0 and not _covers(c[:, 0], start, stop) for c in curves])
    if 2 * lacking.sum() >= len(ends):
        raise ValueError(
            "most curves cover different stretches of time. Count each from its own start, or "
            "keep the stretch that they share"
        )
    if lacking.any():
        account.dropped["incomplete curve"] += int(lacking.sum())
        account.remark(
            f"{count(int(lacking.sum()), 'curve')} with a long gap between {start:g} and {stop:g} "
            f"had no use as a response: {listing(rows[lacking], 5)}."
        )
    if merged := int(known) - sum(map(len, curves)):
        account.remark(
            f"{count(merged, 'reading')} repeated a time, and were averaged, or had none."
        )
    curves = [curve[:0] if gap else curve for curve, gap in zip(curves, lacking, strict=True)]
    times, sizes = np.concatenate(curves)[:, 0], np.array(list(map(len, curves)))
    inside = times[(times >= start) & (times <= stop)]
    if len(inside) < len(times):
        account.dropped["reading"] += len(times) - len(inside)
        account.remark(f"The curves are compared from {start:g} to {stop:g}, as most cover that.")
    most = int(np.clip(2 * np.median(sizes[sizes > 0]), *_POINTS))
    if len(grid := np.unique(inside)) > max(most, np.median(sizes[sizes > 0])):
        grid = np.unique(np.quantile(inside, np.linspace(0, 1, most)))
    cells = len(curves) * len(grid)
    limits.refuse_above(cells, limits.MAX_RESPONSE_CELLS, "response cells", "use fewer curves")
    filled = any(len(curve) and not np.isin(grid, curve[:, 0]).all() for curve in curves)
    account.remark(
        f"Each curve has {len(grid):,} points"
        + ("; between its readings it runs straight." if filled else ".")
    )
    depth, space = unequal(sizes), Curve(grid, *map(str, names))
    samples = None if depth is None else Samples(curves, thinned=partial(_thinned, grid))
    values = _interpolated(grid, curves)
    return ResponseArray(values, rows, list(space.grid), depth, samples=samples, space=space)


def _in_order(readings: Readings) -> Readings:
    """With the mean where a time repeats, as it does when the clocks go back."""
    times, places, counts = np.unique(readings[:, 0], return_inverse=True, return_counts=True)
    return np.column_stack([times, np.bincount(places, readings[:, 1]) / counts])


def _covers(times: Float[np.ndarray, " k"], start: float, stop: float) -> bool:
    if len(times) < 2:
        return False
    step, share = np.mean(np.diff(times)), _SHARE * (stop - start)
    outer, inner = max(times[0] - start, stop - times[-1]), np.diff(times.clip(start, stop)).max()
    return outer <= min(_END_STEPS * step, share) and inner <= max(_INNER_STEPS * step, share)


def _interpolated(grid: Float[np.ndarray, " m"], curves: Sequence[Readings]) -> np.ndarray:
    return np.stack(
        [np.interp(grid, *curve.T) if len(curve) else grid * np.nan for curve in curves]
    )


def _thinned(
    grid: Float[np.ndarray, " m"],
    curves: Sequence[Readings],
    size: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "n m"]:
    """A denser curve keeps the readings nearest to the times of some curve of that `size`.

    Sparse curves cut corners and keep more of their noise, which would otherwise be a finding.
    """
    nearest = min(curves, key=lambda curve: (len(curve) > size, abs(len(curve) - size)))
    patterns = [curve[:, 0] for curve in curves if len(curve) == len(nearest)]

    def thin(curve: Readings) -> Readings:
        places = np.interp(patterns[random.integers(len(patterns))], curve[:, 0], range(len(curve)))
        return curve[np.unique(places.round().astype(int))]

    return _interpolated(grid, [thin(curve) if len(curve) > size else curve for curve in curves])
