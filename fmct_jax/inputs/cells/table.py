"""A table of cells, as a file or a container holds them. Nothing in it has been interpreted."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from fmct_jax.inputs.cells.lineages import Taxonomy

Cells: TypeAlias = Any
"""One column: Arrow text, a NumPy array or a pandas extension array."""


@dataclass(frozen=True)
class Dialect:
    """What a user can say about a file. None means: detect it."""

    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None

    @classmethod
    def from_options(
        cls, encoding: str | None, decimal: str | None, dates: str | None
    ) -> "Dialect":
        mark = None if decimal is None else {"point": ".", "comma": ","}[decimal]
        return cls(encoding, mark, None if dates is None else dates == "day-first")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns go by their place, since names can repeat.

    Attributes:
        index: How many of the first columns are the container's own row labels.
        source: The file's name; empty for a Python object.
        lines: Each row's line, in a text file or a sheet.
        likely_decimal: The mark that the file's numbers show. It is empty if nothing speaks
            against a point, and None if only the user can tell.
        faults: Why a column cannot be used, by its place. Unused, it does no harm.
        categorical: The places of columns that the file itself declares to be categories.
        remarks: What the user should know about how the file was read.
        dropped: How many rows of each kind, such as `"summary row"`, were left out in reading.
        row_shape: That of each row, if the file held an array of more than two axes.
        taxonomy: The lineages of its columns, by their names.
    """

    names: Sequence[Hashable]
    columns: Sequence[Cells]
    index: int = 0
    source: str = ""
    lines: np.ndarray | None = None
    dialect: Dialect = field(default_factory=Dialect)
    likely_decimal: str | None = ""
    faults: Mapping[int, str] = field(default_factory=dict)
    categorical: frozenset[int] = frozenset()
    remarks: Sequence[str] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)
    row_shape: tuple[int, ...] = ()
    taxonomy: Taxonomy = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def data(self) -> range:
        """The places of the columns that are not row labels."""
        return range(self.index, len(self.columns))

    def of_rows(self, rows: np.ndarray) -> "Table":
        """`rows` are their numbers."""
        columns = [
            cells.take(rows) if isinstance(cells, pa.Array | pa.ChunkedArray) else cells[rows]
            for cells in self.columns
        ]
        return replace(
            self, columns=columns, lines=None if self.lines is None else self.lines[rows]
        )

    def release(self) -> None:
        """Give the cells' memory back, although the caller still holds the table."""
        object.__setattr__(self, "columns", ())
        pa.default_memory_pool().release_unused()

    def check(self, column: int) -> None:
        """Raise the fault of a column that is about to be used."""
        if column in self.faults:
            raise ValueError(f"{self.where(column)} {self.faults[column]}")

    def cells(self, column: int) -> Cells:
        self.check(column)
        return self.columns[column]

    def where(self, column: int, row: int | None = None) -> str:
        """A column or a cell, as a message names it."""
        place = f"column {self.names[column]!r}"
        if self.source:
            place = f"{self.source}: {place}"
        return place if row is None else f"{place}, {self.row_name(row)}"

    def row_name(self, row: int) -> str:
        if self.lines is not None:
            return f"line {self.lines[row]}"
        labels = [str(cells[row]) for cells in self.columns[: self.index]]
        return f"row {', '.join(labels) or row}"

    def find(self, name: Any) -> int | None:
        """The place of the column of this name, or else of the one that is spelled most like it."""
        if not isinstance(name, Hashable):
            return None
        found = [k for k, own in enumerate(self.names) if own is not None and own == name]
        if not found and isinstance(name, str):
            folded = fold_name(name)
            found = [k for k, own in enumerate(self.names) if folded in _aliases(own)]
        if len(found) > 1 and found[0] >= self.index:
            raise ValueError(f"{self.where(found[0])} is there {len(found)} times; rename one")
        return found[0] if found else None

    def resolve(self, wanted: Any, option: str) -> list[int]:
        """The places of columns given by name, or by position where no name is that number."""
        several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
        exact = {name: k for k, name in enumerate(self.names)}
        distinct, places = len(exact) == len(self.names), []
        for name in wanted if several else [] if wanted is None else [wanted]:
            known = distinct and isinstance(name, str) and name in exact
            place = exact[name] if known else self.find(name)
            if place is None and isinstance(name, int | np.integer) and 0 <= name < len(self.data):
                place = self.data[name]
            if place is None:
                among = [own for own in self.names[:30] if own is not None]
                raise ValueError(
                    f"{option} names {name!r}, but {self.source or 'the table'} has no such "
                    f"column; it has {among}"
                )
            places.append(place)
        return places


def fold_name(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).strip().casefold()


def _aliases(name: Hashable) -> tuple[str, ...]:
    """The columns of a file without a header are reported as x0, x1 and so on."""
    if name is None:
        return ("",)
    return (str(name), f"x{name}") if isinstance(name, int) else (fold_name(name),)
