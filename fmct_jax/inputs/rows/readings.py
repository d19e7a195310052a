"""A long table of curves or series: which column is the time, and which hold the readings."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.conversion import Missing, typed
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors.columns import as_numbers
from fmct_jax.inputs.rows.keys import Key, joint, row_labels, shared_names
from fmct_jax.inputs.rows.labels import CLOCK_NAME, TIME_NAME, Labels


def curve_columns(x: Table, y: Table, key: Key, values: list[int]) -> list[int]:
    """The time and the value. Failing a name, the time is what most often goes one way."""
    free = [k for k in _free(x, y, key) if k not in values]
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


def with_elapsed_time(
    y: Table, time: int, members: Int[np.ndarray, " m"], missing: Missing, account: Account
) -> Table:
    """Curves whose dates do not overlap, such as separate days, each count from their start."""
    column = typed(y, time, missing).values
    if column.dtype.kind not in "Mm":
        return y
    first, last = (column.groupby(members).agg(end) for end in ("min", "max"))
    if column.dtype.kind == "M" and first.quantile(0.75) >= last.quantile(0.25):
        daily = (first.dt.normalize() == last.dt.normalize()).all()
        column = column - (first.dt.normalize() if daily else first).reindex(members).to_numpy()
        start = "midnight" if daily else "its own first reading"
        account.remark(f"Each curve's time counts from {start}.")
    names, columns = list(y.names), list(y.columns)
    names[time], columns[time] = f"{y.names[time] or 'time'}, in days", as_numbers(column)
    return replace(y, names=names, columns=columns)


def _free(x: Table, y: Table, key: Key) -> list[int]:
    spent = {part.right.place for part in key} | {k for _, k in shared_names(x, y) if x is not y}
    places = [side.place for side in row_labels(y)] + list(y.data)
    return [k for k in places if k not in spent]


def _is_dated(side: Labels) -> bool:
    return side.kind == "words" and side.plain_times is not None


def _is_time(side: Labels) -> bool:
    return bool(TIME_NAME.fullmatch(str(side.name))) or _is_dated(side)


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
