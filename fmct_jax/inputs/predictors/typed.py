"""The predictors' columns, typed, with any unlabeled sample below them."""

from collections.abc import Collection, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells.containers import table_of_columns
from fmct_jax.inputs.cells.conversion import Missing, Typed, typed
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors.columns import merge_spellings
from fmct_jax.inputs.rows.labels import Labels
from fmct_jax.inputs.rows.pairing import label_text


def name_of(table: Table, column: int) -> Hashable:
    """The columns of a file without a header are x0, x1 and so on."""
    name = table.names[column]
    return f"x{name}" if table.source and isinstance(name, int) else name


def unlabeled_table(given: Any, x: Table) -> Table:
    """An array's columns are the predictors', in order."""
    table = table_of_columns(given, "x_unlabeled")
    if not isinstance(given, pd.DataFrame | Table) and len(table.data) == len(x.data):
        nameless = all(name == f"x{k}" for k, name in enumerate(table.names))
        return replace(table, names=x.names[x.index :]) if nameless else table
    return table


def unlabeled_labels(table: Table, key: Sequence[Labels]) -> pd.Index:
    places = [table.find(labels.name) for labels in key]
    known = [k for k in places if k is not None] if None not in places else []
    return label_text([Labels(table, k) for k in known or range(table.index)], len(table))


def typed_predictors(
    x: Table,
    columns: Sequence[int],
    unlabeled: Table | None,
    categorical: Collection[int],
    optional: Collection[int],
    missing: Missing,
    account: Account,
) -> pd.DataFrame:
    """All rows of `x`, and then of `unlabeled`, which may lack the `optional` columns."""
    names = pd.Index([name_of(x, j) for j in columns], tupleize_cols=False, dtype=object)
    if names.has_duplicates:
        raise ValueError(f"two predictors are named {names[names.duplicated()][0]!r}; rename one")

    def pooled(j: int, name: Hashable) -> Typed:
        sources = [(x, j)]
        if unlabeled is not None and (k := unlabeled.find(x.names[j])) is not None:
            sources.append((unlabeled, k))
        elif unlabeled is not None and j not in optional:
            raise ValueError(f"the unlabeled sample lacks the predictor {name!r}")
        return _pooled(sources, j in categorical, missing, name)

    # Arrow parses without Python's lock.
    with ThreadPoolExecutor(min(pa.cpu_count(), 8)) as threads:
        results = list(threads.map(pooled, columns, names))
    found = {}
    for j, name, (column, changes) in zip(columns, names, results, strict=True):
        account.recode(name, changes)
        declared = j in categorical or isinstance(x.columns[j], pd.Categorical)
        if isinstance(column.dtype, pd.CategoricalDtype) and not declared:
            column = merge_spellings(column.rename(name), account)
        elif column.dtype.kind == "f" and np.isinf(column.to_numpy()).any():
            column = column.where(np.isfinite(column))
        elif column.dtype.kind in "Mm":
            account.recode(name, ["times were read as numbers of days"])
        found[name] = column
    rows = pd.RangeIndex(len(x) + (0 if unlabeled is None else len(unlabeled)))
    return pd.DataFrame(found, rows, copy=False)


def _pooled(
    sources: list[tuple[Table, int]], factor: bool, missing: Missing, name: Hashable
) -> Typed:
    """One predictor from the labeled and the unlabeled table, in one type and with all levels."""
    if len(sources) == 1:
        return typed(*sources[0], missing, factor)
    (own, changes), (more, others) = (typed(*source, missing, factor) for source in sources)
    factors = [isinstance(part.dtype, pd.CategoricalDtype) for part in (own, more)]
    if factors == [True, False]:
        return _pooled(sources, True, missing, name)
    if factors[0]:
        levels = own.cat.categories.union(more.cat.categories, sort=False)
        own, more = (part.cat.set_categories(levels) for part in (own, more))
    elif not more.count():
        return Typed(own, changes)
    elif factors[1] or (own.dtype.kind == "M") != (more.dtype.kind == "M"):
        raise ValueError(f"in {name!r}, the unlabeled sample has another kind of value")
    return Typed(pd.concat([own, more], ignore_index=True), changes + others)
