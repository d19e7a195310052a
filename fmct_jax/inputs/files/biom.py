"""BIOM tables, as JSON (version 1) and HDF5 (version 2), with a row for each sample."""

import io
import json
from collections.abc import Hashable, Mapping, Sequence
from typing import IO, Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import text_of
from fmct_jax.inputs.files import hdf5
from fmct_jax.inputs.files.limits import Limits, read_bounded

_KIND = "BIOM table"
# Python's objects for a JSON text take about this many times its size.
_JSON_GROWTH = 5


def read_json(file: IO[bytes], limits: Limits) -> Table:
    """It needs no extra."""
    text = read_bounded(file, _JSON_GROWTH)
    with hdf5.read_as(_KIND):
        biom = json.loads(text)
        taxa, samples = ([str(each["id"]) for each in biom[axis]] for axis in ("rows", "columns"))
    hdf5.check_size(len(samples), len(taxa), limits)
    with hdf5.read_as(_KIND):
        data, shape = np.array(biom["data"], float), (len(taxa), len(samples))
        if biom["matrix_type"] != "dense":
            *places, counts = data.reshape(-1, 3).T
            data = sparse.coo_array((counts, np.array(places, int)), shape).toarray()
        about = [each.get("metadata") for each in biom["rows"]]
        return _table(samples, taxa, data.reshape(shape), about, None)


def read_hdf5(root: Any, limits: Limits) -> Table:
    import h5py
    from biom import Table as Biom
    from biom.exception import TableException

    with hdf5.read_as(_KIND):
        shape = len(root["observation/ids"]), len(root["sample/ids"])
    hdf5.check_size(shape[1], shape[0], limits)
    # Other writers omit the headers that the library asks for, so it gets a copy that has them.
    with h5py.File(io.BytesIO(), "w") as copy, hdf5.read_as(_KIND):
        copy.attrs.update(dict.fromkeys(("id", "type", "creation-date", "generated-by"), ""))
        copy.attrs["shape"] = shape
        for axis in ("observation", "sample"):
            root.copy(axis, copy)
            copy.require_group(f"{axis}/metadata"), copy.require_group(f"{axis}/group-metadata")
        parts = (copy[f"observation/matrix/{part}"] for part in ("data", "indices", "indptr"))
        sparse.csr_array(tuple(parts), shape).check_format()
        try:
            table = Biom.from_hdf5(copy, axis="observation")
        except TableException as error:
            raise TypeError(error) from None
    ranks = (table.group_metadata("observation") or {}).get("ranks")
    samples, taxa = (table.ids(axis).tolist() for axis in ("sample", "observation"))
    about = table.metadata(axis="observation") or []
    return _table(samples, taxa, table.matrix_data.toarray(), about, ranks)


def _table(
    samples: Sequence[str],
    taxa: Sequence[str],
    counts: Float[np.ndarray, "d n"],
    about: Sequence[Mapping[Hashable, Any] | None],
    ranks: str | None,
) -> Table:
    """`about` has each taxon's metadata. taxpasta names the `ranks` that its lineages list."""
    rows = [each or {} for each in about]
    if ranks is not None:
        rows = [
            dict(zip(ranks.split(";"), row.get("taxonomy") or (), strict=False)) for row in rows
        ]
    names = dict.fromkeys(name for row in rows[:1000] for name in row)
    taxonomy = lineages.in_columns(taxa, {name: [row.get(name) for row in rows] for name in names})
    return Table([None, *taxa], [text_of(samples), *counts], index=1, taxonomy=taxonomy)
