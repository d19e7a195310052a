"""What a space must do, and the embedded sample that the tests work on."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import for_numpy, namespace
from fmct_jax._math.numerics import as_float
from fmct_jax._runtime.batching import CACHED_FLOATS, batch_size_for, map_batches

Faults = Iterable[tuple[Bool[np.ndarray, " n"], str]]


class Points(NamedTuple):
    """Responses, prepared once so that each distance is cheap."""

    coordinates: Float[Any, " n *shape"]
    unit: Float[Any, ""]
    """True distances are `unit` times those between the coordinates, which are of order 1."""
    valid: Bool[Any, " n"]


class Space(Protocol):
    """A metric space. It needs the first three methods, and the rest have defaults.

    With `mean(y, weights)` it has predictions too. For a distance function alone, use `Metric`.

    Examples:
        >>> from fmct_jax.spaces.base import Points
        >>> class Manhattan(Space):
        ...     def dimension(self, shape):
        ...         return shape[1]
        ...
        ...     def embed(self, y):
        ...         return Points(y, 1.0, jnp.isfinite(y).all(1))
        ...
        ...     def distance(self, coordinates, i, j):
        ...         return abs(coordinates[i] - coordinates[j]).sum(-1)
        >>> corners = jnp.array([[0.0, 0.0], [3.0, 4.0]])
        >>> fmct.pairwise_distances(corners, space=Manhattan())[0].tolist()
        [0.0, 7.0]
    """

    name: str = ""
    description: str = "distance that we defined"
    """For a methods paragraph."""
    forms: tuple[str, ...] = ()
    """The raw forms that `analyze` takes."""
    fault: str = "is not a point of the space"
    """What is wrong with an invalid row, and the remedy."""
    entry_name: str = "entry"
    without_entries: str = ""
    """Why a response has no entries to test, if it has none."""
    measure: str = "prediction"
    """What a plot calls a predicted entry."""
    needs_tree: bool = False
    in_numpy: bool = False
    """Whether `distance` and `mean` compute in NumPy where their input is."""
    averages: bool = False
    """Whether a Fréchet mean is the entries' weighted average, which then has standard errors."""
    factorizes: bool = False
    """Whether each distance takes a factorization, which compiling makes no quicker."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        """The paper's dim Y.

        Args:
            shape: That of all responses together. A wrong one raises `ValueError`.

        Returns:
            The number of free entries in a response.
        """

    def embed(self, y: Float[Any, " n *shape"]) -> Points:
        """Check and prepare the responses, once, so that each distance is cheap.

        Args:
            y: A row for each response. NumPy input stays in NumPy, and so in float64.

        Returns:
            Their `coordinates`, the `unit` of the distances between those, and which are `valid`.
        """

    def distance(
        self, coordinates: Float[Array, " n *shape"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        """Distances between rows `i` and rows `j`.

        Args:
            coordinates: From `embed`.
            i: Row numbers.
            j: Row numbers that broadcast against `i`.

        Returns:
            One for each pair, in the `unit` of `embed`.
        """

    def faults(self, y: Float[np.ndarray, " n *shape"], valid: Bool[np.ndarray, " n"]) -> Faults:
        """The rows that `analyze` refuses, for each cause. `valid` is what `embed` found."""
        return [(~valid, self.fault)]

    def paper_unit(self, points: Points) -> Float[Array, ""]:
        """The factor from `distance` to the paper's d_Y."""
        return points.unit

    def entry_labels(self, names: Sequence[Any] | None, count: int) -> Any:
        """Of the last axis, from the `names` that its columns were read with. None if unnamed."""
        return names

    def is_seen_whole(self, shape: tuple[int, ...]) -> bool:
        """Whether a plot shows each object, and not the entries that change most."""
        return False

    def offset(self, y: Float[np.ndarray, " n *shape"]) -> Any:
        """What the mean moves with. It is taken off in float64, before any cast to float32."""
        return 0

    def shares(self, y: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"] | None:
        """What to fit by a line, where a Fréchet mean would show no gradual change."""
        return None

    def mean_work(self, y: Float[np.ndarray, " n *shape"]) -> int:
        """Roughly the steps that one mean takes."""
        return y.size


def on_device(space: Space, y: Float[Array, " n *shape"] | Points) -> Points:
    """Embed `y`, unless that was done on the host."""
    points = y if isinstance(y, Points) else space.embed(as_float(y))
    return Points(as_float(points.coordinates), as_float(points.unit), points.valid)


def embed_on_host(space: Space, y: Any) -> Any:
    """Embed NumPy input before the cast to float32. JAX arrays are left for compiled code."""
    if not isinstance(y, np.ndarray):
        return y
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


def require_shape(holds: bool, space: Space, expected: str, shape: tuple[int, ...]) -> None:
    if not holds or 0 in shape:
        raise ValueError(
            f"space {space.name or type(space).__name__!r} needs y of shape {expected}; got {shape}"
        )
