"""A sheet of an xlsx workbook as a table. Its numbers and dates stay what they are."""

import itertools
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np

from fmct_jax.inputs.cells.numbers import likely_decimal
from fmct_jax.inputs.cells.table import Table, fold_name
from fmct_jax.inputs.cells.text import as_text, text_of
from fmct_jax.inputs.files.layout import SAMPLE_ROWS, Record, find_layout, laid_out
from fmct_jax.inputs.files.limits import Limits, check_bytes, check_memory

# A sheet with fewer rows and fewer columns than this is a cover or a legend.
_SMALLEST_DATA = 20
_UNCALCULATED = (
    "holds formulas that were never calculated. Open the workbook in a spreadsheet and save it, "
    "or write the values"
)


class _Scan(NamedTuple):
    rows: int
    has_formulas: bool
    merged: list[str]


def sheet_names(file: IO[bytes]) -> list[str]:
    return [sheet.title for sheet in _open(file, values=True).worksheets]


def read_sheet(file: IO[bytes], name: str | None, limits: Limits) -> Table:
    try:
        sheet, remarks = _choose(_open(file, values=True), name)
        sample = _sample(sheet)
        layout = find_layout(sample)
        scan = _scan(file, sheet, limits, layout.skipped, len(layout.names))
        rows = _values(sheet, layout.skipped, limits)
        uncalculated = _uncalculated(file, sheet, layout.skipped) if scan.has_formulas else set()
    except (KeyError, IndexError, SyntaxError, TypeError) as error:
        raise ValueError(f"the workbook is damaged: {error}") from None
    width = len(layout.names)
    if beyond := [k for k, row in enumerate(rows) if len(row) > width]:
        raise ValueError(
            f"line {layout.skipped + beyond[0] + 1} has a cell beyond the table's {width} columns"
        )
    grid = np.full((len(rows), width), None, object)
    for place, row in enumerate(rows):
        grid[place, : len(row)] = row
    if _fill_merged(grid, scan.merged, layout.skipped):
        remarks.append("has merged cells, whose value was given to each of their rows")
    lines = layout.skipped + 1 + np.arange(len(rows))
    table = laid_out(layout, list(grid.T), lines, dict.fromkeys(uncalculated, _UNCALCULATED))
    words = [cell.strip() for cell in grid[:2000].flat if isinstance(cell, str)]
    mark = likely_decimal(text_of(words), ",")
    return replace(table, likely_decimal=mark, remarks=[*remarks, *table.remarks])


