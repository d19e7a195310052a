"""`ops` in JAX. `eager.py` has the same names."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, vmap
from jax.custom_batching import sequential_vmap
from jax.lax import (
    cond,
    cummax,
    erfc,
    fori_loop,
    map,
    rsqrt,
    sort_key_val,
    stop_gradient,
    top_k,
    while_loop,
)
from jax.ops import segment_max, segment_sum
from jaxtyping import Float, Int

__all__ = [
    "cond",
    "cummax",
    "erfc",
    "every",
    "fori_loop",
    "map",
    "matmul",
    "placeholder",
    "put",
    "put_rows",
    "renumber",
    "rsqrt",
    "segment_max",
    "segment_sum",
    "sequential_vmap",
    "sort_key_val",
    "stop_gradient",
    "top_k",
    "traced_once",
    "vmap",
    "while_loop",
]

# From this many numbers, XLA leaves a sum on a CPU to a library, and compiles no kernel for it.
_LIBRARY_SIZE = 4096
# It joins a sum of up to this many terms to the steps around it.
_JOINED_TERMS = 32


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """A short product with a vector is spelled as a sum, which needs no kernel of its own."""
    if a.shape[-1] == len(b) <= _JOINED_TERMS and max(a.size, b.size) < _LIBRARY_SIZE:
        if (a.ndim, b.ndim) == (1, 2):
            return jnp.sum(a[:, None] * b, axis=0)
        if (a.ndim, b.ndim) == (2, 1):
            return jnp.sum(a * b, axis=1)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function)


def placeholder(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the form of the result, for a loop's state to start from."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def every(values: Float[Array, " n"], step: int) -> Float[Array, " m"]:
    """`values[::step]`."""
    return lax.slice_in_dim(values, 0, len(values), step)


def put(array: Array, index: Any, values: Any) -> Array:
    """A copy with `values` at `index`."""
    return array.at[index].set(values)


def put_rows(array: Array, start: Int[Array, ""], rows: Array) -> Array:
    """A copy with these `rows` from `start` on. They must fit."""
    return lax.dynamic_update_slice_in_dim(array, rows, start, 0, allow_negative_indices=False)


def renumber(labels: Int[Array, " n"]) -> Int[Array, " n"]:
    """The same groups, counted from 0."""
    return jnp.unique(labels, size=len(labels), return_inverse=True)[1]
