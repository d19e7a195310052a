"""Any number of responses on a device, a batch at a time."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fmct_jax._math.numerics import as_float
from fmct_jax._runtime.batching import (
    accelerator_batch_for,
    even_size,
    sized_at_lowering,
)
from fmct_jax.methods.data import Data
from fmct_jax.methods.many.batches import Tests, run_batch
from fmct_jax.methods.many.design import METHOD, Design
from fmct_jax.methods.many.familywise import Draws
from fmct_jax.methods.problem import Response
from fmct_jax.spaces.base import on_device

# A batch holds about this many floats on a CPU, which keeps it near the cache.
_CACHED_BATCH = 2**22


def on_device_each(data: Data, ys: Any, dtype: Any = None) -> Response:
    points = jax.vmap(partial(on_device, data.space))(ys)
    dtype = dtype or jnp.result_type(as_float(data.x), points.coordinates)
    points = points._replace(coordinates=points.coordinates.astype(dtype))
    return Response(points, data.space, data.dimension)


def stream(
    mesh: Mesh | None, design: Design, data: Data, ys: Any, precision: Float[Array, "k n"] | None
) -> tuple[Tests, Draws]:
    """In batches of bounded memory. With a mesh, each device takes its share."""
    whole, devices = jax.tree.leaves(ys)[0], 1 if mesh is None else mesh.size
    floats, each = _working_floats(design, whole[0].size), -(-len(whole) // devices)
    return sized_at_lowering(
        partial(_in_batches, mesh, design, data, ys, precision),
        cpu=even_size(each, max(_CACHED_BATCH // floats, 1)),
        accelerator=even_size(each, accelerator_batch_for(floats)),
    )


def _working_floats(design: Design, entries: int) -> int:
    """Of one response with this many `entries`."""
    n, (pools, draws) = len(design.predictors.x), design.multipliers.shape
    columns = max(each.members.shape[1] for each in design.adjustments)
    scores = (2 * min(entries // n, n, METHOD.coordinates) + 10) * columns
    terms = 0 if design.shared.dependence.is_absent else 1000 * n
    return 4 * entries + scores * (4 * n + 2 * draws) + 16 * pools**2 + terms


def _in_batches(
    mesh: Mesh | None, design: Design, data: Data, ys: Any, precision: Any, size: int
) -> tuple[Tests, Draws]:
    """The last batch reaches back, so that no response is copied. What it repeats is invalid."""
    count = len(jax.tree.leaves(ys)[0])
    steps = -(-count // (size * (1 if mesh is None else mesh.size)))

    @jax.jit
    def batch(number: Int[Array, ""]) -> tuple[Tests, Draws]:
        start = jnp.minimum(number * size, count - size)
        part, weights = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size), (ys, precision)
        )
        responses = on_device_each(data, part, design.predictors.x.dtype)
        valid = responses.points.valid & (start + jnp.arange(size) >= number * size)[:, None]
        responses = replace(responses, points=responses.points._replace(valid=valid))
        return run_batch(design, responses, weights)

    def step(draws: Draws, number: Int[Array, ""]) -> tuple[Draws, Tests]:
        tests, new = batch(number)
        return draws.merged(new), tests

    numbers = jnp.arange(steps, dtype=jnp.int32)
    if mesh is not None:
        numbers = numbers + steps * lax.axis_index(mesh.axis_names)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(batch, numbers[0])[1])
    draws, tests = lax.scan(step, nothing, numbers)
    if mesh is not None:
        tests = lax.all_gather(tests, mesh.axis_names, tiled=True)
        sums = lax.psum(draws[1:], mesh.axis_names)
        draws = Draws(lax.pmax(draws.maxima, mesh.axis_names), *sums)
    places = jnp.arange(count, dtype=jnp.int32)
    batches = places // size
    offsets = places - jnp.minimum(batches * size, count - size)
    return jax.tree.map(lambda leaf: leaf[batches, offsets], tests), draws
