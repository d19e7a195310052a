"""Delimited text as rows of cells: the encoding, the separator, and where the header is."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator

import pandas as pd

from fmct_jax.tables.cells import MISSING, is_value

Row = tuple[int, list[str]]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SAMPLE_ROWS = 200
_MAX_COLUMNS = 100_000


def decode(data: bytes, encoding: str | None, notify: Callable[[str], None]) -> str:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise ValueError(f"it is not valid {marked or encoding} ({error.reason})") from None
        lenient = data.decode("utf-8", errors="replace")
        if len(re.findall("[^\0-\x7f\ufffd]", lenient)) >= lenient.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"it looks like UTF-8, but line {line} has a stray byte. Retype that cell, or "
                "give --encoding"
            ) from None
        # Any one-byte page keeps numbers right and names apart; only spelling is at stake.
        text = data.decode("cp1252", errors="backslashreplace")
        notify("is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if re.search(r"[\0-\x06]", text[:4000]):
        raise ValueError("it is not a text table, xlsx, Parquet or .npy file")
    return text


def _split(text: str, separator: str, strict: bool = False) -> Iterator[Row]:
    """The rows that are not empty, with their line numbers."""
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=strict
    )
    try:
        for cells in reader:
            cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}; is a quote left open?") from None


def split_rows(text: str) -> tuple[Iterator[Row], str]:
    """The rows, and the separator that gives most of them one width."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return _split(text[declared.end() - 1 :], declared[1]), declared[1]
    head, samples = text[: 2**22], {}
    for separator in "\t;|, ":
        try:
            samples[separator] = [
                cells for _, cells in itertools.islice(_split(head, separator), _SAMPLE_ROWS)
            ]
        except ValueError:
            samples[separator] = []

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

    # A comma or a space may lie within cells, so the rarer separators go first.
    best = max(map(agreement, "\t;|,"))
    separator = next(s for s in "\t;|," if agreement(s) >= 0.8 * best)
    if best < 0.5:
        spaced = agreement(" ") > 0.9 and sum(map(is_value, samples[" "][-1])) > 1
        separator = " " if spaced else "\t"
    return _split(text, separator), separator


def to_table(rows: Iterator[Row], wanted: Collection[str] | None = None) -> pd.DataFrame:
    """Text cells by line number, without the title. A table with no header has numbered columns."""
    sample = list(itertools.islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise ValueError("it is empty")
    width = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    if width > _MAX_COLUMNS:
        raise ValueError(f"it has {width:,} columns, and the limit is {_MAX_COLUMNS:,}")
    start = _first_row(sample, width)
    first, body = sample[start][1], [cells for _, cells in sample[start + 1 :]]
    header: list[str | int] = list(range(width))
    if _is_header(first, body):
        if len(first) < width and not any(cells[-1] for cells in body):
            first = first + [""] * (width - len(first))
        # R leaves out the name of the row names' column.
        header, start = [*[""] * (width - len(first)), *first[:width]], start + 1
    kept = [k for k, name in enumerate(header) if wanted is None or str(name).lower() in wanted]

    lines, records = [], []
    for line, cells in itertools.chain(sample[start:], rows):
        if len(cells) < width or any(cells[width:]):
            if cells[0].startswith("#"):
                continue
            raise ValueError(
                f"line {line} has {len(cells)} cells where the table has {width}. Remove notes "
                "and totals, and quote cells that hold the separator"
            )
        lines.append(line)
        records.append([cells[k] for k in kept])
    if not records:
        raise ValueError("it has a header but no rows")
    table = pd.DataFrame(records, pd.Index(lines), [header[k] for k in kept], dtype=object)
    padding = (table == "").all().to_numpy() & [name in ("", k) for k, name in enumerate(table)]
    return table.loc[:, ~padding]


def _first_row(sample: list[Row], width: int) -> int:
    """Skip titles and comments: rows that are narrower than the table, or mostly empty."""
    filled = sorted(sum(map(bool, cells)) for _, cells in sample)[len(sample) // 2]
    for index, (_, cells) in enumerate(sample[:-1]):
        count, following = sum(map(bool, cells)), sample[index + 1][1]
        before_data = any(map(is_value, following)) and len(following) == width
        # The last comment can be the header, as NumPy writes it.
        if cells[0].startswith("#") and not before_data:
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
    if len(first) > 1 and first[-1].isdigit():  # pandas numbers unnamed columns
        numbered = first[first[0] == "" :]
        if numbered == [str(k) for k in range(len(numbered))]:
            return first not in body
    words = [
        k for k, cell in enumerate(first) if cell.lower() not in MISSING and not is_value(cell)
    ]
    if first[0] == "" and all(cells[0] for cells in body):
        return True
    # A word that comes again in its column is a category, not a name.
    return any(sum(k < len(cells) and cells[k] == first[k] for cells in body) < 2 for k in words)
