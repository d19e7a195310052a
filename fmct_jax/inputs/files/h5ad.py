"""AnnData's files: `X` is a response with `var` as its taxonomy, and `obs` holds predictors."""

from collections.abc import Hashable
from pathlib import Path
from typing import Any

import pandas as pd

from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.cells.containers import from_frame
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text
from fmct_jax.inputs.files import hdf5
from fmct_jax.inputs.files.limits import Limits

_KIND = "AnnData file"


def is_anndata(root: Any) -> bool:
    return "obs" in root and "var" in root


def read_backed(path: Path) -> Any:
    """As an AnnData, whose `X` is not yet read."""
    try:
        import anndata
    except ModuleNotFoundError as error:
        raise ImportError("a file of cells needs anndata: pip install anndata") from error
    with hdf5.read_as(_KIND):
        return anndata.read_h5ad(path, backed="r")


def read_annotations(root: Any, limits: Limits) -> Table:
    with hdf5.read_as(_KIND):
        frame = _frame(hdf5.member(root, "obs"), limits)
    if frame.empty:
        raise ValueError("its obs has no columns to test; give the predictors in another file")
    return from_frame(frame)


def read_matrix(root: Any, limits: Limits) -> Table:
    with hdf5.read_as(_KIND):
        obs, var, matrix = (hdf5.member(root, name) for name in ("obs", "var", "X"))
        shape = _length(obs), _length(var)
        hdf5.check_size(*shape, limits)
        if tuple(matrix.attrs.get("shape", getattr(matrix, "shape", ()))) != shape:
            raise TypeError("X does not have a row for each of obs and a column for each of var")
        if matrix.attrs.get("encoding-type") == "csr_matrix":
            columns = hdf5.compressed_rows(matrix, *shape).T
        elif matrix.attrs.get("encoding-type") == "csc_matrix":
            columns = hdf5.compressed_rows(matrix, *shape[::-1])
        else:
            columns = hdf5.array(root, "X").astype(float).T
        samples, entries = as_text(_column(obs, obs.attrs["_index"])), _frame(var, Limits())
    taxonomy = lineages.in_columns(list(entries.index), entries.to_dict("list"))
    return Table([None, *entries.index], [samples, *columns], index=1, taxonomy=taxonomy)


def _length(group: Any) -> int:
    index = hdf5.member(group, group.attrs["_index"])
    return len(index if hasattr(index, "dtype") else hdf5.member(index, "values"))


def _frame(group: Any, limits: Limits) -> pd.DataFrame:
    index, names = group.attrs["_index"], list(group.attrs["column-order"])
    limits.check(_length(group), len(names))
    columns: dict[Hashable, Any] = {name: _column(group, name) for name in names}
    labels = pd.Index(_column(group, index), name=None if index == "_index" else index)
    return pd.DataFrame(columns, labels)


def _column(group: Any, name: str) -> Any:
    """One of AnnData's encodings: an array, codes with categories, or values with a mask."""
    stored = hdf5.member(group, name)
    if hasattr(stored, "dtype"):
        values = hdf5.array(group, name)
        if "categories" not in stored.attrs:
            return values
        # Before anndata 0.8, the categories lay beside the codes.
        return pd.Categorical.from_codes(values, hdf5.array(group, f"__categories/{name}"))
    if "codes" in stored:
        return pd.Categorical.from_codes(hdf5.array(stored, "codes"), _column(stored, "categories"))
    values, empty = hdf5.array(stored, "values"), hdf5.array(stored, "mask")
    column = pd.array(values)
    column[empty] = pd.NA
    return column
