"""Where a table lies among titles and comments, judged from its first rows."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from fmct_jax.inputs.cells.containers import UNNAMED
from fmct_jax.inputs.cells.conversion import MISSING
from fmct_jax.inputs.cells.dates import DATE
from fmct_jax.inputs.cells.numbers import SPELLINGS
from fmct_jax.inputs.cells.table import Cells, Table
from fmct_jax.inputs.cells.text import as_text, is_text
from fmct_jax.inputs.files import qiime

SAMPLE_ROWS = 200
_VALUE = re.compile("|".join([*SPELLINGS.values(), DATE]))
# Of these first columns, only the second belongs to the table.
_MOTHUR = ["label", "Group", "numOtus"]
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|mean|average):?")


class Record(NamedTuple):
    line: int
    """The last line that it takes."""
    cells: list[str]


class Layout(NamedTuple):
    names: list[Hashable]
    """Numbers, in a table without a header."""
    skipped: int
    """The lines before the first row."""
    directives: qiime.Directives = qiime.Directives()


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, and so not a column's name."""
    return _VALUE.fullmatch(unicodedata.normalize("NFKC", cell).replace("−", "-")) is not None


def find_layout(records: Sequence[Record]) -> Layout:
    """The usual width of the rows, the first that belongs to the table, and whether it is names."""
    sample = [record for record in records if any(record.cells)]
    if not sample:
        raise ValueError("it is empty")
    _check_one_cutoff(sample)
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    start = _first_row(sample, width)
    first, body = sample[start].cells, [cells for _, cells in sample[start + 1 :]]
    if not _is_header(first, body):
        return Layout(list(range(width)), sample[start].line - 1)
    if len(first) < width and not any(cells[-1] for cells in body):
        first = first + [""] * (width - len(first))
    # R leaves out the name of the row names' column.
    names = [*[""] * (width - len(first)), *first[:width]]
    remarks = list(itertools.takewhile(lambda cells: cells[0].startswith("#"), body))
    directives = qiime.directives(names[0], remarks)
    last = start + len(remarks) if directives.has_comments else start
    return Layout(
        [unicodedata.normalize("NFC", name) for name in names], sample[last].line, directives
    )


def _check_one_cutoff(sample: list[Record]) -> None:
    labels = list(dict.fromkeys(cells[0] for _, cells in sample[1:]))
    if sample[0].cells[:3] == _MOTHUR and len(labels) > 1:
        raise ValueError(
            f"it holds mothur's tables at several cut-offs, labeled {', '.join(labels[:6])}. Keep "
            "the rows of one"
        )


def _first_row(sample: list[Record], width: int) -> int:
    """Skip titles and comments: rows that are narrower than the table, or mostly empty."""
    filled = sorted(sum(map(bool, cells)) for _, cells in sample)[len(sample) // 2]
    for index, (_, cells) in enumerate(sample[:-1]):
        count, following = sum(map(bool, cells)), sample[index + 1].cells
        before_data = any(map(is_value, following)) and len(following) == width
        # A comment can be the header, as NumPy and QIIME write it.
        names = count == width > 1 and not cells[0].startswith("# ")
        if cells[0].startswith("#") and not before_data and not names:
            continue
        if any(map(is_value, cells)) and len(cells) == width:
            return index
        if filled == 1:
            if before_data or not any(is_value(cells[0]) for _, cells in sample):
                return index
        elif (count >= filled - 1 and len(cells) >= width - 1 and before_data and count > 1) or (
            len(cells) >= width and (count > max(filled / 2, 1) or not cells[0])
        ):
            return index
    return len(sample) - 1


def _is_header(first: list[str], body: list[list[str]]) -> bool:
    """Whether the first row differs in kind from those below it, in any column."""
    if first[-1].isdigit():  # pandas numbers unnamed columns
        numbered = first[1:] if first[0] == "" else first
        if len(first) > 1 and numbered == [str(k) for k in range(len(numbered))]:
            return first not in body
    if first[0] == "" and all(cells[0] for cells in body):
        return True

    def shape(cell: str) -> str:
        return re.sub(r"\d+", "0", cell)

    def is_name(k: int) -> bool:
        """A word that comes again is a category, and one like those below it is an ID."""
        if first[k].lower() in MISSING or is_value(first[k]):
            return False
        below = [cells[k] for cells in body if k < len(cells)]
        alike = re.search(r"\d", first[k]) and shape(first[k]) in map(shape, below[:20])
        return below.count(first[k]) < 2 and not alike

    return any(map(is_name, range(len(first))))


def laid_out(
    layout: Layout, columns: Sequence[Cells], lines: np.ndarray, faults: dict[int, str]
) -> Table:
    """Without empty margins and a last row of totals. An unnamed first column is the index."""
    remarks = []
    if len(lines) and layout.directives.has_comments:
        if (comments := qiime.comment_rows(columns[0])).any():
            remarks.append(f"has rows commented out with #, first on line {lines[comments][0]}")
            columns, lines = [_kept(cells, ~comments) for cells in columns], lines[~comments]
        insdc = layout.directives.insdc
        columns = [qiime.with_insdc_gaps(c) if k in insdc else c for k, c in enumerate(columns)]
    if not len(lines):
        raise ValueError("it has a header but no rows")
    kept = [
        k
        for k, name in enumerate(layout.names)
        if name not in ("", k) or k in faults or not _is_empty(columns[k])
    ]
    if layout.names[:3] == _MOTHUR and len(as_text(columns[0]).unique()) == 1:
        kept = [k for k in kept if k not in (0, 2)]
        remarks.append("is a table of mothur's, whose label and numOtus are no counts")
    if not kept:
        raise ValueError("it is empty")
    names, columns = [layout.names[k] for k in kept], [columns[k] for k in kept]
    last = as_text(columns[0][-1:])[0].as_py() or ""
    if _SUMMARY.fullmatch(last) and as_text(columns[0]).to_pylist().count(last) == 1:
        remarks.append(f"ends with a summary, {last!r} on line {lines[-1]}, which was left out")
        columns, lines = [cells[:-1] for cells in columns], lines[:-1]
    labeled = len(names) > 1 and names[0] in UNNAMED
    return Table(
        [None, *names[1:]] if labeled else names,
        columns,
        index=int(labeled),
        lines=lines,
        faults={place: faults[k] for place, k in enumerate(kept) if k in faults},
        categorical=frozenset(
            place for place, k in enumerate(kept) if k in layout.directives.categorical
        ),
        remarks=remarks,
    )


def _kept(cells: Cells, rows: Bool[np.ndarray, " n"]) -> Cells:
    return cells.filter(rows) if is_text(cells) else cells[rows]


def _is_empty(cells: Cells) -> bool:
    if is_text(cells) and cells[0].as_py().strip():
        return False
    return as_text(cells).null_count == len(cells)
