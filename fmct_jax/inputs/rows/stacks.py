"""Matrices that lie otherwise than one in each row: stacked, along a last axis, or complex."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells.containers import boxed
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text, distinct, joined
from fmct_jax.inputs.responses.alignment import holds_objects, numeric_columns
from fmct_jax.inputs.rows.keys import row_labels
from fmct_jax.inputs.rows.labels import Labels

_LEADING = 5


def matrices_in_rows(x: Table, y: Table, series: bool, missing: Missing, account: Account) -> Table:
    """With `series`, the matrices are tables of times by channels."""
    if y.row_shape:
        whole = np.column_stack(y.columns).reshape(len(y), *y.row_shape)
        y = replace(y, names=[0], columns=[whole], row_shape=())
    cells = y.columns[-1]
    if isinstance(cells, np.ndarray) and cells.ndim == 3:
        if not y.index and _samples_come_last(cells, len(x)):
            account.remark("The response's last axis was taken as the rows.")
            cells = np.moveaxis(cells, -1, 0)
        return replace(y, columns=[*y.columns[:-1], _real(cells, account)])
    if len(y.data) == 1 and holds_objects(y, y.data):
        return replace(y, columns=[*y.columns[:-1], boxed([_real(c, account) for c in cells])])
    return y if series else _unstacked(y, missing, account)


def _samples_come_last(array: np.ndarray, rows: int) -> bool:
    """By the number of rows; and in a cube, by which two axes are symmetric."""
    if len(set(array.shape)) > 1:
        return array.shape[-1] == rows != len(array)
    sizes = np.abs(array)
    first, last = (np.allclose(sizes, sizes.swapaxes(1, k), equal_nan=True) for k in (0, 2))
    return first and not last


def _real(matrices: Any, account: Account) -> Any:
    """[[Re, −Im], [Im, Re]] multiplies as the complex matrix does, with each eigenvalue twice."""
    if np.ndim(matrices) < 2 or not np.iscomplexobj(values := np.asarray(matrices)):
        return matrices
    account.recode("the response", ["each complex matrix became [[Re, −Im], [Im, Re]]"])
    real = np.block([[values.real, -values.imag], [values.imag, values.real]])
    if not isinstance(matrices, pd.DataFrame):
        return real
    return pd.DataFrame(
        real,
        *([f"{part} {node}" for part in ("Re", "Im") for node in axis] for axis in matrices.axes),
    )


def _unstacked(y: Table, missing: Missing, account: Account) -> Table:
    """As `groupby().cov()` has them: a key, a column that names the others in turn, and those."""
    for place in range(1, min(_LEADING, len(y.names) - 2)):
        side, size = Labels(y, place), len(y.names) - place - 1
        if len(y) % size or len(side.distinct[0]) != size:
            continue
        nodes = as_text(boxed(y.names[place + 1 :])).to_pylist()
        keys = row_labels(y)[:place] + [Labels(y, k) for k in range(y.index, place)]
        if not keys or set(nodes) != set(side.distinct[0].to_pylist()) or side.text.null_count:
            continue
        samples = distinct(joined([key.text.fill_null("") for key in keys], "\x1f"))[1]
        rows = pd.Index(nodes).get_indexer(side.text.to_pylist())
        if (np.bincount(samples * size + rows, minlength=len(y)) != 1).any():
            raise ValueError(f"each stacked matrix needs one row for each name in {side}")
        order = np.lexsort([rows, samples])
        values = numeric_columns(y, range(place + 1, len(y.names)), missing, account)[order]
        account.remark(f"The response is a stack of {size} × {size} matrices.")
        labels = [key.text.take(order[::size]) for key in keys]
        names = [*(key.name for key in keys), *product(nodes, nodes)]
        columns = [*labels, *values.reshape(-1, size**2).T]
        return Table(names, columns, len(keys), y.source, dialect=y.dialect)
    return y
