"""Curves on one grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from fmct_jax.spaces.base import Points, require_shape
from fmct_jax.spaces.flat import AsGiven
from fmct_jax.spaces.kinds import Curves

HOURS = "hour of the day"


@dataclass(frozen=True)
class Curve(AsGiven, Curves):
    """The L² distance, as a root mean square. Each point counts for the stretch nearest to it.

    Args:
        grid: Each column's time or place, rising. By default they are evenly spaced.
        entry_name: What a plot calls the grid.
        measure: What it calls the values.

    Examples:
        >>> y = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 2.0]])
        >>> round(float(fmct.pairwise_distances(y, space=Curve([0, 1, 3]))[0, 1]) ** 2, 2)
        1.78
    """

    grid: Any = None
    entry_name: str = "position"
    measure: str = "response"

    name = "curve"
    description = "L² distance between curves"

    def __post_init__(self) -> None:
        if self.grid is None:
            return
        grid = np.asarray(self.grid, float)
        if grid.ndim != 1 or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
            raise ValueError("a curve's grid must be finite numbers that rise")
        object.__setattr__(self, "grid", tuple(grid.tolist()))

    def dimension(self, shape: tuple[int, ...]) -> int:
        fits = len(shape) == 2 and shape[1] > 1 and len(self.positions(shape[1])) == shape[1]
        require_shape(fits, self, f"(n, {len(self.grid) if self.grid else 'points > 1'})", shape)
        return shape[1]

    def positions(self, count: int) -> Float[np.ndarray, " count"]:
        return super().positions(count) if self.grid is None else np.array(self.grid)

    def embed(self, y: Float[Any, "n m"]) -> Points:
        points, widths = super().embed(y), np.gradient(self.positions(y.shape[1]))
        roots = np.sqrt(widths / widths.max()).astype(points.coordinates.dtype)[None]
        unit = points.unit * float(widths.max() / widths.sum()) ** 0.5
        return points._replace(coordinates=points.coordinates * roots, unit=unit)
