"""Whether both sides of one hypothesis are correlated along one structure."""

import math
from collections.abc import Hashable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fmct_jax.analysis.dependence.resemblance import NO_EVIDENCE, Columns, Resemblance, Smoother
from fmct_jax.analysis.dependence.sides import Level, Likeness
from fmct_jax.analysis.dependence.sorting import sorting_entries
from fmct_jax.analysis.dependence.structures import GUESSED, Kind, Structure, Suspicion, is_sorted
from fmct_jax.analysis.design import off, span
from fmct_jax.inputs.predictors.terms import products
from fmct_jax.inputs.rows.strata import combined, indicators_of
from fmct_jax.inputs.study import Study
from fmct_jax.methods.orthogonal.tuning import Tuning
from fmct_jax.scores.units import MIN_UNITS

# Of a measurement that is fitted before the search looks along it.
_COVARIATE_COSINES = 3
# In standard errors, since a steeper slope is a second try for the response's side.
_HANDICAP = 0.5
# A variance that is too small by less than this share moves a level of 0.05 to under 0.056.
_NEGLIGIBLE = 0.05
_MOST_CELLS = 30


class Tested(NamedTuple):
    """The term under test."""

    variables: tuple[Hashable, ...]
    columns: tuple[int, ...]
    blocks: list[Columns]
    """Of its factors, in the study's rows."""


class Candidate(NamedTuple):
    """What all hypotheses share of one structure."""

    structure: Structure
    """In the study's rows."""
    local: Structure
    """In those of the `level`."""
    level: Level
    smoothers: list[Smoother]
    resemblances: list[Resemblance]
    """Under the level's design."""


class Evidence(NamedTuple):
    """Both sides are correlated along this structure."""

    structure: Structure
    local: Structure
    level: Level
    tested: Tested
    own: Columns
    """What the term adds to the others, in the level's rows."""
    strength: float
    beyond_doubt: bool

    @property
    def response(self) -> Columns:
        """Off the others."""
        return self.level.fit.left_by_others(self.own)


def critical(level: float, tries: int) -> float:
    return -NormalDist().inv_cdf(level / tries)


def predictor_deviate(candidate: Candidate, tested: Tested) -> float:
    """How alike the term's side is along the structure, at the scale where it is most so."""
    level = candidate.level
    likeness = _of_predictor(level, tested, level.design[:, :0], candidate.resemblances)
    return float(likeness.deviates.max())


def _of_predictor(
    level: Level,
    tested: Tested,
    given: Columns,
    resemblances: list[Resemblance],
    whole: Columns | None = None,
) -> Likeness:
    """`whole` is a design that holds the `given` terms, to take off the term's own side."""
    # An interaction is as dependent as any of its factors.
    factors = map(level.reduced, tested.blocks) if len(tested.blocks) > 1 else ()
    design = np.hstack([level.design[:, :1], given])
    own = level.side(level.own(tested.columns), design if whole is None else whole)
    return Likeness.of([own, *(level.side(part, design) for part in factors)], resemblances)


def shows_on_predictor(candidate: Candidate, tested: Tested) -> bool:
    level = _suspicion(candidate.structure, tested).each
    return predictor_deviate(candidate, tested) > critical(level, len(candidate.smoothers))


