"""What a sweep's manifest records: its settings as JSON, and a digest of each traced program."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr

from fmct_jax._runtime.digests import PLAIN, digest, on_host, program_digest
from fmct_jax.methods import Orthogonal
from fmct_jax.methods.driver import scope_of
from fmct_jax.nuisance.mlp import NETWORK_SCOPE

_SCOPES = {"default_test": scope_of(Orthogonal()), "network": NETWORK_SCOPE}


def describe(value: Any) -> Any:
    """Strict JSON. A function, or an object without fields, is only named: see `trace`."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | bool):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if isinstance(value, jax.Array | np.ndarray):
        array = on_host(value)
        small = array.size <= 16 or array.dtype.hasobject
        return describe(array.tolist()) if small else digest([array.shape, array.tobytes()])
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if _has_fields(value):
        return {"type": type(value).__name__, **describe(_fields(value))}
    return getattr(value, "__qualname__", type(value).__name__)


def agrees(stored: Any, value: Any) -> bool:
    """Whether a stored description fits `value`, as far as descriptions can tell."""
    if _has_fields(value) and isinstance(stored, dict):
        # A field that came with a later release is not in the stored description.
        fields = {"type": type(value).__name__, **_fields(value)}
        return all(agrees(stored[name], fields[name]) for name in stored.keys() & fields)
    if isinstance(value, Mapping):
        same = isinstance(stored, dict) and set(stored) == set(map(str, value))
        return same and all(agrees(stored[str(name)], item) for name, item in value.items())
    if isinstance(value, list | tuple | range):
        same = isinstance(stored, list) and len(stored) == len(value)
        return same and all(map(agrees, stored, value))
    if isinstance(value, (*PLAIN, set, frozenset, jax.Array, np.ndarray)):
        return describe(stored) == json.loads(json.dumps(describe(value)))
    return True


def _has_fields(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}


class Trace(NamedTuple):
    digest: str
    """Of every operation and constant, wherever in Python it came from."""
    calls_host: bool
    """Whether it calls back into Python, where the digest cannot see."""
    parts: set[str]
    """Those of `store.REVISIONS` that it runs."""
    uses_arguments: bool


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    seen: dict[int, tuple[Jaxpr, str]] = {}
    program = jax.make_jaxpr(function)(*arguments)
    whole = program_digest(program, seen)
    used = [*program.jaxpr.outvars, *(atom for step in program.eqns for atom in step.invars)]
    steps = [step for jaxpr, _ in seen.values() for step in jaxpr.eqns]
    stacks = {str(step.source_info.name_stack) for step in steps}
    return Trace(
        whole,
        any(step.primitive.name in ("pure_callback", "io_callback") for step in steps),
        {part for part, scope in _SCOPES.items() if any(scope in stack for stack in stacks)},
        any(atom is argument for atom in used for argument in program.jaxpr.invars),
    )


@functools.cache
def toolchain() -> str:
    """Digests of programs compare only under one release of JAX and of this package."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return f"jax {jax.__version__}, fmct-jax {digest([path.read_bytes() for path in sources])}"
