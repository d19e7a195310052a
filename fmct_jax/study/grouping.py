"""Groups of rows: declared clusters and strata, and columns that might be such."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from fmct_jax.study.account import Account
from fmct_jax.study.keys import find_key
from fmct_jax.study.labels import UNIT_NAME, Labels
from fmct_jax.study.predictors import name_of
from fmct_jax.study.rows import align
from fmct_jax.tables.containers import table_of_rows
from fmct_jax.tables.table import Table

_MAX_SUSPECTS = 20


class Grouping(NamedTuple):
    codes: Int[np.ndarray, " rows"]
    """−1 where a row has no label."""
    column: list[int]
    """The predictors' column that holds them, if one does."""
    stored: Any

    def of(self, rows: Int[np.ndarray, " n"], labels: pd.Index) -> Int[np.ndarray, " n"]:
        if (lacking := self.codes[rows] < 0).any():
            row = labels[rows[lacking.argmax()]]
            raise ValueError(f"row {row} has no cluster label; give it one, or remove the row")
        return pd.factorize(self.codes[rows])[0]


def declared(x: Table, given: Any, option: str, account: Account) -> Grouping | None:
    """From a column's name, which may be a part of the key, or from a label for each row."""
    if given is None:
        return None
    if np.ndim(given) == 0:
        (place,) = x.resolve([given], option)
        return Grouping(Labels(x, place).distinct[1], [place], given)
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
    rows: Int[np.ndarray, " n"],
) -> dict[Hashable, Int[np.ndarray, " n"]]:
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
