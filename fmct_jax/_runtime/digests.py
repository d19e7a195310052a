"""A digest of a traced program: of every operation and constant, wherever it came from."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

PLAIN = (type(None), bool, int, float, complex, str, np.generic, np.dtype)


def program_digest(value: Any, seen: dict[int, tuple[Jaxpr, str]]) -> Any:
    if isinstance(value, Jaxpr):
        if id(value) not in seen:
            seen[id(value)] = value, digest(list(_steps(value, seen)))
        return digest([seen[id(value)][1], program_digest(getattr(value, "consts", []), seen)])
    if isinstance(value, ClosedJaxpr):
        return digest([program_digest(part, seen) for part in (value.jaxpr, value.consts)])
    if isinstance(value, list | tuple):
        return [program_digest(item, seen) for item in value]
    if isinstance(value, PLAIN):
        return repr(value)
    if isinstance(value, jax.Array) or hasattr(value, "__array__"):
        array = on_host(value)
        return digest([array.shape, array.dtype, array.tobytes()])
    return None


def _steps(jaxpr: Jaxpr, seen: dict[int, tuple[Jaxpr, str]]) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return program_digest(atom.val, seen)
        form = (getattr(atom.aval, part, None) for part in ("shape", "dtype"))
        return numbers.setdefault(atom, len(numbers)), *form

    yield [name(atom) for atom in (*jaxpr.constvars, *jaxpr.invars)]
    for step in jaxpr.eqns:
        options = [value for option, value in sorted(step.params.items()) if option != "name"]
        atoms = [name(atom) for atom in (*step.invars, *step.outvars)]
        yield step.primitive.name, atoms, program_digest(options, seen)
    yield [name(atom) for atom in jaxpr.outvars]


def on_host(value: Any) -> np.ndarray:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
