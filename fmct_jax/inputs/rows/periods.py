"""Timestamped readings, folded into the days, weeks or months that the predictors describe."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax.inputs.account import Account, count
from fmct_jax.inputs.cells import dates
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text, is_text, substitute
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.responses.forms import Form
from fmct_jax.inputs.rows.folding import mostly_words
from fmct_jax.inputs.rows.keys import Key, Part, find_key, joint
from fmct_jax.inputs.rows.labels import Labels, is_named
from fmct_jax.spaces.curves import HOURS
from fmct_jax.spaces.kinds import Clouds, Curves, Distributions

_NOUNS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}
# Keys stand among the first columns.
_LEADING = 4
_DAY = pd.Timedelta(days=1)


class Clock(NamedTuple):
    column: Labels
    times: pd.DatetimeIndex
    """As the local clock shows them."""


def into_periods(x: Table, y: Table, form: Form, request: Request, account: Account) -> Table:
    """With the predictors' dates in place of the timestamps. A curve gets a column for its time."""
    theirs = None if x is y else _clock(y, request.response_on or request.on)
    if (
        theirs is None
        or (ours := _clock(x, request.on)) is None
        or not ours.times.dropna().is_normalized
    ):
        return y
    curved, series = isinstance(form.space, Curves), form.form == "series"
    unit = _unit(ours.times, weeks=curved or series)
    starts, stops = _bounds(ours, theirs.times, unit)
    days, rows = np.unique(starts.dropna(), return_index=True)
    rows = np.flatnonzero(starts.notna())[rows]
    places = np.searchsorted(days, theirs.times, "right") - 1
    owners = rows[places]
    inside = np.flatnonzero((places >= 0) & (theirs.times < stops[owners]))
    distinct = ~theirs.times[inside].duplicated()
    if not len(inside) or np.median(np.unique(owners[inside][distinct], return_counts=True)[1]) < 2:
        return y
    if _is_keyed_otherwise(x, y, ours.column, request):
        return y

    values = y.resolve(request.value, "--value") or [
        k for k in y.data if k != theirs.column.place and x.find(y.names[k]) is None
    ]
    values = [k for k in values if not mostly_words(Labels(y, k))] if curved else values
    single = len(values) == 1 and isinstance(form.space, Curves | Distributions)
    if not (single or series or isinstance(form.space, Clouds)):
        remedy = (
            "Name its one column of readings with --value"
            if curved
            else (
                "Give space 'curve' for its course, 'wasserstein' for its distribution, or a "
                "matrix space with form 'series' for the covariance of its columns"
            )
        )
        raise ValueError(
            f"the response has several readings in each {_NOUNS[unit]} of the predictors. "
            f"{remedy}; or keep one row for each {_NOUNS[unit]}"
        )
    zone = " in UTC" if _in_utc(theirs.column) else ""
    account.remark(f"The readings were divided into {_NOUNS[unit]}s by {theirs.column}{zone}.")
    if outside := len(y) - len(inside):
        account.dropped["reading"] += outside
        account.remark(f"{count(outside, 'reading')} lay in no {_NOUNS[unit]} of the predictors.")
    inside = inside[np.argsort(theirs.times[inside], kind="stable")]
    folded = _dated(y.of_rows(inside), theirs.column.place, ours.column, owners[inside], request)
    if not curved:
        return folded
    name, elapsed = _elapsed(
        theirs.times[inside], starts[owners[inside]], stops[owners[inside]], unit
    )
    return replace(folded, names=[*folded.names, name], columns=[*folded.columns, elapsed])


def without_midnights(key: Key) -> Key:
    """Where IDs are enough, a day must not pick one of their timestamps."""

    def picks_midnight(part: Part) -> bool:
        days, times = part.left.plain_times, part.right.plain_times
        if not isinstance(days, pd.DatetimeIndex) or not isinstance(times, pd.DatetimeIndex):
            return False
        return days.dropna().is_normalized and np.mean(times == times.normalize()) <= 0.5

    rest = [part for part in key if len(key) == 1 or not picks_midnight(part)]
    return rest if 0 < len(rest) < len(key) and joint(rest).unique[0] else key


