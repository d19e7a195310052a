"""`jit` with a bounded cache, for the large programs.

On CPU, a compiled default test holds some thousand memory mappings. Linux allows a process 65,530,
so keeping every program, as `jit` does, would crash after a few dozen shapes.
"""

from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from fmct_jax._runtime.memory import return_freed_memory
from fmct_jax._runtime.meshes import fitting, on_every_device, portable, replicated
from fmct_jax._runtime.threads import map_threads

KEPT_PROGRAMS = 12
# From this many numbers, a program needs the memory that compiling it has left behind.
LARGE_INPUT = 2**19
_QUICK_TO_COMPILE: dict[str, Any] = {
    "cpu": (("xla_backend_optimization_level", 0),),
    "gpu": (("xla_gpu_autotune_level", 0),),
}
# It saves a third of a large program's compiling, and costs a fifth of its speed.
_LIGHTLY_OPTIMIZED = (
    ("xla_backend_optimization_level", 1),
    *[("xla_cpu_use_fusion_emitters", False)] * (jax.__version_info__ < (0, 11)),
)
_compiler = ThreadPoolExecutor(1)
_has_run: WeakSet[Any] = WeakSet()
_check: ContextVar[Callable[..., None] | None] = ContextVar("check", default=None)


@contextmanager
def running_once(check: Callable[..., None]) -> Iterator[None]:
    """Programs are not tuned, and `check` gets the bytes that each plans, and any `accelerator`."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def is_outermost(leaves: list[Any]) -> bool:
    """Only such a call is compiled on its own. Under `jit`, even a sum of constants is traced."""
    with jax.transfer_guard("allow"):
        return not any(isinstance(leaf, jax.core.Tracer) for leaf in [*leaves, jnp.add(0, 0)])


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    _form: Hashable,
    mesh: Mesh | None,
    options: tuple[tuple[str, int], ...],
) -> Any:
    return jax.jit(_on(mesh, partial(function, *static)), compiler_options=dict(options) or None)


def _on(mesh: Mesh | None, function: Callable[..., Any]) -> Callable[..., Any]:
    return portable(function) if mesh is None else on_every_device(function, mesh)


def _placed(arrays: Any, mesh: Mesh | None) -> tuple[Any, Mesh | None]:
    if mesh is None:
        return arrays, None
    mesh = fitting(mesh, jax.tree.leaves(arrays))
    return jax.tree.map(partial(replicated, mesh=mesh), arrays), mesh


def call_compiled(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    *arrays: Any,
    mesh: Mesh | None = None,
) -> Any:
    """`function(*static, *arrays)`, compiled; with a mesh, on each of its devices."""
    leaves, structure = jax.tree.flatten(arrays)
    placed, mesh = _placed(arrays, mesh)
    check, large = _check.get(), sum(map(np.size, leaves)) >= LARGE_INPUT
    on_cpu = jax.default_backend() == "cpu"
    planned = (check or (large and on_cpu)) and is_outermost(leaves)
    options = _QUICK_TO_COMPILE.get(jax.default_backend(), ()) if planned and not on_cpu else ()
    program = _program(function, static, (structure, _shapes(leaves)), mesh, options)
    if not planned:
        return program(*placed)
    program = program.lower(*placed).compile()
    return_freed_memory()
    if check and (plan := program.memory_analysis()) is not None:
        each = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
        devices = jax.local_devices()[:1] if mesh is None else mesh.local_devices
        if on_cpu:
            # Its devices share one memory, which also takes a copy of their results.
            check((each + plan.output_size_in_bytes) * len(devices))
        else:
            for device in devices:
                check(each, accelerator=device)
    return program(*placed)


def compile_ahead(
    function: Callable[..., Any], *arrays: Any, mesh: Mesh | None, brief: bool
) -> Callable[..., Any]:
    """`function` for arrays like these. It is traced now, and compiles in another thread.

    A `brief` program runs for less time than optimizing it would take.
    """
    placed, mesh = _placed(arrays, mesh)
    options = dict(_QUICK_TO_COMPILE.get(jax.default_backend(), ())) if brief else None
    program = _compiler.submit(jax.jit(_on(mesh, function)).lower(*placed).compile, options)
    return lambda *given: program.result()(*_placed(given, mesh)[0])


def _shapes(leaves: list[Any]) -> Hashable:
    return tuple((np.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves)


def can_use_threads(arrays: Any) -> bool:
    leaves = jax.tree.leaves(arrays)
    if jax.default_backend() != "cpu" or not is_outermost(leaves):
        return False
    placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
    return not placed and jax.sharding.get_abstract_mesh().empty


def call_in_threads(
    function: Callable[..., Any],
    static: tuple[Hashable, ...],
    shares: list[Any],
    *arrays: Any,
    brief: bool = False,
) -> list[Any]:
    """`function(*static, share, *arrays)` for all `shares` at once, which have one shape.

    All calls of a `brief` program take less time than compiling it.
    """
    options = _LIGHTLY_OPTIMIZED if brief else ()
    leaves, structure = jax.tree.flatten((shares[0], *arrays))
    program = _program(function, static, (structure, _shapes(leaves)), None, options)
    if program not in _has_run:
        jax.block_until_ready(program(shares[0], *arrays))
        _has_run.add(program)
    return map_threads(lambda share: program(share, *arrays), shares)


@partial(jax.jit, static_argnums=1)
def interleave(parts: list[Any], count: int) -> Any:
    """The first `count` rows of results that were dealt in turn."""

    def merge(*leaves: Any) -> Any:
        return jnp.stack(leaves, axis=1).reshape(-1, *leaves[0].shape[1:])[:count]

    return jax.tree.map(merge, *parts)
