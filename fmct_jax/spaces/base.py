"""What a space must do, and the embedded sample that the tests work on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import for_numpy, namespace
from fmct_jax._math.numerics import as_float
from fmct_jax._runtime.batching import CACHED_FLOATS, batch_size_for, map_batches


class Points(NamedTuple):
    """Responses, prepared once so that each distance is cheap."""

    coordinates: Float[Any, " n *shape"]
    unit: Float[Any, ""]
    """True distances are `unit` times those between the coordinates, which are of order 1."""
    valid: Bool[Any, " n"]


class Embedded(NamedTuple):
    """Responses of this shape that were embedded already, to stand in for `y`."""

    points: Points
    shape: tuple[int, ...]
    in_numpy: bool = False
    """Whether `coordinate_test` is to run at once in NumPy, in float64, and compile nothing."""
    small: bool = False
    """Whether `analyze` found few rows or units, and no exact permutation test for them."""
    all_linear: bool = False
    """Whether the default test must adjust for every other column, significant or not."""


class Space(Protocol):
    """A metric space. To add one, wrap a distance function in `Metric`."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        """The paper's dim Y for responses of this shape. A wrong shape raises `ValueError`."""

    def embed(self, y: Float[Any, " n *shape"]) -> Points:
        """Check and prepare the responses. NumPy input stays in NumPy, and so in float64."""

    def distance(
        self, coordinates: Float[Array, " n *shape"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        """Distances between rows `i` and rows `j`, which broadcast against each other."""


def on_device(space: Space, y: Float[Array, " n *shape"] | Points) -> Points:
    """Embed `y`, unless that was done on the host."""
    points = y if isinstance(y, Points) else space.embed(as_float(y))
    return Points(as_float(points.coordinates), as_float(points.unit), points.valid)


def embed_on_host(space: Space, y: Any) -> Any:
    """Embed NumPy input before the cast to float32. JAX arrays are left for compiled code."""
    if not isinstance(y, np.ndarray):
        return y.points if isinstance(y, Embedded) else y
    with np.errstate(all="ignore"):
        return space.embed(y)


@for_numpy(lambda space, _, rows, columns: space.between(rows, columns))
def distance_block(
    space: Space, points: Points, rows: Int[Array, " a"], columns: Int[Array, " b"]
) -> Float[Array, "a b"]:
    """Distances in `points.unit`, a few rows at a time so that wide responses fit in memory.

    For points in NumPy, the space must be a `Measured` one.
    """
    return map_batches(
        lambda row: space.distance(points.coordinates, row, columns),
        rows,
        batch_size_for(4 * len(columns) * points.coordinates[0].size),
    )


def finite_rows(y: Float[Any, " n *shape"]) -> Bool[Any, " n"]:
    xp = namespace(y)
    return xp.all(xp.isfinite(y.reshape(len(y), -1)), axis=1)


def of_finite(summary: Callable[[Any], Any], values: Float[Any, "..."]) -> Float[Any, ""]:
    """The `summary`, with 0 for what is not finite. Many values are copied only if one is not."""
    xp = namespace(values)

    def cleaned() -> Float[Any, ""]:
        return summary(xp.where(xp.isfinite(values), values, 0))

    if xp is not np and values.size < CACHED_FLOATS:
        return cleaned()
    plain = summary(values)
    if xp is np:
        return plain if np.isfinite(plain) else cleaned()
    return jax.lax.cond(xp.isfinite(plain), lambda: plain, cleaned)


def binary_scale(values: Float[Any, "..."]) -> Float[Any, ""]:
    """A scale for `values` that divides them without rounding."""
    xp = namespace(values)
    largest = of_finite(lambda v: xp.maximum(xp.max(v), -xp.min(v)), values)
    return xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1] - 1)


def require_shape(holds: bool, space: str, expected: str, shape: tuple[int, ...]) -> None:
    if not holds or 0 in shape:
        raise ValueError(f"space {space!r} needs y of shape {expected}; got {shape}")
