"""One source, two ways to run it: traced and compiled by JAX, or at once by NumPy.

Compiling the default test takes far longer than running it on an ordinary study. So its code says
`xp` for the array namespace and `ops` for what the two libraries spell differently. Both are
JAX's, except inside `eagerly`. Such code must not use `+=` or its like on an array: NumPy would
write in place.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax.numpy as jnp
import numpy as np

from fmct_jax._runtime.engines import eager, traced

__all__ = ["eagerly", "is_eager", "ops", "when_eager", "xp"]

Function = TypeVar("Function", bound=Callable[..., Any])
_eager = ContextVar("eager", default=False)
is_eager = _eager.get


class _Either:
    def __init__(self, usual: ModuleType, when_eager: ModuleType) -> None:
        self._modules = usual, when_eager

    def __getattr__(self, name: str) -> Any:
        return getattr(self._modules[is_eager()], name)


if TYPE_CHECKING:
    import jax.numpy as xp

    from fmct_jax._runtime.engines import traced as ops
else:
    xp, ops = _Either(jnp, np), _Either(traced, eager)


@contextmanager
def eagerly(enabled: bool = True) -> Iterator[None]:
    """Run on NumPy arrays in this thread. `eagerly(False)` goes back, as for a user's function."""
    token = _eager.set(enabled)
    try:
        # As in JAX, a branch that `where` discards may overflow or divide by 0.
        with np.errstate(all="ignore"):
            yield
    finally:
        _eager.reset(token)


def when_eager(substitute: Callable[..., Any]) -> Callable[[Function], Function]:
    """Inside `eagerly`, call `substitute` in place of the decorated function."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def either(*arguments: Any, **options: Any) -> Any:
            return (substitute if is_eager() else function)(*arguments, **options)

        return cast(Function, either)

    return decorate
