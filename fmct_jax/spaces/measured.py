"""The distances of one sample, for code that runs on the host. None is computed twice if few."""

import math
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._runtime.meshes import portable
from fmct_jax._runtime.ticks import tell
from fmct_jax.spaces.base import Points, Space, distance_block, on_device
from fmct_jax.spaces.custom import Precomputed
from fmct_jax.spaces.flat import FlatSpace

# Up to this many rows, the test and the effects both need every distance.
WHOLE_ROWS = 512
# Up to this many differences, NumPy is done before XLA has compiled.
_EAGER_WORK = 5e7
_TILE = 32
Rows = Int[np.ndarray, " _"]


class Measured(Space):
    """Stands in for `space` where the test runs in NumPy, once `points` are embedded."""

    def __init__(self, space: Space, points: Points) -> None:
        self.space, self.points = space, points

    def dimension(self, shape: tuple[int, ...]) -> int:
        return self.space.dimension(shape)

    def embed(self, y: Float[Any, " n *shape"]) -> Points:
        return self.space.embed(y)

    def distance(self, coordinates: Any, i: Any, j: Any) -> Float[Array, "..."]:
        return self.space.distance(coordinates, i, j)

    def between(self, rows: Rows, columns: Rows) -> Float[np.ndarray, "a b"]:
        """In `points.unit`."""
        if self._keeps_all:
            return self._whole[np.ix_(rows, columns)]
        return self._block(rows, columns, len(rows) * len(columns))

    def compute(self) -> None:
        """Compute now what is to be kept, and tell its progress in percent."""
        if self._keeps_all:
            self._whole  # noqa: B018

    @property
    def _keeps_all(self) -> bool:
        return len(self.points.valid) <= WHOLE_ROWS and not isinstance(self.space, FlatSpace)

    @cached_property
    def _whole(self) -> Float[np.ndarray, "n n"]:
        """Tile by tile, below the diagonal. All tiles have one shape, and so one program."""
        n = len(self.points.valid)
        count = math.ceil(n / _TILE)
        tiles = np.minimum(np.arange(count * math.ceil(n / count)), n - 1).reshape(count, -1)
        whole = np.zeros((n, n))
        for k, rows in enumerate(tiles):
            for columns in tiles[: k + 1]:
                whole[np.ix_(rows, columns)] = self._block(rows, columns, n * n // 2)
            tell(200 * (k + 1) / (count * (count + 1)))
        return np.tril(whole, -1) + np.tril(whole, -1).T

    def _block(self, rows: Rows, columns: Rows, pairs: int) -> Float[np.ndarray, "a b"]:
        coordinates = self.points.coordinates
        width = 1 if isinstance(self.space, Precomputed) else coordinates[0].size
        if not (self.space.in_numpy and (self.space.factorizes or pairs * width <= _EAGER_WORK)):
            return np.asarray(_compiled(self.space, self._placed, rows, columns), float)
        step = max(2**18 // (len(columns) * width), 1)
        parts: list[Any] = np.split(rows[:, None], range(step, len(rows), step))
        with np.errstate(all="ignore"):
            return np.concatenate([self.distance(coordinates, part, columns) for part in parts])

    @cached_property
    def _placed(self) -> Points:
        return jax.device_put(self.points)

    def __reduce__(self) -> tuple[Any, ...]:
        return Measured, (self.space, self.points)


@partial(jax.jit, static_argnums=0)
@portable
def _compiled(space: Space, points: Points, rows: Any, columns: Any) -> Float[Array, "a b"]:
    return distance_block(space, on_device(space, points), rows, columns)
