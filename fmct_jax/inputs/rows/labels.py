"""A column seen as labels of rows: what it holds, and which of its cells equal another's."""

import re
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from fmct_jax.inputs.cells import dates
from fmct_jax.inputs.cells.numbers import plain_numbers
from fmct_jax.inputs.cells.table import Cells, Table, fold_name
from fmct_jax.inputs.cells.text import Text, as_text, distinct, is_text, mask, matches, substitute

_IDENTIFIER = r"(?i:(.*[_. -])?(id|key|index|idx|uid|uuid|row|instant|serial))|.*[a-z](Id|ID)"
IDENTIFIER_NAME = re.compile(f"{_IDENTIFIER}|(Unnamed.*)?")
UNIT_NAME = re.compile(
    # A body mass index is a measurement.
    f"(?!(?i:.+index)$)(?:{_IDENTIFIER})|(?i:#?(sample|subject|patient|participant|specimen|individual|animal|plot"
    r"|run|barcode|accession|name)([_. -]?(id|name|no|nr|number|code))?)"
)
TIME_NAME = re.compile(
    r"(?i)(.*[_. -])?(t|time|timestamp|datetime|trend|date|year|quarter|month|week|day|hour|age)s?"
    r"([_. -].*)?"
)
# Stricter: what counts a series' steps, and so is none of its channels.
CLOCK_NAME = re.compile(r"(?i)(t|time(stamp|point|[_ ].+)?|date(time)?|day|step|frame)")
# What programs call columns that nobody named. Two tables share these by accident.
_STOCK_NAME = re.compile(r"(?i)(v|x|col|column|var)?[_ ]?\d+")
_WHOLE = r"-?\d+(?:\.0*)?"
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?|NA|NaN|nan"


def is_named(name: Hashable) -> bool:
    """Whether a person chose this name."""
    return isinstance(name, str) and not _STOCK_NAME.fullmatch(name)


class Labels:
    """The column at `place`. Each reading of it is made when first needed, and then kept."""

    def __init__(self, table: Table, place: int) -> None:
        self.table, self.place, self.name = table, place, table.names[place]

    def __str__(self) -> str:
        return "the row labels" if self.name is None else repr(self.name)

    @property
    def cells(self) -> Cells:
        return self.table.columns[self.place]

    @cached_property
    def text(self) -> Text:
        return as_text(self.cells)

    @cached_property
    def distinct(self) -> tuple[Text, Int[np.ndarray, " n"]]:
        return distinct(self.text)

    @property
    def unique(self) -> bool:
        """Whether no label repeats. Empty cells do not count."""
        return len(self.distinct[0]) == len(self.text) - self.text.null_count

    @cached_property
    def kind(self) -> str:
        """`"whole"` numbers, other `"numbers"` or `"words"`, which include dates."""
        if self.begins_whole:
            native = not is_text(self.cells) and self.cells.dtype.kind in "iu"
            if native or matches(self.text.drop_null(), _WHOLE).all():
                return "whole"
        cells = self.text.drop_null() if self.begins_whole else self._head
        return "numbers" if matches(cells, _NUMBER).all() else "words"

    @cached_property
    def _head(self) -> Text:
        return as_text(self.cells[:200]).drop_null()

    @property
    def begins_whole(self) -> bool:
        return bool(matches(self._head, _WHOLE).all())

    @cached_property
    def numbers(self) -> Float[np.ndarray, " n"] | None:
        if isinstance(self.cells, np.ndarray) and self.cells.dtype in (np.float64, np.int64):
            return self.cells
        return plain_numbers(self.cells if is_text(self.cells) else self.text, ".")

    @cached_property
    def integers(self) -> Int[np.ndarray, " filled"] | None:
        if not is_text(self.cells) and self.cells.dtype == np.int64:
            return np.asarray(self.cells)
        text = self.text.drop_null() if self.kind == "whole" else None
        if text is None or not len(text) or not matches(text, r"-?\d{1,18}(?:\.0*)?").all():
            return None
        return substitute(text, r"\.0*$", "").cast(pa.int64()).to_numpy()

    @property
    def dense(self) -> bool:
        """Whether they number the rows without a gap, in any order."""
        values = self.integers
        return values is not None and np.ptp(values) == len(values) - 1 and self.unique

    @property
    def counter(self) -> bool:
        """Whether they only repeat each row's position."""
        values = self.integers
        return values is not None and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    @property
    def named_like_a_key(self) -> bool:
        return any(name.fullmatch(str(self.name)) for name in (UNIT_NAME, TIME_NAME))

    @cached_property
    def times(self) -> pd.Index | None:
        """Each row's time, if all labels are dates of any kind. It raises if they are ambiguous."""
        if isinstance(getattr(self.cells, "dtype", None), pd.PeriodDtype):
            return pd.PeriodIndex(self.cells).to_timestamp().as_unit("us")
        if not is_text(self.cells) and self.cells.dtype.kind in "Mm":
            times = pd.Index(self.cells).as_unit("us")
            return times.tz_convert(None) if getattr(times, "tz", None) else times
        if not matches(self._head, dates.DATE).all() and dates.to_periods(self._head) is None:
            return None
        levels, codes = self.distinct

        def where(level: int) -> str:
            place = self.table.where(self.place, int((codes == level).argmax()))
            return f"{place}: {levels[level].as_py()!r}"

        if not matches(levels, dates.DATE).all():
            times = dates.to_periods(levels)
        else:
            try:
                times = dates.to_dates(levels, self.table.dialect.day_first, where)
            except dates.AmbiguousDatesError:
                raise
            except ValueError:
                # IDs such as 31.2.10 only look like dates; a column that is named so has a fault.
                if TIME_NAME.fullmatch(str(self.name)):
                    raise
                return None
        return None if times is None else times.take(codes, allow_fill=True, fill_value=pd.NaT)

    @property
    def plain_times(self) -> pd.Index | None:
        """As `times`, but None where they are ambiguous."""
        try:
            return self.times
        except dates.AmbiguousDatesError:
            return None


