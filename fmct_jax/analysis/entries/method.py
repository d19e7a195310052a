"""Every entry's p-value and change: `docs/entries.md` has the method on one page."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from fmct_jax._math.numerics import spread_indices
from fmct_jax.analysis.design import Columns, span
from fmct_jax.analysis.entries import depth, reference
from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.analysis.entries.propensity import with_curves
from fmct_jax.analysis.entries.scores import ScoreTest, UnitMeans, goes_to_units, rank_scores
from fmct_jax.analysis.entries.serial import prewhitened_pvalues
from fmct_jax.analysis.entries.tail import Shape, Vector
from fmct_jax.inputs.predictors.columns import unit_columns

Values = Float[np.ndarray, "d n"]
# Entries are taken in blocks of this many cells, which stay in the processor's cache.
_BLOCK_CELLS = 2**17
# The mean over many thinnings depends less on the seed. A large table affords fewer.
_MAX_THINNINGS, _THINNED_CELLS = 50, 4_000_000
# An entry that has one value in all but so few rows can show nothing, and would only raise the bar.
MIN_DIFFERENT = 3
# Plain ranks suit the logistic distribution, of kurtosis 4.2, and normal scores one of 3.
_HEAVY_TAILS = 3.6
_FEW_ZEROS, _SCORING_STEPS = 0.05, 15


class Tested(NamedTuple):
    pvalue: Vector
    change: Vector
    thinned: bool = False


class _Tester:
    """Against the design's independent units."""

    def __init__(self, design: EntryDesign) -> None:
        self._summary: Callable[[Columns], Columns] = lambda values: values
        inverse_sizes = np.zeros((len(design), 0))
        if goes_to_units(design):
            units = UnitMeans(design)
            self._summary, design = units.of, units.design
            inverse_sizes = 1 / units.sizes[:, None]
        if not design.added.size:
            raise ValueError("it cannot change while the other predictors stay as they are")
        if design.freedom <= design.added.shape[1]:
            raise ValueError("the predictors leave no independent rows or units to test it with")
        curved = with_curves(design)
        if curved.added.shape[1] < design.added.shape[1]:
            raise ValueError("it is a nonlinear function of the other predictors")
        self._test = ScoreTest(curved, inverse_sizes)

    def pvalues(self, scores: Values) -> Vector:
        scores, test = self._summary(scores.T).T, self._test
        if test.design.time is None:
            return test.pvalues(scores)
        return prewhitened_pvalues(scores, test.design, test.extra)

    def changes(self, values: Values) -> Vector:
        """Of several, the largest."""
        changes = self._test.design.changes(self._summary(values.T))
        return changes[np.abs(changes).argmax(0), np.arange(len(values))]


def of_measurements(values: Float[np.ndarray, "n d"], design: EntryDesign) -> Tested:
    """The kind of ranks follows the tails, which permuting leaves as they are (Hogg, 1974)."""
    tester, sample = _Tester(design), values.T[spread_indices(values.shape[1], 2000)]
    sample = unit_columns(sample.T).T[np.ptp(sample, axis=1) > 0]
    normal = not len(sample) or bool(np.median(Shape.of(sample).kurtosis) < _HEAVY_TAILS)
    return _joined([_test(tester, design, block, block, normal) for block in _blocks(values.T)])


def of_abundances(
    amounts: Float[np.ndarray, "n d"], design: EntryDesign, random: np.random.Generator
) -> Tested:
    """Of each taxon's ratio to the reference. `change` is in doublings. No row may be empty."""
    reads = depth.as_reads(amounts.T)
    values = amounts.T if reads is None else reads
    tester = _Tester(design)
    weights = reference.reference_weights(values, design)
    sizes = weights @ values
    if reads is None or (kept := depth.retention(sizes, design)) is None:
        return _of_ratios(values, sizes, tester, design)

    whole = reads.astype(np.int64)
    draws = np.clip(_THINNED_CELLS // reads.size, 1, _MAX_THINNINGS)
    thinnings = (random.binomial(whole, kept) for _ in range(draws))
    tests = [_of_ratios(thinned, weights @ thinned, tester, design)[:2] for thinned in thinnings]
    pvalues, changes = np.stack(tests, axis=1)
    # The thinnings are pooled by their mean normal deviate, which varies no more than one of them.
    # One that leaves too little to test brings no evidence.
    deviates = special.ndtri(np.nan_to_num(pvalues, nan=1).clip(1e-300) / 2)
    pvalue = np.where(np.isnan(pvalues).all(0), np.nan, 2 * special.ndtr(deviates.mean(0)))
    return Tested(pvalue, changes.mean(0), thinned=True)


def _of_ratios(
    amounts: Values, sizes: Float[np.ndarray, " n"], tester: _Tester, design: EntryDesign
) -> Tested:
    def test(block: Values) -> Tested:
        ratios = block / np.where(sizes > 0, sizes, 1)
        smallest = ratios.min(1, keepdims=True, where=ratios > 0, initial=math.inf)
        floor = np.where(np.isfinite(smallest), smallest / 2, 1)
        tested = _test(tester, design, ratios, np.log2(np.maximum(ratios, floor)))
        if design.related.any():
            # Zeros bend the logarithms, and two plain fold changes then look like an interaction.
            # So the means, which are noisier, must show it too.
            bent = (np.mean(block == 0, axis=1) > _FEW_ZEROS) & np.isfinite(tested.pvalue)
            by_means = tester.pvalues(_over_fitted(ratios[bent], design))
            tested.pvalue[bent] = np.fmax(tested.pvalue[bent], by_means)
        return tested

    return _joined([test(block) for block in _blocks(amounts)])


def _over_fitted(ratios: Values, design: EntryDesign) -> Values:
    """Divided by their fit from the others, in a log-linear model with a constant CV."""
    basis = span(np.column_stack([design.x, np.full(len(design), len(design) ** -0.5)]))
    left = ratios / ratios.mean(1, keepdims=True)
    for _ in range(_SCORING_STEPS):
        # Fisher's scoring, whose weights in this model are all 1. Short steps keep it stable.
        step = (left - 1) @ basis @ basis.T
        left = left / np.exp(step / np.maximum(np.abs(step).max(1, keepdims=True), 1))
    return left


def _test(
    tester: _Tester, design: EntryDesign, ranked: Values, measured: Values, normal: bool = True
) -> Tested:
    # A value that fills all rows but two is in one of the first three.
    ties = (ranked == ranked[:, [k]] for k in range(min(MIN_DIFFERENT, len(design))))
    varied = np.max([tied.sum(1) for tied in ties], axis=0) <= len(design) - MIN_DIFFERENT
    pvalues = np.full(len(ranked), np.nan)
    if varied.any():
        # Effects that add up do not add up in ranks, so an interaction keeps the scale.
        scores = measured[varied] if design.related.any() else rank_scores(ranked[varied], normal)
        pvalues[varied] = tester.pvalues(scores - scores[:, :1])
    return Tested(pvalues, tester.changes(measured - measured[:, :1]))


def _blocks(values: Values) -> Iterator[Values]:
    step = max(_BLOCK_CELLS // values.shape[1], 1)
    return (np.ascontiguousarray(values[k : k + step]) for k in range(0, len(values), step))


def _joined(parts: list[Tested]) -> Tested:
    return Tested(*np.concatenate([part[:2] for part in parts], axis=1))
