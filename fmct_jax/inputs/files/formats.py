"""Open a table in CSV, TSV, xlsx, Parquet, .npy, BIOM, .qza or .h5ad, known by its content."""

import contextlib
import gzip
import io
import re
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa

from fmct_jax.inputs.cells.table import Dialect, Table
from fmct_jax.inputs.files import artifacts, binary, biom, h5ad, hdf5, workbook
from fmct_jax.inputs.files.delimited import read_delimited
from fmct_jax.inputs.files.encoding import to_utf8
from fmct_jax.inputs.files.limits import Limits, check_bytes, read_bounded

_ZIP = b"PK\x03\x04"
_HDF5 = b"\x89HDF"
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as xlsx or CSV",
    **{
        bytes([0x80, protocol]): "a pickle, which can run code and is never opened. Save it as CSV"
        for protocol in range(2, 6)
    },
}


def read_table(
    path: Path,
    dialect: Dialect,
    limits: Limits | None = None,
    sheet: str | None = None,
    wanted: Collection[str] | None = None,
    annotations: bool = False,
) -> Table:
    """The file's cells. `wanted` has the lower-case names of the only columns that are needed.

    Of a file that holds both, `annotations` asks for what describes the samples, and not the data.
    """
    limits = limits or Limits()
    with _opened(path) as (file, start):
        if start.startswith(b"\x93NUMPY"):
            table = binary.read_npy(file, limits)
        elif start.startswith(b"PAR1"):
            table = binary.read_parquet(file, limits, wanted)
        elif start.startswith(_ZIP):
            table = workbook.read_sheet(file, sheet, limits)
        elif start.startswith(_HDF5):
            with hdf5.opened(file) as root:
                hdf5.check_contained(root)
                read = h5ad.read_annotations if annotations else h5ad.read_matrix
                annotated = h5ad.is_anndata(root)
                table = read(file, root, limits) if annotated else biom.read_hdf5(root, limits)
        elif _JSON.match(start):
            table = biom.read_json(file, limits)
        else:
            table = read_delimited(file, dialect.encoding, limits)
    remarks = [f"{path.name} {remark}." for remark in table.remarks]
    return replace(table, source=path.name, dialect=dialect, remarks=remarks)


def open_responses(path: Path, dialect: Dialect, sheet: str | None) -> Any:
    """Of many responses: an AnnData or an array that stays on disk, or else a table."""
    if path.is_file():  # a pipe can be opened only once
        with _opened(path) as (file, start):
            if start.startswith(b"\x93NUMPY"):
                return np.load(path, mmap_mode="r", allow_pickle=False)
            if holds_both(path):
                with hdf5.opened(file) as root:
                    hdf5.check_contained(root, read_whole=False)
                return h5ad.read(path, backed=True)
    return read_table(path, dialect, Limits(), sheet)


def read_text(path: Path) -> str:
    """Of a plain or gzipped file, or an artifact."""
    with _opened(path) as (file, _):
        return to_utf8(read_bounded(file), None)[0].decode()


def holds_both(path: Path) -> bool:
    """Whether it has annotations of its samples beside its data, as AnnData's files do."""
    if not path.is_file():
        return False
    with _opened(path) as (file, start):
        if not start.startswith(_HDF5):
            return False
        with hdf5.opened(file) as root:
            return h5ad.is_anndata(root)


def sheet_names(path: Path) -> list[str]:
    """Empty for a file that is no workbook."""
    if not path.is_file():
        return []
    with _opened(path) as (file, start):
        return workbook.sheet_names(file) if start.startswith(_ZIP) else []


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], bytes]]:
    """The unpacked file and its first bytes. Any error names the file."""
    try:
        with contextlib.ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            check_bytes(path.stat().st_size)
            if not file.seekable():
                file = _spooled(file, stack)
            if _start(file).startswith(b"\x1f\x8b"):
                file = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb")))
                if _start(file).startswith((b"\x93NUMPY", b"PAR1")):
                    file = _spooled(file, stack)
                elif _start(file).startswith((_HDF5, _ZIP)):
                    file = io.BytesIO(read_bounded(file))
            if _start(file).startswith(_ZIP):
                content = artifacts.content_of_artifact(file)
                file.seek(0)
                file = content or file
            for mark, kind in _REFUSED.items():
                if _start(file).startswith(mark):
                    raise ValueError(f"it is {kind}")
            yield file, _start(file)
    except (EOFError, zlib.error, zipfile.BadZipFile, pa.ArrowException) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}") from None
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _start(file: IO[bytes]) -> bytes:
    start = file.read(64)
    file.seek(0)
    return start


def _spooled(stream: IO[bytes], stack: contextlib.ExitStack) -> IO[bytes]:
    """A copy on disk, for readers that jump about."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    while chunk := stream.read(2**20):
        copy.write(chunk)
        check_bytes(copy.tell())
    copy.seek(0)
    return copy
