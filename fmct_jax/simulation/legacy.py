"""How a manifest without `programs` describes functions. It must not change.

An earlier default test or network cannot be run again, so this alone can vouch for its results.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from fmct_jax.nuisance import MLP

_MAX_DEPTH = 8


def describe(value: Any, depth: int = 0) -> Any:
    """JSON for an option. A function is known by its code and the values that it refers to."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | bool):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if depth > _MAX_DEPTH or isinstance(value, type | types.ModuleType):
        return getattr(value, "__name__", type(value).__name__)
    inner = functools.partial(describe, depth=depth + 1)
    if isinstance(value, jax.Array | np.ndarray):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.tolist() if array.size <= 16 else _digest([array.shape, array.tobytes()])
    if isinstance(value, Mapping):
        return {str(name): inner(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, functools.partial):
        return {"function": inner(value.func), "bound": inner([value.args, value.keywords])}
    if isinstance(value, types.CodeType):
        return _digest([value.co_code, value.co_names, inner(value.co_consts)])
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    if isinstance(value, types.FunctionType):
        return _describe_function(value, depth)
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    state = {field.name: getattr(value, field.name, None) for field in fields}
    if isinstance(value, MLP):
        state.pop("plain")  # no such manifest has it
    return {"type": type(value).__name__, **inner(state or getattr(value, "__dict__", {}))}


def _describe_function(function: types.FunctionType, depth: int) -> str:
    name, package = function.__qualname__, (function.__module__ or "").split(".")[0]
    # A library's code changes between releases that give the same results.
    if package in ("fmct_jax", "jax", "numpy", "flax", "optax") and not function.__closure__:
        return name
    code, scope = function.__code__, function.__globals__
    captured = [cell.cell_contents for cell in function.__closure__ or ()]
    referenced = [scope[name] for name in _names(code) if name in scope]
    parts = [code, function.__defaults__, function.__kwdefaults__, captured, referenced]
    return f"{name} {_digest(describe(parts, depth + 1))}"


def _names(code: types.CodeType) -> list[str]:
    nested = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *(name for names in nested for name in names)]


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
