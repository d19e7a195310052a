"""The response's principal coordinates regressed on all predictors, in float64, as in PERMANOVA."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax._math.numerics import spread_indices
from fmct_jax.analysis.design import MIN_FREEDOM, Design, off
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import centered
from fmct_jax.inputs.study import Study
from fmct_jax.scores.units import MIN_UNITS, dependence_units
from fmct_jax.spaces.flat import FlatSpace

LANDMARKS = 512
# Beyond this many rows or numbers, a sample of the independent units stands for all.
MAX_ROWS, MAX_CELLS = 500_000, 30_000_000
# Of the response's variance. Files and float32 hold about six digits.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearModel(Design):
    """What R², kinds, spread and predictions are read from."""

    rows: Int[np.ndarray, " n"]
    """Of the study, with each unit's together."""
    coordinates: Float[np.ndarray, "n w"]
    """Centered within strata."""
    signs: Float[np.ndarray, " w"]
    """−1 for a coordinate of negative eigenvalue, which subtracts from squared distances."""
    squares: Float[np.ndarray, " n"]
    """Each row's share of the total Fréchet variance. The coordinates are on this scale."""
    total: float

    def of_response(self, coordinates: Float[np.ndarray, "n k"]) -> "LinearModel":
        """With another response, and no second factorization of the design."""
        other = replace(self, coordinates=coordinates, signs=np.ones(coordinates.shape[1]))
        vars(other)["_factors"] = self._factors
        return other

    @cached_property
    def residuals(self) -> Float[np.ndarray, "n w"]:
        return off(self.coordinates, self.basis)

    @cached_property
    def noise_spectrum(self) -> tuple[float, float]:
        """Σ λ² and the largest λ, for the eigenvalues of the noise, scaled to sum to 1."""
        residuals = self.residuals[spread_indices(len(self.x), LANDMARKS)]
        values = np.linalg.eigvalsh(residuals * self.signs @ residuals.T)
        values, freedom = values / max(values.sum(), 1e-12), min(self.freedom, len(values))
        # A sample's eigenvalues are too unequal. This is Huynh and Feldt's correction.
        squares = (freedom * values @ values - 1) / max(freedom + 1 - 2 * values @ values, 1)
        return float(np.clip(squares, 1e-4, 1)), float(values[-1])

    def restricted(
        self, rows: Int[np.ndarray, " m"], columns: Int[np.ndarray, " k"]
    ) -> "LinearModel":
        """For the design of these rows and columns alone."""
        strata = None if self.strata is None else self.strata[rows]
        return replace(self, x=self.x[np.ix_(rows, columns)], strata=strata)

    def determined_by_others(self, columns: Sequence[int]) -> bool:
        """They then leave only rounding, which follows any column that entered the arithmetic."""
        if self.freedom < MIN_FREEDOM or self._unexplained > _ROUNDING:
            return False
        left = np.sum(self.left_by_others(self.own(columns)) ** 2)
        return bool(left < _ROUNDING < np.sum(self.coordinates**2))

    @cached_property
    def _unexplained(self) -> float:
        return float(np.sum(self.residuals**2))

    def left_by_others(self, own: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "n w"]:
        """The coordinates of positive eigenvalue, off every column but those that add `own`."""
        return (self.residuals + own @ (own.T @ self.coordinates))[:, self.signs > 0]


def group_means(values: Float[np.ndarray, "n k"], codes: Int[np.ndarray, " n"]) -> np.ndarray:
    return pd.DataFrame(values).groupby(codes).mean().to_numpy()


def refit(fit: LinearModel, study: Study) -> LinearModel:
    """For a study with the same response, and with other columns, clusters, time or finer strata.

    A series without clusters is cut into about √n blocks, for the intervals and the kinds.
    """
    order, starts = np.arange(len(fit.rows)), fit.starts
    if study.clusters is not None:
        order = np.argsort(study.clusters[fit.rows], kind="stable")
        starts = np.flatnonzero(np.diff(study.clusters[fit.rows][order], prepend=-1))
    elif study.time is not None:
        order = np.lexsort(study.time[fit.rows].T[::-1])
        blocks = max(math.isqrt(len(order)), MIN_UNITS) if starts is None else len(starts)
        starts = np.unique(np.arange(blocks) * len(order) // blocks)
    rows = fit.rows[order]
    strata = None if study.strata is None else study.strata[rows]
    return replace(
        fit,
        rows=rows,
        x=unit_columns(study.x[rows]),
        strata=strata,
        starts=starts,
        coordinates=centered(fit.coordinates[order], strata),
        squares=fit.squares[order],
        time=None if study.time is None else study.time[rows],
    )


def fit_linear(study: Study, block_length: int | None) -> LinearModel:
    """Regress the coordinates on every column. Of a very large study, whole units are sampled."""
    n, flat = len(study.x), isinstance(study.space, FlatSpace)
    labels = study.clusters
    if labels is None and (block_length or 1) > 1:
        labels = dependence_units(n, block_length, None)
    units = np.arange(n) if labels is None else labels
    width = study.x.shape[1] + (study.points.coordinates[0].size if flat else LANDMARKS)
    count, share = units.max() + 1, min(MAX_ROWS, MAX_CELLS / width) / n
    kept = spread_indices(count, max(math.ceil(count * share), 5000))
    rows = np.flatnonzero(np.isin(units, kept))
    rows = rows[np.argsort(units[rows], kind="stable")]

    coordinates, signs, squares = (_as_given if flat else _principal)(study, rows)
    strata, total = None if study.strata is None else study.strata[rows], squares.sum() or 1
    return LinearModel(
        rows=rows,
        x=unit_columns(study.x[rows]),
        strata=strata,
        starts=None if labels is None else np.flatnonzero(np.diff(units[rows], prepend=-1)),
        coordinates=centered(coordinates, strata) / math.sqrt(total),
        signs=signs,
        squares=squares / total,
        total=total,
    )


def _as_given(study: Study, rows: Int[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """The coordinates of a flat space, turned so that they are no more than the rows."""
    coordinates = centered(np.asarray(study.points.coordinates, float)[rows], None)
    if len(rows) <= min(coordinates.shape[1], 2 * LANDMARKS):
        values, vectors = np.linalg.eigh(coordinates @ coordinates.T)
        coordinates = vectors * np.sqrt(np.maximum(values, 0))
    return coordinates, np.ones(coordinates.shape[1]), np.sum(coordinates**2, axis=1)


def _principal(study: Study, rows: Int[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """Classical scaling: exact up to `LANDMARKS` rows, and beyond by Nyström's method."""
    landmarks = spread_indices(len(rows), LANDMARKS)
    squared = study.distances.between(rows[landmarks], rows).T ** 2
    inner = -centered(squared - squared.mean(1, keepdims=True), None) / 2
    values, vectors = np.linalg.eigh(centered(inner[landmarks], None))
    kept = np.abs(values) > 1e-6 * values[-1]
    mean = squared.sum() / (len(landmarks) * len(rows))
    if len(landmarks) < len(rows):
        # Between eigenvalues of both signs lie small ones, whose inverses are noise.
        kept &= np.abs(values) > -0.1 * values[0]
    coordinates = inner @ vectors[:, kept] / np.sqrt(np.abs(values[kept]))
    return coordinates, np.sign(values[kept]), squared.mean(1) - mean / 2
