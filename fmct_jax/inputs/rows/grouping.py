"""Groups of rows: declared units, clusters and strata, and columns that might be such."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells.containers import table_of_rows
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors.columns import Encoded
from fmct_jax.inputs.predictors.roles import columns_named
from fmct_jax.inputs.predictors.typed import name_of
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.rows.keys import find_key
from fmct_jax.inputs.rows.labels import UNIT_NAME, Labels
from fmct_jax.inputs.rows.pairing import align
from fmct_jax.inputs.rows.strata import combined, varies_within

Codes = Int[np.ndarray, " n"]
_MAX_SUSPECTS = 20
_MAX_EXAMINED, _FIRST_ROWS = 500, 2000


class Unit(NamedTuple):
    """One kind of thing that was sampled more than once."""

    name: Hashable
    codes: Codes
    """Counted from 0, without a gap."""

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1


class Grouping(NamedTuple):
    """A label for each of the predictors' rows, before any row is left out."""

    codes: Int[np.ndarray, " rows"]
    """−1 where a row has no label."""
    columns: list[int]
    """The predictors' columns that hold them, if any do."""
    stored: Any
    """The option in a form that a report can store."""

    def of(self, rows: Codes, labels: pd.Index, what: str = "cluster label") -> Codes:
        """The groups of these rows, counted from 0."""
        if (lacking := self.codes[rows] < 0).any():
            row = labels[rows[lacking.argmax()]]
            raise ValueError(f"row {row} has no {what}; give it one, or remove the row")
        return pd.factorize(self.codes[rows])[0]


class Declared(NamedTuple):
    units: dict[Hashable, Grouping]
    clusters: Grouping | None
    strata: Grouping | None

    @classmethod
    def of(cls, x: Table, request: Request, account: Account) -> "Declared":
        places = columns_named(x, request.units, "--units")
        if request.units is not None and not places:
            raise ValueError("--units takes the names of one to five columns")
        if places and (request.clusters is not None or request.block_length is not None):
            raise ValueError("give --units without clusters or block_length")
        return cls(
            {name_of(x, j): _from_columns(x, [j], None) for j in sorted(places)},
            _declared(x, request.clusters, "clusters", account),
            _declared(x, request.strata, "strata", account),
        )

    @property
    def notes(self) -> dict[int, str]:
        """For each column that holds labels."""
        roles = [
            *((unit, "names the units: not a predictor") for unit in self.units.values()),
            (self.clusters, "the cluster label: not a predictor"),
            (self.strata, "the strata: adjusted for, but not tested"),
        ]
        return {j: note for given, note in roles if given is not None for j in given.columns}


def _from_columns(x: Table, places: list[int], stored: Any) -> Grouping:
    parts = [Labels(x, place).distinct[1] for place in places]
    return Grouping(np.where(np.min(parts, axis=0) < 0, -1, combined(*parts)), places, stored)


def _declared(x: Table, given: Any, option: str, account: Account) -> Grouping | None:
    """From the names of columns, which may be parts of the key, or from a label for each row."""
    if given is None:
        return None
    if places := columns_named(x, given, option):
        return _from_columns(x, places, given)
    if np.ndim(given) != 1:
        raise ValueError(f"{option} must be a column's name, or one label for each row")
    table, own = table_of_rows(given), Account()
    rows = align(
        x, table, find_key(x, table, None, None, table.data), False, own, f"list of {option}"
    )
    account.warnings += own.warnings
    entries = np.full(len(x), -1)
    entries[rows.rows] = rows.entries
    codes = np.append(Labels(table, table.data[0]).distinct[1], -1)[entries]
    labels = [*np.asarray(given).tolist(), None]
    return Grouping(codes, [], given if isinstance(given, list) else [labels[k] for k in entries])


def unadjusted(
    x: Table,
    unused: Sequence[int],
    table: pd.DataFrame,
    adjusted: Collection[Hashable],
    rows: Codes,
) -> dict[Hashable, Codes]:
    """Each row's group by columns that may name subjects, and that no indicators adjust for."""
    found = {}
    for labels in (Labels(x, j) for j in unused[:_MAX_SUSPECTS]):
        if labels.name is not None and labels.kind != "numbers" and not labels.unique:
            found[name_of(x, labels.place)] = labels.distinct[1][rows]
    for name, dtype in table.dtypes.items():
        factor = isinstance(dtype, pd.CategoricalDtype)
        if name not in adjusted if factor else UNIT_NAME.fullmatch(str(name)):
            found[name] = pd.factorize(table[name].iloc[: len(rows)])[0]
    # A few large groups are a factor, and cannot serve as clusters.
    many = {name: codes for name, codes in found.items() if len(np.unique(codes)) >= 8}
    return dict(list(many.items())[:_MAX_SUSPECTS])


class Enclosure(NamedTuple):
    """A column of labels, in use or not, within whose groups some predictors are constant."""

    unit: Unit
    worded: bool
    """Its labels are words. Whole numbers may as well be a measurement."""
    constant: list[Hashable]


def enclosures(x: Table, places: Sequence[int], encoded: Encoded, rows: Codes) -> list[Enclosure]:
    """Among the columns at `places`: a treatment that went to whole cages shows up as one."""
    found = []
    for labels in (Labels(x, j) for j in places[:_MAX_EXAMINED]):
        if labels.name is None or np.ndim(labels.cells[:1]) > 1 or labels.kind == "numbers":
            continue
        # A row without a label is a group by itself.
        given = labels.distinct[1][rows]
        unit = Unit(name_of(x, labels.place), combined(np.where(given < 0, -1 - rows, given)))
        if np.mean(np.bincount(unit.codes)[unit.codes] > 1) < 0.5:
            continue
        constant = [name for name in encoded.columns if name != unit.name]
        # The first rows rule most predictors out, at little cost.
        for stop in (min(_FIRST_ROWS, len(rows)), len(rows)):
            matrix, codes = encoded.matrix[:stop], unit.codes[:stop]
            constant = [
                n for n in constant if not varies_within(matrix[:, encoded.columns[n]], codes)
            ]
        if constant:
            found.append(Enclosure(unit, labels.kind == "words", constant))
    return found
