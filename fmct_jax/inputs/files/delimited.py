"""Delimited text as a table of text. Arrow parses what is regular, and `csv` the rest."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fmct_jax.inputs.cells.numbers import likely_decimal
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import BLANKS, as_text, text_of
from fmct_jax.inputs.files.encoding import encoding_of, to_utf8
from fmct_jax.inputs.files.layout import (
    SAMPLE_ROWS,
    Layout,
    Record,
    find_layout,
    is_value,
    laid_out,
)
from fmct_jax.inputs.files.limits import Limits, check_bytes, check_memory

_HEAD_BYTES, _CHUNK_BYTES, _SAMPLE_CELLS = 2**23, 2**20, 200_000
_LF, _CR, _QUOTE, _SPACE = b'\n\r" '
Body = tuple[list[pa.ChunkedArray], np.ndarray]
"""The columns, and each row's line."""


def read_delimited(file: IO[bytes], encoding: str | None, limits: Limits) -> Table:
    """Find the separator and the header, check the size, and only then parse. Cells stay text."""
    head = file.read(_HEAD_BYTES)
    apparent = encoding_of(head[:4096], encoding)
    _, layout = _survey(_first_lines(head, apparent))
    # A first pass keeps nothing, so that a file beyond the limits costs no memory.
    file.seek(0)
    _measure(file, layout, limits, apparent)
    file.seek(0)
    data, remarks = to_utf8(file.read(), encoding)

    separator, layout = _survey(_first_lines(data[:_HEAD_BYTES], "utf-8"))
    body = _parse_regular(data, separator, layout) or _parse_irregular(data, separator, layout)
    columns, lines = body
    limits.check(len(lines), len(columns))
    table = laid_out(layout, columns, lines, {})
    # A key such as 1.10 says nothing about decimals, unless nothing else does.
    evidence = table.columns[1:2001] or table.columns
    sample = [cells.chunk(0)[: min(2000, 40_000 // len(evidence))] for cells in evidence]
    mark = likely_decimal(as_text(pa.concat_arrays(sample).unique()).drop_null(), separator)
    return replace(table, likely_decimal=mark, remarks=[*remarks, *table.remarks])


def _first_lines(head: bytes, encoding: str) -> str:
    """Enough whole lines to judge the layout by."""
    # Only a wide table needs all of the head.
    cut_short = len(head) == _HEAD_BYTES
    if len(head) > 2**17 and head.count(b"\n", 0, 2**17) > SAMPLE_ROWS:
        head, cut_short = head[: 2**17], True
    text = head.decode(encoding, errors="replace").lstrip("\ufeff")
    if control := re.search(r"[\0-\x06]", text[:4000].rstrip("\0")):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(
            f"it is not a text table, xlsx, Parquet, .npy or BIOM file: line {line} holds the "
            f"control character {control[0]!r}"
        )
    lines = list(itertools.islice(io.StringIO(text, newline=None), 20 * SAMPLE_ROWS))
    return "".join(lines[:-1] if cut_short and len(lines) > 1 else lines).rstrip("\x1a\0")


@lru_cache(maxsize=1)
def _survey(head: str) -> tuple[str, Layout]:
    """The separator, which Excel may declare in a first line "sep=;", and the layout."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', head):
        return declared[1], find_layout(_sample(head[declared.end() - 1 :], declared[1]))
    separator = _separator(head)
    return separator, find_layout(_sample(head, separator))


def _records(lines: Iterator[str], separator: str, skipped: int = 0) -> Iterator[Record]:
    if separator == " ":
        lines = (line.rstrip() + "\n" for line in lines)
    reader, done = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            done = reader.line_num
            yield Record(skipped + done, cells)
    except csv.Error as error:
        raise ValueError(f"line {skipped + done + 1}: {error}; is a quote left open?") from None


def _sample(head: str, separator: str) -> list[Record]:
    sample, size = [], 0
    with contextlib.suppress(ValueError):  # an open quote, which parsing will report
        for line, cells in _records(io.StringIO(head), separator):
            if any(cells := [cell.strip(BLANKS) for cell in cells]):
                sample.append(Record(line, cells))
                size += len(cells)
            if len(sample) == SAMPLE_ROWS or (size > _SAMPLE_CELLS and len(sample) > 4):
                break
    return sample


def _separator(head: str) -> str:
    """The one that gives most rows one width."""
    samples: dict[str, list[list[str]]] = {}
    for separator in "\t;|, ":
        sample = _sample(head, separator) if separator in head else []
        samples[separator] = [cells for _, cells in sample]

    def agreement(separator: str) -> float:
        rows = samples[separator]
        if not rows:
            return 0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        # A lone column of 1,5 and 2,25 under a one-word header has decimal commas.
        lone = all(
            re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(row)) for row in rows[1:]
        )
        if separator == "," and lone and len(rows[0]) == 1:
            return 0
        return count / len(rows) if width > 1 else 0

    def splits_all(separator: str) -> bool:
        """The header too, which R writes without a name for its first column."""
        widths = [len(row) for row in samples[separator] if not row[0].startswith("# ")]
        first, *rest = widths or [0]
        return first > 2 and len(set(rest)) == 1 and rest[0] - first in (0, 1)

    # What the header lacks lies within cells, as the ; and | of a lineage do.
    header = next((line for line in head.splitlines() if line and not line.startswith("# ")), "")
    if len(in_header := [s for s in "\t;|," if s in header]) == 1 and splits_all(in_header[0]):
        return in_header[0]
    # A comma or a space may lie within cells, so the rarer separators go first.
    best = max(map(agreement, "\t;|,"))
    if best >= 0.5:
        return next(separator for separator in "\t;|," if agreement(separator) >= 0.8 * best)
    return " " if agreement(" ") > 0.9 and sum(map(is_value, samples[" "][-1])) > 1 else "\t"


def _measure(file: IO[bytes], layout: Layout, limits: Limits, encoding: str) -> None:
    """Count the bytes, and the lines that are neither blank nor within quotes."""
    if len("aa".encode(encoding)) - len("a".encode(encoding)) > 1:
        text = io.TextIOWrapper(file, encoding, "replace", newline="")
        chunks = iter(lambda: text.read(_CHUNK_BYTES).encode(), b"")
    else:
        chunks, text = iter(lambda: file.read(_CHUNK_BYTES), b""), None
    rows, quotes, last = -layout.skipped, 0, b"\n"
    for chunk in chunks:
        signs = np.frombuffer(last + chunk, np.uint8)
        breaks = np.flatnonzero(signs <= _CR)
        breaks = breaks[(signs[breaks] == _LF) | (signs[breaks] == _CR)]
        ends = breaks[np.diff(breaks, prepend=-1) > 1]
        marks = np.flatnonzero(signs[1:] == _QUOTE) if b'"' in chunk else ends[:0]
        # A line ends a row if an even number of quotes came before it.
        rows += int(np.count_nonzero((quotes + np.searchsorted(marks, ends)) % 2 == 0))
        quotes, last = quotes + len(marks), chunk[-1:]
        check_bytes(file.tell())
        limits.check(rows, len(layout.names))
    limits.check(rows + (last not in b"\r\n\x1a\0"), len(layout.names))
    check_memory(file.tell(), rows * len(layout.names))
    if text is not None:
        text.detach()


def _line_ends(data: bytes) -> np.ndarray:
    """Where each line ends, after a −1 for the start of the file."""
    signs = np.frombuffer(data, np.uint8)
    starts = range(0, len(data), _CHUNK_BYTES)
    ends = [start + np.flatnonzero(signs[start : start + _CHUNK_BYTES] == _LF) for start in starts]
    return np.concatenate([[-1], *ends, *([[len(data)]] if data[-1] != _LF else [])])


def _squeezed(data: bytes) -> bytes:
    """With one space between cells, and none around a line."""
    signs = np.frombuffer(data, np.uint8)
    repeated = (signs == _SPACE) & np.append(True, (signs[:-1] == _SPACE) | (signs[:-1] == _LF))
    return signs[~repeated].tobytes().replace(b" \n", b"\n").replace(b" \r", b"\r")


def _parse_regular(data: bytes, separator: str, layout: Layout) -> Body | None:
    """None unless every line that is not blank is one row of the table's width."""
    if separator == " " and b'"' not in data:
        data = _squeezed(data)
    elif not separator.isascii() or (b'"' in data and f'{separator} "'.encode() in data):
        return None
    width, ends = len(layout.names), _line_ends(data)[layout.skipped :]
    lengths = np.diff(ends) - 1 - (np.frombuffer(data, np.uint8)[ends[1:] - 1] == _CR)
    # In a single column, a blank line is an empty cell.
    lines = layout.skipped + 1 + np.flatnonzero((lengths > 0) | (width == 1))
    if not len(lines):
        return None
    names = [str(k) for k in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(data)[int(ends[0]) + 1 :]),
            pyarrow.csv.ReadOptions(
                column_names=names, block_size=int(np.clip(2048 * lengths.max(), 2**20, 2**30))
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=width > 1),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    return (table.columns, lines) if len(table) == len(lines) else None


def _parse_irregular(data: bytes, separator: str, layout: Layout) -> Body:
    """Row by row, in batches, so that few cells are Python objects at one time."""
    width, chunks, lines = len(layout.names), [], []
    rows = _rows(data, separator, layout)
    while batch := list(itertools.islice(rows, max(10**6 // width, 1))):
        lines.append(np.array([line for line, _ in batch]))
        chunks.append([text_of(cells) for cells in zip(*(row for _, row in batch), strict=True)])
    columns = [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)]
    return columns, np.concatenate([np.zeros(0, int), *lines])


def _rows(data: bytes, separator: str, layout: Layout) -> Iterator[Record]:
    """Comments and blank lines are skipped. A row of another width is an error, not padded."""
    width, previous = len(layout.names), layout.skipped
    text = itertools.islice(io.TextIOWrapper(io.BytesIO(data), "utf-8"), layout.skipped, None)
    for last, cells in _records(text, separator, layout.skipped):
        line, previous = previous + 1, last
        inner = [part for cell in cells for part in cell.split("\n")[1:]] if last > line else []
        if any(part.count(separator) >= width - 1 for part in inner):
            raise ValueError(
                f"line {line} opens a quote that takes in the rows up to line {last}. Close the "
                'quote, or write it twice within quotes, as in """5 inch"'
            )
        if len(cells) != width:
            filled = [k for k, cell in enumerate(cells) if cell.strip(BLANKS)]
            if (not filled and len(cells) < 2 <= width) or (filled and cells[0].startswith("#")):
                continue
            if filled and (len(cells) < width or filled[-1] >= width):
                raise ValueError(
                    f"line {line} has {len(cells)} cells where the table has {width}. Remove "
                    "notes and totals, close any open quote, and quote cells with a separator"
                )
            cells = (cells + [""] * width)[:width]
        yield Record(line, cells)
