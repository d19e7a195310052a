"""The linear design that effects, entries and the search for dependence share, in float64."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.inputs.rows.strata import centered
from fmct_jax.scores.calibration import Calibration
from fmct_jax.scores.sandwich import Look, one_look
from fmct_jax.scores.units import Units, in_pools

Columns = Float[np.ndarray, "n _"]
MIN_FREEDOM = 3
# With as many rows for each column, leverages are too small to be worth their time.
_ROWS_PER_COLUMN = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Each unit's rows lie together."""

    x: Float[np.ndarray, "n p"]
    """Centered, and of norm 1."""
    strata: Int[np.ndarray, " n"] | None
    """Groups to center in."""
    starts: Int[np.ndarray, " units"] | None
    """The first row of each block or cluster. None where each row is a unit."""
    time: Float[np.ndarray, "n 2"] | None = None
    """Each row's series and its time."""

    @cached_property
    def previous(self) -> Int[np.ndarray, " n"] | None:
        """The row before each in its series. The first is its own."""
        if self.time is None:
            return None
        order, previous = np.lexsort(self.time.T[::-1]), np.arange(len(self.time))
        follows = np.diff(self.time[order, 0]) == 0
        previous[order[1:][follows]] = order[:-1][follows]
        return previous

    def within(self, values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
        return centered(values, self.strata)

    def by_unit(self, values: Float[np.ndarray, " n *k"]) -> Float[np.ndarray, " units *k"]:
        return values if self.starts is None else np.add.reduceat(values, self.starts)

    @cached_property
    def units(self) -> Int[np.ndarray, " n"]:
        """Each row's block or cluster."""
        rows = np.arange(len(self.x))
        return rows if self.starts is None else np.searchsorted(self.starts, rows, "right") - 1

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        left, values, right = np.linalg.svd(self.within(self.x), full_matrices=False)
        kept = values > 1e-6
        return left[:, kept], values[kept], right[kept]

    @property
    def basis(self) -> Float[np.ndarray, "n rank"]:
        """An orthonormal basis of all predictors."""
        return self._factors[0]

    @property
    def freedom(self) -> int:
        means = 1 if self.strata is None else len(np.unique(self.strata))
        return len(self.x) - means - self.basis.shape[1]

    def free_share(self, design: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " n"]:
        """The share of each row's noise that is left in its residual."""
        leverage = np.sum(design**2, axis=1)
        if self.strata is None:
            return np.maximum(1 - 1 / len(leverage) - leverage, 0.05)
        # A stratum's rows are summed as one unit, and centering takes nothing from that sum.
        sizes = np.maximum(np.bincount(self.strata)[self.strata], 2)
        return np.maximum(1 - leverage / (1 - 1 / sizes), 0.05)

    def own(self, columns: Sequence[int]) -> Float[np.ndarray, "n q"]:
        """An orthonormal basis of what these columns add to the others."""
        left, values, right = self._factors
        loadings = right[:, list(columns)]
        # A combination that the others can reproduce has a part outside the row space.
        inside, combinations = np.linalg.eigh(loadings.T @ loadings)
        duals = (loadings / values[:, None]) @ combinations[:, inside > 1 - 1e-8]
        return left @ np.linalg.qr(duals)[0]

    def weights(self, points: Float[np.ndarray, "k p"]) -> Float[np.ndarray, "k n"]:
        """Of global Fréchet regression at these values of `x`."""
        left, values, right = self._factors
        return 1 / len(left) + (points @ right.T / values) @ left.T

    def unit_squares(self, features: Columns, tested: Columns) -> Float[np.ndarray, " units"]:
        """The terms of the sandwich: the squared length of each unit's sum of scores."""
        labels: Any = None if self.starts is None else self.units
        rows: Any = features.T, tested.T
        return np.asarray(Units(labels, None, int(self.units[-1]) + 1).squares(*rows))

    def score_test(
        self, features: Columns, tested: Columns, given: Columns, inflation: float = 1
    ) -> Look:
        """The default test's first look. `features` and orthonormal `tested` lie off `given`."""
        n, labels = len(tested), None if self.starts is None else self.units
        design = np.full((1, n), n**-0.5)
        if n < _ROWS_PER_COLUMN * given.shape[1]:
            design = np.vstack([design, given.T])
        order = np.argsort(self.by_unit(np.sum(features**2, axis=1)), kind="stable")
        dealt: Any = labels, order, Calibration()
        arguments: Any = features.T, tested.T, design, in_pools(*dealt), inflation
        with np.errstate(all="ignore"):
            return one_look(*arguments)


def off(values: Float[np.ndarray, "n k"], basis: Float[np.ndarray, "n r"]) -> np.ndarray:
    """What is left of `values` outside the span of an orthonormal `basis`."""
    return values - basis @ (basis.T @ values)


def span(columns: Float[np.ndarray, "n k"], least: float = 1e-6) -> Float[np.ndarray, "n rank"]:
    """An orthonormal basis of columns that had norm 1 before anything was projected off."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > least]
