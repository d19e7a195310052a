"""The independent units, which are rows or clusters, and the sums of scores over them.

A score is the product of a feature of the response and a residual of the predictor, in one row.
"""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import column_sums, matmul
from fmct_jax._math.observed import EVERY_ROW, Observed
from fmct_jax.scores.calibration import Calibration

# Fewer blocks or clusters than this cannot calibrate a test, unless it is a small study's.
MIN_UNITS = 8
MIN_PERMUTED_UNITS = 4
# With fewer units than this, no flip of their signs reaches 0.05.
MIN_FLIPPED = 6
# With fewer independent rows or units than this, the default test permutes where it can.
SMALL_STUDY = 20


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    labels: Int[Array, " n"] | None
    """None for independent rows. If they outnumber `size`, a unit is a run of them."""
    members: Int[Array, "pools k"] | None
    """The units in each pool, padded with `size`. None where each unit is a pool."""
    size: int = field(metadata={"static": True})
    """A bound on their number."""
    calibration: Calibration = Calibration()
    observed: Observed = EVERY_ROW
    """Where each row is a unit."""

    def are_rows(self, n: int) -> bool:
        return self.labels is None and n == self.size

    def sums(self, rows: Float[Array, "k n"]) -> Float[Array, "k units"]:
        if self.labels is not None:
            return ops.segment_sum(rows.T, self.labels, self.size).T
        return rows if rows.shape[1] == self.size else self._runs(rows).sum(1).T

    def pooled(self, sums: Float[Array, "k units"]) -> Float[Array, "k pools"]:
        return sums if self.members is None else self._members(sums).sum(1).T

    def scores(
        self, features: Float[Array, "f n"], residuals: Float[Array, "q n"]
    ) -> Float[Array, "_ units"]:
        """Each unit's sums of scores. For single rows, a shorter vector of the same length."""
        xp = namespace(features)
        if self.labels is not None:
            return ops.map(lambda e: self.sums(features * e), residuals).reshape(-1, self.size)
        if features.shape[1] == self.size:
            return xp.sqrt(column_sums(features**2) * column_sums(residuals**2))[None]
        return _products(self._runs(features), self._runs(residuals))

    def squares(self, features: Float[Array, "f n"], residuals: Float[Array, "q n"]) -> Array:
        """The squared length of each unit's `scores`, which would take much memory at once."""
        if self.labels is None:
            return column_sums(self.scores(features, residuals) ** 2)
        return column_sums(ops.map(lambda e: column_sums(self.sums(features * e) ** 2), residuals))

    def pooled_scores(
        self, features: Float[Array, "f n"], residuals: Float[Array, "q n"]
    ) -> Float[Array, "q*f pools"]:
        if self.labels is not None:
            scores = ops.map(lambda e: self.pooled(self.sums(features * e)), residuals)
            return scores.reshape(-1, scores.shape[2])
        if features.shape[1] > self.size:
            return self.pooled(self.scores(features, residuals))
        if self.members is None:
            return (features * residuals[:, None]).reshape(-1, self.size)
        return _products(self._members(features), self._members(residuals))

    def gram(
        self, features: Float[Array, "f n"], residuals: Float[Array, "q n"]
    ) -> Float[Array, "pools pools"]:
        """The inner products of the pools' scores."""
        if self.are_rows(features.shape[1]) and self.members is None:
            return matmul(features.T, features) * matmul(residuals.T, residuals)
        scores = self.pooled_scores(features, residuals)
        return matmul(scores.T, scores)

    def _runs(self, rows: Float[Array, "k n"]) -> Float[Array, "units run k"]:
        xp = namespace(rows)
        padded = xp.pad(rows.T, [(0, -rows.shape[1] % self.size), (0, 0)])
        return padded.reshape(self.size, -1, len(rows))

    def _members(self, sums: Float[Array, "k units"]) -> Float[Array, "pools members k"]:
        xp = namespace(sums)
        return xp.concatenate([sums.T, xp.zeros((1, len(sums)), sums.dtype)])[self.members]


def _products(features: Float[Array, "u m f"], residuals: Float[Array, "u m q"]) -> Array:
    return matmul(residuals.mT, features).reshape(len(features), -1).T


def in_pools(
    labels: Int[Array, " n"] | None,
    order: Int[Array, " units"],
    calibration: Calibration,
    observed: Observed = EVERY_ROW,
) -> Units:
    """Deal the units to pools: the first in `order` one to each, and the rest by a fixed shuffle.

    Dealing sorted units in turn would make the pools alike, and so hide their variance.
    """
    xp = namespace(order)
    size, pools = len(order), calibration.pools
    if size <= pools:
        return Units(labels, None, size, calibration, observed)
    slots = math.ceil(size / pools) * pools

    @cache
    def dealt(rounds: int) -> Int[np.ndarray, " slots"]:
        deal = np.arange(slots, dtype=np.int32)
        deal[pools : rounds * pools] = pools + fixed_shuffle((rounds - 1) * pools)
        return deal

    deal = observed.by_count(lambda count: dealt(math.ceil(count / pools)), size)
    filled = xp.pad(order, (0, slots - size), constant_values=size)
    return Units(labels, filled[deal.reshape(-1, pools).T], size, calibration, observed)


def dependence_units(n: int, block_length: int | None, clusters: Any) -> Int[Any, " n"] | None:
    """Each row's block or cluster, counted from 0."""
    if clusters is not None:
        return ops.renumber(clusters)
    if block_length is None or block_length == 1:
        return None
    # Even blocks, none shorter than asked for.
    return (np.arange(n) * (n // block_length) // n).astype(np.int32)


def fixed_shuffle(count: int) -> Int[np.ndarray, " count"]:
    """From NumPy's frozen generator, so it is the same in every release."""
    return np.random.RandomState(0).permutation(count).astype(np.int32)
