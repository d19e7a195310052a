"""Text as dates. What is ambiguous is an error, never a guess."""

import contextlib
import datetime
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fmct_jax.inputs.cells.text import Text, joined, matches, substitute

_TIME = r"(?:[ T,]+\d{1,2}:\d{2}.*)?"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
# One separator throughout: 0-0.05 and 1-2.5 are ranges.
_YEAR_LAST = "|".join(rf"{_DAY}[{s}] ?{_DAY}[{s}] ?(?:\d{{4}}|\d{{2}}){_TIME}" for s in "-/.")
_YEAR_FIRST = "|".join(rf"\d{{4}}[{s}]\d{{1,2}}[{s}]\d{{1,2}}{_TIME}" for s in "-/.")
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*\.?"
_NAMED = rf"(?:[A-Za-z]+,? )?(?:\d{{1,2}}[-. ]+{_MONTH}|{_MONTH} \d{{1,2}})[-, ]+\d{{2,4}}{_TIME}"
DATE = f"{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}"
CLOCK = r"(?i)(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?(?:([ap])\.?m\.?)?"

_YEAR = r"((?:1[6-9]|2[01])\d\d)"
_DURATION = r"-?\d{1,5} days?(?: \+?\d\d:\d\d:\d\d(?:\.\d+)?)?"
_QUARTER = "quarter"
# Spellings that are dates only in a key. Elsewhere they are numbers or categories.
_PERIODS = [
    (_YEAR + r"(\d\d)(\d\d)", r"\1-\2-\3", "%Y-%m-%d"),
    (_YEAR + r"(\d{4})[T_ ]?(\d{4})", r"\1\2 \3", "%Y%m%d %H%M"),
    (_YEAR + r"(\d{4})[T_ ]?(\d{6})Z?", r"\1\2 \3", "%Y%m%d %H%M%S"),
    (_YEAR + r"[-/M](\d\d?)", r"\1-\2", "%Y-%m"),
    (_YEAR + r"(\d\d)", r"\1-\2", "%Y-%m"),
    (r"(\d\d?)[-/]" + _YEAR, r"\2-\1", "%Y-%m"),
    (r"([A-Za-z]{3})[a-z]*\.?[- ]" + _YEAR, r"\2-\1", "%Y-%b"),
    (_YEAR + r"[- ]([A-Za-z]{3})[a-z]*", r"\1-\2", "%Y-%b"),
    (_YEAR + r"-?W(\d\d?)", r"\1 \2 1", "%G %V %u"),
    (r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d", r"\1", "%Y-%m-%d"),
    (_YEAR + r"[- ]?Q([1-4])", r"\1-\2", _QUARTER),
    (r"Q([1-4])[-/ ]?" + _YEAR, r"\2-\1", _QUARTER),
]


class AmbiguousDatesError(ValueError):
    """The cells are dates, but their order is unknown."""


def has_zone(text: Text) -> np.ndarray:
    return matches(text, r".*:\d\d[\d.]* ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)")


def has_offset(text: Text) -> np.ndarray:
    """Which cells name a time zone other than UTC."""
    return has_zone(text) & ~matches(text, r".*(?:Z|UTC|GMT|[-+]00(?::?00)?)")


def to_dates(text: Text, day_first: bool | None, where: Callable[[int], str]) -> pd.DatetimeIndex:
    """Cells that all match `DATE`. A time with an offset is given in UTC."""
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            text[:50].cast(pa.timestamp("us", zone))
            return pd.DatetimeIndex(text.cast(pa.timestamp("us", zone)).to_numpy())
    zoned = has_zone(text)
    if has_offset(text).any() and not zoned.all():
        raise AmbiguousDatesError(
            f"{where(int(zoned.argmin()))} has no time zone offset, and other cells have one. "
            "Write all times with an offset, or none"
        )
    year_last = matches(text, _YEAR_LAST)
    spelled = text
    if year_last.any():
        rows = np.flatnonzero(year_last)
        reordered = _year_first(text.take(rows), day_first, lambda k: where(rows[k]))
        spelled = pc.replace_with_mask(text, pa.array(year_last), reordered)
    cells = spelled.to_pandas()
    dates = _parsed(cells, "ISO8601").copy()  # pandas 2 warns of writing to what `dt` gives
    if (rest := dates.isna()).any():
        dates[rest] = _parsed(cells[rest], "mixed")
    if dates.isna().any():
        raise ValueError(f"{where(int(dates.isna().argmax()))} is not a valid date")
    # A year such as 68 is in the past.
    two_digits = ~matches(substitute(text, r"\d\d?:\d\d.*", ""), r".*\d{4}.*")
    ahead = two_digits & (dates.dt.year > datetime.date.today().year)
    dates[ahead] -= pd.DateOffset(years=100)
    return pd.DatetimeIndex(dates)


def _parsed(cells: pd.Series, form: str) -> pd.Series:
    if form == _QUARTER:
        cells, form = cells.str[:5] + (cells.str[5:].astype(int) * 3 - 2).astype(str), "%Y-%m"
    dates = pd.to_datetime(cells, format=form, errors="coerce", utc=True)
    return dates.dt.tz_localize(None).dt.as_unit("us")


def _year_first(text: Text, day_first: bool | None, where: Callable[[int], str]) -> Text:
    """Rewrite 3/4/2024. One day above 12 settles the order for the whole column."""
    parts = pc.extract_regex(text, r"(?P<a>\d+)\D+(?P<b>\d+)\D+(?P<year>\d+),?(?P<time>.*)")
    first, second, year, time = parts.flatten()
    a, b = (part.cast(pa.int64()).to_numpy() for part in (first, second))
    fits = {True: b <= 12, False: a <= 12}
    orders = [order for order in fits if fits[order].all() and day_first in (None, order)]
    if not orders:
        usual = fits[True].sum() > fits[False].sum() if day_first is None else day_first
        raise ValueError(f"{where(int(fits[bool(usual)].argmin()))} swaps day and month")
    if len(orders) == 2 and (a != b).any():
        raise AmbiguousDatesError(
            f"{where(int((a != b).argmax()))} could begin with the day or the month. Say which "
            "with --dates day-first or --dates month-first, or write the year first"
        )
    month, day = (second, first) if orders[0] else (first, second)
    return joined([joined([substitute(year, r"^(\d\d)$", r"20\1"), month, day], "-"), time], "")


def to_hours(text: Text) -> np.ndarray | None:
    """Clock times, such as 09:41 or 9:41:30 pm; else None."""
    if not (matches(text[:50], CLOCK).all() and matches(text, CLOCK).all()):
        return None
    parts = pd.Series(text.to_pylist(), dtype=object).str.extract(CLOCK)
    hours, minutes, seconds = parts[[0, 1, 2]].astype(float).fillna(0).to_numpy().T
    hours = np.where(parts[3].isna(), hours, hours % 12 + 12 * parts[3].isin(["p", "P"]))
    return hours + minutes / 60 + seconds / 3600


def calendar_period(times: pd.Index) -> str | None:
    """Y, Q or M, if these date years, quarters or months by their first or last working days."""
    days = times.dropna().unique()
    if not isinstance(days, pd.DatetimeIndex) or len(days) < 3 or not days.is_normalized:
        return None
    for unit in "YQM":
        periods = days.to_period(unit)
        gaps = days - periods.start_time, periods.end_time - days
        if periods.is_unique and any(gap.max().days < 4 for gap in gaps):
            return unit
    return None


def to_periods(text: Text) -> pd.Index | None:
    """Durations, or the starts of months, quarters, weeks or days such as 20240131; else None."""
    if matches(text[:50], _DURATION).all() and matches(text, _DURATION).all():
        return pd.to_timedelta(text.to_pylist()).as_unit("us")
    for pattern, spelling, form in _PERIODS:
        if matches(text[:50], pattern).all() and matches(text, pattern).all():
            starts = _parsed(substitute(text, f"^{pattern}$", spelling).to_pandas(), form)
            return None if starts.isna().any() else pd.DatetimeIndex(starts)
    return None
