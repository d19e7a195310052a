"""Distances that the user supplies, as a matrix or as a function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._runtime.checks import check_count
from fmct_jax.spaces.base import (
    Faults,
    Points,
    Space,
    binary_scale,
    finite_rows,
    of_finite,
    require_shape,
)
from fmct_jax.spaces.kinds import Distances

# Asymmetry, a diagonal or a negative entry up to this share of the mean distance is rounding.
DISTANCE_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Precomputed(Distances):
    """An (n, n) matrix of distances.

    The two directions of each pair are averaged, and the diagonal is taken as 0.

    Args:
        dim: The paper's dim Y, which a matrix does not show.

    Examples:
        >>> fmct.pairwise_distances([[0, 2], [2, 0]], space=Precomputed(dim=3)).tolist()
        [[0.0, 2.0], [2.0, 0.0]]
    """

    name = "precomputed"
    description = "distances as supplied"
    in_numpy = True

    dim: int = 1

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2 and shape[0] == shape[1], self, "(n, n)", shape)
        return check_count("dim", self.dim)

    def embed(self, y: Float[Any, "n n"]) -> Points:
        xp = namespace(y)
        unit = binary_scale(y)
        # No entry reaches twice the unit, which bounds a mean whose sum has overflowed.
        mean = xp.minimum(of_finite(lambda v: xp.mean(xp.abs(v)), y) / unit, 2)
        y = y / unit
        mended = _without_diagonal(xp.maximum(y + y.T, 0) / 2)
        # Averaging the two directions moves each by half of their difference.
        slack = DISTANCE_TOLERANCE * xp.where(mended == 0, mean, mean / 2)
        return Points(mended, unit, xp.all(xp.abs(y - mended) <= slack, axis=1))

    def distance(
        self, coordinates: Float[Array, "n n"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        return coordinates[i, j]

    def faults(self, y: Float[np.ndarray, "n n"], valid: Bool[np.ndarray, " n"]) -> Faults:
        """A gap spoils its column too, so its own row is named first."""
        return [(~finite_rows(y), self.fault), (~valid, self.fault)]


def _without_diagonal(fresh: Float[Any, "n n"]) -> Float[Any, "n n"]:
    """With zeros there. A NumPy array is changed in place."""
    if isinstance(fresh, np.ndarray):
        np.fill_diagonal(fresh, 0)
        return fresh
    return jnp.fill_diagonal(fresh, 0, inplace=False)


@dataclass(frozen=True)
class Metric(Space):
    """A space made of your own distance.

    Args:
        function: `function(a, b)` is the distance between two rows of `y`, in `jax.numpy`. Define
            it once: a new function object compiles anew.
        dim: The paper's dim Y. By default, the number of entries in a row.

    Examples:
        >>> manhattan = Metric(lambda a, b: jnp.abs(a - b).sum())
        >>> float(fmct.pairwise_distances(jnp.eye(2), space=manhattan)[0, 1])
        2.0
    """

    holds_code = True

    function: Callable[[Array, Array], Any]
    dim: int | None = None

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) > 0, self, "(n, ...)", shape)
        return math.prod(shape[1:]) if self.dim is None else check_count("dim", self.dim)

    def embed(self, y: Float[Any, " n *shape"]) -> Points:
        return Points(y, namespace(y).ones((), y.dtype), finite_rows(y))

    def distance(
        self, coordinates: Float[Array, " n *shape"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        def between(row: Int[Array, ""], other: Int[Array, ""]) -> Float[Array, ""]:
            # A distance is seldom differentiable at 0. The diagonal's value is not used at all.
            a, b = coordinates[row], coordinates[jnp.where(row == other, other - 1, other)]
            a, b = (jnp.where((a == b).all(), lax.stop_gradient(v), v) for v in (a, b))
            value = jnp.asarray(self.function(a, b))
            if value.shape != ():
                raise ValueError(f"a Metric's function must return a scalar; got {value.shape}")
            value = jnp.where(value < 0, jnp.nan, value.astype(coordinates.dtype))
            return jnp.where(row == other, 0, value)

        with jax.default_matmul_precision("highest"):
            return jnp.vectorize(between)(i, j)
