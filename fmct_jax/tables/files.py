"""Read a table from CSV, TSV, xlsx, Parquet or .npy. A file is known by its content."""

import gzip
import io
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmct_jax.tables.cells import Dialect, decimal_evidence, parse_column
from fmct_jax.tables.delimited import Row, decode, split_rows, to_table

MAX_BYTES = 2**31
MAX_CELLS = 10**9


def read_table(
    path: Path,
    dialect: Dialect,
    notify: Callable[[str], None],
    *,
    as_text: Collection[str] = (),
    wanted: Collection[str] | None = None,
) -> pd.DataFrame:
    """The file's table, with numbers and dates parsed. A file with no header has numbered columns.

    Args:
        notify: Receives what the user should know about how the file was read.
        as_text: Columns to leave as they are written.
        wanted: Lower-case names of the only columns to read.
    """
    try:
        table = _read(path, dialect, lambda text: notify(f"{path.name} {text}"), as_text, wanted)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    except (EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return table.reset_index(drop=True)


def _read(
    path: Path,
    dialect: Dialect,
    notify: Callable[[str], None],
    as_text: Collection[str],
    wanted: Collection[str] | None,
) -> pd.DataFrame:
    _check_bytes(path.stat().st_size)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(data)) as file:
            _check_bytes(sum(map(len, iter(lambda: file.read(2**24), b""))))
        data = gzip.decompress(data)
    if data.startswith(b"\x93NUMPY"):
        return _npy(data)
    if data.startswith(b"PAR1"):
        return _parquet(data, wanted)
    if data[:1] == b"\x80" and data[1:2] in b"\x02\x03\x04\x05":
        raise ValueError("it is a pickle, which can run code and is never opened. Save it as CSV")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel file. Save it as xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        rows, separator = _sheet_rows(data, notify), ","
    else:
        rows, separator = split_rows(
            unicodedata.normalize("NFC", decode(data, dialect.encoding, notify))
        )
    text = to_table(rows, wanted)
    if text.columns.has_duplicates:
        raise ValueError(f"two columns are named {text.columns[text.columns.duplicated()][0]!r}")

    marks = set().union(*(decimal_evidence(column) for _, column in text.items()))
    # None: only the user can tell. "": nothing speaks against the decimal point.
    hint = marks.pop() if len(marks) == 1 else None if marks or separator == ";" else ""
    return pd.DataFrame(
        {
            name: column.where(column != "")
            if name in as_text
            else parse_column(column, dialect, hint, "line")
            for name, column in text.items()
        }
    )


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it holds {size / 2**30:.1f} GiB, and the limit is {MAX_BYTES >> 30} GiB")


def _extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f"this format needs a reader: pip install {module.split('.')[0]}"
        ) from None


def _npy(data: bytes) -> pd.DataFrame:
    file = io.BytesIO(data)
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    shape, _, dtype = (
        formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which can run code and are never opened")
    if not shape or 0 in shape or np.prod(shape, dtype=float) * dtype.itemsize > len(data):
        raise ValueError(f"it is empty or cut short: its header promises shape {shape}")
    array = np.load(io.BytesIO(data), allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="))
    return pd.DataFrame(array if dtype.names else array.reshape(len(array), -1))


def _parquet(data: bytes, wanted: Collection[str] | None) -> pd.DataFrame:
    file = _extra("pyarrow.parquet").ParquetFile(io.BytesIO(data))
    names = [name for name in file.schema_arrow.names if wanted is None or name.lower() in wanted]
    if file.metadata.num_rows * len(names) > MAX_CELLS:
        raise ValueError(
            f"it has {file.metadata.num_rows:,} rows; the limit is {MAX_CELLS:,} cells"
        )
    table = file.read(names).to_pandas()
    unlabeled = table.index.names == [None] and table.index.equals(pd.RangeIndex(len(table)))
    return (
        table if unlabeled else table.reset_index(names=[name or "" for name in table.index.names])
    )


def _sheet_rows(data: bytes, notify: Callable[[str], None]) -> Iterator[Row]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("it is a zip archive but not an xlsx workbook. Unpack it first")
        _check_bytes(sum(entry.file_size for entry in archive.infolist()))
    reader = _extra("openpyxl")
    try:
        book = reader.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = [
            (sheet.title, list(sheet.iter_rows(values_only=True))) for sheet in book.worksheets
        ]
    except (KeyError, SyntaxError, TypeError) as error:
        raise ValueError(f"the workbook is damaged: {error}") from None
    sheets = [(title, rows) for title, rows in sheets if any(map(any, rows))] or sheets
    title, rows = sheets[0]
    if len(sheets) > 1:
        notify(f"has {len(sheets)} sheets; only the first, {title!r}, was read")
    width = max(map(len, rows), default=0)
    for line, row in enumerate(rows, 1):
        cells = ["" if cell is None else str(cell).strip() for cell in row]
        if any(cells):
            yield line, cells + [""] * (width - len(cells))