def weigh(candidate: Candidate, tested: Tested, study: Study) -> Evidence | None:
    structure, local, level, smoothers, _ = candidate
    if not shows_on_predictor(candidate, tested):
        return None
    own, blocks = level.own(tested.columns), [level.reduced(block) for block in tested.blocks]

    # Rows that were sorted or graded by the response are independent given that.
    given, entries = _given(candidate, study), sorting_entries(study.response, structure)
    suspicion = GUESSED if entries.size else _suspicion(structure, tested)
    others = span(off(level.design, own))
    fitted = [] if _repeats_own_readings(structure, tested) else given
    design = level.with_terms(
        others, fitted + level.curves(entries[level.fit.rows], _COVARIATE_COSINES)
    )
    added = design[:, others.shape[1] :]
    # The response's curves lie off the term's square. Taken alone from the residuals' lengths,
    # they would leave a trend there.
    whole = design if entries.size else None
    predictor = _of_predictor(level, tested, added, level.resemblances(smoothers, design), whole)

    # With its curves fitted, an effect of the term does not pass for dependence.
    narrow = (block for block in blocks if block.shape[1] <= 3)
    curves = [curve for block in narrow for curve in level.curves(block, Tuning.cosines)]
    cells = _cell_terms(level, blocks) if structure.kind == Kind.SERIES else []
    design = level.with_terms(level.design, given + curves + cells)
    residuals = level.side(level.fit.coordinates, design)
    response = Likeness.of([residuals], level.resemblances(smoothers, design))
    steeper = np.array([_steeper(level, smoother, own, design) for smoother in smoothers])
    matters = predictor.excesses * response.excesses > _NEGLIGIBLE
    deviates = np.maximum(np.where(matters, response.deviates, NO_EVIDENCE), steeper - _HANDICAP)
    weaker, sums = np.minimum(predictor.deviates, deviates), predictor.deviates + deviates

    def shown(suspicion: Suspicion) -> bool:
        """At one scale, each side must show something, and their sum must pass Stouffer's test."""
        each = critical(suspicion.each, len(smoothers))
        both = critical(suspicion.both, len(smoothers) * len(study.columns))
        return bool(np.any((weaker > each) & (sums > math.sqrt(2) * both)))

    evidence = Evidence(structure, local, level, tested, own, sums.max(), shown(GUESSED))
    return evidence if shown(suspicion) else None


def _suspicion(structure: Structure, tested: Tested) -> Suspicion:
    """An experiment lists its rows by treatment, which makes no series of them."""
    if structure.kind != Kind.SERIES or structure.dated:
        return structure.suspicion
    values = tested.blocks[0][np.argsort(structure.position[:, 0]), 0]
    listed = is_sorted(values) or len(np.unique(values[:200])) <= MIN_UNITS
    return Suspicion(GUESSED.each / 3, GUESSED.both) if listed else structure.suspicion


def _repeats_own_readings(structure: Structure, tested: Tested) -> bool:
    """Whether the groups are ties among the term's own values, which lie on no grid.

    Hours or doses repeat by design. Scattered readings repeat because their subjects do.
    """
    if structure.kind != Kind.GROUPS or structure.source.name not in tested.variables:
        return False
    gaps = np.diff(np.unique(structure.covariates))
    repeated = np.median(np.bincount(structure.groups)) > 1
    return bool(gaps.size and repeated and np.median(gaps) > 1.5 * gaps.min())


def _cell_terms(level: Level, blocks: list[Columns]) -> list[Columns]:
    """A factor's products with the other factors, since rows are often listed cell by cell."""

    def indicators(columns: Columns) -> Columns:
        return columns[:, ((columns == columns.min(0)) | (columns == columns.max(0))).all(0)]

    own, others = indicators(np.hstack(blocks)), indicators(level.x)
    affordable = 0 < own.shape[1] * others.shape[1] <= min(level.fit.freedom / 4, _MOST_CELLS)
    return [products([own, others])] if affordable else []


def _given(candidate: Candidate, study: Study) -> list[Columns]:
    """What is no part of the structure: a measurement's plain curves, or each series' mean."""
    local, level = candidate.local, candidate.level
    given = level.curves(local.covariates, _COVARIATE_COSINES)
    if local.kind == Kind.SERIES and local.size > 1:
        given.append(indicators_of(local.groups))
    if local.kind == Kind.REPLICATES and local.source.name not in study.nested:
        given.append(indicators_of(combined(local.source.groups[level.fit.rows])))
    return given


def _steeper(level: Level, smoother: Smoother, own: Columns, design: Columns) -> float:
    """Mundlak's (1978) test: do the predictor's local means add to its own values?

    A cause that both sides share is mostly fitted by the predictor, and so hides in the residuals.
    """
    if not own.size or level.previous is not None:
        return NO_EVIDENCE
    combinations, _, directions = np.linalg.svd(own.T @ level.fit.coordinates, full_matrices=False)
    means = off(level.fit.within(smoother(own @ combinations[:, :1])), design)[:, 0]
    left = off(level.fit.coordinates @ directions[0][:, None], design)[:, 0]
    if means @ means < 1e-8 or not left.any():
        return NO_EVIDENCE
    # By the sandwich: a predictor with a few large values, or spreads that follow it, fool it not.
    free = np.maximum(1 - np.sum(design**2, axis=1), 0.05)
    return float(means @ left / np.sqrt(np.sum((means * left) ** 2 / free)))
