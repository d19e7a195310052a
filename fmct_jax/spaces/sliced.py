"""Clouds of points in several dimensions."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import symmetric_map
from fmct_jax._math.numerics import einsum, host_center, matmul
from fmct_jax.spaces.base import Points, finite_rows, require_shape
from fmct_jax.spaces.descent import nearest_rising
from fmct_jax.spaces.flat import FlatSpace, flat_points
from fmct_jax.spaces.kinds import Clouds

_MEAN_STEPS = 200


@cache
def directions(d: int) -> Float[np.ndarray, "k d"]:
    """Fixed and evenly spread. They average a quadratic form exactly, and so measure a shift."""
    if d <= 2:
        angles = np.arange(64 ** (d - 1)) * np.pi / 64
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, :d]
    lines = np.random.RandomState(0).normal(size=(max(128, 2 * d), d))  # a stream that is frozen
    for step in range(200):
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        crowding = (lines @ lines.T) ** 7
        if step < 150:
            lines -= 0.3 * (crowding / np.abs(crowding).sum(1).max()) @ lines
        lines = lines @ symmetric_map(lambda values: values**-0.5, lines.T @ lines)
    return lines / np.linalg.norm(lines, axis=1, keepdims=True)


@dataclass(frozen=True)
class SlicedWasserstein(FlatSpace, Clouds):
    """The root mean square, over directions, of the 2-Wasserstein distance between projections.

    With `quantiles`, clouds may differ in size: they are padded with NaN, and each projection
    becomes that many quantiles.
    """

    name = "sliced_wasserstein"
    description = "sliced 2-Wasserstein distance between clouds of points"

    quantiles: int | None = None

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 3, self, "(n, points, dimensions)", shape)
        return shape[1] * shape[2]

    def _projections(self, y: Float[Any, "n m d"]) -> Float[Any, "n k q"]:
        xp, lines = namespace(y), directions(y.shape[2]).astype(y.dtype)
        ordered = xp.sort(matmul(xp.asarray(lines), y.mT), axis=2)
        if self.quantiles is None:
            return ordered
        levels = (np.arange(self.quantiles) + 0.5) / self.quantiles
        sizes = xp.sum(~xp.isnan(y[:, :, 0]), axis=1)
        return xp.take_along_axis(ordered, (sizes[:, None, None] * levels).astype(int), axis=2)

    def embed(self, y: Float[Any, "n m d"]) -> Points:
        if isinstance(y, np.ndarray):
            y = y - host_center(y[:, 0])
        projections = self._projections(y)
        points = flat_points(projections, finite_rows(projections))
        return points._replace(unit=points.unit / math.sqrt(projections[0].size))

    def offset(self, y: Float[np.ndarray, "n m d"]) -> Float[np.ndarray, " d"]:
        return np.nanmean(y, axis=(0, 1))

    def mean(self, y: Float[Array, "n m d"], weights: Float[Array, " n"]) -> Float[Array, "q d"]:
        """Move a cloud until its projections come nearest to the mean ones."""
        xp = namespace(y)
        center = matmul(weights, xp.nanmean(y, axis=1))
        lines = xp.asarray(directions(y.shape[2]), y.dtype)
        targets = einsum("n,nkq->kq", weights, self._projections(y - center))
        targets = ops.vmap(nearest_rising)(targets)

        def advance(_: int, cloud: Float[Array, "q d"]) -> Float[Array, "q d"]:
            ranks = xp.argsort(xp.argsort(matmul(lines, cloud.T), axis=1), axis=1)
            wanted = xp.take_along_axis(targets, ranks, axis=1)
            return matmul(wanted.T, lines) * (y.shape[2] / len(lines))

        start, count = y[weights.argmax()], targets.shape[1]
        picked = xp.arange(count) * xp.sum(~xp.isnan(start[:, 0])) // count
        # Repeated points would move as one.
        apart = 1e-3 * targets.std() * xp.sin(xp.arange(count * y.shape[2], dtype=y.dtype) ** 2)
        start = start[picked] - center + apart.reshape(count, -1)
        return center + ops.fori_loop(0, _MEAN_STEPS, advance, start)
