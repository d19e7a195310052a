"""The linear model that all entries share: the tested columns, and what they are given."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from fmct_jax.analysis.effects.linear import off, span
from fmct_jax.analysis.effects.prewhitening import series_of
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import centered
from fmct_jax.methods.series import Series

Codes = Int[np.ndarray, " n"]
Columns = Float[np.ndarray, "n k"]


@dataclass(frozen=True, eq=False)
class Design:
    tested: Float[np.ndarray, "n q"]
    """As coded for `change`: numbers in their own units, and levels against the first."""
    others: Float[np.ndarray, "n p"]
    """Centered, and of norm 1."""
    related: Bool[np.ndarray, " p"]
    """The others that share a factor with a tested interaction."""
    strata: Codes | None
    """Groups to center in."""
    blocks: Codes | None
    """The groups that a permutation would keep, however they are adjusted for."""
    starts: Int[np.ndarray, " units"] | None
    """The first row of each independent unit. None where each row is one."""
    time: Float[np.ndarray, "n 2"] | None = None
    """Each row's series and its time."""

    def __len__(self) -> int:
        return len(self.tested)

    @cached_property
    def series(self) -> Series | None:
        return None if self.time is None else series_of(self.time)

    @cached_property
    def given(self) -> Float[np.ndarray, "n r"]:
        """An orthonormal basis of the others."""
        return span(centered(self.others, self.strata))

    @cached_property
    def own(self) -> Float[np.ndarray, "n rank"]:
        """An orthonormal basis of what the tested columns add."""
        return span(self.adjusted(unit_columns(self.tested)))

    @cached_property
    def freedom(self) -> int:
        """That the others leave."""
        means = 1 if self.strata is None else len(np.unique(self.strata))
        return len(self) - means - self.given.shape[1]

    def adjusted(self, values: Columns) -> Columns:
        return off(centered(values, self.strata), self.given)

    def coefficients(self, values: Columns) -> Float[np.ndarray, "q k"]:
        """Of the tested columns, by least squares."""
        return np.linalg.lstsq(self.own.T @ self.tested, self.own.T @ values)[0]

    def also_given(self, columns: Columns) -> "Design":
        others = np.hstack([self.others, unit_columns(columns)])
        return replace(self, others=others, related=np.pad(self.related, (0, columns.shape[1])))
