"""The families g of Section 2.2. Each maps one standardized column to several.

A family of your own is any hashable callable from shape (n,) to shape (n, size).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fmct_jax._math.arrays import is_numpy, standard_promotion
from fmct_jax._math.numerics import as_float, centered_on_host, divide, ranks_and_order
from fmct_jax._runtime.checks import check_choice, check_count, check_object
from fmct_jax._runtime.stand_ins import watched

__all__ = ["BSpline", "Fourier", "Identity", "Polynomial", "Slices"]

Family = Callable[[Array], Array]


@dataclass(frozen=True)
class Identity:
    """g(x) = x: the paper's primary test.

    Examples:
        >>> Identity()(jnp.array([1.0, 2.0])).tolist()
        [[1.0], [2.0]]
    """

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n 1"]:
        return z[:, None]


@dataclass(frozen=True)
class Polynomial:
    """z, z², and so on to the power `size`.

    Args:
        size: The highest power.

    Examples:
        >>> Polynomial(3)(jnp.array([2.0])).tolist()
        [[2.0, 4.0, 8.0]]
    """

    size: int = 3

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n size"]:
        z = as_float(z)
        return jnp.stack([z ** (k + 1) for k in range(check_count("size", self.size))], axis=1)


@dataclass(frozen=True)
class Slices:
    """Indicators of `size` slices with equal counts. Tied values share a slice.

    Args:
        size: The number of slices.

    Examples:
        >>> Slices(2)(jnp.array([7.0, 1.0, 9.0, 3.0]))[:, 1].tolist()
        [1.0, 0.0, 1.0, 0.0]
    """

    size: int = 4

    @standard_promotion()
    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n size"]:
        size = check_count("size", self.size, 2)
        z = as_float(centered_on_host("z", z))
        slices = ranks_and_order(z)[0] * size // (2 * len(z))
        return (slices[:, None] == jnp.arange(size)).astype(z.dtype)


@dataclass(frozen=True)
class Fourier:
    """sin(z), cos(z), sin(2z), cos(2z) and so on: `size` functions in all.

    Args:
        size: The number of functions.

    Examples:
        >>> Fourier(4)(jnp.array([0.0])).tolist()
        [[0.0, 1.0, 0.0, 1.0]]
    """

    size: int = 4

    @standard_promotion()
    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n size"]:
        z, index = as_float(z), np.arange(check_count("size", self.size))
        angle = z[:, None] * jnp.asarray(index // 2 + 1, z.dtype)
        return jnp.where(index % 2 == 0, jnp.sin(angle), jnp.cos(angle))


@dataclass(frozen=True)
class BSpline:
    """`size` normalized B-splines of the given degree, with knots at quantiles.

    They follow the recursion of Cox and de Boor, and sum to 1 in each row.

    Args:
        size: The number of splines.
        degree: Their polynomial degree.

    Examples:
        >>> BSpline(2, degree=1)(jnp.array([0.0, 1.0, 4.0])).tolist()
        [[1.0, 0.0], [0.75, 0.25], [0.0, 1.0]]
    """

    size: int = 5
    degree: int = 2

    @standard_promotion()
    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n size"]:
        degree = check_count("degree", self.degree)
        intervals = check_count("size", self.size, degree + 1) - degree
        z = as_float(centered_on_host("z", z))
        breaks = jnp.sort(z)[np.arange(intervals + 1) * (len(z) - 1) // intervals]
        knots = jnp.pad(breaks, degree, mode="edge")
        column = z[:, None]
        # The last interval that is not empty also holds the largest value.
        inside = (knots[:-1] <= column) & ((column < knots[1:]) | (knots[1:] == knots[-1]))
        splines = (inside & (knots[:-1] < knots[1:])).astype(z.dtype)
        for order in range(1, degree + 1):  # Cox–de Boor
            rise = divide(column - knots[:-order], knots[order:] - knots[:-order])
            splines = rise[:, :-1] * splines[:, :-1] + (1 - rise[:, 1:]) * splines[:, 1:]
        return splines


FAMILIES: dict[str, Family] = {
    "identity": Identity(),
    "polynomial": Polynomial(),
    "slices": Slices(),
    "fourier": Fourier(),
    "bspline": BSpline(),
}


def resolve_family(transforms: str | Family) -> Family:
    if isinstance(transforms, str):
        check_choice("transforms", transforms, FAMILIES)
        return FAMILIES[transforms]
    check_object("transforms", transforms, ("__call__",), FAMILIES)
    return watched(transforms)


def apply_family(family: Family, z: Float[Any, " n"]) -> Float[Any, "n size"]:
    """A family is written in `jax.numpy`, so for a NumPy column it is compiled by itself."""
    return np.asarray(_compiled(family, z), z.dtype) if is_numpy(z) else _apply(family, z)


def _apply(family: Family, z: Float[Array, " n"]) -> Float[Array, "n size"]:
    values = family(z)
    if values.ndim != 2 or len(values) != len(z):
        raise ValueError(f"transforms must map shape (n,) to (n, size); got {values.shape}")
    return values.astype(z.dtype)


_compiled = jax.jit(_apply, static_argnums=0)
