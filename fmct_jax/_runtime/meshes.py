"""Run a whole program on every device of a mesh, however the caller placed its inputs."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from fmct_jax._math.arrays import standard_promotion
from fmct_jax._runtime.stand_ins import join, split

Function = TypeVar("Function", bound=Callable[..., Any])
_WHOLE = PartitionSpec()


def fitting(mesh: Mesh, leaves: list[Any]) -> Mesh:
    """`mesh` with the axis types of the caller's context or inputs, or else with Auto axes.

    `jax.make_mesh` gives Explicit axes, which would leak into the types of a caller who uses none.
    """
    context = jax.sharding.get_abstract_mesh()
    if not context.empty and context.shape_tuple != mesh.shape_tuple:
        raise ValueError(
            f"mesh has the axes {dict(mesh.shape)}, but jax.set_mesh was given "
            f"{dict(context.shape)}; use one mesh for both"
        )
    meshes = [context, *(jax.typeof(leaf).sharding.mesh for leaf in leaves)]
    types = (other.axis_types for other in meshes if other.shape_tuple == mesh.shape_tuple)
    automatic = (AxisType.Auto,) * len(mesh.axis_names)
    return Mesh(mesh.devices, mesh.axis_names, axis_types=next(types, automatic))


def replicated(leaf: Any, mesh: Mesh | None) -> Any:
    """A whole copy on each device. Where none can be placed, Explicit shards are gathered."""
    if mesh is not None and not mesh.is_multi_process and not isinstance(leaf, jax.core.Tracer):
        committed = isinstance(leaf, jax.Array) and leaf.committed
        with jax.ensure_compile_time_eval():
            return jax.device_put(leaf, NamedSharding(mesh, _WHOLE)) if committed else leaf
    sharding = jax.typeof(leaf).sharding
    if not any(sharding.spec):
        return leaf
    home = sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh
    return jax.sharding.reshard(leaf, NamedSharding(home, _WHOLE))


def on_every_device(function: Callable[..., Any], mesh: Any) -> Callable[..., Any]:
    """Inside it, `map_batches` can give each device its share."""
    function = standard_promotion()(function)
    return jax.shard_map(function, mesh=mesh, in_specs=_WHOLE, out_specs=_WHOLE, check_vma=False)


def portable(function: Function) -> Function:
    """For use under `jit`: trace it as on one device, under JAX's standard promotion.

    Explicit shards are gathered. Inside a caller's `shard_map`, each device runs it on its part,
    and the result varies along the axes that the arguments do.
    """

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        arrays, rest = split((arguments, options))
        types = [jax.typeof(array) for array in arrays]
        varying = {axis for each in types for axis in each.manual_axis_type.varying}
        meshes = [each.sharding.mesh for each in types if each.sharding.mesh.explicit_axes]

        def run(*arrays: Any) -> Any:
            arguments, options = join(arrays, rest)
            return function(*arguments, **options)

        if not (varying or meshes):
            return standard_promotion()(run)(*arrays)
        mesh = meshes[0] if meshes else jax.sharding.get_abstract_mesh()
        result = on_every_device(run, mesh)(*(replicated(array, None) for array in arrays))
        return jax.lax.pcast(result, tuple(varying), to="varying") if varying else result

    return cast(Function, call)
