"""A column of cells as numbers, dates or categories, the same from every container."""

import decimal
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from fmct_jax.inputs.cells import dates, numbers
from fmct_jax.inputs.cells.table import Cells, Table
from fmct_jax.inputs.cells.text import (
    Text,
    among,
    as_text,
    distinct,
    is_text,
    matches,
    text_of,
    without,
)

_SHEET_ERRORS = "#n/a #value! #ref! #div/0! #name? #num! #null! #spill! #calc!"
MISSING = frozenset({"", "na", "n/a", "nan", "null", "<na>", "nat", *_SHEET_ERRORS.split()})
# These mean "missing" among numbers, but can be a category's name.
_MISSING_NUMBER = MISSING | {"-", "--", "–", "—", "?", ".", "missing", "n.a."}
_CENSORED = r"(?i)hi(gh)?|low?|[<>≤≥].*|b?(lo[dq]|dl)|u?loq|over( ?range)?|out of range"
_TRUE, _FALSE = ("true", "yes"), ("false", "no")
# Up to this many different numbers beside a word are a category, such as 1, 2, 3 and "4+".
_FEW_VALUES = 8


class Missing(NamedTuple):
    """More values that the user says mean "missing"."""

    words: tuple[str, ...] = ()
    codes: tuple[float, ...] = ()
    vouched: bool = False
    """The user gave an empty list, and so says that no value is a code."""

    @classmethod
    def of(cls, given: Any) -> "Missing":
        listed = [] if given is None else [given] if isinstance(given, str | Real) else list(given)
        if odd := [value for value in listed if not isinstance(value, str | Real)]:
            raise ValueError(f"missing must list numbers or words; got {odd[0]!r}")
        words = as_text(np.array(listed, object)).drop_null()
        codes = words.filter(matches(words, r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?"))
        return cls(
            tuple(words.to_pylist()),
            tuple(map(float, codes.to_pylist())),
            given is not None and not len(words),
        )

    def found_in(self, values: np.ndarray) -> np.ndarray:
        """A code such as −999.9 may have been stored in single precision."""
        with np.errstate(over="ignore"):
            inexact = [float(np.float32(c)) for c in self.codes if c % 1 or abs(c) > 2**63]
        return np.isin(values, [*self.codes, *inexact])


class Typed(NamedTuple):
    values: pd.Series
    """Floats, huge integers, dates, durations or a Categorical."""
    changes: list[str]
    """What was done to the cells, as phrases."""


def typed(table: Table, column: int, missing: Missing, categorical: bool = False) -> Typed:
    """One column in its type. Plain numbers go the quick way, and other text is `_parsed`."""
    cells = table.cells(column)
    if not is_text(cells) and cells.dtype.kind == "O":
        cells = _unboxed(cells, table, column)
    if categorical or isinstance(cells, pd.Categorical):
        return _declared_categories(cells, table, missing)
    if is_text(cells) and (plain := numbers.plain_numbers(cells, _mark(table))) is not None:
        cells = plain
    result = Typed(pd.Series(cells, copy=False), []) if _is_native(cells) else None
    values, changes = result or _parsed(cells, table, column, missing)
    if values.dtype.kind == "c":
        raise ValueError(f"{table.where(column)} is complex; give its two parts a column each")
    if values.dtype.kind in "iufb":
        huge = values.dtype.kind in "iu" and values.astype(float).abs().max() > 2**53
        floats = values.to_numpy(float, na_value=np.nan)
        values = values.convert_dtypes() if huge else pd.Series(floats, copy=False)
        if missing.codes and (coded := missing.found_in(floats)).any():
            values, changes = values.mask(coded), [*changes, "values declared missing were emptied"]
    return Typed(values.rename(table.names[column]), changes)


def plain_block(table: Table, columns: Sequence[int]) -> Float[np.ndarray, "n k"] | None:
    """Many columns at once, if all their cells are plain numbers."""
    cells = [table.cells(column) for column in columns]
    if all(isinstance(part, pa.ChunkedArray) for part in cells):
        chunks = [chunk for part in cells for chunk in part.chunks]
        # Each call into Arrow has a cost, which a wide table would pay for every column.
        whole = pa.concat_arrays(chunks) if len(table) < len(cells) else pa.chunked_array(chunks)
        values = numbers.plain_numbers(whole, _mark(table))
        return None if values is None else values.reshape(len(cells), -1).T
    if all(isinstance(part, np.ndarray) and part.dtype.kind in "iufb" for part in cells):
        values = np.array(cells, float).T
        whole_numbers = any(part.dtype.kind in "iu" for part in cells)
        return None if whole_numbers and np.any(np.abs(values) > 2**53) else values
    return None


def _mark(table: Table) -> str | None:
    """The decimal mark for the quick way. None sends the column the careful way."""
    likely = table.likely_decimal
    return table.dialect.decimal or ("." if likely == "" else likely)


def _is_native(cells: Cells) -> bool:
    return not is_text(cells) and cells.dtype.kind in "iufbcMm"


def _unboxed(cells: Cells, table: Table, column: int) -> Cells:
    """Objects of one kind as an array of that kind."""
    if isinstance(cells, pd.Categorical):
        return cells
    kind = pd.api.types.infer_dtype(cells)
    if kind == "period":
        return pd.PeriodIndex(cells).to_timestamp().array
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return np.where(pd.isna(cells), np.nan, cells).astype(float)
    if kind == "timedelta":
        return pd.to_timedelta(cells).array
    containers = list | dict | set | np.ndarray
    if kind.startswith("mixed") and any(isinstance(cell, containers) for cell in cells):
        raise ValueError(f"{table.where(column)} holds lists; give each value a column")
    return as_text(cells) if kind == "string" else cells


def _declared_categories(cells: Cells, table: Table, missing: Missing) -> Typed:
    text = without(as_text(cells), missing.words)
    levels, codes = distinct(text)
    gaps = among(pc.utf8_lower(levels), MISSING)
    # Among codes NA is a gap. Among names it may be a region.
    coded = matches(levels, numbers.SPELLINGS["."]) | gaps
    values = _categories(levels, codes, ~gaps if table.lines is not None and coded.all() else None)
    if isinstance(cells, pd.Categorical):
        own = as_text(cells.categories.array).drop_null().unique().to_pylist()
        values = values.cat.set_categories(own).cat.remove_unused_categories()
    return Typed(values, [])


def _categories(levels: Text, codes: Int[np.ndarray, " n"], kept: np.ndarray | None) -> pd.Series:
    """With the levels in order, so that the order of the rows does not matter."""
    places = np.arange(len(levels)) if kept is None else np.flatnonzero(kept)
    names = levels.take(places)
    as_numbers = numbers.plain_numbers(names, ".")
    order = pc.sort_indices(names).to_numpy()
    order = order if as_numbers is None else order[np.argsort(as_numbers[order], kind="stable")]
    renumbered = np.full(len(levels) + 1, -1)
    renumbered[places[order]] = np.arange(len(order))
    return pd.Series(pd.Categorical.from_codes(renumbered[codes], names.take(order).to_pandas()))


def _parsed(cells: Cells, table: Table, column: int, missing: Missing) -> Typed:
    """Text as values with gaps, or else as categories. Each different cell is read only once."""
    levels, codes = distinct(as_text(cells))
    counts, lowered = np.bincount(codes + 1)[1:], pc.utf8_lower(levels)
    declared = among(lowered, [word.lower() for word in missing.words])
    nones = among(lowered, ["none"]) & ~declared
    filled = ~(declared | nones | among(lowered, _MISSING_NUMBER))
    places = np.flatnonzero(filled)

    def where(level: int) -> str:
        return f"{table.where(column, int((codes == level).argmax()))}: {levels[level].as_py()!r}"

    def emptied(gaps: np.ndarray) -> list[str]:
        return [f"{word!r} was read as missing" for word in levels.filter(gaps).to_pylist()]

    if not filled.any() and not nones.any():
        return Typed(pd.Series(np.full(len(codes), np.nan)), [])
    found = _values(levels.take(places), counts[places], cells, table, lambda k: where(places[k]))
    # "none" is a dose as often as a gap. Only a stray None, as Python writes it, is taken for one.
    frequent, few = counts[nones].sum() > 0.1 * counts.sum(), len(places) <= _FEW_VALUES
    if found is not None and frequent and not few:
        raise ValueError(
            f"{where(int(nones.argmax()))} stands in {counts[nones].sum()} rows, among values. "
            "Write 0 if that is what it means; if it marks a gap, say so with --missing none"
        )
    if found is None or (few and (frequent or (nones & ~among(levels, ["None"])).any())):
        # In a DataFrame the user has already said what is missing: "NA" may be a region.
        gaps = declared | among(lowered, _SHEET_ERRORS.split() if table.lines is None else MISSING)
        advice = " (declare the column categorical to keep it as a category)"
        changes = emptied(declared) + [text + advice for text in emptied(gaps & ~declared)]
        return Typed(_categories(levels, codes, ~gaps), changes)
    # From each row's level to its place among the filled levels, with −1 for a gap.
    slots = np.where(np.append(filled, False), np.append(np.cumsum(filled) - 1, -1), -1)[codes]
    values = pd.Series(found.values.array.take(slots, allow_fill=True))
    return Typed(values, found.changes + emptied(~filled & ~among(lowered, MISSING)))


def _values(
    text: Text, counts: np.ndarray, cells: Cells, table: Table, where: Callable[[int], str]
) -> Typed | None:
    """Different cells, none of them a gap, as truth values, numbers or dates; None for names."""
    if not len(text):
        return None
    if among(pc.utf8_lower(text), _TRUE + _FALSE).all():
        truths = among(pc.utf8_lower(text), _TRUE)
        return Typed(pd.Series(truths, dtype=float), ["yes and no, or true and false, are 1 and 0"])
    dated = matches(text, dates.DATE)
    if dated.all():
        return Typed(pd.Series(dates.to_dates(text, table.dialect.day_first, where)), [])
    # A few, such as 1:10 and 1:20, may be ratios. As categories they are adjusted for in full.
    if len(text) > _FEW_VALUES and (hours := dates.to_hours(text)) is not None:
        return Typed(pd.Series(hours), ["clock times were read as hours"])
    bare = numbers.bare(text if is_text(cells) else _without_marks(text, cells))
    readable = numbers.readable_with(bare)
    numeric = readable["."] | readable[","]
    if numeric.all():
        given, likely = table.dialect.decimal, table.likely_decimal
        values = numbers.to_numbers(
            bare, numbers.decimal_mark(bare, readable, given, likely, where)
        )
        if (percent := matches(text, ".*%")).any():
            return Typed(pd.Series(values / np.where(percent, 100, 1)), ["1% is 0.01"])
        return Typed(pd.Series(values, dtype="Int64" if values.dtype.kind == "i" else None), [])
    # Many numbers beside one word are a slip. As categories they would be tested without order.
    for kind, fits in [("numbers", numeric), ("dates", dated | matches(text, dates.CLOCK))]:
        if fits.sum() > _FEW_VALUES and counts[fits].sum() > 0.3 * counts.sum():
            if kind == "numbers" and (censored := matches(text, _CENSORED)).any():
                raise ValueError(
                    f"{where(int(censored.argmax()))} stands among numbers, and looks like a "
                    "reading beyond the instrument's range. Write the limit in its place; as a "
                    "missing value, it would hide the most extreme readings"
                )
            raise ValueError(
                f"{where(int(fits.argmin()))} stands among {kind}. Correct or empty the cell, "
                "name it with --missing, or declare the column categorical"
            )
    return None


def _without_marks(text: Text, cells: Cells) -> Text:
    """A true number among text keeps its value under either mark: 1.234 becomes 1234e-3."""
    exact = {}
    for cell in cells:
        if isinstance(cell, float | np.floating) and np.isfinite(cell):
            sign, digits, exponent = decimal.Decimal(str(cell)).as_tuple()
            exact[str(cell)] = f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
    return text_of([exact.get(cell, cell) for cell in text.to_pylist()]) if exact else text
