"""The structure along which both sides of one hypothesis are most clearly correlated."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fmct_jax.analysis.dependence.resemblance import Codes, Columns, Resemblance, Smoother
from fmct_jax.analysis.dependence.sides import Level, Side, deviates
from fmct_jax.analysis.dependence.sorting import sorting_entries
from fmct_jax.analysis.dependence.structures import (
    GUESSED,
    Kind,
    Structure,
    Suspicion,
    is_sorted,
    replicates,
    structures_of,
)
from fmct_jax.analysis.effects.linear import MIN_FREEDOM, LinearModel, off, span
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import combined, distinct_rows, indicators_of, nested
from fmct_jax.inputs.study import Study
from fmct_jax.methods.driver import MIN_UNITS
from fmct_jax.methods.orthogonal.tuning import TUNING

Deviates = Float[np.ndarray, " scales"]
# Of a measurement that is fitted before the search looks along it.
_COVARIATE_COSINES = 3


class Tested(NamedTuple):
    """The term under test."""

    factors: tuple[Hashable, ...]
    columns: tuple[int, ...]
    blocks: list[Columns]
    """Of its factors, in the study's rows."""


class Evidence(NamedTuple):
    """Both sides are correlated along this structure."""

    structure: Structure
    """In the study's rows."""
    local: Structure
    """In those of the `level`."""
    level: Level
    columns: tuple[int, ...]
    own: Columns
    """What those columns of the term add to the others."""
    strength: float
    beyond_doubt: bool


class _Look(NamedTuple):
    """What all hypotheses share of one structure."""

    structure: Structure
    local: Structure
    level: Level
    smoothers: list[Smoother]
    resemblances: list[Resemblance]


