"""Stand-ins for a user's own method, learner, space or function, so that no program goes stale.

`jit` knows a static argument by its hash, which misses a changed attribute, closure or global, and
takes equal tuples of two classes for one. A stand-in records the trace of each call to the object.
It serves again, and with it its programs, only while those calls still trace to the same.

A stand-in is a pytree of the object's arrays, so new weights need no new program.
"""

import threading
from collections import deque
from functools import partial
from typing import Any

import jax
import numpy as np

_KEPT = 24
# Every call is traced again at each use, so a record that has seen more than this retires.
_MAX_CALLS = 32


def split(tree: Any) -> tuple[list[Any], Any]:
    """A pytree's arrays, and all the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    is_array = [isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves]
    arrays = [leaf for leaf, array in zip(leaves, is_array, strict=True) if array]
    rest = (None if array else (type(v), v) for v, array in zip(leaves, is_array, strict=True))
    return arrays, (structure, tuple(rest))


def join(arrays: Any, rest: Any) -> Any:
    structure, leaves = rest
    remaining = iter(arrays)
    return structure.unflatten([next(remaining) if leaf is None else leaf[1] for leaf in leaves])


class _Record:
    """All of an object but its arrays, and the trace of each call that it has had."""

    def __init__(self, rest: Any, protocol: type | None) -> None:
        self.rest, self.protocol, self.traces = rest, protocol, dict[Any, Any]()

    def member(self, name: str, arrays: Any) -> Any:
        """The protocol supplies what the object lacks."""
        target = join(arrays, self.rest)
        if hasattr(target, name) or not hasattr(self.protocol, name):
            return getattr(target, name)
        default = getattr(self.protocol, name)
        if isinstance(default, property):
            return default.__get__(target)
        return partial(default, _StandIn(self, arrays)) if callable(default) else default

    def call(self, name: str, arrays: Any, *arguments: Any) -> Any:
        given, rest = split((arrays, arguments))
        if any(isinstance(array, jax.core.Tracer) for array in given):
            forms = tuple(map(_form, given))
            if (name, rest, forms) not in self.traces:
                self.traces[name, rest, forms] = self._trace(name, rest, forms)
        return self.member(name, arrays)(*arguments)

    def serves(self, rest: Any) -> bool:
        if rest != self.rest or len(self.traces) > _MAX_CALLS:
            return False
        self.rest = rest
        return all(self._trace(*call) == was for call, was in list(self.traces.items()))

    def _trace(self, name: str, rest: Any, forms: tuple[Any, ...]) -> Any:
        # It imports `jax.extend`, which a first answer should not wait for.
        from fmct_jax._runtime.digests import program_digest

        plain = []

        def run(*given: Any) -> list[Any]:
            arrays, arguments = join(given, rest)
            results, others = split(self.member(name, arrays)(*arguments))
            plain.append(others)
            return results

        try:
            with jax.no_tracing(False):
                return program_digest(jax.make_jaxpr(run)(*forms), {}), plain
        except Exception:
            # As when it holds a tracer. This equals nothing, and the real call shows any error.
            return object()


def _form(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=jax.typeof(array).weak_type)


class _StandIn:
    def __init__(self, record: _Record, arrays: Any) -> None:
        self._record, self._arrays = record, arrays

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(unwatched(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = self._record.member(name, self._arrays)
        return partial(self._record.call, name, self._arrays) if callable(value) else value

    def __call__(self, *arguments: Any) -> Any:
        return self._record.call("__call__", self._arrays, *arguments)

    def __eq__(self, other: Any) -> bool:
        return type(other) is _StandIn and other._record is self._record

    def __hash__(self) -> int:
        return id(self._record)

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return watched, (unwatched(self), self._record.protocol)


jax.tree_util.register_pytree_node(_StandIn, lambda each: (each._arrays, each._record), _StandIn)
_records: deque[_Record] = deque(maxlen=_KEPT)
_lock = threading.RLock()


def watched(target: Any, protocol: type | None = None) -> Any:
    """What to give `jit` for `target`. The package's own classes hold only frozen numbers.

    Those that hold the user's code, such as a `Metric`, say so by `holds_code`.
    """
    ours = type(target).__module__.startswith("fmct_jax.")
    if type(target) is _StandIn or (ours and not hasattr(target, "holds_code")):
        return target
    arrays, rest = split(target)
    with _lock:
        record = next((each for each in list(_records) if each.serves(rest)), None)
        if record is None:
            record = _Record(rest, protocol)
            _records.appendleft(record)
    return _StandIn(record, arrays)


def unwatched(value: Any) -> Any:
    return join(value._arrays, value._record.rest) if type(value) is _StandIn else value
