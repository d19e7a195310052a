"""Parquet and .npy files as tables."""

import io
import math
from collections.abc import Collection
from dataclasses import replace
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from fmct_jax.inputs.cells.containers import from_frame
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.files.limits import Limits, check_bytes, check_memory

_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "BYTE_ARRAY": 4}


def read_npy(file: IO[bytes], limits: Limits) -> Table:
    """The header is checked first, since a few bytes of it can ask for any amount of memory."""
    formats = np.lib.format
    major, _ = formats.read_magic(file)
    read_header = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which can run code and are never opened")
    size, start = math.prod(shape) * dtype.itemsize, file.tell()
    check_bytes(size)
    if shape:
        limits.check(shape[0], len(dtype.names or ()) or math.prod(shape[1:]))
    if not shape or not size or file.seek(0, io.SEEK_END) < start + size:
        raise ValueError(f"it is empty or cut short: its header promises shape {shape}")
    check_memory(size)
    file.seek(0)
    array = formats.read_array(file, allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    frame = pd.DataFrame(array if dtype.names else array.reshape(len(array), -1), copy=False)
    return replace(from_frame(frame, labeled=False), row_shape=shape[1:] if shape[2:] else ())


def read_parquet(file: IO[bytes], limits: Limits, wanted: Collection[str] | None) -> Table:
    parquet = pyarrow.parquet.ParquetFile(file)
    fields = [f for f in parquet.schema_arrow if wanted is None or f.name.lower() in wanted]
    limits.check(parquet.metadata.num_rows, len(fields))
    size = _unpacked_size(parquet.metadata, wanted)
    check_bytes(size)
    check_memory(size)
    # Text is read once for each different cell, so that its full size is known before it is made.
    texts = [f.name for f in fields if f.type in (pa.string(), pa.large_string(), pa.binary())]
    cells = pyarrow.parquet.ParquetFile(file, read_dictionary=texts).read([f.name for f in fields])
    chunks = [chunk for name in texts for chunk in cells[name].chunks]
    lengths = (pc.binary_length(chunk.dictionary).take(chunk.indices) for chunk in chunks)
    check_bytes(size + sum(pc.sum(part).as_py() or 0 for part in lengths))
    frame = cells.cast(pa.schema(fields, cells.schema.metadata)).to_pandas(
        integer_object_nulls=True
    )
    counter = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    table = from_frame(frame, labeled=not counter)
    if not table.data or not len(table):
        raise ValueError("it is empty")
    return replace(table, names=[name if name is None else str(name) for name in table.names])


def _unpacked_size(metadata: pyarrow.parquet.FileMetaData, wanted: Collection[str] | None) -> int:
    """In bytes, from the metadata alone."""
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    parts = (group.column(k) for group in groups for k in range(group.num_columns))
    return sum(
        max(part.total_uncompressed_size, part.num_values * _WIDTHS.get(part.physical_type, 8))
        for part in parts
        if wanted is None or part.path_in_schema.lower() in wanted
    )
