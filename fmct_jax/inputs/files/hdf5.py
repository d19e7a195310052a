"""What is checked of an HDF5 file, before and after a library reads it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from fmct_jax.inputs.files.limits import Limits, check_bytes, check_memory


@contextmanager
def opened(file: IO[bytes]) -> Iterator[Any]:
    try:
        import h5py

        with h5py.File(file, "r") as root:
            yield root
    except ModuleNotFoundError as error:
        raise ImportError(f"this file needs {error.name}: pip install 'fmct-jax[files]'") from None


def check_contained(root: Any, read_whole: bool = True) -> None:
    """Before a library reads it. A link or outside storage would read another file."""
    import h5py

    sizes = []

    def outside(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return name
        if isinstance(member := root[name], h5py.Dataset):
            sizes.append(member.nbytes)
            return name if member.external or member.is_virtual else None
        return None

    if name := root.visititems_links(outside):
        raise ValueError(f"its {name!r} is a link, which is not followed")
    if read_whole:
        check_bytes(sum(sizes))
        check_memory(sum(sizes))


def dense(matrix: Any, limits: Limits) -> Float[np.ndarray, "samples entries"]:
    """SciPy trusts a sparse matrix's indices unless it is asked to check them."""
    check_size(matrix.shape[0], matrix.shape[1], limits)
    if not sparse.issparse(matrix):
        return np.asarray(matrix, float)
    with read_as("table"):
        matrix.check_format()
    return matrix.toarray().astype(float, copy=False)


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
    except (TypeError, AttributeError, IndexError, RecursionError, ValueError) as error:
        raise ValueError(f"this {kind} is damaged or cut short: {error}") from None
