"""Each entry's score test: its residuals against the predictor's, for all entries at once."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from fmct_jax.analysis.design import Columns
from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.analysis.entries.propensity import variance_profile
from fmct_jax.analysis.entries.tail import Shape, Vector, flipped_shape, permuted_shape, pvalue
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import combined, distinct_rows
from fmct_jax.scores.autoregression import variance_inflation

# Of an entry's length. What the others leave of it below this is rounding.
_NOTHING = 1e-7


def rank_scores(values: Float[np.ndarray, "d n"], normal: bool = True) -> Float[np.ndarray, "d n"]:
    """Each entry's mid-ranks, as van der Waerden's normal quantiles or as Wilcoxon has them."""
    n, order = values.shape[1], np.argsort(values, axis=1)
    ordered = np.take_along_axis(values, order, axis=1)
    begins_tie = np.ones(values.shape, bool)
    begins_tie[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(begins_tie)
    sizes = np.diff(firsts, append=values.size)
    # Mid-ranks are 1, 1.5, … n.
    levels = np.arange(2, 2 * n + 1) / (2 * n + 2)
    quantiles = special.ndtri(levels) if normal else levels
    tied = np.repeat(quantiles[2 * (firsts % n) + sizes - 1], sizes).reshape(values.shape)
    scores = np.empty(values.shape)
    np.put_along_axis(scores, order, tied, axis=1)
    return scores


@dataclass(frozen=True, eq=False)
class ScoreTest:
    design: EntryDesign
    extra: Columns
    """Further columns that the predictor's variance may follow."""

    def pvalues(self, scores: Float[np.ndarray, "d n"]) -> Vector:
        """NaN for an entry that the others explain entirely."""
        left = self.design.adjusted(scores.T).T
        lengths = np.linalg.norm(left, axis=1)
        varies = lengths > _NOTHING * np.linalg.norm(scores, axis=1)
        left = left[varies] / lengths[varies, None]
        found = self._by_permuting(left)
        if self.design.starts is not None:
            # Dependence is never taken to strengthen the evidence. Flips alone would, where a
            # small group happens to lack a rare taxon and so shows no variance.
            found = np.maximum(found, self._by_flipping(left))
        pvalues = np.full(len(scores), np.nan)
        pvalues[varies] = np.minimum(found, 1)
        return pvalues

    def _by_permuting(self, left: Float[np.ndarray, "d n"]) -> Vector:
        """With the rows taken as independent. Each entry's residuals have norm 1."""
        own, freedom = self.design.added, self.design.freedom
        loadings = left @ own
        fitted, explained = loadings @ own.T, np.sum(loadings**2, axis=1)
        z = np.sqrt(freedom * explained)
        if self._profile is not None:
            # A score varies more if the entry's noise lies in the rows that carry the predictor.
            noise = (left - fitted) ** 2
            inflation = noise @ self._profile / (noise.sum(1) + 1e-300)
            by_chance = np.sqrt(2 * self._profile.var() / freedom)
            z /= np.sqrt(np.maximum(inflation - by_chance, 1))
        z /= np.sqrt(self._serial_inflation(left))
        shape = permuted_shape(Shape.of(fitted), Shape.of(left), max(freedom + 1, 4))
        return _with_own(pvalue(z, shape, own.shape[1], freedom), self._one_arrangement)

    def _serial_inflation(self, left: Float[np.ndarray, "d n"]) -> Any:
        """For what a filter that the entry shares with others has left of its own persistence."""
        if (series := self.design.series) is None or not len(left):
            return 1
        sides: Any = left, self.design.added.T, self.design.basis.T
        spectra: Any = [np.abs(np.fft.rfft(series.means(k), norm="ortho")) ** 2 for k in sides]
        entries, own, given = spectra
        return variance_inflation(entries, own.sum(0, keepdims=True), given.sum(0))

    def _by_flipping(self, left: Float[np.ndarray, "d n"]) -> Vector:
        """Each unit's part of the score is as likely to have either sign."""
        own, starts = self.design.added, self.design.starts
        assert starts is not None
        parts = np.stack([np.add.reduceat(left * column, starts, axis=1) for column in own.T], 2)
        score, (shares, carrying) = parts.sum(1), self._free_shares
        parts = parts / np.sqrt(shares)[:, None]
        combination = np.linalg.pinv(parts.mT @ parts, hermitian=True) @ score[..., None]
        z = np.sqrt(np.maximum(np.sum(score * combination[..., 0], axis=1), 0))
        shape = flipped_shape((parts @ combination)[..., 0])
        return _with_own(pvalue(z, shape, own.shape[1], carrying), 2.0 ** (1 - carrying))

    @cached_property
    def _profile(self) -> Float[np.ndarray, " n"] | None:
        return variance_profile(self.design, self.extra)

    @cached_property
    def _free_shares(self) -> tuple[Float[np.ndarray, " units"], int]:
        """What fitting the others leaves of each unit's variance, and how many units take part."""
        design = self.design
        given = design.basis
        if design.strata is None:
            given = np.column_stack([given, np.full(len(design), len(design) ** -0.5)])
        sizes = design.by_unit(np.sum(design.added**2, axis=1))
        fitted = design.unit_squares(given, design.added)
        shares = np.maximum(1 - fitted / (sizes + 1e-300), 0.05)
        return shares, max(int(np.sum(sizes > 1e-12)), design.added.shape[1] + 1)

    @cached_property
    def _one_arrangement(self) -> float:
        """The chance of the observed arrangement, with those that only rename equal groups."""
        design = self.design
        values = distinct_rows(design.tested)
        blocks = np.zeros(len(design), int) if design.blocks is None else combined(design.blocks)
        cells = np.bincount(combined(blocks, values))
        log_count = (
            special.gammaln(np.bincount(blocks) + 1).sum() - special.gammaln(cells + 1).sum()
        )
        sizes = np.bincount(values)
        if len(sizes) == design.tested.shape[1] + 1:
            log_count -= special.gammaln(np.bincount(sizes) + 1).sum()
        return math.exp(-max(log_count, 0))