def _is_keyed_otherwise(x: Table, y: Table, dated: Labels, request: Request) -> bool:
    """Whether IDs tell the predictors' rows apart, so that their dates are only a property."""
    try:
        key = find_key(x, y, request.on, request.response_on, y.resolve(request.value, "--value"))
    except ValueError:
        return False
    named = [
        part
        for part in key
        if part.left.place != dated.place and (part.left.name is not None or not part.left.counter)
    ]
    return bool(named) and joint(named).unique[0] and joint(named).overlaps


def _clock(table: Table, key: Any) -> Clock | None:
    """The first column of dates among the `key`'s, or else among the leading ones."""
    names = key.split(",") if isinstance(key, str) else np.ravel(key or []).tolist()
    named = [place for name in names if (place := table.find(name)) is not None]
    leading = range(min(table.index + _LEADING, len(table.names)))
    for place in named if named and len(named) == len(names) else leading:
        column, cells = Labels(table, place), table.columns[place]
        if np.ndim(cells[:1]) != 1 or (not is_text(cells) and _holds_objects(cells)):
            continue
        if not isinstance(times := column.plain_times, pd.DatetimeIndex):
            continue
        if dates.has_zone(as_text(cells[:50])).any():
            local = substitute(column.text, r"(:\d\d[\d.]*) ?(?:Z|UTC|GMT|[-+][\d:]+)$", r"\1")
            times = Labels(replace(table, columns=[local] * (place + 1)), place).times
        return Clock(column, times)
    return None


def _holds_objects(cells: Any) -> bool:
    return cells.dtype == object and any(np.ndim(cell) for cell in cells[:5])


def _in_utc(column: Labels) -> bool:
    first = as_text(column.cells[:50])
    return bool(dates.has_zone(first).any() and not dates.has_offset(first).any())


def _unit(times: pd.DatetimeIndex, weeks: bool) -> str:
    """Without `weeks`, dates a week apart are single days: samples are often taken so."""
    days = times.dropna().unique().sort_values()
    weekly = len(days) > 2 and days.dayofweek.nunique() == 1 and days.diff().median() == 7 * _DAY
    return dates.calendar_period(times) or ("W" if weeks and weekly else "D")


def _bounds(ours: Clock, readings: pd.DatetimeIndex, unit: str) -> tuple[Any, Any]:
    """Where each row's period starts and stops. A week's date is its first day, or its last."""
    if unit != "W":
        periods = ours.times.to_period(unit)
        return periods.start_time, (periods + 1).start_time
    first, last = ours.times.min(), ours.times.max()
    earliest, latest = readings.min().normalize(), readings.max().normalize()
    # A date that begins its week leaves no reading before it, and one that ends it none after.
    begins, ends = first <= earliest and last < latest, last >= latest and first > earliest
    spans = ours.column.text.drop_null()[0].as_py().count("-") == 4
    if begins == ends and first.dayofweek != 0 and not spans:
        raise ValueError(
            f"the predictors' dates in {ours.column} may begin their weeks or end them. Give them "
            "as Mondays or as periods, or keep only the readings of those weeks"
        )
    starts = ours.times - (6 * _DAY if ends and not spans else 0 * _DAY)
    return starts, starts + 7 * _DAY


def _dated(
    y: Table, place: int, key: Labels, owners: Int[np.ndarray, " k"], request: Request
) -> Table:
    """With the `key` of each reading's owner, in its spelling and under its name."""
    names, columns = list(y.names), list(y.columns)
    columns[place] = key.cells.take(owners)
    if is_named(key.name) and request.response_on is None and y.find(key.name) is None:
        names[place] = key.name
    return replace(y, names=names, columns=columns)


def _elapsed(times: Any, starts: Any, stops: Any, unit: str) -> tuple[str, Float[np.ndarray, " k"]]:
    """Months differ in length, so their readings go by the share that has passed."""
    if unit == "D":
        return HOURS, ((times - starts) / pd.Timedelta(hours=1)).to_numpy()
    if unit == "W":
        return "day of the week", ((times - starts) / _DAY).to_numpy()
    return f"time, as a share of the {_NOUNS[unit]}", (
        (times - starts) / (stops - starts)
    ).to_numpy()
