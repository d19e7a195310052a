"""Control flow and indexing that JAX and NumPy spell differently, under JAX's names."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Float, Int, Shaped

from fmct_jax._math.arrays import for_numpy, is_numpy, standard_promotion


def cond(holds: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    if is_numpy(holds):
        return then() if holds else otherwise()
    return lax.cond(holds, then, otherwise)


def while_loop(going: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any) -> Any:
    if not is_numpy(state):
        return lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def fori_loop(start: int, stop: int, advance: Callable[[Any, Any], Any], state: Any) -> Any:
    if not is_numpy(state):
        return lax.fori_loop(start, stop, advance, state)
    for step in range(start, stop):
        state = advance(step, state)
    return state


def map(function: Callable[[Any], Any], items: Any) -> Any:
    """Along the first axis of each leaf of `items`, one after another."""
    if not is_numpy(items):
        return lax.map(function, items)
    leaves, structure = jax.tree.flatten(items)
    results = [function(jax.tree.unflatten(structure, item)) for item in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    def in_a_loop(*arrays: Any) -> Any:
        return map(lambda item: function(*item), arrays)

    return for_numpy(in_a_loop)(jax.vmap(function))


def sequential_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `vmap` of the result is a loop, in which a `cond` computes only the branch it takes."""
    # It is traced again when a `vmap` meets it, under whatever settings hold then.
    return for_numpy(function)(jax.custom_batching.sequential_vmap(standard_promotion()(function)))


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    return for_numpy(function)(jax.jit(function))


def placeholder(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the form of the result, for a compiled loop to start from. NumPy needs none."""
    if is_numpy(arguments):
        return None
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def stop_gradient(values: Any) -> Any:
    return values if is_numpy(values) else lax.stop_gradient(values)


def every(values: Float[Any, " n"], step: int) -> Float[Any, " m"]:
    """`values[::step]`, as a slice and not a gather."""
    return values[::step] if is_numpy(values) else lax.slice_in_dim(values, 0, len(values), step)


def put(array: Any, index: Any, values: Any) -> Any:
    """A copy with `values` at `index`."""
    if not is_numpy(array):
        return array.at[index].set(values)
    changed = array.copy()
    changed[index] = values
    return changed


def put_rows(array: Any, start: Any, rows: Any) -> Any:
    """A copy with these `rows` from `start` on. They must fit."""
    if is_numpy(array):
        return put(array, slice(start, start + len(rows)), rows)
    return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def renumber(labels: Int[Any, " n"]) -> Int[Any, " n"]:
    """The same groups, counted from 0."""
    if is_numpy(labels):
        return np.unique(labels, return_inverse=True)[1]
    return jnp.unique(labels, size=len(labels), return_inverse=True)[1]


def cummax(values: Shaped[Any, " n *shape"]) -> Shaped[Any, " n *shape"]:
    return np.maximum.accumulate(values) if is_numpy(values) else lax.cummax(values)


def rsqrt(values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    return 1 / np.sqrt(values) if is_numpy(values) else lax.rsqrt(values)


def log_ndtr(values: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """The log of the normal distribution function."""
    return (scipy.special if is_numpy(values) else jax.scipy.special).log_ndtr(values)


def sort_key_val(keys: Any, values: Any) -> tuple[Any, Any]:
    if not is_numpy(keys):
        return lax.sort_key_val(keys, values)
    order = np.argsort(keys, stable=True)
    return keys[order], values[order]


def top_k(values: Float[Any, " n"], k: int) -> tuple[Float[Any, " k"], Int[Any, " k"]]:
    if not is_numpy(values):
        return lax.top_k(values, k)
    order = np.argsort(-values, stable=True)[:k]
    return values[order], order


def segment_sum(
    values: Float[Any, " n *shape"], labels: Int[Any, " n"], size: int
) -> Float[Any, " size *shape"]:
    if not is_numpy(values, labels):
        return jax.ops.segment_sum(values, labels, size)
    width = math.prod(values.shape[1:])
    places = labels[:, None].astype(np.intp) * width + np.arange(width)
    sums = np.bincount(places.ravel(), values.ravel(), size * width)
    return sums.reshape(size, *values.shape[1:])


def segment_max(
    values: Int[Any, " n *shape"], labels: Int[Any, " n"], size: int
) -> Int[Any, " size *shape"]:
    if not is_numpy(values, labels):
        return jax.ops.segment_max(values, labels, size)
    largest = np.full((size, *values.shape[1:]), np.iinfo(values.dtype).min)
    np.maximum.at(largest, labels, values)
    return largest