class Pairing(NamedTuple):
    """Codes that are equal where the labels are, and −1 for an empty cell."""

    left: Int[np.ndarray, " n"]
    right: Int[np.ndarray, " m"]
    respelled: str = ""

    def _present(self) -> list[np.ndarray]:
        size = max(self.left.max(), self.right.max()) + 2
        return [np.bincount(codes + 1, minlength=size)[1:] > 0 for codes in self[:2]]

    @property
    def sizes(self) -> list[int]:
        """How many different labels each side has."""
        return [int(present.sum()) for present in self._present()]

    @property
    def common(self) -> int:
        """How many different labels both sides have."""
        return int(np.logical_and(*self._present()).sum())

    @property
    def overlaps(self) -> bool:
        """Whether the side with fewer labels shares half of them or more."""
        return 2 * self.common >= max(min(self.sizes), 1)

    @property
    def unique(self) -> list[bool]:
        """For each side, whether no label repeats."""
        filled = (int((codes >= 0).sum()) for codes in self[:2])
        return [size == rows for size, rows in zip(self.sizes, filled, strict=True)]

    def __and__(self, other: "Pairing") -> "Pairing":
        """The pairing by both columns together."""
        first, second = (np.concatenate(pairing[:2]) for pairing in (self, other))
        filled, codes = (first >= 0) & (second >= 0), np.full(len(first), -1)
        codes[filled] = pd.factorize((first * (second.max() + 1) + second)[filled])[0]
        left, right = np.split(codes, [len(self.left)])
        return Pairing(left, right, self.respelled or other.respelled)


def _pairing(left: pa.Array, right: pa.Array, respelled: str = "") -> Pairing:
    if left.equals(right):
        codes = distinct(left)[1]
        return Pairing(codes, codes, respelled)
    codes = distinct(pa.concat_arrays([left, right]))[1]
    return Pairing(codes[: len(left)], codes[len(left) :], respelled)


def _without_padding(text: Text) -> Text:
    """007 and 7.0 as 7."""
    numbers = pa.array(matches(text, r"\d+(?:[.,]\d*)?"))
    plain = pc.replace_substring(substitute(text, r"^0+(\d)", r"\1"), ",", ".")
    return pc.if_else(numbers, substitute(plain, r"(\.\d*[1-9])0+$|\.0*$", r"\1"), text)


