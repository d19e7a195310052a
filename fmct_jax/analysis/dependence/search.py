"""The structures along which both sides of a hypothesis are correlated, in one view of a study."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from fmct_jax.analysis.dependence.evidence import (
    Candidate,
    Evidence,
    Tested,
    critical,
    predictor_deviate,
    shows_on_predictor,
    weigh,
)
from fmct_jax.analysis.dependence.resemblance import Codes, Smoother
from fmct_jax.analysis.dependence.sides import Level, Likeness
from fmct_jax.analysis.dependence.structures import (
    LIKELY,
    Kind,
    Structure,
    replicates,
    structures_of,
)
from fmct_jax.analysis.design import MIN_FREEDOM
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import combined, distinct_rows, nested, varies_within
from fmct_jax.inputs.study import Study
from fmct_jax.scores.units import MIN_UNITS, SMALL_STUDY

# A normal deviate that chance does not reach.
_SURE = 4


class Search:
    def __init__(self, study: Study, fit: LinearModel, units: Codes | None) -> None:
        """The `units`, in the rows of the `fit`, and the study's time are allowed for already."""
        self._study, self._fit, self._units = study, fit, units
        self.structures = structures_of(study)

    def evidence(self, tested: Tested) -> list[Evidence]:
        """The clearest first."""
        cells = replicates(self._study, self.structures, tested.blocks)
        candidates = [*self._candidates, *self._screened(cells)]
        others = (each for each in candidates if not self._is_the_term(each, tested))
        found = (weigh(each, tested, self._study) for each in others)
        return sorted(filter(None, found), key=lambda each: -each.strength)

    def places(self, tested: Tested, found: Sequence[Evidence]) -> list[Candidate]:
        """Those that are named or were `found`, then predictors over which the term is alike."""

        def credit(place: Candidate) -> float:
            structure = place.structure
            if structure.suspicion == LIKELY or any(each.structure is structure for each in found):
                return np.inf
            fitted = all(marker.name in self._study.columns for marker in structure.markers)
            return predictor_deviate(place, tested) if fitted else -np.inf

        places = (each for each in self._candidates if each.structure.kind == Kind.PLACES)
        credits = [(credit(each), each) for each in places if not self._is_the_term(each, tested)]
        credits.sort(key=lambda pair: -pair[0])
        return [place for deviate, place in credits if deviate > critical(LIKELY.each, 1)]

    def could_matter(self, tested: Tested) -> bool:
        """Whether the term's side is dependent along any structure, so that a response's may be."""
        placed = self._placed(self.structures)
        others = (each for each in placed if not self._is_the_term(each, tested))
        return any(shows_on_predictor(each, tested) for each in others)

    def alike_responses(self) -> list[str]:
        """The labels of many groups within which the responses are surely alike."""
        return [
            structure.name
            for structure, _, level, _, resemblances in self._candidates
            if structure.kind == Kind.GROUPS
            and structure.source.in_words
            and structure.size >= SMALL_STUDY
            and Likeness.of([level.residuals], resemblances).deviates.max() > _SURE
        ]

    @cached_property
    def _candidates(self) -> list[Candidate]:
        return list(self._screened(self.structures))

    @cached_property
    def _rows(self) -> Level:
        return Level.of_rows(self._fit, self._units)

    @cached_property
    def _means(self) -> Level:
        assert self._units is not None
        return Level.of_units(self._fit, self._units)

    def _screened(self, structures: Iterable[Structure]) -> Iterator[Candidate]:
        """Those along which the response is correlated, before or after the predictors' fit."""
        for each in self._placed(structures):
            sides = [each.level.residuals, each.level.response]
            least = critical(each.structure.suspicion.each, len(each.smoothers))
            if Likeness.of(sides, each.resemblances).deviates.max() > least:
                yield each

    def _placed(self, structures: Iterable[Structure]) -> Iterator[Candidate]:
        """Those that are not yet allowed for, each in its rows or units."""
        for structure in structures:
            local = structure.at(self._fit.rows)
            level = self._level_of(local)
            if level is None or level.fit.freedom < MIN_FREEDOM - 1:
                continue
            local = local if level.units is None else structure.at(level.fit.rows)
            smoothers = local.smoothers()
            resemblances = level.resemblances(smoothers, level.design)
            yield Candidate(structure, local, level, smoothers, resemblances)

    def _level_of(self, structure: Structure) -> Level | None:
        """None where the units or the filter already allow for it."""
        units, groups, previous = self._units, structure.groups, self._fit.previous
        grouped = structure.size > 1
        if previous is not None:
            runs = grouped and np.mean(groups == groups[previous]) > 2 / 3
            if runs or structure.kind == Kind.SERIES:
                return None
        if units is None:
            return self._rows
        if grouped and nested(groups, units):
            return None
        between = not grouped or nested(units, groups)
        if structure.kind in (Kind.SERIES, Kind.PLACES):
            position = unit_columns(structure.position)
            between &= np.sum(Smoother(units)(position) ** 2) > 0.9 * position.shape[1]
            if between and units.max() + 1 < MIN_UNITS:
                return None
        if not between:
            return None if _dwells_in_units(structure, units) else self._rows
        # A term that is centered in the units has nothing between them.
        return self._means if self._fit.strata is None else None

    def _is_the_term(self, candidate: Candidate, tested: Tested) -> bool:
        """Whether the structure is only the term's own values, whose means are its effect.

        But many values that repeat are sampled units, as are a few with a unit's name.
        """
        structure = candidate.structure
        named = any(marker.name in tested.variables for marker in structure.markers)
        if structure.kind != Kind.GROUPS:
            return named and structure.kind == Kind.PLACES
        # What varies within a predictor's ties may follow a curve of it, which the test fits.
        ties = structure.covariates.size and structure.source.name in self._study.columns
        if ties and all(varies_within(block, structure.groups) for block in tested.blocks):
            return True
        values = map(distinct_rows, tested.blocks)
        count = structure.size - 1
        if not any(v.max() == count == combined(v, structure.groups).max() for v in values):
            return False
        is_time = structure.position.size > 0
        crosses_units = self._units is not None and candidate.level.units is None
        sampled = structure.size >= MIN_UNITS or (structure.source.by_design and not is_time)
        return crosses_units or (named and is_time) or not sampled


def _dwells_in_units(structure: Structure, units: Codes) -> bool:
    """Whether it is a series whose neighbours mostly share a unit, and so are alike."""
    if structure.kind != Kind.SERIES:
        return False
    order = np.lexsort((structure.position[:, 0], structure.groups))
    return bool(np.mean(np.diff(units[order]) == 0) > 0.5)
