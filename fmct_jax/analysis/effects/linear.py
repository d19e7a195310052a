"""The response's principal coordinates regressed on all predictors, in float64, as in PERMANOVA."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax._math.numerics import spread_indices
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import centered
from fmct_jax.inputs.study import Study
from fmct_jax.methods.driver import MIN_UNITS, dependence_units
from fmct_jax.spaces.flat import FlatSpace

LANDMARKS = 512
# Beyond this many rows or numbers, a sample of the independent units stands for all.
MAX_ROWS, MAX_CELLS = 500_000, 30_000_000
MIN_FREEDOM = 3


@dataclass(frozen=True, eq=False)
class LinearModel:
    """What R², kinds, spread and predictions are read from."""

    rows: Int[np.ndarray, " n"]
    """Of the study, with each unit's together."""
    x: Float[np.ndarray, "n p"]
    """Centered, and of norm 1."""
    strata: Int[np.ndarray, " n"] | None
    starts: Int[np.ndarray, " units"] | None
    """The first row of each block or cluster."""
    coordinates: Float[np.ndarray, "n w"]
    """Centered within strata."""
    signs: Float[np.ndarray, " w"]
    """−1 for a coordinate of negative eigenvalue, which subtracts from squared distances."""
    squares: Float[np.ndarray, " n"]
    """Each row's share of the total Fréchet variance. The coordinates are on this scale."""
    total: float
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

    def of_response(self, coordinates: Float[np.ndarray, "n k"]) -> "LinearModel":
        """With another response, and no second factorization of the design."""
        other = replace(self, coordinates=coordinates, signs=np.ones(coordinates.shape[1]))
        vars(other)["_factors"] = self._factors
        return other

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
    def design(self) -> Float[np.ndarray, "n rank"]:
        """An orthonormal basis of all predictors."""
        return self._factors[0]

    @cached_property
    def residuals(self) -> Float[np.ndarray, "n w"]:
        return off(self.coordinates, self.design)

    @property
    def freedom(self) -> int:
        means = 1 if self.strata is None else len(np.unique(self.strata))
        return len(self.x) - means - self.design.shape[1]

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

    def left_by_others(self, own: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "n w"]:
        """The coordinates of positive eigenvalue, off every column but those that add `own`."""
        return (self.residuals + own @ (own.T @ self.coordinates))[:, self.signs > 0]

    def weights(self, points: Float[np.ndarray, "k p"]) -> Float[np.ndarray, "k n"]:
        """Of global Fréchet regression at these values of `x`."""
        left, values, right = self._factors
        return 1 / len(left) + (points @ right.T / values) @ left.T


def off(values: Float[np.ndarray, "n k"], basis: Float[np.ndarray, "n r"]) -> np.ndarray:
    """What is left of `values` outside the span of an orthonormal `basis`."""
    return values - basis @ (basis.T @ values)


def span(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n rank"]:
    """An orthonormal basis of columns that had norm 1 before anything was projected off."""
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-6]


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
    width = study.x.shape[1] + (study.embedded.points.coordinates[0].size if flat else LANDMARKS)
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
    coordinates = centered(np.asarray(study.embedded.points.coordinates, float)[rows], None)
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
