"""The families g of Section 2.2. Each maps one standardized column to several.

A family of your own is any hashable callable from shape (n,) to shape (n, size).
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from fmct_jax._math.numerics import as_float, centered_on_host, divide, ranks_and_order
from fmct_jax._runtime.checks import check_choice, check_count, check_object
from fmct_jax._runtime.engines import eagerly, when_eager
from fmct_jax._runtime.stand_ins import watched

__all__ = ["BSpline", "Fourier", "Identity", "Polynomial", "Slices"]

Family = Callable[[Array], Array]


@dataclass(frozen=True)
class Identity:
    """g(x) = x: the paper's primary test."""

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n 1"]:
        return z[:, None]


@dataclass(frozen=True)
class Polynomial:
    """The powers 1 to `size`."""

    size: int = 3

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n size"]:
        z = as_float(z)
        return jnp.stack([z ** (k + 1) for k in range(check_count("size", self.size))], axis=1)


@dataclass(frozen=True)
class Slices:
    """Indicators of `size` slices with equal counts. Tied values share a slice."""

    size: int = 4

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n size"]:
        size = check_count("size", self.size, 2)
        z = as_float(centered_on_host("z", z))
        slices = ranks_and_order(z)[0] * size // (2 * len(z))
        return (slices[:, None] == jnp.arange(size)).astype(z.dtype)


@dataclass(frozen=True)
class Fourier:
    """sin(z), cos(z), sin(2z), cos(2z) and so on: `size` functions in all."""

    size: int = 4

    def __call__(self, z: Float[Array, " n"]) -> Float[Array, "n size"]:
        z, index = as_float(z), np.arange(check_count("size", self.size))
        angle = z[:, None] * jnp.asarray(index // 2 + 1, z.dtype)
        return jnp.where(index % 2 == 0, jnp.sin(angle), jnp.cos(angle))


@dataclass(frozen=True)
class BSpline:
    """`size` normalized B-splines of the given degree, with knots at quantiles."""

    size: int = 5
    degree: int = 2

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


def _apply_compiled(family: Family, z: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n size"]:
    with eagerly(False):
        return np.asarray(_compiled(family, z), z.dtype)


@when_eager(_apply_compiled)
def apply_family(family: Family, z: Float[Array, " n"]) -> Float[Array, "n size"]:
    values = family(z)
    if values.ndim != 2 or len(values) != len(z):
        raise ValueError(f"transforms must map shape (n,) to (n, size); got {values.shape}")
    return values.astype(z.dtype)


_compiled = jax.jit(apply_family, static_argnums=0)