def _without_style(text: Text) -> Text:
    """S-01 as s.01, and X12 as 12: R respells names so."""
    return substitute(substitute(pc.utf8_lower(text), r"[-_ ./:]", "."), r"^x(\d)", r"\1")


def _without_inner_zeros(text: Text) -> Text:
    """sub-01 as sub-1. Those of 1.05 stay."""
    return _without_style(substitute(text, r"([^\d.,])0+(\d)", r"\1\2"))


def _without_prefix(text: Text) -> Text:
    """sub-01 as 1, if all begin so."""
    prefix = re.sub(r"\d.*", "", (text.drop_null()[:1].to_pylist() or [""])[0])
    shared = pc.all(pc.starts_with(text, prefix)).as_py()
    return _without_padding(pc.utf8_slice_codeunits(text, len(prefix)) if shared else text)


def _without_ending(text: Text) -> Text:
    """S01_filt.fastq.gz as S01, if all end so: pipelines name samples by their files."""
    first, ending = (text.drop_null()[:1].to_pylist() or [""])[0], ""
    for cut in reversed(list(re.finditer(r"(?<=.)[-_. ]", first))):
        if not pc.all(pc.ends_with(text, first[cut.start() :])).as_py():
            break
        ending = first[cut.start() :]
    is_word = re.search(r"[^\W\d_]", ending)
    return pc.utf8_slice_codeunits(text, 0, -len(ending)) if is_word else text


BY_PREFIX = "a prefix that all share"
_RESPELLINGS: dict[str, Callable[[Text], Text]] = {
    "leading and trailing zeros": _without_padding,
    "case and punctuation": _without_style,
    "an ending that all share": _without_ending,
    "zeros before a number": _without_inner_zeros,
    BY_PREFIX: _without_prefix,
}


def pair(left: Labels, right: Labels) -> Pairing:
    """Which labels are equal: as times if both sides are such, and else as text.

    Another spelling counts only if it matches more labels, and merges no two of either side.
    """
    best = _pairing(left.text, right.text)
    sizes = best.sizes
    times = [side.plain_times for side in (left, right)]
    if times[0] is not None and times[1] is not None and times[0].dtype == times[1].dtype:
        by_time = _pairing(*(pa.array(side, from_pandas=True) for side in times))
        if by_time.sizes == sizes:
            _check_zones(left, right)
            return by_time if by_time.common == min(sizes) else _by_period(times) or by_time
    for name, plain in _RESPELLINGS.items():
        if best.common == min(sizes):
            break
        if plain is _without_prefix and not _number_one_thing(left, right):
            continue
        texts = [plain(side.text) for side in (left, right)]
        # If both sides write 2.10, then 1.1 on one is not the 1.10 of the other.
        meant = mask(pc.not_equal(texts[0], left.text)) & np.isin(best.left, best.right)
        respelled = _pairing(texts[0], texts[1], name)
        credible = respelled.sizes == sizes and not (plain is _without_padding and meant.any())
        if credible and respelled.common > best.common:
            best = respelled
    return best


def _by_period(times: list[Any]) -> Pairing | None:
    """One table may date a month by its first day, and the other by its last."""
    unit, other = map(dates.calendar_period, times)
    if unit is None or unit != other:
        return None
    left, right = (pa.array(t.to_period(unit).start_time, from_pandas=True) for t in times)
    return _pairing(left, right, "which day dates a month, quarter or year")


def _number_one_thing(left: Labels, right: Labels) -> bool:
    """Whether one has bare numbers, named as a key. plot1 is not mouse1, nor a count of 1."""
    return any(
        bare.kind == "whole"
        and is_named(bare.name)
        and (UNIT_NAME.fullmatch(str(bare.name)) or fold_name(bare.name) == fold_name(other.name))
        for bare, other in [(left, right), (right, left)]
    )


def _check_zones(left: Labels, right: Labels) -> None:
    zoned = [dates.has_zone(side.distinct[0][:1]).all() for side in (left, right)]
    aware = left if zoned[0] else right
    if zoned[0] != zoned[1] and dates.has_offset(aware.distinct[0]).any():
        raise ValueError(
            f"the times in {left} have a time zone offset in one input and none in the other, so "
            "they could be matched by the clock or in UTC. Write both with offsets, or neither"
        )
