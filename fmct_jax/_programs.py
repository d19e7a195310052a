"""`jit` with a bounded cache, for the large programs.

On CPU, a compiled default test holds some thousand memory mappings. Linux allows a process 65,530,
so keeping every program, as `jit` does, would crash after a few dozen shapes.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax

KEPT_PROGRAMS = 12


@lru_cache(maxsize=KEPT_PROGRAMS)
def _program(function: Callable[..., Any], static: tuple[Hashable, ...], _shapes: Hashable) -> Any:
    return jax.jit(partial(function, *static))


def call_compiled(function: Callable[..., Any], static: tuple[Hashable, ...], *arrays: Any) -> Any:
    """`function(*static, *arrays)`, compiled."""
    leaves, structure = jax.tree.flatten(arrays)
    shapes = tuple((leaf.shape, jax.typeof(leaf).dtype) for leaf in leaves)
    return _program(function, static, (structure, shapes))(*arrays)
