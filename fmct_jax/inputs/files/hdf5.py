"""An HDF5 file's arrays, read only from the file itself, and only within the limits."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from fmct_jax.inputs.files.limits import Limits, check_bytes, check_memory


@contextmanager
def opened(file: IO[bytes]) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            "an HDF5 file, such as BIOM or .h5ad, needs h5py: pip install 'fmct-jax[files]'"
        ) from None
    with h5py.File(file, "r") as root:
        yield root


def member(group: Any, path: str) -> Any:
    """A link or outside storage would read from another file, so those count as absent."""
    import h5py

    for name in path.split("/"):
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise KeyError(path)
        group = group[name]
    if isinstance(group, h5py.Dataset) and (group.external or group.is_virtual):
        raise KeyError(path)
    return group


def array(group: Any, path: str) -> np.ndarray:
    """Text comes as Python's strings."""
    dataset = member(group, path)
    check_bytes(dataset.nbytes)
    check_memory(dataset.nbytes)
    return dataset.asstr("utf-8")[()] if dataset.dtype.kind in "OS" else dataset[()]


def compressed_rows(group: Any, rows: int, columns: int) -> Float[np.ndarray, "rows columns"]:
    """A sparse matrix in SciPy's three arrays, made dense."""
    starts, places, values = (array(group, name) for name in ("indptr", "indices", "data"))
    own_rows = np.searchsorted(starts, np.arange(len(values)), "right") - 1
    return dense(rows, columns, own_rows, places, values)


def dense(height: int, width: int, rows: Any, columns: Any, values: Any) -> np.ndarray:
    """A matrix from its cells. A cell that is listed twice adds up, as in SciPy."""
    for places, size in [(rows, height), (columns, width)]:
        if not ((places >= 0) & (places < size) & (places % 1 == 0)).all():
            raise TypeError("a count lies outside its rows and columns")
    counts = np.zeros((height, width))
    np.add.at(counts, (rows.astype(np.intp), columns.astype(np.intp)), values)
    return counts


def check_size(samples: int, entries: int, limits: Limits) -> None:
    """Before a table is made dense."""
    if not samples or not entries:
        raise ValueError("it is empty")
    limits.check(samples, entries)
    check_memory(8 * samples * entries)


@contextmanager
def read_as(kind: str) -> Iterator[None]:
    """What a file of another structure raises, as a message that names the expected `kind`."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"it is no {kind}: it lacks {error}") from None
    except (TypeError, AttributeError, IndexError, RecursionError, UnicodeError) as error:
        raise ValueError(f"this {kind} is damaged or cut short: {error}") from None
