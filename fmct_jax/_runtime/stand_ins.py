"""Stand-ins for a user's own learner, space or family, so that no compiled program goes stale.

`jit` knows a static argument by its hash, which misses a changed attribute, closure or global, and
takes equal tuples of two classes for one. A stand-in records the trace of each call to the object.
It serves again, and with it its programs, only while those calls still trace to the same.
"""

import threading
from collections import deque
from functools import partial
from typing import Any

import jax
import numpy as np

_KEPT = 24
# Every call is traced again at each use, so a stand-in that has seen more than this retires.
_MAX_CALLS = 32
Call = tuple[str, Any, tuple[Any, ...]]


class _StandIn:
    def __init__(self, target: Any) -> None:
        self._target, self._calls = target, dict[Call, Any]()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._target)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._target, name)
        return partial(self._forward, name) if callable(value) else value

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return watched, (self._target,)

    def __call__(self, *arguments: Any) -> Any:
        return self._forward("__call__", *arguments)

    def _forward(self, name: str, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            call = name, structure, tuple(map(_form, leaves))
            if call not in self._calls:
                self._calls[call] = _traced(self._target, call)
        return getattr(self._target, name)(*arguments)

    def _serves(self, target: Any) -> bool:
        if type(target) is not type(self._target) or len(self._calls) > _MAX_CALLS:
            return False
        equal = target is self._target or target == self._target
        return equal and all(_traced(target, c) == was for c, was in list(self._calls.items()))


_stand_ins: deque[_StandIn] = deque(maxlen=_KEPT)
_lock = threading.RLock()


def watched(target: Any) -> Any:
    """What to give `jit` for `target`. The package's own classes hold only frozen numbers."""
    own = type(target).__module__.startswith("fmct_jax.") and not hasattr(target, "function")
    if own or type(target) is _StandIn:
        return target
    with _lock:
        found = next((each for each in list(_stand_ins) if each._serves(target)), None)
        if found is None:
            found = _StandIn(target)
            _stand_ins.appendleft(found)
        found._target = target
        return found


def _form(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | np.ndarray):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)
    return leaf


def _traced(target: Any, call: Call) -> Any:
    name, structure, forms = call
    places = [k for k, form in enumerate(forms) if isinstance(form, jax.ShapeDtypeStruct)]
    plain: list[Any] = []

    def run(*arrays: Any) -> list[Any]:
        given = dict(zip(places, arrays, strict=True))
        leaves = [given.get(k, form) for k, form in enumerate(forms)]
        results, shape = jax.tree.flatten(getattr(target, name)(*structure.unflatten(leaves)))
        plain.extend([shape, *(leaf for leaf in results if _form(leaf) is leaf)])
        return [leaf for leaf in results if _form(leaf) is not leaf]

    # It imports `jax.extend`, which a first answer should not wait for.
    from fmct_jax._runtime.digests import program_digest

    try:
        with jax.no_tracing(False):
            return program_digest(jax.make_jaxpr(run)(*(forms[k] for k in places)), {}), plain
    except Exception:
        # As when it holds a tracer. This equals nothing, and a real error comes from the real call.
        return object()
