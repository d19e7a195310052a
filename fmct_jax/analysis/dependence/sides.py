"""The residuals of both sides, in rows or in units, as the search for dependence sees them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fmct_jax._math.numerics import spread_indices
from fmct_jax.analysis.dependence.resemblance import (
    NO_EVIDENCE,
    Codes,
    Columns,
    Resemblance,
    Smoother,
    dimension,
)
from fmct_jax.analysis.design import MIN_FREEDOM, off, span
from fmct_jax.analysis.effects.curves import cosines
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.methods.orthogonal.tuning import Tuning

# In more rows, dependence shows even through a curve that is not fitted.
_ROWS_WITH_SQUARES = 20_000
_ROWS_PER_SQUARE = 12
# In standard deviations.
_CLIP = 3
# In standard errors: low-variance directions and lengths are more tries, and fool lesser looks.
_HANDICAPS = (0, 0.5, 1.5)


class Side(NamedTuple):
    """Columns of norm 1: the residuals' directions, and last their rows' lengths."""

    columns: Columns
    weightings: list[tuple[Float[np.ndarray, " k"], float]]

    @classmethod
    def of(cls, residuals: Columns, design: Columns) -> "Side | None":
        """Outliers are pulled in, since one can hide dependence, and two can pass for it."""
        deviations = residuals.std(0)
        if not (varies := deviations > max(1e-6 * deviations.max(initial=0), 1e-10)).any():
            return None
        tamed = (residuals[:, varies] / deviations[varies]).clip(-_CLIP, _CLIP)
        plain = tamed * deviations[varies]
        lengths = np.linalg.norm(plain, axis=1) / np.linalg.norm(deviations)
        columns = off(np.column_stack([tamed, lengths]), design)
        norms, count = np.linalg.norm(columns, axis=0), tamed.shape[1]
        columns = columns / np.where(norms > 1e-6, norms, np.inf)
        variances = deviations[varies] ** 2
        weightings = [
            (np.append(variances / variances.sum(), 0), dimension(plain)),
            (np.append(np.full(count, 1 / count), 0), dimension(tamed)),
            (np.append(np.zeros(count), 1), 1),
        ]
        return cls(columns, weightings)

    def measure(self, resemblance: Resemblance) -> tuple[float, float]:
        shares = resemblance.shares(self.columns)
        means = [(shares @ weights, dimension) for weights, dimension in self.weightings]
        deviates = np.subtract([resemblance.deviate(*each) for each in means], _HANDICAPS)
        return deviates.max(), resemblance.excess(means[deviates.argmax()][0])


class Likeness(NamedTuple):
    """Of one side's rows, at each scale."""

    deviates: Float[np.ndarray, " scales"]
    excesses: Float[np.ndarray, " scales"]

    @classmethod
    def of(cls, sides: Iterable[Side | None], resemblances: Sequence[Resemblance]) -> "Likeness":
        """The largest among these `sides`."""
        found = [
            [side.measure(each) for each in resemblances] for side in sides if side is not None
        ]
        nothing = [(NO_EVIDENCE, 0.0)] * len(resemblances)
        return cls(*np.max([nothing, *found], axis=0).T)


