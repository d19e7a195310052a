"""How far a computation has come, for a listener that shows it. Without one, nothing is traced."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax

from fmct_jax._math import ops
from fmct_jax._math.arrays import is_numpy

# Compiled programs call back from threads of their own, which see no context.
_listeners: list[Callable[[float], None]] = []
_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(advance: Callable[[float], None] | None) -> Iterator[None]:
    token = _listener.set(advance)
    _listeners.extend([advance] if advance else [])
    try:
        yield
    finally:
        _listener.reset(token)
        if advance:
            _listeners.remove(advance)


def is_heard() -> bool:
    """A program that is traced now calls the host, and so stays out of the persistent cache."""
    return _listener.get() is not None


def tell(steps: float) -> None:
    """From code that is not traced."""
    if advance := _listener.get():
        advance(steps)


def tick(steps: float, after: Any) -> None:
    """Count `steps` once the array `after` has been computed."""
    if is_numpy(after):
        tell(steps)
    elif is_heard():
        ops.sequential_vmap(partial(jax.debug.callback, partial(_from_program, steps)))(after)


def _from_program(steps: float, _: Any) -> None:
    for advance in _listeners[-1:]:
        advance(steps)
