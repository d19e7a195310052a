"""One source for two libraries: a function computes in JAX or in NumPy, as its arguments do.

Compiling the default test takes far longer than running it on an ordinary study, so `analyze` gives
it NumPy arrays. Such code starts with `xp = namespace(array)`, as SciPy's does, and takes from
`ops` what the two libraries spell differently. Two things differ from JAX:

- `+=` and its like would write in place, so this code never uses them on an array.
- NumPy warns of an overflow in a branch that `where` discards, so callers enter `np.errstate`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
_PLAIN = frozenset({np.ndarray, np.float64, np.bool_, np.int32, np.int64, float, int, bool})


def is_numpy(*trees: Any) -> bool:
    """Whether these arrays, numbers and pytrees hold nothing of JAX's, concrete or traced."""
    for tree in trees:
        # A small test asks this a thousand times.
        if type(tree) not in _PLAIN:
            for leaf in jax.tree_util.tree_leaves(tree):
                if type(leaf) not in _PLAIN and isinstance(leaf, jax.Array):
                    return False
    return True


def namespace(*trees: Any) -> Any:
    """`numpy` where `is_numpy`, and else `jax.numpy`."""
    return np if is_numpy(*trees) else jnp


@contextmanager
def standard_promotion() -> Iterator[None]:
    """The package broadcasts and promotes as NumPy does, however strict the caller's settings."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def numpy_generator(key: Any, *stream: int) -> np.random.Generator:
    """Seeded by a JAX key. Compiling JAX's own draws would take longer than a whole test."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)), *stream])


def for_numpy(substitute: Callable[..., Any]) -> Callable[[Function], Function]:
    """Call `substitute` in place of the decorated function, where its arguments are NumPy's."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def either(*arguments: Any) -> Any:
            return (substitute if is_numpy(arguments) else function)(*arguments)

        return cast(Function, either)

    return decorate
