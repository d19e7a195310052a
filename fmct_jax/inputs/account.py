"""The account of what was done to the data, and of what casts doubt on it."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

from fmct_jax.inputs.cells.table import Table

_NAMES_SHOWN = 12


def listing(names: Sequence[Any], shown: int = _NAMES_SHOWN) -> str:
    more = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(map(str, names[:shown])) + more


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def left_out(dropped: Mapping[str, int]) -> list[str]:
    return [f"{count(number, noun)} left out" for noun, number in dropped.items() if number]


class Account:
    """Remarks say what was done. Warnings say what may be wrong, and are also raised as such."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.dropped: Counter[str] = Counter()
        """Rows and readings that are in no list of the report's rows. Its heading counts them."""
        self._remarks: list[str] = []
        self._changed: dict[str, dict[Hashable, None]] = {}

    def remark(self, *texts: str) -> None:
        self._remarks += texts

    def opened(self, table: Table) -> None:
        """Take in what reading a table did, once."""
        if not {*table.remarks} <= {*self._remarks}:
            self.remark(*table.remarks)
            self.dropped.update(table.dropped)

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def recode(self, column: Hashable, changes: Iterable[str]) -> None:
        """Columns that were changed in the same way share a remark."""
        for change in changes:
            self._changed.setdefault(change, {})[column] = None

    @property
    def remarks(self) -> list[str]:
        recoded = (f"In {listing(list(names))}: {text}." for text, names in self._changed.items())
        return list(dict.fromkeys([*self._remarks, *recoded]))
