"""Sizes at which reading a file stops."""

import math
from typing import IO, NamedTuple

from fmct_jax._runtime.memory import require_memory

MAX_BYTES = 2**31


class Limits(NamedTuple):
    rows: float = math.inf
    columns: float = 1_000_000
    cells: float = 10**9
    spare_columns: int = 0
    """Columns that do not count: keys, and those that will not be used."""

    def check(self, rows: int, columns: int) -> None:
        columns = max(columns - self.spare_columns, 1)
        for size, limit, what, remedy in [
            (rows, self.rows, "rows", "test a random sample of them"),
            (columns, self.columns, "columns", "screen them first"),
            (rows * columns, self.cells, "cells", "use fewer rows or columns"),
        ]:
            if size > limit:
                raise ValueError(f"it has more {what} than the limit of {limit:,}; {remedy}")


def check_memory(size: int, cells: int = 0) -> None:
    """Before reading `size` bytes, and taking these `cells` apart."""
    require_memory(3 * size + 24 * cells, "reading it", "keep fewer rows or columns in the file")


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"unpacked, it holds more than the limit of {MAX_BYTES >> 30} GiB")


def read_bounded(file: IO[bytes], growth: int = 1) -> bytes:
    """All of a stream of unknown size, which will take `growth` times that size in memory."""
    content = bytearray()
    while chunk := file.read(2**22):
        content += chunk
        check_bytes(len(content))
        check_memory(growth * len(content))
    return bytes(content)
