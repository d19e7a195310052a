"""AnnData's files: `X` is a response with `var` as its taxonomy, and `obs` holds predictors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.cells.containers import from_frame, matrix_of
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import text_of
from fmct_jax.inputs.files import hdf5
from fmct_jax.inputs.files.limits import Limits


def is_anndata(root: Any) -> bool:
    return "obs" in root and "var" in root


def read(source: Any, backed: bool = False) -> Any:
    """As an AnnData. If `backed`, `source` is a path, and `X` stays on disk."""
    with _library() as anndata:
        return anndata.read_h5ad(source, backed="r" if backed else None)


@contextmanager
def _library() -> Iterator[Any]:
    try:
        import anndata
    except ModuleNotFoundError as error:
        raise ImportError("this file needs anndata: pip install 'fmct-jax[files]'") from error
    try:
        with warnings.catch_warnings(action="ignore"):
            yield anndata
    except Exception as error:  # anndata's own errors have no public base
        raise ValueError(f"this AnnData file is damaged or cut short: {error}") from None


def read_annotations(file: IO[bytes], root: Any, limits: Limits) -> Table:
    with _library() as anndata:
        # The earliest files keep the categories of `obs` elsewhere, and so are read whole.
        whole = hasattr(root["obs"], "dtype")
        obs = anndata.read_h5ad(file).obs if whole else anndata.io.read_elem(root["obs"])
    if obs.empty:
        raise ValueError("its obs has no columns to test; give the predictors in another file")
    limits.check(*obs.shape)
    return from_frame(obs)


def read_matrix(file: IO[bytes], root: Any, limits: Limits) -> Table:
    if "X" in root and root["X"].attrs.get("encoding-type") != "null":
        with hdf5.read_as("AnnData file"):
            stored = root["X"]
            samples, entries = getattr(stored, "shape", None) or stored.attrs["shape"]
        hdf5.check_size(int(samples), int(entries), limits)
    data = read(file)
    columns, names = hdf5.dense(matrix_of(data), limits).T, list(data.var_names)
    taxonomy = lineages.in_columns(names, data.var.to_dict("list"))
    labels = text_of(list(data.obs_names))
    return Table([None, *names], [labels, *columns], index=1, taxonomy=taxonomy)