def _open(file: IO[bytes], values: bool) -> Any:
    with zipfile.ZipFile(file) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("it is a zip archive but not an xlsx workbook. Unpack it first")
        check_bytes(sum(entry.file_size for entry in archive.infolist()))
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ValueError("this format needs a reader: pip install openpyxl") from None
    book = load_workbook(file, read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a wrong size
    return book


def _choose(book: Any, name: str | None) -> tuple[Any, list[str]]:
    """The named sheet, or the first visible one that holds a table; and what to tell the user."""
    titles = [sheet.title for sheet in book.worksheets]
    if name is not None:
        if fold_name(name) not in map(fold_name, titles):
            raise ValueError(f"it has no sheet {name!r}; give --sheet one of {titles}")
        return book.worksheets[list(map(fold_name, titles)).index(fold_name(name))], []
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    samples = {sheet: _sample(sheet) for sheet in shown}
    filled = [sheet for sheet in shown if samples[sheet]] or book.worksheets[:1]
    if len(filled) == 1:
        return filled[0], []
    sizes = {s: max(len(samples[s]), len(samples[s][0].cells)) for s in filled}
    tables = [sheet for sheet in filled if sizes[sheet] >= _SMALLEST_DATA] or filled
    if len(tables) > 1 and tables[0] is not filled[0]:
        raise ValueError(f"several of its sheets hold a table; give --sheet one of {titles}")
    return tables[0], [
        f"has the sheets {', '.join(map(repr, titles))}. Only {tables[0].title!r} was read; "
        "--sheet names another"
    ]


def _trimmed(row: tuple[Any, ...]) -> tuple[Any, ...]:
    end = len(row)
    while end and (row[end - 1] is None or str(row[end - 1]).strip() == ""):
        end -= 1
    return row[:end]


def _sample(sheet: Any) -> list[Record]:
    rows = enumerate(map(_trimmed, sheet.iter_rows(values_only=True)), 1)
    sample, size = [], 0
    for line, row in itertools.islice(filter(lambda numbered: numbered[1], rows), SAMPLE_ROWS):
        cells = as_text(np.array(row, object)).fill_null("").to_pylist()
        sample.append(Record(line, cells))
        if (size := size + len(row)) > 50_000 and len(sample) > 4:
            break
    width = max((len(cells) for _, cells in sample), default=0)
    return [Record(line, cells + [""] * (width - len(cells))) for line, cells in sample]


def _scan(file: IO[bytes], sheet: Any, limits: Limits, skipped: int, width: int) -> _Scan:
    """A quick pass over the sheet's XML, which the reader takes minutes for at the limits."""
    rows, has_formulas, rest = 0, False, b""
    merged: list[str] = []
    with zipfile.ZipFile(file) as archive, archive.open(sheet._worksheet_path) as xml:
        for chunk in iter(lambda: xml.read(2**20), b""):
            chunk, _, rest = (rest[-1000:] + chunk).rpartition(b">")
            chunk += b">"
            rows += chunk.count(b"</row>") + chunk.count(b":row>") // 2
            limits.check(rows - skipped, width)
            has_formulas |= re.search(rb"<(?:\w+:)?f[ >/]", chunk) is not None
            merged += map(bytes.decode, re.findall(rb'mergeCell ref="([A-Z\d:]+)"', chunk))
    # Each cell becomes a Python object.
    check_memory(0, 3 * rows * width)
    return _Scan(rows, has_formulas, merged)


def _values(sheet: Any, skipped: int, limits: Limits) -> list[tuple[Any, ...]]:
    """The rows up to the last that holds anything. An empty row keeps its place."""
    rows: list[tuple[Any, ...]] = []
    last = 0
    for row in map(_trimmed, sheet.iter_rows(min_row=skipped + 1, values_only=True)):
        rows.append(row)
        last = len(rows) if row else last
        limits.check(len(rows), len(row))
    return rows[:last]


def _formula_results(file: IO[bytes], sheet: Any, skipped: int) -> Iterator[Any]:
    written = _open(file, values=False)[sheet.title].iter_rows(min_row=skipped + 1)
    for formulas, results in zip(written, sheet.iter_rows(min_row=skipped + 1), strict=True):
        pairs = zip(formulas, results, strict=True)
        yield from (result for formula, result in pairs if formula.data_type == "f")


def _uncalculated(file: IO[bytes], sheet: Any, skipped: int) -> set[int]:
    """The columns with a formula that has no result. Some programs write 0 for every result."""
    results = list(_formula_results(file, sheet, skipped))
    all_zero = len(results) >= _SMALLEST_DATA and all(cell.value == 0 for cell in results)
    blank = (cell for cell in results if cell.value is None and cell.data_type == "n")
    return {cell.column - 1 for cell in (results if all_zero else blank)}


def _fill_merged(grid: np.ndarray, merged: list[str], skipped: int) -> bool:
    """Give each row of a merged range its value, in place. Says whether there was any."""
    from openpyxl.utils import range_boundaries

    filled = False
    for left, top, _, bottom in map(range_boundaries, merged):
        first = top - skipped - 1
        if bottom > top and 0 <= first < len(grid) and left <= grid.shape[1]:
            grid[first : bottom - skipped, left - 1], filled = grid[first, left - 1], True
    return filled
