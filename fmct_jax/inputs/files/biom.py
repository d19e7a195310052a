"""BIOM tables, as JSON (version 1) and HDF5 (version 2), with a row for each sample."""

import json
from collections.abc import Hashable, Sequence
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import text_of
from fmct_jax.inputs.files import hdf5
from fmct_jax.inputs.files.limits import Limits, read_bounded

_KIND = "BIOM table"
# Python's objects for a JSON text take about this many times its size.
_JSON_GROWTH = 5


def read_json(file: IO[bytes], limits: Limits) -> Table:
    text = read_bounded(file, _JSON_GROWTH)
    with hdf5.read_as(_KIND):
        biom = _converted(json.loads, text)
        taxa, samples = ([str(each["id"]) for each in biom[axis]] for axis in ("rows", "columns"))
        hdf5.check_size(len(samples), len(taxa), limits)
        is_dense = biom["matrix_type"] == "dense"
        shape = (len(taxa), len(samples)) if is_dense else (-1, 3)
        data = _converted(lambda rows: np.array(rows, float).reshape(shape), biom["data"])
        counts = data if is_dense else hdf5.dense(len(taxa), len(samples), *data.T)
        about = [each.get("metadata") or {} for each in biom["rows"]]
        names = dict.fromkeys(name for each in about[:1000] for name in each)
        return _table(samples, taxa, counts, {k: [each.get(k) for each in about] for k in names})


def read_hdf5(root: Any, limits: Limits) -> Table:
    with hdf5.read_as(_KIND):
        ids = ["sample/ids", "observation/ids"]
        hdf5.check_size(len(hdf5.member(root, ids[0])), len(hdf5.member(root, ids[1])), limits)
        samples, taxa = (hdf5.array(root, path).tolist() for path in ids)
        matrix = hdf5.member(root, "observation/matrix")
        counts = hdf5.compressed_rows(matrix, len(taxa), len(samples))
        about: dict[Hashable, Any] = {}
        if "metadata" in root["observation"]:
            group = hdf5.member(root, "observation/metadata")
            about = {name: hdf5.array(group, name).tolist() for name in group}
        return _table(samples, taxa, counts, about)


def _converted(convert: Any, given: Any) -> Any:
    """A `ValueError` here is damage, and no limit."""
    try:
        return convert(given)
    except ValueError as error:
        raise TypeError(error) from None


def _table(
    samples: Sequence[str],
    taxa: Sequence[str],
    counts: Float[np.ndarray, "d n"],
    about: dict[Hashable, Any],
) -> Table:
    taxonomy = lineages.in_columns(taxa, about)
    return Table([None, *taxa], [text_of(samples), *counts], index=1, taxonomy=taxonomy)