class Search:
    """In one view of a study, whose `units` and timeline are allowed for already."""

    def __init__(self, study: Study, fit: LinearModel, units: Codes | None) -> None:
        self._study, self._fit, self._units = study, fit, units
        self.structures = structures_of(study)

    def evidence(self, tested: Tested) -> list[Evidence]:
        """The clearest first."""
        cells = replicates(self._study, self.structures, tested.blocks)
        looks = [*self._looks, *self._screened(cells)]
        found = (self._weigh(look, tested) for look in looks if not self._names(look, tested))
        return sorted(filter(None, found), key=lambda each: -each.strength)

    def alike_responses(self) -> list[str]:
        """The labels of many groups within which the responses alone are surely alike."""
        return [
            look.structure.name
            for look in self._looks
            if look.structure.kind == Kind.GROUPS
            and look.structure.source.in_words
            and look.local.groups.max() >= 2 * MIN_UNITS
            and deviates(self._response(look.level), look.resemblances).max() > 4
        ]

    @cached_property
    def _looks(self) -> list[_Look]:
        return list(self._screened(self.structures))

    @cached_property
    def _rows(self) -> Level:
        return Level.of_rows(self._fit, self._units, self._fit.previous)

    @cached_property
    def _means(self) -> Level:
        assert self._units is not None
        return Level.of_units(self._fit, self._units)

    @cached_property
    def _responses(self) -> dict[Level, Side | None]:
        return {}

    def _response(self, level: Level) -> Side | None:
        if level not in self._responses:
            self._responses[level] = level.side(level.fit.coordinates, level.design)
        return self._responses[level]

    def _screened(self, structures: Sequence[Structure]) -> Iterator[_Look]:
        """Those along which the response is correlated, given straight lines and squares."""
        for structure in structures:
            level = self._level_of(structure.at(self._fit.rows))
            if level is None or level.fit.freedom < MIN_FREEDOM - 1:
                continue
            local = structure.at(level.fit.rows)
            smoothers = local.smoothers()
            resemblances = level.resemblances(smoothers, level.design)
            response = deviates(self._response(level), resemblances)
            if response.max() > _critical(structure.suspicion.each / len(smoothers)):
                yield _Look(structure, local, level, smoothers, resemblances)

    def _level_of(self, structure: Structure) -> Level | None:
        """None where the units or the filter already allow for it."""
        units, groups, previous = self._units, structure.groups, self._fit.previous
        if previous is not None and structure.kind == Kind.SERIES:
            return None
        if (
            previous is not None
            and groups is not None
            and np.mean(groups == groups[previous]) > 2 / 3
        ):
            return None
        if units is None:
            return self._rows
        if groups is not None and nested(groups, units):
            return None
        if structure.kind in (Kind.SERIES, Kind.PLACES):
            position = unit_columns(structure.position)
            between = np.sum(Smoother(units)(position) ** 2) > 0.9 * position.shape[1]
            between &= groups is None or nested(units, groups)
            if between and units.max() + 1 < MIN_UNITS:
                return None
        else:
            between = nested(units, groups)
        # A term that is centered in the units has nothing between them.
        return self._rows if not between else self._means if self._fit.strata is None else None

    def _names(self, look: _Look, tested: Tested) -> bool:
        """Whether the groups are only the term's own values, whose means are its effect."""
        structure = look.structure
        if structure.kind != Kind.GROUPS:
            return False
        count, source = structure.groups.max() + 1, structure.source
        if not any(_same_groups(block, structure.groups) for block in tested.blocks):
            return False
        sampled = count >= MIN_UNITS or (source.by_design and structure.position is None)
        return (
            source.name in tested.factors
            and structure.position is not None
            or not sampled
            or (self._units is not None and look.level is self._rows)
        )

    def _weigh(self, look: _Look, tested: Tested) -> Evidence | None:
        structure, local, level, smoothers, resemblances = look
        own = level.own(tested.columns)
        blocks = [level.reduced(block[self._fit.rows]) for block in tested.blocks]
        # An interaction is as dependent as any of its factors.
        parts = [own, *(blocks if len(blocks) > 1 else [])]
        suspicion, scales = self._suspicion(structure, tested), len(smoothers)

        def of_predictor(added: Columns, resemblances: list[Resemblance]) -> Deviates:
            design = np.hstack([level.design[:, :1], added])
            sides = (level.side(part, design) for part in parts)
            return np.max([deviates(side, resemblances) for side in sides], axis=0)

        if of_predictor(own[:, :0], resemblances).max() <= _critical(suspicion.each / scales):
            return None

        # Rows that were sorted, or graded, by one side are independent given that side.
        given = (
            [] if local.covariates is None else level.curves(local.covariates, _COVARIATE_COSINES)
        )
        if local.kind == Kind.SERIES and local.groups is not None:
            given.append(indicators_of(local.groups))
        if local.kind == Kind.REPLICATES and structure.source.name not in self._study.nested:
            given.append(indicators_of(combined(structure.source.groups[level.fit.rows])))
        entries = sorting_entries(self._study.response, structure)[level.fit.rows]
        suspicion = GUESSED if entries.size else suspicion
        others = span(off(level.design, own))
        design = level.with_terms(others, given + level.curves(entries, _COVARIATE_COSINES))
        predictor = of_predictor(
            design[:, others.shape[1] :], level.resemblances(smoothers, design)
        )
        # With its curves fitted, an effect of the term does not pass for dependence.
        curves = [
            c
            for block in blocks
            if block.shape[1] <= 3
            for c in level.curves(block, TUNING.cosines)
        ]
        design = level.with_terms(level.design, given + curves)
        response = deviates(
            level.side(level.fit.coordinates, design), level.resemblances(smoothers, design)
        )
        if not self._shown(predictor, response, suspicion):
            return None
        strength = float(np.max(predictor + response))
        return Evidence(
            structure,
            local,
            level,
            tested.columns,
            own,
            strength,
            self._shown(predictor, response, GUESSED),
        )

    def _suspicion(self, structure: Structure, tested: Tested) -> Suspicion:
        """An experiment lists its rows by treatment, which makes no series of them."""
        if structure.kind != Kind.SERIES or structure.dated:
            return structure.suspicion
        order, block = np.argsort(structure.position[:, 0]), np.hstack(tested.blocks)
        listed = is_sorted(block[order, 0]) or len(np.unique(block[:200, 0])) <= MIN_UNITS
        return Suspicion(GUESSED.each / 3, GUESSED.both) if listed else structure.suspicion

    def _shown(self, predictor: Deviates, response: Deviates, suspicion: Suspicion) -> bool:
        """At one scale, each side must show something, and their sum must pass Stouffer's test."""
        each = _critical(suspicion.each / len(predictor))
        both = _critical(suspicion.both / len(predictor) / len(self._study.columns))
        shown = (np.minimum(predictor, response) > each) & (
            predictor + response > math.sqrt(2) * both
        )
        return bool(shown.any())


def _critical(level: float) -> float:
    return -NormalDist().inv_cdf(level)


def _same_groups(block: Columns, groups: Codes) -> bool:
    values = distinct_rows(block)
    return values.max() == groups.max() == combined(values, groups).max()
