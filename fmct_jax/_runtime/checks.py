"""Checks of static options. They raise at trace time."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from fmct_jax._runtime.stand_ins import split


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    words = 2 if jax.config.values["jax_default_prng_impl"] == "threefry2x32" else 4
    if not (shape == () if typed else shape == (words,) and dtype == np.uint32):
        raise ValueError("key must be one PRNG key, such as jax.random.key(0)")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}")
    return int(value)


def check_fraction(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}")


def check_object(
    name: str, value: Any, methods: Collection[str], names: Collection[str], is_pytree: bool = False
) -> None:
    """Check a user's own object. All of it but a pytree's arrays becomes static under `jit`."""
    if isinstance(value, type) or not all(hasattr(value, method) for method in methods):
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, names))}, or an instance with the "
            f"methods {', '.join(methods)}; got {value!r}"
        )
    if hasattr(value, "holds_code"):
        return  # Its stand-in compares what it holds, which may be a Flax module with lists.
    try:
        hash(split(value)[1] if is_pytree else value)
    except TypeError:
        arrays = ", and to hold arrays, jax.tree_util.register_dataclass" if is_pytree else ""
        raise ValueError(f"{name} must be hashable: use a frozen dataclass{arrays}") from None
