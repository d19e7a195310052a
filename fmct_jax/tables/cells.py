"""Columns of text as numbers, dates or booleans. What is ambiguous is an error, never a guess."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "<na>", "nat"}
# These mean "missing" among numbers, but can be a category's name.
_MISSING_NUMBER = MISSING | {"none", "-", "--", "–", "—", "?", ".", "missing", "n.a.", "#div/0!"}
_BOOLEANS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPELLINGS = {
    mark: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    rf"{_EXPONENT}|[-+]?(?i:inf|infinity)"
    for mark, other in (".,", ",.")
}
_TIME = r"(?:[ T,]+\d{1,2}:\d{2}.*)?"
_NUMERIC_DATE = rf"\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?(?:\d{{4}}|\d{{2}}){_TIME}"
_YEAR_FIRST = rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*\.?"
_NAMED_DATE = (
    rf"(?:[A-Za-z]+,? )?(?:\d{{1,2}}[-. ]+{_MONTH}|{_MONTH} \d{{1,2}})[-, ]+\d{{2,4}}{_TIME}"
)
_DATE = f"{_YEAR_FIRST}|{_NUMERIC_DATE}|{_NAMED_DATE}"
_VALUE = re.compile("|".join([*_SPELLINGS.values(), _DATE]))


@dataclass(frozen=True)
class Dialect:
    """What a user can say about a file. None means: detect it."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None

    @classmethod
    def from_options(
        cls, encoding: str | None, decimal: str | None, dates: str | None
    ) -> "Dialect":
        mark = None if decimal is None else {"point": ".", "comma": ","}[decimal]
        return cls(encoding, mark, None if dates is None else dates == "day-first")


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, and so not a column's name."""
    return _VALUE.fullmatch(unicodedata.normalize("NFKC", cell).replace("−", "-")) is not None


def _bare(text: pd.Series) -> pd.Series:
    """Numbers without currency signs, spaces between thousands and typographic minus signs."""
    text = text.str.normalize("NFKC").str.replace(r"^(\d[\d., ]*)-$", r"-\1", regex=True)
    text = text.str.replace("−", "-").str.replace(r"^\((.*\d.*)\)$", r"-\1", regex=True)
    text = text.str.replace(r"(?<=\d)[ '’](?=\d{3})", "", regex=True)
    return text.str.replace(r"\s*[$€£¥]\s*|\s*%$", "", regex=True)


def _distinct(column: pd.Series) -> pd.Series:
    return pd.Series(column.dropna().unique(), dtype=object)


def decimal_evidence(column: pd.Series) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    text = _bare(_distinct(column).head(2000))
    point, comma = (text.str.fullmatch(_SPELLINGS[mark]) for mark in ".,")
    return {mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()}


def parse_column(column: pd.Series, dialect: Dialect, hint: str | None, row: str) -> pd.Series:
    """Numbers, dates, or text with missing cells as NaN.

    `hint` is the decimal mark of the column's neighbours; `row` is what its index counts.
    """
    text = _distinct(column)
    lowered = text.str.lower()
    filled = text[~lowered.isin(_MISSING_NUMBER)]

    def where(cell: str) -> str:
        return f"column {column.name!r}, {row} {(column == cell).idxmax()}: {cell!r}"

    def mapped(values: Any) -> pd.Series:
        return column.map(pd.Series(values, index=pd.Index(filled, dtype=object)))

    if filled.empty:
        return pd.Series(np.nan, column.index, name=column.name)
    if filled.str.lower().isin(_BOOLEANS).all():
        return mapped(filled.str.lower().map(_BOOLEANS).to_numpy())
    bare = _bare(filled)
    readable = {mark: bare.str.fullmatch(pattern) for mark, pattern in _SPELLINGS.items()}
    numeric = readable["."] | readable[","]
    if numeric.all():
        mark = _decimal_mark(bare, readable, dialect.decimal, hint, lambda i: where(filled[i]))
        return mapped(_numbers(bare, mark, filled.str.endswith("%").to_numpy()))
    dated = filled.str.fullmatch(_DATE)
    if dated.all():
        return mapped(_dates(filled, dialect.day_first, where).to_numpy())
    for kind, fits in [("numbers", numeric), ("dates", dated)]:
        # Few distinct values are a category such as 1, 2, 3, "4+"; many are a typo.
        if fits.sum() > 8 and column.isin(filled[fits]).sum() > 0.3 * column.isin(filled).sum():
            raise ValueError(
                f"{where(filled[~fits].iloc[0])} stands among {kind}. Correct or empty the cell, "
                "or declare the column categorical"
            )
    return column.where(~column.isin(text[lowered.isin(MISSING)]))


def _decimal_mark(
    bare: pd.Series, readable: dict[str, pd.Series], given: str | None, hint: str | None, where: Any
) -> str:
    marks = [mark for mark in given or ".," if readable[mark].all()]
    if not marks:
        likely = given or max(".,", key=lambda mark: readable[mark].sum())
        raise ValueError(
            f"{where(readable[likely].idxmin())} does not have the decimal mark {likely!r} of "
            "the other numbers. Use one mark throughout"
        )
    marked = bare.str.contains("[.,]")
    if len(marks) == 1 or not marked.any():
        return marks[0]
    # Without any sign of another convention, 1.234 is what it says; 1,234 never is.
    if hint is None or (hint == "" and bare.str.contains(",").any()):
        raise ValueError(
            f"{where(marked.idxmax())} could have decimals or thousands. "
            "Say which with --decimal point or --decimal comma"
        )
    return hint or "."


def _numbers(bare: pd.Series, mark: str, percent: np.ndarray) -> np.ndarray:
    plain = bare.str.replace("," if mark == "." else ".", "").str.replace(",", ".")
    if not percent.any() and plain.str.fullmatch(r"[-+]?\d{1,18}").all():
        return np.array([int(cell) for cell in plain])
    return plain.to_numpy(float) / np.where(percent, 100, 1)


def _dates(text: pd.Series, day_first: bool | None, where: Any) -> pd.Series:
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    short = text[text.str.fullmatch(_NUMERIC_DATE)]
    if len(short):
        parts = short.str.extract(r"(\d+)\D+(\d+)").astype(int)
        fits = {True: parts[1] <= 12, False: parts[0] <= 12}
        orders = [order for order in fits if fits[order].all() and day_first in (None, order)]
        if not orders:
            likely = fits[True].sum() > fits[False].sum() if day_first is None else day_first
            raise ValueError(f"{where(short[fits[likely].idxmin()])} swaps day and month")
        if len(orders) == 2 and (parts[0] != parts[1]).any():
            raise ValueError(
                f"{where(short[(parts[0] != parts[1]).idxmax()])} could begin with the day or the "
                "month. Say which with --dates day-first or --dates month-first, or write the "
                "year first"
            )
        dates = dates.where(~text.index.isin(short.index), _loose_dates(short, orders[0]))
    rest = dates.isna() & ~text.index.isin(short.index)
    if rest.any():
        dates = dates.where(~rest, _loose_dates(text[rest], False))
    if dates.isna().any():
        raise ValueError(f"{where(text[dates.isna().idxmax()])} is not a valid date")
    return dates.dt.tz_localize(None)


def _loose_dates(text: pd.Series, day_first: bool) -> pd.Series:
    return pd.to_datetime(text, format="mixed", dayfirst=day_first, errors="coerce", utc=True)
