"""BIOM tables, as JSON (version 1) and HDF5 (version 2), with a row for each sample."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from fmct_jax.tables.limits import Limits, check_bytes, check_memory
from fmct_jax.tables.table import Table
from fmct_jax.tables.text import text_of

# Python's objects for a JSON text take about this many times its size.
_JSON_GROWTH = 5


def read_json(file: IO[bytes], limits: Limits) -> Table:
    text = bytearray()
    while chunk := file.read(2**24):
        text += chunk
        check_bytes(len(text))
        check_memory(_JSON_GROWTH * len(text))
    with _as_biom("JSON"):
        biom = json.loads(text)
        taxa, samples = ([str(each["id"]) for each in biom[axis]] for axis in ("rows", "columns"))
    _check_size(len(samples), len(taxa), limits)
    with _as_biom("JSON"):
        data = np.array(biom["data"], float)
        if biom["matrix_type"] == "dense":
            return _table(samples, taxa, data.reshape(len(taxa), len(samples)))
        return _table(samples, taxa, _dense(len(taxa), len(samples), *data.reshape(-1, 3).T))


def read_hdf5(file: IO[bytes], limits: Limits) -> Table:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            "a BIOM table in HDF5 needs h5py: pip install 'fmct-jax[files]'"
        ) from None

    def dataset(group: Any, path: str) -> Any:
        """A link or outside storage would read from another file."""
        for name in path.split("/"):
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                raise KeyError(path)
            group = group[name]
        if group.external or group.is_virtual or group.ndim != 1:
            raise KeyError(path)
        return group

    with h5py.File(file, "r") as root:
        with _as_biom("HDF5"):
            ids = [dataset(root, f"{axis}/ids") for axis in ("observation", "sample")]
            parts = [
                dataset(root, f"observation/matrix/{k}") for k in ("indptr", "indices", "data")
            ]
        _check_size(len(ids[1]), len(ids[0]), limits)
        size = sum(part.nbytes for part in ids + parts)
        check_bytes(size)
        check_memory(size)
        with _as_biom("HDF5"):
            taxa, samples = (part.asstr("utf-8")[:].tolist() for part in ids)
            starts, columns, values = (part[:] for part in parts)
            rows = np.searchsorted(starts, np.arange(len(values)), "right") - 1
            return _table(samples, taxa, _dense(len(taxa), len(samples), rows, columns, values))


@contextmanager
def _as_biom(kind: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"it is {kind}, but no BIOM table: it lacks {error}") from None
    except (TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(f"as a BIOM table, it is damaged or cut short: {error}") from None


def _check_size(samples: int, taxa: int, limits: Limits) -> None:
    """Before the table is made dense."""
    if not samples or not taxa:
        raise ValueError("it is empty")
    limits.check(samples, taxa)
    check_memory(8 * samples * taxa)


def _dense(
    taxa: int, samples: int, rows: Any, columns: Any, values: Any
) -> Float[np.ndarray, "d n"]:
    for places, size in [(rows, taxa), (columns, samples)]:
        if not ((places >= 0) & (places < size) & (places % 1 == 0)).all():
            raise ValueError("a count lies outside its rows and columns")
    counts = np.zeros((taxa, samples))
    np.add.at(counts, (rows.astype(np.intp), columns.astype(np.intp)), values)
    return counts


def _table(samples: Sequence[str], taxa: Sequence[str], counts: Float[np.ndarray, "d n"]) -> Table:
    return Table([None, *taxa], [text_of(samples), *counts], index=1)
