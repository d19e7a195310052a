"""A function whose `vmap` is shaped for the device, when the program is lowered.

On a CPU it is a loop, so that each item takes only the steps and branches that it needs. Elsewhere
it is vectorized, in batches that fit the device's memory however many `vmap`s enclose it.
`lax.platform_dependent` would trace both programs for every device, which takes seconds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from fmct_jax._math.arrays import standard_promotion
from fmct_jax._runtime.batching import accelerator_batch_for, map_batches


class _Level(NamedTuple):
    """One enclosing `vmap`."""

    size: int
    is_mapped: tuple[bool, ...]
    """For each operand."""


_AT_ONCE_ON_CPU = 1
NAME = "fmct_mapped"
_mapped = Primitive(NAME)
_mapped.multiple_results = True


def call(function: Callable[..., Any], floats: int, *arguments: Any) -> Any:
    """`function(*arguments)`, which holds this many `floats` and closes over no traced array."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    results = _mapped.bind(*jax.tree.leaves(arguments), program=program, levels=(), floats=floats)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@standard_promotion()
def _expand(
    fitting: Callable[[int], int],
    *operands: Array,
    program: ClosedJaxpr,
    levels: tuple[_Level, ...],
    floats: int,
) -> list[Array]:
    """The inner levels are vectorized first, up to the number of items `fitting` their floats."""
    function, at_once = jaxpr_as_fun(program), fitting(floats)
    for level in levels:
        function = partial(_over_level, function, level, at_once)
        at_once = max(at_once // level.size, 1)
    return function(*operands)


def _over_level(function: Callable[..., Any], level: _Level, size: int, *operands: Array) -> Any:
    def one(item: dict[int, Array]) -> Any:
        return function(*(item.get(k, operand) for k, operand in enumerate(operands)))

    items = {k: operand for k, operand in enumerate(operands) if level.is_mapped[k]}
    return map_batches(one, items, size)


def _in_loops(*operands: Array, **parameters: Any) -> list[Array]:
    return _expand(lambda _: _AT_ONCE_ON_CPU, *operands, **parameters)


def in_batches(*operands: Array, **parameters: Any) -> list[Array]:
    return _expand(accelerator_batch_for, *operands, **parameters)


def _shapes(*_: Any, program: ClosedJaxpr, levels: tuple[_Level, ...], floats: int) -> Any:
    counts = [level.size for level in reversed(levels)]
    results = [
        jax.core.ShapedArray((*counts, *each.shape), each.dtype) for each in program.out_avals
    ]
    return results, program.effects


def _batch(operands: Any, axes: Any, *, levels: tuple[_Level, ...], **rest: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    count = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    level = _Level(count, tuple(axis is not None for axis in axes))
    moved = [each if axis is None else jax.numpy.moveaxis(each, axis, 0) for each, axis in pairs]
    results = _mapped.bind(*moved, levels=(*levels, level), **rest)
    return results, [0] * len(results)


def _derivative(primals: Any, tangents: Any, **parameters: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(partial(_in_loops, **parameters), tuple(primals), tangents)


_mapped.def_impl(lambda *operands, **rest: jax.jit(partial(_mapped.bind, **rest))(*operands))
_mapped.def_effectful_abstract_eval(_shapes)
batching.primitive_batchers[_mapped] = _batch
ad.primitive_jvps[_mapped] = _derivative
mlir.register_lowering(_mapped, mlir.lower_fun(_in_loops), platform="cpu")
mlir.register_lowering(_mapped, mlir.lower_fun(in_batches))
