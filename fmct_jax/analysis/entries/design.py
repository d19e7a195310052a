"""The linear model that all entries share: the tested columns, and what they are given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from fmct_jax.analysis.design import Columns, Design, off, span
from fmct_jax.analysis.effects.prewhitening import series_of
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.scores.series import Series


@dataclass(frozen=True, eq=False, kw_only=True)
class EntryDesign(Design):
    """Its `x` holds the other predictors alone."""

    tested: Float[np.ndarray, "n q"]
    """As coded for `change`: numbers in their own units, and levels against the first."""
    related: Bool[np.ndarray, " p"]
    """The others that share a factor with a tested interaction."""
    blocks: Int[np.ndarray, " n"] | None
    """The groups that a permutation would keep, however they are adjusted for."""
    steps: Float[np.ndarray, "k q"] | None = None
    """Where `tested` spans a curve: its changes from a low value of the predictor to others."""

    def __len__(self) -> int:
        return len(self.tested)

    @cached_property
    def series(self) -> Series | None:
        return None if self.time is None else series_of(self.time)

    @cached_property
    def added(self) -> Float[np.ndarray, "n rank"]:
        """An orthonormal basis of what the tested columns add."""
        return span(self.adjusted(unit_columns(self.tested)))

    def adjusted(self, values: Columns) -> Columns:
        return off(self.within(values), self.basis)

    def coefficients(self, values: Columns) -> Float[np.ndarray, "q k"]:
        """Of the tested columns, by least squares."""
        return np.linalg.lstsq(self.added.T @ self.tested, self.added.T @ values)[0]

    def changes(self, values: Columns) -> Float[np.ndarray, "changes k"]:
        """The `coefficients`; or of a curve, its changes over the `steps`."""
        found = self.coefficients(values)
        return found if self.steps is None else self.steps @ found

    def also_given(self, columns: Columns) -> "EntryDesign":
        x = np.hstack([self.x, unit_columns(columns)])
        return replace(self, x=x, related=np.pad(self.related, (0, columns.shape[1])))
