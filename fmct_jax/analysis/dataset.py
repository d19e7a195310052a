"""From the user's inputs to the arrays that are tested, with an account of every row and column."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax.analysis import limits
from fmct_jax.analysis.alignment import match_rows
from fmct_jax.analysis.predictors import (
    as_table,
    encode,
    reason_to_leave_out,
    resolve_names,
    typed_column,
)
from fmct_jax.analysis.responses import Response


class Dataset(NamedTuple):
    table: pd.DataFrame
    """The labeled rows of every predictor, typed."""
    x: Float[np.ndarray, "n columns"]
    x_unlabeled: Float[np.ndarray, "m columns"]
    response: Response
    clusters: Int[np.ndarray, " n"] | None
    columns: dict[Hashable, tuple[int, ...]]
    left_out: dict[Hashable, str]
    """Predictors that have no columns, and why."""
    unlabeled_rows: pd.Index
    dropped_rows: pd.Index
    remarks: list[str]


def assemble(
    table: pd.DataFrame,
    has_index: bool,
    response: Response,
    unlabeled: Any,
    clusters: Any,
    categorical: Any,
    numeric: Any,
    precomputed: bool,
) -> Dataset:
    remarks, index, n = [], table.index if has_index else None, len(table)
    positions = match_rows(index, n, response.keys, len(response.values), "response")
    if has_index != (response.keys is not None):
        remarks.append("Rows were matched by position, as only one input has row labels.")
    if (positions < 0).any():
        lacking = (positions < 0).sum()
        remarks.append(f"The response lacks {lacking} of the {n} keys; those rows are unlabeled.")
    labeled = (positions >= 0) & response.present[positions]
    left_out: dict[Hashable, str] = {}
    if clusters is not None and np.ndim(clusters) == 0:
        (name,) = resolve_names([clusters], table.columns, "clusters")
        left_out[name], clusters = "the cluster label: not a predictor", table[name].to_numpy()
    codes = None if clusters is None else _cluster_codes(clusters, index, labeled)

    categorical = resolve_names(categorical, table.columns, "categorical")
    numeric = resolve_names(numeric, table.columns, "numeric")
    order = np.arange(n)
    if isinstance(table.index, pd.DatetimeIndex) and not table.index.is_monotonic_increasing:
        order = np.argsort(table.index.to_numpy(), kind="stable")
        remarks.append("Rows were put in time order.")
    pooled = table if unlabeled is None else _append(table, unlabeled, list(left_out))
    order = np.concatenate([order, np.arange(n, len(pooled))])
    labeled = np.pad(labeled, (0, len(pooled) - n))

    typed = pd.DataFrame(
        {name: typed_column(column, name in categorical).array for name, column in pooled.items()},
        pooled.index,
    )
    for name, column in typed.items():
        if name in numeric and isinstance(column.dtype, pd.CategoricalDtype):
            raise ValueError(f"column {name!r} was declared numeric, but holds categories")
        if reason := reason_to_leave_out(column[labeled], name in numeric):
            left_out.setdefault(name, reason)
    missing = typed.drop(columns=list(left_out)).isna()
    complete = ~missing.any(axis=1).to_numpy()
    used, extra = order[(labeled & complete)[order]], order[(~labeled & complete)[order]]
    culprits = ", ".join(
        f"{name} ({count})" for name, count in missing.sum().nlargest(5).items() if count
    )
    if len(used) < limits.MIN_ROWS:
        raise ValueError(
            f"too few rows: {len(used)} of {n} have a response and all predictors, and the test "
            f"needs {limits.MIN_ROWS}" + (f". Cells are missing in {culprits}" if culprits else "")
        )
    if culprits:
        remarks.append(
            f"{(~complete).sum()} rows were left out for missing or infinite cells in {culprits}."
        )

    matrix, columns = encode(typed.iloc[np.concatenate([used, extra])], left_out)
    values = response.values[positions[used]]
    return Dataset(
        table=typed.iloc[used].set_axis(table.index[used]),
        x=matrix[: len(used)],
        x_unlabeled=matrix[len(used) :],
        response=Response(values[:, positions[used]] if precomputed else values, table.index[used]),
        clusters=None if codes is None else pd.factorize(codes[used])[0],
        columns=columns,
        left_out=left_out,
        unlabeled_rows=pooled.index[extra],
        dropped_rows=pooled.index[~complete],
        remarks=remarks,
    )


def _append(table: pd.DataFrame, unlabeled: Any, optional: list[Hashable]) -> pd.DataFrame:
    extra = as_table(unlabeled, "x_unlabeled")
    if not isinstance(unlabeled, pd.DataFrame) and extra.shape[1] == table.shape[1]:
        extra = extra.set_axis(table.columns, axis=1)
    absent = [name for name in table if name not in extra and name not in optional]
    if absent:
        raise ValueError(
            f"the unlabeled sample lacks {len(absent)} predictors, such as {absent[0]!r}"
        )
    pooled = pd.concat([table, extra.reindex(columns=table.columns)])
    # Categories with different levels in the two tables must not turn into numbers.
    return pooled.astype(dict.fromkeys(table.select_dtypes("category"), "category"))


def _cluster_codes(clusters: Any, index: pd.Index | None, labeled: np.ndarray) -> np.ndarray:
    if np.ndim(clusters) != 1:
        raise ValueError("clusters must be a column's name, or one label for each row")
    own = clusters.index if isinstance(clusters, pd.Series) else None
    positions = match_rows(index, len(labeled), own, len(clusters), "cluster list")
    codes = np.where(positions >= 0, pd.factorize(np.asarray(clusters))[0][positions], -1)
    if (lacking := labeled & (codes < 0)).any():
        row = lacking.argmax() if index is None else index[lacking.argmax()]
        raise ValueError(f"row {row} has no cluster label; give it one, or remove the row")
    return codes
