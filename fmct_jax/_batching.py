"""`vmap` in batches of bounded memory, over the devices of a mesh if there is one."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

WORKING_FLOATS = 2**24


def batch_size_for(floats_each: int) -> int:
    """How many items fit in the working memory, when one holds this many floats."""
    return max(1, WORKING_FLOATS // floats_each)


def map_batches(
    function: Callable[[Any], Any], items: Any, batch_size: int, mesh: Mesh | None = None
) -> Any:
    """Apply `function` along the first axis of the pytree `items`.

    The last batch is filled with copies of the last item, so one program serves every batch.
    With a mesh, each device takes its share and all devices receive the whole result.
    """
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
        axes = mesh.axis_names
        results = jax.shard_map(
            lambda share: lax.all_gather(run(share), axes, tiled=True),
            # `jax.make_mesh` gives Explicit axes, which would leak into the caller's types.
            mesh=Mesh(mesh.devices, axes, axis_types=(AxisType.Auto,) * len(axes)),
            in_specs=PartitionSpec(axes),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(items)
    return jax.tree.map(lambda leaf: leaf[:total], results)
