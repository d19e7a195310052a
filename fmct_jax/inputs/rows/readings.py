"""A long table of curves or series: which column is the time, and which hold the readings."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.conversion import Missing, typed
from fmct_jax.inputs.cells.dates import to_hours
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.limits import MAX_RESPONSE_CELLS, refuse_above
from fmct_jax.inputs.predictors.columns import as_numbers
from fmct_jax.inputs.responses.alignment import numeric_columns
from fmct_jax.inputs.rows.folding import mostly_words
from fmct_jax.inputs.rows.keys import Key, joint, row_labels, shared_names
from fmct_jax.inputs.rows.labels import CLOCK_NAME, TIME_NAME, Labels
from fmct_jax.spaces.curves import HOURS


def curve_columns(x: Table, y: Table, key: Key, values: list[int]) -> list[int]:
    """The time and the value. Failing a name, the time is what most often goes one way."""
    sides = (Labels(y, k) for k in _free(x, y, key) if k not in values)
    free = [side.place for side in sides if _is_time(side) or _holds_numbers(side)]
    timed = [k for k in (values if len(values) == 2 else free) if _is_time(Labels(y, k))]
    pool = values if len(values) == 2 else values + free
    if len(timed) != 1 and len(pool) == 2:
        timed = free if len(values) == 1 else [k for k in pool if _is_steady(y, k, key)]
    rest = [k for k in values or free if k not in timed]
    if len(timed) != 1 or len(rest) != 1:
        raise ValueError(
            "a long table of curves needs one column of times and one of values, and this has "
            f"{listing([y.names[k] for k in pool])}. Name the two with --value, and call one 'time'"
        )
    return [*timed, *rest]


def channel_columns(x: Table, y: Table, key: Key, values: list[int]) -> tuple[list[int], list[int]]:
    """The channels, and any columns that count the time."""
    sides = [Labels(y, k) for k in _free(x, y, key) if k not in values]
    clocks = [s.place for s in sides if CLOCK_NAME.fullmatch(str(s.name)) or _is_dated(s)]
    clocks += [s.place for s in sides if s.place not in clocks and _is_count(s, key)]
    return values or [
        s.place for s in sides if s.place not in clocks and s.place >= y.index
    ], clocks


def by_channel(x: Table, y: Table, key: Key, missing: Missing, account: Account) -> Table | None:
    """A column for each channel, from a row for each key, time and channel; else None."""
    channels, clocks = channel_columns(x, y, key, [])
    naming = [Labels(y, k) for k in channels if mostly_words(Labels(y, k))]
    if x is y or len(naming) != 1 or len(channels) != 2 or not clocks:
        return None
    (kinds, columns), (amount,) = naming[0].distinct, {*channels} - {naming[0].place}
    labels = [joint(key).right, *(Labels(y, k).distinct[1] for k in clocks)]
    rows = pd.MultiIndex.from_arrays(labels).factorize()[0]
    if (twice := pd.Index(rows * len(kinds) + columns).duplicated() | (columns < 0)).any():
        raise ValueError(f"{y.where(naming[0].place, int(twice.argmax()))} is empty, or repeats")
    refuse_above((rows.max() + 1) * len(kinds), MAX_RESPONSE_CELLS, "cells", "use fewer channels")
    wide = np.full((len(kinds), rows.max() + 1), np.nan)
    wide[columns, rows] = numeric_columns(y, [amount], missing, account)[:, 0]
    firsts = np.unique(rows, return_index=True)[1]
    names = [*(part.right.name for part in key), *kinds.to_pylist()]
    cells = [*(part.right.text.take(firsts) for part in key), *wide]
    return Table(names, cells, len(key), y.source, dialect=y.dialect)


def with_elapsed_time(
    y: Table, time: int, members: Int[np.ndarray, " m"], missing: Missing, account: Account
) -> Table:
    """Curves whose dates do not overlap, such as separate days, each count from their start."""
    names, columns, side = list(y.names), list(y.columns), Labels(y, time)
    if side.kind == "words" and (hours := to_hours(side.distinct[0])) is not None:
        names[time], columns[time] = HOURS, np.append(hours, np.nan)[side.distinct[1]]
        return replace(y, names=names, columns=columns)
    if (column := typed(y, time, missing).values).dtype.kind not in "Mm":
        return y
    first, last = (column.groupby(members).agg(end) for end in ("min", "max"))
    if column.dtype.kind == "M" and first.quantile(0.75) >= last.quantile(0.25):
        daily = (first.dt.normalize() == last.dt.normalize()).all()
        column = column - (first.dt.normalize() if daily else first).reindex(members).to_numpy()
        start = "midnight" if daily else "its own first reading"
        account.remark(f"Each curve's time counts from {start}.")
    names[time], columns[time] = f"{y.names[time] or 'time'}, in days", as_numbers(column)
    return replace(y, names=names, columns=columns)


def _free(x: Table, y: Table, key: Key) -> list[int]:
    spent = {part.right.place for part in key} | {k for _, k in shared_names(x, y) if x is not y}
    places = [side.place for side in row_labels(y)] + list(y.data)
    return [k for k in places if k not in spent]


def _is_dated(side: Labels) -> bool:
    return side.kind == "words" and side.plain_times is not None


def _holds_numbers(side: Labels) -> bool:
    return side.text.null_count < len(side.text) and not mostly_words(side)


def _is_time(side: Labels) -> bool:
    clock = side.kind == "words" and to_hours(side.distinct[0]) is not None
    return bool(TIME_NAME.fullmatch(str(side.name))) or clock or _is_dated(side)


def _steps(side: Labels, key: Key) -> np.ndarray:
    """From each row to the next of the same key."""
    owners = joint(key).right
    order = np.argsort(owners, kind="stable")
    numbers = np.zeros(len(order)) if side.numbers is None else side.numbers
    return np.diff(numbers[order])[np.diff(owners[order]) == 0]


def _is_steady(y: Table, place: int, key: Key) -> bool:
    steps = _steps(Labels(y, place), key)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_count(side: Labels, key: Key) -> bool:
    """Whether it rises by one and the same step throughout."""
    steps = _steps(side, key)
    return bool(len(steps) and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3))
