"""Rows of weight 0, by which one compiled program tests samples of many sizes.

An array has a column for each row that is held, and 0 in those that are not observed. Sums,
products and projections then need no care. A mean, a count and a rule of size ask `Observed`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide, normalized, safe_sqrt, standardize, subsample


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observed:
    present: Bool[Array, " n"] | None = None
    """None where every row is."""
    total: Any = None
    """Their number, which each loop and branch would otherwise compile again."""

    @classmethod
    def of(cls, present: Bool[Array, " n"]) -> "Observed":
        return cls(present, present.sum(dtype=np.int32))

    def first(self, n: int) -> "Observed":
        """The labeled rows, which come before the unlabeled ones."""
        if self.present is None or n == len(self.present):
            return self
        return Observed.of(self.present[:n])

    def at(self, picked: Int[Array, " m"]) -> "Observed":
        """In a `subsample`, which takes every observed row that it has room for."""
        if self.present is None:
            return self
        return Observed(subsample(self.present[None], picked)[0], self.count(len(picked)))

    def count(self, held: int) -> Any:
        """Among all rows, or in a subsample of this size."""
        if self.present is None:
            return held
        return self.total if held == len(self.present) else self.total.clip(max=held)

    def by_count(self, rule: Callable[[int], Any], held: int) -> Any:
        """A `rule` in plain Python, at the number of observed rows. It is looked up in a table.

        A rule that gives an array is filled with its last entry, to the length that `held` gives.
        """
        if self.present is None:
            return rule(held)
        table, places = [rule(1)], [0]
        for value in map(rule, range(2, held + 1)):
            if value is not table[-1] and not np.array_equal(value, table[-1]):
                table.append(value)
            places.append(len(table) - 1)
        if np.ndim(table[-1]):
            table = [np.pad(row, (0, len(table[-1]) - len(row)), "edge") for row in table]
        xp, dtype = namespace(self.present), np.float32 if isinstance(table[-1], float) else None
        place = xp.asarray(np.array(places, np.int32))[self.count(held) - 1]
        return xp.asarray(np.array(table, dtype))[place]

    def may_hold(self, rule: Callable[[int], bool], held: int) -> bool:
        """Whether the program needs a step that only some sizes take."""
        return rule(held) if self.present is None else any(map(rule, range(1, held + 1)))

    def within(self, rule: Callable[[int], int], held: int, rows: Any, fill: Any = 0) -> Any:
        """As many `rows` as the `rule` allows, and `fill` where only a larger sample has more."""
        rows = rows[: rule(held)]
        if self.present is None:
            return rows
        allowed = np.arange(len(rows)) < self.by_count(rule, held)
        return namespace(allowed).where(allowed, rows.T, fill).T.astype(rows.dtype)

    def only(self, rows: Any, fill: Any = 0) -> Any:
        if self.present is None:
            return rows
        return namespace(rows).where(self.present, rows, fill).astype(rows.dtype)

    def mean(self, rows: Float[Array, "*k n"]) -> Float[Array, "*k 1"]:
        return self.only(rows).sum(-1, keepdims=True) / self.count(rows.shape[-1])

    def centered(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return self.only(rows - self.mean(rows))

    def unit(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Each row centered and of norm 1, or 0."""
        return normalized(self.centered(rows))

    def standard(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Each row of mean 0 and variance 1, or 0: a cheaper `standardize`, for rows of order 1."""
        return self.unit(rows) * self.count(rows.shape[1]) ** 0.5

    def standardize(self, values: Float[Array, "a b"], axis: int) -> tuple[Array, Array]:
        """And the scales. What is not observed must be a copy of something that is."""
        values, scale = standardize(values, axis)
        if self.present is None:
            return values, scale
        rows = self.centered(values.swapaxes(axis, 1))
        deviation = safe_sqrt(self.mean(rows**2))
        return divide(rows, deviation).swapaxes(axis, 1), scale * deviation[:, 0]


EVERY_ROW = Observed()
