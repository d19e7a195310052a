"""`vmap` in batches of bounded memory, over the devices of a mesh if there is one."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from fmct_jax._math import ops
from fmct_jax._math.arrays import is_numpy

WORKING_FLOATS = 2**24
CACHED_FLOATS = 2**15
ROWS_AT_ONCE = 4096
_SMALL_ACCELERATOR = 2**33  # bytes
# The counts of floats are rough, and the caller's own arrays need room.
_WORKING_SHARE = 1 / 8


def batch_size_for(floats_each: int) -> int:
    """How many items fit in the working memory, when one holds this many floats."""
    return max(1, WORKING_FLOATS // floats_each)


def even_size(total: int, most: int) -> int:
    """Of the fewest equal pieces that hold this `total`, with at `most` so many in each."""
    return math.ceil(total / math.ceil(total / most))


def accelerator_batch_for(floats_each: int) -> int:
    """The same in a share of the accelerator's memory. A program for export assumes a small one."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _SMALL_ACCELERATOR)
    return max(1, int(limit * _WORKING_SHARE) // (4 * floats_each))


def sized_at_lowering(function: Callable[[int], Any], *, cpu: int, accelerator: int) -> Any:
    """`function(size)`. A CPU is fastest within its cache, and an accelerator in few steps."""
    if cpu == accelerator:
        return function(cpu)
    return lax.platform_dependent(
        cpu=partial(function, cpu), default=partial(function, accelerator)
    )


def in_cached_blocks(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function(rows)`, where it treats each row alone. NumPy gets a few rows at a time.

    Its temporaries then stay in the processor's cache, and need no fresh memory.
    """
    size = max(1, CACHED_FLOATS // max(math.prod(rows.shape[1:]), 1))
    if not isinstance(rows, np.ndarray) or len(rows) <= size:
        return function(rows)
    blocks = [function(rows[start : start + size]) for start in range(0, len(rows), size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def sum_over_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)` in pieces of their last axis, where it is a sum to which zeros add 0."""
    n = arrays[0].shape[-1]
    if n <= ROWS_AT_ONCE:
        return function(*arrays)
    if is_numpy(arrays):
        pieces = (np.s_[..., start : start + ROWS_AT_ONCE] for start in range(0, n, ROWS_AT_ONCE))
        return jax.tree.reduce(np.add, [function(*(a[piece] for a in arrays)) for piece in pieces])
    wide = even_size(n, 8 * ROWS_AT_ONCE)
    in_pieces = partial(_sum_in_pieces, function, arrays)
    return sized_at_lowering(in_pieces, cpu=ROWS_AT_ONCE, accelerator=wide)


def _sum_in_pieces(function: Callable[..., Array], arrays: tuple[Array, ...], size: int) -> Array:
    n = arrays[0].shape[-1]
    padded = [jnp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, -n % size)]) for a in arrays]

    def piece(index: Array | int) -> Array:
        return function(*(lax.dynamic_slice_in_dim(a, index * size, size, -1) for a in padded))

    total = jnp.zeros_like(jax.eval_shape(piece, 0))
    return lax.fori_loop(0, math.ceil(n / size), lambda i, s: s + piece(i), total)


def map_batches(
    function: Callable[[Any], Any], items: Any, batch_size: int, mesh: Mesh | None = None
) -> Any:
    """Apply `function` along the first axis of the pytree `items`.

    The last batch is filled with copies of the last item, so one program serves every batch.
    With the mesh of `call_compiled`, each device takes its share, and all get the whole result.
    """
    if is_numpy(items):
        return ops.map(function, items)
    total = len(jax.tree.leaves(items)[0])
    devices = 1 if mesh is None else mesh.size
    steps = math.ceil(total / (devices * batch_size))
    size = math.ceil(total / (devices * steps))
    if devices * steps * size > total:
        padded = np.minimum(np.arange(devices * steps * size, dtype=np.int32), total - 1)
        items = jax.tree.map(lambda leaf: leaf[padded], items)

    def run(share: Any) -> Any:
        if size == 1:
            return lax.map(function, share)
        if steps == 1:
            return jax.vmap(function)(share)
        batches = jax.tree.map(lambda leaf: leaf.reshape(steps, size, *leaf.shape[1:]), share)
        results = lax.map(jax.vmap(function), batches)
        return jax.tree.map(lambda leaf: leaf.reshape(steps * size, *leaf.shape[2:]), results)

    if mesh is None:
        results = run(items)
    else:
        start = lax.axis_index(mesh.axis_names) * steps * size
        share = jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, start, steps * size), items)
        results = lax.all_gather(run(share), mesh.axis_names, tiled=True)
    return jax.tree.map(lambda leaf: leaf[:total], results)
