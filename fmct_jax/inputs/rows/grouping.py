"""Groups of rows: declared units, clusters and strata."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells.containers import table_of_rows
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors.roles import columns_named
from fmct_jax.inputs.predictors.typed import name_of
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.rows.keys import find_key
from fmct_jax.inputs.rows.labels import Labels
from fmct_jax.inputs.rows.pairing import align
from fmct_jax.inputs.rows.strata import combined

Codes = Int[np.ndarray, " n"]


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
        if places and request.clusters is not None:
            raise ValueError("give --units without clusters")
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
