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
    "fori_loop",
    "map",
    "matmul",
    "placeholder",
    "put",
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


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function)


def placeholder(function: Callable[..., Any], *arguments: Any) -> Any:
    """Zeros in the form of the result, for a loop's state to start from."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def put(array: Array, index: Any, values: Any) -> Array:
    """A copy with `values` at `index`."""
    return array.at[index].set(values)


def renumber(labels: Int[Array, " n"]) -> Int[Array, " n"]:
    """The same groups, counted from 0."""
    return jnp.unique(labels, size=len(labels), return_inverse=True)[1]
