"""A factor with any number of levels, adjusted for by centering within each."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import unit_rows


class Strata(NamedTuple):
    labels: Int[Array, " n"] | None = None
    """Counted from 0. Without them nothing is centered."""

    @property
    def absorbed(self) -> Any:
        """The degrees of freedom that they take, beyond the constant's."""
        return 0 if self.labels is None else self.labels.max()

    def center(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """A row that is constant within every stratum becomes exactly 0."""
        xp = namespace(rows)
        if self.labels is None:
            return rows
        n = len(self.labels)
        sizes = ops.segment_sum(xp.ones(n, rows.dtype), self.labels, n)[self.labels]
        left = rows - ops.segment_sum(rows.T, self.labels, n)[self.labels].T / sizes
        varies = xp.sum(left**2, 1, keepdims=True) > 1e-10 * xp.sum(rows**2, 1, keepdims=True)
        return left * varies

    def unit(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Rows of norm 1 or 0, centered and brought back to that norm."""
        return rows if self.labels is None else unit_rows(self.center(rows) * rows.shape[1] ** 0.5)
