"""Where a table lies among titles and comments, judged from its first rows."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from fmct_jax.inputs.account import count, listing
from fmct_jax.inputs.cells.containers import UNNAMED
from fmct_jax.inputs.cells.conversion import MISSING
from fmct_jax.inputs.cells.dates import DATE
from fmct_jax.inputs.cells.numbers import SPELLINGS
from fmct_jax.inputs.cells.table import Cells, Table
from fmct_jax.inputs.cells.text import as_text, is_text
from fmct_jax.inputs.files import qiime, summaries

SAMPLE_ROWS = 200
_VALUE = re.compile("|".join([*SPELLINGS.values(), DATE]))
# Of these first columns, only the second belongs to the table.
_MOTHUR = ["label", "Group", "numOtus"]
_MOST_HEADS = 3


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
    remarks: Sequence[str] = ()


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, and so not a column's name."""
    return _VALUE.fullmatch(unicodedata.normalize("NFKC", cell).replace("−", "-")) is not None


def find_layout(records: Sequence[Record]) -> Layout:
    """The usual width of the rows, the first that belongs to the table, and whether it is names."""
    sample = [record for record in records if any(record.cells)]
    if not sample:
        raise ValueError("it is empty")
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in sample)
    sample = [Record(line, cells[margin:]) for line, cells in sample]
    _check_one_cutoff(sample)
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    sample = sample[_first_row(sample, width) :]
    first, *body = (cells for _, cells in sample)
    if not _is_header(first, body):
        return Layout(list(range(margin + width)), sample[0].line - 1)
    if len(first) < width and not any(cells[-1] for cells in body):
        first = first + [""] * (width - len(first))
    # R leaves out the name of the row names' column.
    heads = [[*[""] * (width - len(first)), *first[:width]], *_further_heads(body, width)]
    names, body = [""] * margin + _names(heads), body[len(heads) - 1 :]
    directives = qiime.Directives() if margin else qiime.directives(names[0], body)
    comments = itertools.takewhile(lambda cells: cells[0].startswith("#"), body)
    last = sample[len(heads) - 1 + len(list(comments)) * directives.has_comments].line
    remarks = [f"has a header of {len(heads)} rows, up to line {last}"] * (len(heads) > 1)
    return Layout([unicodedata.normalize("NFC", name) for name in names], last, directives, remarks)


def _further_heads(body: list[list[str]], width: int) -> Iterator[list[str]]:
    """The rows that have words where those below have numbers: names under a band, or units."""
    for place, cells in enumerate(body[:_MOST_HEADS]):
        below = [row for row in body[place + 1 : place + 21] if len(row) == width]
        if len(cells) != width or len(below) < 3 or cells[0].startswith("#"):
            return
        columns = [(cell, [row[k] for row in below]) for k, cell in enumerate(cells[:50])]
        numeric = [2 * sum(map(is_value, column)) > len(column) for _, column in columns]
        named = [_is_name(cell, column) and cell not in column for cell, column in columns]
        if not all(name or not cell for name, cell in zip(named, cells, strict=False)):
            return
        # Beside a label, one word among numbers may be a slip.
        if 2 * sum(itertools.compress(named, numeric)) < max(sum(numeric), 3 if cells[0] else 1):
            return
        yield cells


def _names(heads: list[list[str]]) -> list[str]:
    """From the row that tells most columns apart. Names that repeat in it take the others' too."""
    main = max(heads, key=lambda cells: len(set(cells) - {""}))
    names = [own or next(filter(None, cells), "") for own, *cells in zip(main, *heads, strict=True)]
    if len(heads) == 1:
        return names
    # A merged band has its name in its first cell.
    filled = [itertools.accumulate(cells, _or_left) for cells in heads]
    uses = Counter(names)
    return [
        " ".join(filter(None, cells)) if name and uses[name] > 1 else name
        for name, *cells in zip(names, *filled, strict=True)
    ]


def _or_left(left: str, cell: str) -> str:
    return cell or left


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
        used, following = sum(map(bool, cells)), sample[index + 1].cells
        before_data = any(map(is_value, following)) and len(following) == width
        # A comment can be the header, as NumPy and QIIME write it.
        names = used == width > 1 and not cells[0].startswith("# ")
        if cells[0].startswith("#") and not before_data and not names:
            continue
        if any(map(is_value, cells)) and len(cells) == width:
            return index
        if filled == 1:
            if before_data or not any(is_value(cells[0]) for _, cells in sample):
                return index
        elif (used >= filled - 1 and len(cells) >= width - 1 and before_data and used > 1) or (
            len(cells) >= width and (used > max(filled / 2, 1) or not cells[0])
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
    columns = ([cells[k] for cells in body if k < len(cells)] for k in range(len(first)))
    return any(map(_is_name, first, columns))


def _is_name(cell: str, below: list[str]) -> bool:
    """A word that comes again is a category, and one like those below it is an ID."""
    if cell.lower() in MISSING or is_value(cell):
        return False
    shape, *shapes = (re.sub(r"\d+", "0", each) for each in [cell, *below[:20]])
    return below.count(cell) < 2 and not ("0" in shape and shape in shapes)


def laid_out(
    layout: Layout, columns: Sequence[Cells], lines: np.ndarray, faults: dict[int, str]
) -> Table:
    """Without margins, and rows that are no data. An unnamed first column is the index."""
    if not len(lines):
        raise ValueError("it has a header but no rows")
    remarks, insdc = list(layout.remarks), layout.directives.insdc
    columns = [qiime.with_insdc_gaps(c) if k in insdc else c for k, c in enumerate(columns)]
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
    names = [layout.names[k] for k in kept]
    labeled = len(names) > 1 and names[0] in UNNAMED
    table = Table(
        [None, *names[1:]] if labeled else names,
        [columns[k] for k in kept],
        index=int(labeled),
        lines=lines,
        faults={place: faults[k] for place, k in enumerate(kept) if k in faults},
        categorical=frozenset(
            place for place, k in enumerate(kept) if k in layout.directives.categorical
        ),
        remarks=remarks,
    )
    if layout.directives.has_comments:
        table = _without(table, qiime.comment_rows(table.columns[0]), "commented row")
    table = _without(table, summaries.footnotes(table), "footnote")
    return _without(table, summaries.summary_rows(table), "summary row")


def _without(table: Table, rows: Bool[np.ndarray, " n"], noun: str) -> Table:
    if not rows.any():
        return table
    if rows.all():
        raise ValueError("it has a header but no rows")
    lines = np.asarray(table.lines)[rows].tolist()
    remark = f"has {count(len(lines), noun)}, left out: line {listing(lines, 5)}"
    return replace(
        table.of_rows(np.flatnonzero(~rows)),
        remarks=[*table.remarks, remark],
        dropped={**table.dropped, noun: len(lines)},
    )


def _is_empty(cells: Cells) -> bool:
    if is_text(cells) and cells[0].as_py().strip():
        return False
    return as_text(cells).null_count == len(cells)