def _with_own(smooth: Vector, chance: float) -> Vector:
    """A smooth curve counts half of the observed arrangement's `chance`, and a p-value all."""
    return np.maximum(smooth + chance / 2, chance)


def goes_to_units(design: EntryDesign) -> bool:
    """Whether the predictor is constant within each unit."""
    if design.starts is None:
        return False
    sizes = np.diff(design.starts, append=len(design))
    return bool((design.tested == np.repeat(design.tested[design.starts], sizes, axis=0)).all())


class UnitMeans:
    """One summary for each unit: its mean, less the effects of what varies mostly within units."""

    def __init__(self, design: EntryDesign) -> None:
        assert design.starts is not None
        self._starts, self.sizes = design.starts, np.diff(design.starts, append=len(design))
        means = self._means(design.x)
        deviations = design.x - np.repeat(means, self.sizes, axis=0)
        within = np.sum(deviations**2, axis=0) > 0.499
        self._within, self._slopes = means[:, within], np.linalg.pinv(deviations[:, within], 1e-6)
        # Means that differ by rounding alone must not be scaled up to a covariate.
        between = ~within & (means.std(0) > 1e-9)
        strata, blocks, time = (
            None if labels is None else labels[design.starts]
            for labels in (design.strata, design.blocks, design.time)
        )
        self.design = replace(
            design,
            tested=design.tested[design.starts],
            x=unit_columns(means[:, between]),
            related=design.related[between],
            strata=strata,
            blocks=blocks,
            starts=None,
            time=time,
        )

    def of(self, values: Columns) -> Float[np.ndarray, "units k"]:
        return self._means(values) - self._within @ (self._slopes @ values)

    def _means(self, values: Columns) -> Float[np.ndarray, "units k"]:
        return np.add.reduceat(values, self._starts) / self.sizes[:, None]
