"""A sheet of an xlsx workbook as a table. Its numbers and dates stay what they are."""

import itertools
from dataclasses import replace
from typing import IO, Any

import numpy as np

from fmct_jax.inputs.cells.numbers import likely_decimal
from fmct_jax.inputs.cells.table import Table, fold_name
from fmct_jax.inputs.cells.text import as_text, text_of
from fmct_jax.inputs.files import sheet_markup
from fmct_jax.inputs.files.layout import SAMPLE_ROWS, Record, find_layout, laid_out
from fmct_jax.inputs.files.limits import Limits, check_memory

# A sheet with fewer rows and fewer columns than this is a cover or a legend.
_SMALLEST_DATA = 20
_UNCALCULATED = (
    "holds formulas that were never calculated. Open the workbook in a spreadsheet and save it, "
    "or write the values"
)


def sheet_names(file: IO[bytes]) -> list[str]:
    return [sheet.name for sheet in sheet_markup.sheets(file)]


def read_sheet(file: IO[bytes], name: str | None, limits: Limits) -> Table:
    sheet, remarks = _choose(file, name)
    markup = sheet_markup.scan(file, sheet, limits)
    # Each cell becomes a Python object, and so does each gap up to the farthest.
    check_memory(0, 4 * markup.rows * markup.columns)
    grid, merged = _cells(file, sheet.name)
    layout = find_layout(_sample(grid))
    if _fill_merged(grid, merged, layout.skipped):
        remarks.append("has merged cells, whose value was given to each of their rows")
    grid, width = grid[layout.skipped :], len(layout.names)
    lines, filled = layout.skipped + 1 + np.arange(len(grid)), np.not_equal(grid, None)  # type: ignore[call-overload]
    if (beyond := filled[:, width:].any(1)).any():
        raise ValueError(f"line {lines[beyond][0]} has a cell beyond the table's {width} columns")
    limits.check(len(grid), width)
    if (hidden := np.isin(lines, markup.hidden) & filled.any(1)).any():
        raise ValueError(
            f"{hidden.sum():,} of its rows are hidden or filtered out, first line "
            f"{lines[hidden][0]}. Show them if they are data, and otherwise delete them"
        )
    faults = dict.fromkeys(markup.uncalculated, _UNCALCULATED)
    table = laid_out(layout, list(grid[:, :width].T), lines, faults)
    words = [cell.strip() for cell in grid[:2000].flat if isinstance(cell, str)]
    mark = likely_decimal(text_of(words), ",")
    return replace(table, likely_decimal=mark, remarks=[*remarks, *table.remarks])


def _cells(file: IO[bytes], name: str) -> tuple[np.ndarray, list[Any]]:
    """From A1 to the last row that holds anything, with None for a gap; and the merged ranges."""
    try:
        from python_calamine import CalamineError, load_workbook
    except ImportError:
        raise ImportError(
            "a workbook needs python-calamine: pip install 'fmct-jax[files]'"
        ) from None
    try:
        file.seek(0)
        sheet = load_workbook(file).get_sheet_by_name(name, load_merged_cells=True)
    except CalamineError as error:
        raise ValueError(f"the workbook is damaged: {error}") from None
    grid = np.array(sheet.to_python(skip_empty_area=False) or [[""]], object)
    blank = np.vectorize(lambda cell: isinstance(cell, str) and not cell.strip())(grid)
    end = np.flatnonzero(~blank.all(1)).max(initial=0) + 1
    return np.where(blank, None, grid)[:end], sheet.merged_cell_ranges or []  # type: ignore[call-overload]


def _choose(file: IO[bytes], name: str | None) -> tuple[sheet_markup.Sheet, list[str]]:
    """The named sheet, or the first visible one that holds a table; and what to tell the user."""
    sheets = sheet_markup.sheets(file)
    titles = [sheet.name for sheet in sheets]
    if name is not None:
        if fold_name(name) not in map(fold_name, titles):
            raise ValueError(f"it has no sheet {name!r}; give --sheet one of {titles}")
        return sheets[list(map(fold_name, titles)).index(fold_name(name))], []
    sizes = {sheet: sheet_markup.first_size(file, sheet) for sheet in sheets if sheet.visible}
    filled = [sheet for sheet, size in sizes.items() if size] or sheets[:1]
    if len(filled) == 1:
        return filled[0], []
    tables = [sheet for sheet in filled if sizes[sheet] >= _SMALLEST_DATA] or filled
    if len(tables) > 1 and tables[0] is not filled[0]:
        raise ValueError(f"several of its sheets hold a table; give --sheet one of {titles}")
    return tables[0], [
        f"has the sheets {', '.join(map(repr, titles))}. Only {tables[0].name!r} was read; "
        "--sheet names another"
    ]


def _sample(grid: np.ndarray) -> list[Record]:
    """The first rows that hold anything, as text."""
    texts = (as_text(row).fill_null("").to_pylist() for row in grid)
    records = (Record(line, cells) for line, cells in enumerate(texts, 1) if any(cells))
    sample = list(itertools.islice(records, np.clip(50_000 // grid.shape[1], 5, SAMPLE_ROWS)))
    width = max((k + 1 for _, cells in sample for k, cell in enumerate(cells) if cell), default=0)
    return [Record(line, cells[:width]) for line, cells in sample]


def _fill_merged(grid: np.ndarray, merged: list[Any], first_row: int) -> bool:
    """Give each row of a merged range its value, in place. Says whether there was any."""
    filled = False
    for (top, left), (bottom, _) in merged:
        if bottom > top and first_row <= top < len(grid) and left < grid.shape[1]:
            grid[top : bottom + 1, left], filled = grid[top, left], True
    return filled
