"""Whether the spread around the prediction depends on a predictor, given the others.

It is Levene's test, as `betadisper` makes it: each row's distance from its prediction is regressed
on the predictors. The variance is the default test's own, and allows for series and clusters.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from fmct_jax.analysis.design import MIN_FREEDOM, off
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.analysis.effects.prewhitening import prewhitening, series_of
from fmct_jax.inputs.predictors.columns import unit_columns

Vector = Float[np.ndarray, " n"]
# In more rows than this, the lengths of different residuals are as good as uncorrelated.
_CORRELATED_ROWS = 500
_NOTHING = 1e-9


@dataclass(frozen=True, eq=False)
class Spread:
    fit: LinearModel
    """Of the predictors that are tested and adjusted for."""
    whole: LinearModel
    """Of all terms, which make the prediction."""

    def pvalue(self, columns: Sequence[int]) -> float:
        """NaN where the design cannot tell, as in pairs, whose two residuals are equally long."""
        fit = self.fit
        pairs = fit.strata is not None and np.bincount(fit.strata).max() <= 2
        if self.whole.freedom < MIN_FREEDOM or pairs:
            return math.nan
        if fit.starts is not None:
            own = fit.x[:, list(columns)]
            if np.allclose(own, own[fit.starts][fit.units], rtol=0, atol=_NOTHING / len(own)):
                return self._between_units.pvalue(columns)
        return self._by_rows.pvalue(columns)

    @cached_property
    def _prediction(self) -> LinearModel:
        """With squares and cubes where the rows allow, so that a curve is not taken for spread."""
        x = self.whole.x
        curved = x[:, [len(np.unique(column[:_CORRELATED_ROWS])) > 2 for column in x.T]]
        if not 0 < 8 * curved.shape[1] <= self.whole.freedom or 3 * x.size > 10**7:
            return self.whole
        return replace(self.whole, x=np.hstack([x, *(unit_columns(curved**k) for k in (2, 3))]))

    @cached_property
    def _lengths(self) -> Vector:
        fit = self._prediction
        residuals, free = fit.residuals, 1 - _leverage(fit)
        lengths = np.sqrt(np.maximum(residuals**2 @ fit.signs, 0))
        # Under skewed noise an error in the prediction lengthens residuals in proportion, which
        # this term takes out (Im, 2000). It lies off the design, so only the variance moves.
        gradient = (1 / np.maximum(lengths, 0.1 * lengths.mean() + 1e-300)) @ residuals
        values = lengths / np.sqrt(np.maximum(free, _NOTHING))
        values = values - residuals @ (gradient * fit.signs) / len(free)
        # A row that is alone in its level has no residual, and says nothing.
        return np.where(free > 1e-6, values, values[free > 1e-6].mean())

    @cached_property
    def _by_rows(self) -> "_Regression":
        independent = self.fit.starts is None
        prediction = self._prediction if independent else None
        return _Regression(*_prewhitened(self.fit, self._lengths), prediction)

    @cached_property
    def _between_units(self) -> "_Regression":
        """Of one mean length for each unit."""
        sizes = self.fit.by_unit(np.ones((len(self.fit.x), 1)))
        x, lengths = (self.fit.by_unit(v) / sizes for v in (self.fit.x, self._lengths[:, None]))
        time = None if self.fit.time is None else self.fit.time[self.fit.starts]
        units = replace(self.fit, x=x, strata=None, starts=None, time=time)
        return _Regression(*_prewhitened(units, lengths[:, 0]), units)


def _prewhitened(fit: LinearModel, lengths: Vector) -> tuple[LinearModel, Vector]:
    """Calm and stormy spells persist. The filter is fitted as if no predictor caused them."""
    if fit.time is None:
        return fit, lengths
    noise = fit.within(lengths[:, None])
    whiten = prewhitening(noise, noise[:, :0], series_of(fit.time))
    x = whiten(np.column_stack([fit.x, np.ones(len(noise))]))
    return replace(fit, x=unit_columns(x)), whiten(noise)[:, 0]


@dataclass(frozen=True, eq=False)
class _Regression:
    fit: LinearModel
    lengths: Vector
    prediction: LinearModel | None
    """The fit that correlates the lengths. None where the clusters' variance allows for that."""

    def pvalue(self, columns: Sequence[int]) -> float:
        """The default test's first look, with the lengths as its response."""
        fit, own = self.fit, self.fit.own(columns)
        if not own.size or fit.freedom < 2 or not self._left.any():
            return math.nan
        if not math.isfinite(correction := self._correction(own)):
            return math.nan
        features = (self._left + own @ (own.T @ self.lengths))[:, None]
        return math.exp(fit.score_test(features, own, off(fit.basis, own), correction).log_pvalue)

    @cached_property
    def _left(self) -> Vector:
        left = off(self.fit.within(self.lengths[:, None]), self.fit.basis)[:, 0]
        return left * (left @ left > _NOTHING**2 * (self.lengths @ self.lengths))

    def _correction(self, own: Float[np.ndarray, "n q"]) -> float:
        """The variance along `own`, over what the regression's residuals make it seem.

        One row's large noise lengthens every residual of its group, which in small groups makes
        Levene's test far too ready to reject (O'Brien, 1978). With R the residual projection,
        squared lengths have a covariance like R ∘ R under normal noise, and like its square under
        heavy tails. We take the second, which is the larger correlation.
        """
        if self._correlations is None:
            return 1
        correlations, seeming = self._correlations
        along = np.sum(own * (correlations @ own)) / own.shape[1]
        return along / seeming if seeming > 0.01 else math.nan

    @cached_property
    def _correlations(self) -> tuple[Float[np.ndarray, "n n"], float] | None:
        n = len(self.lengths)
        if self.prediction is None or n > _CORRELATED_ROWS:
            return None
        left, kept = (off(np.eye(n) - 1 / n, fit.basis) for fit in (self.prediction, self.fit))
        covariances = left**2 @ left**2
        deviations = np.sqrt(np.maximum(np.diag(covariances), 1e-12))
        correlations = covariances / np.outer(deviations, deviations)
        return correlations, np.sum(kept * correlations) / self.fit.freedom


def _leverage(fit: LinearModel) -> Vector:
    sizes = len(fit.x) if fit.strata is None else np.bincount(fit.strata)[fit.strata]
    return np.sum(fit.basis**2, axis=1) + 1 / sizes
