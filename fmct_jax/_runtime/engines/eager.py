"""`ops` and the factorizations in NumPy, each behaving as its namesake in JAX does."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

Matrices = Float[np.ndarray, "*batch m m"]
# Up to this size, a general inverse is as quick as one that knows of the zeros.
_SMALL_TRIANGLE = 48

matmul, cummax = np.matmul, np.maximum.accumulate


def cond(holds: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    return then() if holds else otherwise()


def while_loop(going: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any) -> Any:
    while going(state):
        state = advance(state)
    return state


def fori_loop(start: int, stop: int, advance: Callable[[int, Any], Any], state: Any) -> Any:
    for step in range(start, stop):
        state = advance(step, state)
    return state


def map(function: Callable[[Any], Any], items: Any) -> Any:
    leaves, structure = jax.tree.flatten(items)
    results = [function(jax.tree.unflatten(structure, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arrays: map(lambda item: function(*item), arrays)


def sequential_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


traced_once = sequential_vmap


def stop_gradient(values: np.ndarray) -> np.ndarray:
    return values


def placeholder(*_: Any) -> None:
    return None


def every(values: Float[np.ndarray, " n"], step: int) -> Float[np.ndarray, " m"]:
    return values[::step]


def put(array: np.ndarray, index: Any, values: Any) -> np.ndarray:
    changed = array.copy()
    changed[index] = values
    return changed


def put_rows(array: np.ndarray, start: int, rows: np.ndarray) -> np.ndarray:
    return put(array, slice(start, start + len(rows)), rows)


def renumber(labels: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    return np.unique(labels, return_inverse=True)[1]


def rsqrt(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return 1 / np.sqrt(values)


def erfc(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    return np.reshape([math.erfc(value) for value in np.ravel(values).tolist()], np.shape(values))


def sort_key_val(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(keys, stable=True)
    return keys[order], values[order]


def top_k(values: Float[np.ndarray, " n"], k: int) -> tuple[np.ndarray, Int[np.ndarray, " k"]]:
    order = np.argsort(-values, stable=True)[:k]
    return values[order], order


def segment_sum(
    values: Float[np.ndarray, " n *shape"], labels: Int[np.ndarray, " n"], size: int
) -> Float[np.ndarray, " size *shape"]:
    width = math.prod(values.shape[1:])
    places = labels[:, None].astype(np.intp) * width + np.arange(width)
    sums = np.bincount(places.ravel(), values.ravel(), size * width)
    return sums.reshape(size, *values.shape[1:])


def segment_max(
    values: Int[np.ndarray, " n"], labels: Int[np.ndarray, " n"], size: int
) -> Int[np.ndarray, " size"]:
    largest = np.full(size, np.iinfo(values.dtype).min)
    np.maximum.at(largest, labels, values)
    return largest


def eigh(matrices: Matrices) -> tuple[Float[np.ndarray, "*batch m"], Matrices]:
    if not np.isfinite(matrices).all():
        return np.full(matrices.shape[:-1], np.nan), np.full(matrices.shape, np.nan)
    return np.linalg.eigh((matrices + matrices.mT) / 2)


def cholesky(matrix: Float[np.ndarray, "m m"]) -> tuple[Float[np.ndarray, "m m"], np.ndarray]:
    try:
        factor = np.linalg.cholesky((matrix + matrix.T) / 2)
        return factor, _invert_lower(factor)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan), np.full(matrix.shape, np.nan)


def _invert_lower(factor: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    if len(factor) <= _SMALL_TRIANGLE:
        # Elimination exchanges no rows of an upper triangle, so its zeros stay exact.
        return np.linalg.inv(factor.T).T
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    top = inverse[:half, :half] = _invert_lower(factor[:half, :half])
    bottom = inverse[half:, half:] = _invert_lower(factor[half:, half:])
    inverse[half:, :half] = -bottom @ factor[half:, :half] @ top
    return inverse
