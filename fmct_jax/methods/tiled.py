"""The KCMD statistic and its bootstrap, tile by tile, where n × n matrices would not fit."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._math.median import positive_median
from fmct_jax._math.numerics import library_matmul, spread_indices
from fmct_jax._runtime.batching import batch_size_for, even_size, map_batches, sized_at_lowering
from fmct_jax.bootstrap import bilinear_forms
from fmct_jax.kernels import squared_product_distances
from fmct_jax.methods.problem import Response
from fmct_jax.spaces.base import distance_block
from fmct_jax.statistics import centering_offsets, residual_products

# The bandwidth is the median over all pairs up to this many, and over a spread sample beyond.
BANDWIDTH_PAIRS = 2**23
TILE = 512
_SQUARED_DIFFERENCES = 2**25  # that one tile may hold


def tile_size(n: int, p: int, most: int) -> int:
    return even_size(n, min(most, math.isqrt(_SQUARED_DIFFERENCES // p)))


class Pairs(NamedTuple):
    """What the distances S of one hypothesis are made of."""

    x: Float[Array, "n p"]
    response: Response
    visible: Bool[Array, " p"]

    def bootstrap(
        self,
        kernel_of: Callable[[Array], Array],
        residuals: Float[Array, "n q"],
        multipliers: Float[Array, "n draws"],
        centered: bool,
    ) -> tuple[Float[Array, ""], Float[Array, " draws"]]:
        """W and its null draws. Only the tiles on and above the diagonal are visited."""
        n, p = self.x.shape
        return sized_at_lowering(
            partial(self._by_tiles, kernel_of, residuals, multipliers, centered),
            cpu=tile_size(n, p, TILE),
            accelerator=tile_size(n, p, 4 * TILE),
        )

    def _by_tiles(
        self,
        kernel_of: Callable[[Array], Array],
        residuals: Float[Array, "n q"],
        multipliers: Float[Array, "n draws"],
        centered: bool,
        size: int,
    ) -> tuple[Float[Array, ""], Float[Array, " draws"]]:
        x, points, space, n = self.x, self.response.points, self.response.space, len(self.x)
        starts = jnp.asarray(
            size * np.stack(np.triu_indices(math.ceil(n / size)), axis=1), jnp.int32
        )

        def tile(start: Int[Array, " 2"]) -> tuple[Array, Array, Array, Array]:
            """The tile's rows and columns, which of its cells are pairs k < l, and its kernel."""
            rows, columns = start[:, None] + jnp.arange(size, dtype=jnp.int32)
            pairs = (rows[:, None] < columns) & (columns < n)
            rows, columns = jnp.minimum(rows, n - 1), jnp.minimum(columns, n - 1)
            distances = space.paper_unit(points) * distance_block(space, points, rows, columns)
            squared = squared_product_distances(
                distances, x[rows], x[columns], self.visible, self.response.dimension
            )
            return rows, columns, pairs, jnp.where(pairs, kernel_of(squared), 0)

        def add_row_sums(sums: Float[Array, " n"], start: Array) -> tuple[Array, None]:
            rows, columns, _, kernel = tile(start)
            return sums.at[rows].add(kernel.sum(1)).at[columns].add(kernel.sum(0)), None

        # U-centering takes an offset for its row and one for its column off each entry. The
        # kernel's need a first pass over the tiles, and the products' follow from a sum.
        if centered:
            kernel_offsets = centering_offsets(
                lax.scan(add_row_sums, jnp.zeros(n, x.dtype), starts)[0]
            )
            product_offsets = centering_offsets(
                jnp.sum(residuals * (residuals.sum(0) - residuals), 1)
            )

        def add_summands(
            sums: tuple[Array, Array], start: Array
        ) -> tuple[tuple[Array, Array], None]:
            rows, columns, pairs, kernel = tile(start)
            products = residual_products(residuals[rows], residuals[columns])
            if centered:
                kernel = kernel - kernel_offsets[rows, None] - kernel_offsets[columns]
                products = products - product_offsets[rows, None] - product_offsets[columns]
            summands = jnp.where(pairs, kernel * products, 0)
            draws = bilinear_forms(summands, multipliers[rows], multipliers[columns])
            return (sums[0] + summands.sum(), sums[1] + draws), None

        zeros = (jnp.zeros((), x.dtype), jnp.zeros_like(multipliers[0]))
        (statistic, draws), _ = lax.scan(add_summands, zeros, starts)
        # Each pair was counted once, and stands for both of its orders.
        factor = 2 / (n - 3 if centered else n - 1)
        return factor * statistic, factor * draws

    def median(self) -> Float[Array, ""]:
        """Each row is paired with those some offsets on, cyclically, so all count equally."""
        x, points, space = self.x, self.response.points, self.response.space
        n, p = x.shape
        rows, weights = jnp.arange(n), self.visible.astype(x.dtype) * (self.response.dimension / p)

        def squared(offset: Int[Array, ""]) -> Float[Array, " n"]:
            others = (rows + offset) % n
            distances = space.paper_unit(points) * space.distance(points.coordinates, rows, others)
            return distances + library_matmul((x - x[others]) ** 2, weights)

        offsets = 1 + spread_indices(n // 2, max(BANDWIDTH_PAIRS // n, 1))
        distances = sized_at_lowering(
            partial(map_batches, squared, jnp.asarray(offsets)),
            cpu=1,
            accelerator=batch_size_for(n * (p + 4 * points.coordinates[0].size)),
        )
        # For even n, the last offset lists each of its pairs twice.
        return positive_median(distances.ravel()[: n * (n - 1) // 2])
