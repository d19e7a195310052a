"""Cells of any type as Arrow text, spelled the same way whatever their container."""

import datetime
import unicodedata
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from fmct_jax.inputs.cells.table import Cells

Text: TypeAlias = Any
"""An Arrow array of strings, with nulls for empty cells."""

BLANKS = " \t\r\n\v\f\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
_STRING = pa.large_string()


def text_of(values: Any) -> Text:
    return pa.array(values, _STRING, from_pandas=True)


def is_text(cells: Cells) -> bool:
    return isinstance(cells, pa.Array | pa.ChunkedArray)


def as_text(cells: Cells) -> Text:
    """Trimmed and composed. A whole number has no decimals, whatever type it came in."""
    if is_text(cells):
        text = cells.cast(_STRING)
    elif isinstance(cells, pd.Categorical):
        return as_text(cells.categories.array).take(pa.array(cells.codes, mask=cells.codes < 0))
    elif cells.dtype.kind in "iuf":
        return _number_text(pa.array(cells, from_pandas=True))
    elif cells.dtype.kind in "Mm" or isinstance(cells.dtype, pd.PeriodDtype):
        return text_of(pd.Index(cells).astype(str).where(pd.notna(cells)))
    elif pd.api.types.infer_dtype(cells) == "string":
        text = text_of(cells).cast(_STRING)
    else:
        text = text_of([_cell_text(cell) for cell in cells])
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    text = respell(pc.utf8_trim(text, BLANKS), lambda cell: unicodedata.normalize("NFC", cell))
    return without(text, [""])


def _number_text(numbers: pa.Array) -> Text:
    if pa.types.is_integer(numbers.type):
        return numbers.cast(_STRING)
    numbers = numbers.cast(pa.float32()) if numbers.type == pa.float16() else numbers
    whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**63))
    integers = pc.if_else(whole, numbers, None).cast(pa.int64(), safe=False)
    return pc.coalesce(integers.cast(_STRING), pc.if_else(whole, None, numbers).cast(_STRING))


def _cell_text(cell: Any) -> str | None:
    if np.ndim(cell) == 0 and pd.isna(cell):
        return None
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def respell(text: Text, function: Callable[[str], str]) -> Text:
    """Apply `function` to the cells beyond ASCII."""
    foreign = pc.invert(pc.string_is_ascii(text)).fill_null(False)
    if not foreign.true_count:
        return text
    spelled = text.filter(foreign).dictionary_encode()
    changed = text_of([function(cell) for cell in spelled.dictionary.to_pylist()])
    return pc.replace_with_mask(text, foreign, changed.take(spelled.indices))


def without(text: Text, cells: Collection[str]) -> Text:
    """With these cells emptied."""
    found = pc.is_in(text, pa.array(list(cells), text.type))
    return pc.if_else(found, None, text) if pc.any(found).as_py() else text


def mask(flags: pa.Array) -> Bool[np.ndarray, " n"]:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def matches(text: Text, pattern: str) -> Bool[np.ndarray, " n"]:
    return mask(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def among(text: Text, cells: Collection[str]) -> Bool[np.ndarray, " n"]:
    return mask(pc.is_in(text, text_of(list(cells))))


def substitute(text: Text, pattern: str, replacement: str) -> Text:
    return pc.replace_substring_regex(text, pattern, replacement)


def joined(parts: list[Text], between: str) -> Text:
    if len(parts) == 1:
        return parts[0]
    return pc.binary_join_element_wise(*parts, pa.scalar(between, _STRING))


def distinct(text: Text) -> tuple[Text, Int[np.ndarray, " n"]]:
    """The different cells in order of appearance, and each row's among them, or −1 if empty."""
    encoded = text.dictionary_encode()
    return encoded.dictionary, encoded.indices.fill_null(-1).to_numpy().astype(np.intp)