@dataclass(frozen=True, eq=False)
class Level:
    """A linear model of the rows within their units, or of the units' means."""

    fit: LinearModel
    x: Columns
    """The study's columns, also where the fit could not afford them."""
    units: Codes | None
    """Of the rows, if this is a model of their means."""
    rows: Int[np.ndarray, " m"]
    """Of the study, that this model is made from."""
    previous: Int[np.ndarray, " n"] | None
    """Each row's predecessor in a series that is already allowed for."""

    @classmethod
    def of_rows(cls, fit: LinearModel, units: Codes | None) -> "Level":
        previous = fit.previous
        if units is not None and fit.strata is None:
            fit = replace(fit, strata=units)
        return cls(_with_squares(_leading(fit)), fit.x, None, fit.rows, previous)

    @classmethod
    def of_units(cls, fit: LinearModel, units: Codes) -> "Level":
        """Given the columns that lie mostly between them."""
        fit, firsts = _leading(fit), np.unique(units, return_index=True)[1]
        x, coordinates = (Smoother(units)(part) for part in (fit.x, fit.coordinates))
        between = np.sum(x**2, axis=0) > 0.5
        coordinates = Smoother(units)(off(fit.coordinates, span((fit.x - x)[:, ~between])))[firsts]
        x = unit_columns(x[firsts] * between)
        means = replace(
            fit,
            rows=fit.rows[firsts],
            x=x,
            coordinates=coordinates - coordinates.mean(0),
            starts=None,
        )
        return cls(_with_squares(means), x, units, fit.rows, None)

    @cached_property
    def design(self) -> Columns:
        n = len(self.x)
        return np.column_stack([np.full(n, n**-0.5), self.fit.basis])

    @cached_property
    def residuals(self) -> Side | None:
        return self.side(self.fit.coordinates, self.design)

    @cached_property
    def response(self) -> Side | None:
        return self.side(self.fit.coordinates, self.design[:, :1])

    def reduced(self, values: Columns) -> Columns:
        """From the study's rows to those of this model, and centered likewise."""
        values = values[self.rows]
        if self.units is not None:
            values = Smoother(self.units)(values)[np.unique(self.units, return_index=True)[1]]
        return self.fit.within(values)

    def own(self, columns: Sequence[int]) -> Columns:
        """An orthonormal basis of what these columns add."""
        if self.fit.x.shape[1]:
            return self.fit.own(columns)
        return span(self.fit.within(self.x[:, list(columns)]))

    def with_terms(self, design: Columns, terms: Sequence[Columns]) -> Columns:
        """An orthonormal `design`, and after it these terms, if the rows can afford them."""
        if not terms:
            return design
        added = span(off(self.fit.within(unit_columns(np.hstack(terms))), design))
        affordable = added.shape[1] <= self.fit.freedom - MIN_FREEDOM
        return np.hstack([design, added]) if affordable else design

    def resemblances(self, smoothers: Sequence[Smoother], design: Columns) -> list[Resemblance]:
        freedom = self.fit.freedom + self.design.shape[1] - design.shape[1]
        return [Resemblance(smoother, design, freedom) for smoother in smoothers]

    def side(self, values: Columns, design: Columns) -> Side | None:
        """Of what the `design` leaves. A known series would mask a cycle, so it loses one lag."""
        left = off(values, design)
        if self.previous is None:
            return Side.of(left, design)
        return Side.of(_less_one_lag(left, self.previous), design[:, :1])

    def curves(self, values: Columns, most: int) -> list[Columns]:
        """Of each column: its line, its square, and as many cosines as its values afford."""
        curves = []
        for column in (unit_columns(values) if values.size else values).T[:, :, None]:
            count = min(most, len(column) // Tuning.rows_per_cosine, len(np.unique(column)) // 3)
            curves += [column, column**2, cosines(column, count)] if count else [column]
        return curves


def _less_one_lag(values: Columns, previous: Int[np.ndarray, " n"]) -> Columns:
    """Quasi-differences, by Cochrane and Orcutt. A row that is its own `previous` has none."""
    earlier = values[previous] * (previous != np.arange(len(previous)))[:, None]
    correlation = np.sum(values * earlier, axis=0) / (np.sum(earlier**2, axis=0) + 1e-300)
    return (values - correlation * earlier) * (previous != np.arange(len(previous)))[:, None]


def _leading(fit: LinearModel) -> LinearModel:
    """With the response along the directions in which a linear fit leaves most."""
    coordinates = fit.within(fit.coordinates[:, fit.signs > 0])
    left = off(coordinates, fit.basis) if fit.freedom >= MIN_FREEDOM else coordinates
    sample = left[spread_indices(len(left), 1000)]
    if len(sample) < sample.shape[1]:
        directions = np.linalg.svd(sample, full_matrices=False)[2].T
    else:
        directions = np.linalg.eigh(sample.T @ sample)[1][:, ::-1]
    leading = coordinates @ directions[:, : Tuning.leading]
    return fit.of_response(leading)


def _with_squares(fit: LinearModel) -> LinearModel:
    """A curve that is not fitted would dilute the dependence. Too many columns would erase it."""
    if fit.freedom < MIN_FREEDOM:
        return replace(fit, x=fit.x[:, :0])
    if len(fit.x) > _ROWS_WITH_SQUARES:
        return fit
    curved = fit.x[:, ((fit.x > fit.x.min(0)) & (fit.x < fit.x.max(0))).any(0)]
    if not 0 < _ROWS_PER_SQUARE * curved.shape[1] <= fit.freedom:
        return fit
    return replace(fit, x=np.hstack([fit.x, unit_columns(curved**2)]))
