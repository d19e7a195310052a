"""DataFrames, arrays and other Python containers as tables."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.cells.table import Cells, Table
from fmct_jax.inputs.files.limits import check_memory

# What pandas and R call a first column that had no name.
UNNAMED = ("", "Unnamed: 0", "...1")


def table_of_columns(given: Any, what: str) -> Table:
    """For predictors: anything with columns."""
    if isinstance(given, Table):
        return given
    if isinstance(given, pd.Series | pd.DataFrame):
        table = from_frame(pd.DataFrame(given))
    elif isinstance(given, dict) or getattr(getattr(given, "dtype", None), "names", None):
        table = from_frame(pd.DataFrame(given), labeled=False)
    elif hasattr(given, "to_pandas"):
        table = from_frame(pd.DataFrame(given.to_pandas()), labeled=False)
    elif (array := np.asanyarray(given)).ndim == 2:
        table = from_frame(pd.DataFrame(array, copy=False).add_prefix("x"), labeled=False)
    else:
        raise ValueError(f"{what} must be a DataFrame or a 2-D array; got shape {array.shape}")
    if not table.data or not len(table):
        raise ValueError(f"{what} is empty: it needs rows and columns")
    return table


def table_of_rows(given: Any) -> Table:
    """For responses: anything with an entry for each row. An array stays whole, as one column."""
    if isinstance(given, Table):
        return given
    if hasattr(given, "to_data_frame"):  # scikit-bio's distance matrices
        given = given.to_data_frame()
    elif is_anndata(given):
        check_memory(8 * math.prod(given.shape))
        taxonomy = lineages.in_columns(list(given.var.index), given.var.to_dict("list"))
        matrix = matrix_of(given)
        values = matrix.toarray() if hasattr(matrix, "nnz") else matrix
        frame = pd.DataFrame(values, given.obs_names, given.var.index)
        return replace(table_of_rows(frame), taxonomy=taxonomy)
    elif hasattr(given, "nnz"):  # SciPy's sparse arrays
        check_memory(8 * math.prod(given.shape))
        given = given.toarray()
    elif hasattr(given, "dims") and given.ndim and given.dims[0] in given.indexes:  # xarray
        return _from_labeled_array(given)
    elif hasattr(given, "to_pandas") and hasattr(given, "columns"):
        return table_of_columns(given, "the response")
    if isinstance(given, Mapping):
        given = pd.Series(boxed(list(given.values())), pd.Index(list(given)))
    sized = hasattr(given, "__len__") and getattr(given, "ndim", 1) != 0
    if not sized or isinstance(given, str) or not len(given):
        raise ValueError("the response must have one entry for each row of the predictors")
    if isinstance(given, pd.Series | pd.DataFrame):
        return from_frame(pd.DataFrame(given), flat_names=False)
    if isinstance(given, list | tuple) and not all(map(np.isscalar, given)):
        return Table([0], [boxed(given)])
    if isinstance(given, pd.api.extensions.ExtensionArray):
        return Table([0], [_cells(pd.Series(given))])
    array = np.asanyarray(given)
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float), np.nan)
    return Table([0], [array.astype(object) if array.dtype.kind in "US" else array])


def is_anndata(given: Any) -> bool:
    return hasattr(type(given), "obs_names")


def matrix_of(data: Any) -> Any:
    """An AnnData's `X`, or else its only layer. A sparse one on disk is read."""
    layers = [name for name in data.layers if name is not None]
    if data.X is None and len(layers) != 1:
        remedy = f"; make it one of the layers {layers}" if layers else ""
        raise ValueError(f"the AnnData has no matrix X{remedy}")
    matrix = data.layers[layers[0]] if data.X is None else data.X
    return matrix.to_memory() if hasattr(matrix, "to_memory") else matrix


def _from_labeled_array(given: Any) -> Table:
    if given.ndim < 3:
        return from_frame(pd.DataFrame(given.to_pandas()), flat_names=False)
    labels = from_frame(pd.DataFrame(index=given.indexes[given.dims[0]]))
    return Table([*labels.names, 0], [*labels.columns, given.to_numpy()], index=labels.index)


def from_frame(frame: pd.DataFrame, labeled: bool = True, flat_names: bool = True) -> Table:
    """With `labeled`, the index becomes the row labels. So does a first column without a name."""
    names: list[Hashable] = list(frame.columns)
    if isinstance(frame.columns, pd.MultiIndex) and flat_names:
        names = [" ".join(map(str, levels)) for levels in frame.columns]
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "iufb":
        columns = list(frame.to_numpy().T)
    else:
        columns = [_cells(column) for _, column in frame.items()]
    counter = frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame)))
    if counter and len(names) > 1 and names[0] in UNNAMED:
        return Table([None, *names[1:]], columns, index=1)
    if not labeled:
        return Table(names, columns)
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    labels = [_cells(pd.Series(level)) for level in levels]
    return Table([*frame.index.names, *names], labels + columns, index=len(levels))


def _cells(column: pd.Series) -> Cells:
    """NumPy's types where they can hold the column, so that the rest has few types to know."""
    if isinstance(column.dtype, pd.ArrowDtype):
        values = pa.chunked_array(pa.array(column.array))
        if pa.types.is_integer(values.type):
            return pd.array(values.to_pandas(integer_object_nulls=True))
        column = values.to_pandas()
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, np.dtype) and column.dtype.kind not in "Mm":
        return column.to_numpy()
    return column.array


def boxed(entries: Any) -> np.ndarray:
    """One object in each cell, which `np.array` would unpack where their shapes agree."""
    boxes = np.empty(len(entries), object)
    for row, entry in enumerate(entries):
        boxes[row] = entry
    return boxes
