"""The ways in which a table's rows can be near one another: groups, series, cycles and places."""

import math
from collections.abc import Hashable, Iterator, Sequence
from enum import Enum, auto
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.analysis.dependence.resemblance import Codes, Columns, Smoother
from fmct_jax.inputs.predictors.columns import MAX_LEVELS
from fmct_jax.inputs.rows.markers import Marker, Role
from fmct_jax.inputs.rows.strata import combined, distinct_rows, varies_within
from fmct_jax.inputs.study import Study
from fmct_jax.methods.api import SMALL_STUDY
from fmct_jax.methods.driver import MIN_FLIPPED, MIN_PERMUTED_UNITS, MIN_UNITS

ROW_ORDER = "the rows' order"
# Days in a week, months in a year, hours and half hours in a day, and weeks in a year.
_PERIODS = (7, 12, 24, 48, 52)
_MAX_PANEL_LABELS, _MAX_PAIRED = 8, 6
_SHORTEST_SERIES = 4


class Kind(Enum):
    GROUPS = auto()
    REPLICATES = auto()
    """Rows of one group that also share the value of the term under test."""
    SERIES = auto()
    CYCLE = auto()
    PLACES = auto()


class Suspicion(NamedTuple):
    """The levels at which dependence counts as shown: by the weaker side, and by the two together.

    A pretest that misses costs the level, so the first is generous where the structure is surely
    real (Bancroft, 1944). A guess must earn its place among all the other guesses.
    """

    each: float
    both: float


LIKELY, POSSIBLE, GUESSED = Suspicion(0.2, 0.05), Suspicion(0.1, 0.005), Suspicion(0.003, 0.001)


class Structure(NamedTuple):
    kind: Kind
    name: str
    suspicion: Suspicion
    groups: Codes | None = None
    """For a series, its labels, if there are several."""
    position: Columns | None = None
    """A time or a place. Groups have one if they are the values of a number."""
    covariates: Columns | None = None
    """Measurements whose plain curves are no dependence, and so are fitted first."""
    source: Marker | None = None
    """The column that holds the groups, or else the times."""

    @property
    def dated(self) -> bool:
        """Whether it is surely a time series."""
        return self.kind == Kind.SERIES and self.suspicion == LIKELY

    def smoothers(self) -> list[Smoother]:
        """From the finest scale to the coarsest. One is enough for a guess, which must be strong."""
        guessed = self.covariates is not None
        if self.kind == Kind.PLACES:
            assert self.position is not None
            return [_cells(self.position, rows) for rows in ((5,) if guessed else (4, 16))]
        if self.kind == Kind.SERIES:
            assert self.position is not None
            labels = np.zeros(len(self.position), int) if self.groups is None else self.groups
            steps = steps_within(self.position[:, 0], labels)
            widths = (
                [2]
                if guessed and self.source is not None
                else _widths(len(steps) / (labels.max() + 1))
            )
            return [_windows(steps, labels, width) for width in widths]
        assert self.groups is not None
        if self.position is None or (count := self.groups.max() + 1) < MIN_UNITS:
            return [Smoother(self.groups)]
        # Times that many rows share may drift, too slowly for their own means to show it.
        return [Smoother(self.groups), _windows(self.groups, 0 * self.groups, count // 2)]

    def at(self, rows: Int[np.ndarray, " m"]) -> "Structure":
        """In these rows, with the groups counted from 0 again."""
        groups, position, covariates = (None if part is None else part[rows] for part in self[3:6])
        groups = None if groups is None else np.unique(groups, return_inverse=True)[1]
        return self._replace(groups=groups, position=position, covariates=covariates)


def steps_within(time: Float[np.ndarray, " n"], labels: Codes) -> Codes:
    """Each row's place in its own series."""
    order, steps = np.lexsort((time, labels)), np.empty(len(time), int)
    steps[order] = np.arange(len(time)) - np.searchsorted(labels[order], labels[order])
    return steps


def _widths(length: float) -> list[int]:
    count = 1 + sum(length > least for least in (12, 60, 600))
    return np.geomspace(2, max(length / 3, 2), count).round().astype(int).tolist()


def _windows(steps: Codes, labels: Codes, width: int) -> Smoother:
    """Two sets of windows, each across the borders of the other."""
    each = steps.max() // width + 2
    return Smoother(*(labels * each + (steps + shift) // width for shift in (0, width // 2)))


def _cells(place: Columns, rows: int) -> Smoother:
    """Two grids over the ranks, with about this many rows in a cell."""
    side = max(round(math.sqrt(len(place) / rows)), 2)
    ranks = np.array([np.searchsorted(np.sort(axis), axis) for axis in place.T]) / len(place)
    grids = ((ranks * side + shift).astype(int) for shift in (0, 0.5))
    return Smoother(*(across * (side + 1) + along for across, along in grids))


def structures_of(study: Study) -> list[Structure]:
    """All that do not depend on the term under test. Of those that agree, the first is kept."""
    markers = [m for m in study.markers if np.isfinite(m.values).mean() > 0.5 and _varies(m)]
    markers.sort(key=lambda m: (not m.by_design, not m.in_words, m.role == Role.MEASUREMENT))
    groupings = list(_groupings(markers))
    labels = [g for g in groupings if g.covariates is None]
    clocks = [m for m in markers if m.role == Role.CLOCK]
    unused = [m for m in markers if m.role == Role.MEASUREMENT and m.name not in study.columns]
    orders = [_order_by(m) for m in [*clocks, *unused] if np.mean(np.bincount(m.groups)) < 2]
    orders.append(_row_order(study, markers))
    timelines = [*map(_order_by, clocks), orders[-1]]
    cycles = [cycle for order in timelines if order.dated for cycle in _cycles(order)]
    if study.time is not None and not cycles:
        cycles = list(
            _cycles(Structure(Kind.SERIES, "the series", GUESSED, None, study.time[:, 1:]))
        )
    found: dict[tuple[object, ...], Structure] = {}
    for each in [
        *groupings,
        *orders,
        *_panels(timelines, labels),
        *cycles,
        *_places(study, markers),
    ]:
        found.setdefault(_identity(each), each)
    return list(found.values())


def _varies(marker: Marker) -> bool:
    return bool(np.nanmin(marker.values) < np.nanmax(marker.values))


def _identity(structure: Structure) -> tuple[object, ...]:
    kind, _, _, groups, position, *_ = structure
    labels = None if groups is None else combined(groups)
    if kind == Kind.SERIES:
        assert position is not None
        labels = np.zeros(len(position), int) if labels is None else labels
        return kind, labels.tobytes(), steps_within(position[:, 0], labels).tobytes()
    return (kind, structure.name) if labels is None else (kind, labels.tobytes())


def _filled(*markers: Marker) -> Columns:
    return np.column_stack([np.nan_to_num(m.values, nan=np.nanmedian(m.values)) for m in markers])


def _groupings(markers: Sequence[Marker]) -> Iterator[Structure]:
    """Any column whose values repeat. With two or three levels it is a covariate, and no unit."""
    for marker in markers:
        measured = marker.role == Role.MEASUREMENT
        # The first rows rule most measurements out, at little cost.
        if measured and len(np.unique(first := marker.values[:5000])) > 0.8 * len(first):
            continue
        groups = marker.groups
        sizes = np.bincount(groups)
        least = MIN_UNITS if measured else 2 if marker.by_design else MIN_PERMUTED_UNITS
        if len(sizes) < least or np.mean(sizes[groups] > 1) < 0.3:
            continue
        if not marker.by_design and _names_cells(marker, len(sizes), markers):
            continue
        yield Structure(
            Kind.GROUPS,
            str(marker.name),
            LIKELY if (marker.by_design or marker.in_words) and not measured else GUESSED,
            groups,
            position=_filled(marker) if marker.role == Role.CLOCK else None,
            covariates=_filled(marker) if measured else None,
            source=marker,
        )


def _names_cells(marker: Marker, count: int, markers: Sequence[Marker]) -> bool:
    """Whether it only spells out the combinations of a few factors, as a treatment's name does."""
    if count >= SMALL_STUDY:
        return False
    groups = marker.groups
    factors = (m for m in markers if not m.by_design and len(np.unique(m.values[:200])) < count)
    fixed = [m.groups for m in factors if not varies_within(m.values, groups)]
    small = [codes for codes in fixed if codes.max() < MIN_PERMUTED_UNITS]
    return bool(small) and combined(*small).max() + 1 == count


def replicates(
    study: Study, structures: Sequence[Structure], blocks: Sequence[Columns]
) -> list[Structure]:
    """The rows of one group and one level of the term, such as a specimen's repeated readings.

    Among a few groups that are not units, such cells would only be an interaction.
    """
    labels = [s for s in structures if s.kind == Kind.GROUPS and s.source.role == Role.LABEL]
    labels = [s for s in labels if s.source.by_design or s.groups.max() + 1 >= MIN_FLIPPED]
    if not labels or len(np.unique(blocks[0][:200, 0])) > MIN_UNITS:
        return []
    levels, found = distinct_rows(np.hstack(blocks)), []
    for label in labels[:_MAX_PANEL_LABELS]:
        cells, count = combined(label.groups, levels), label.groups.max() + 1
        if count < cells.max() + 1 <= len(cells) / 2 and count <= MAX_LEVELS:
            name, suspicion = f"{label.name} and its own level", GUESSED
            if label.source.name in study.nested:
                suspicion = LIKELY
            elif label.source.by_design:
                suspicion = Suspicion(0.02, LIKELY.both)
            found.append(Structure(Kind.REPLICATES, name, suspicion, cells, source=label.source))
    return found


def _order_by(marker: Marker) -> Structure:
    position, name = _filled(marker), str(marker.name)
    if marker.role == Role.MEASUREMENT:
        return Structure(Kind.SERIES, name, GUESSED, None, position, position, marker)
    suspicion = LIKELY if marker.by_design else POSSIBLE
    return Structure(Kind.SERIES, name, suspicion, None, position, None, marker)


def _row_order(study: Study, markers: Sequence[Marker]) -> Structure:
    """Sorted by a measurement, the rows follow that, and are a series only beyond its curves."""
    position = np.arange(len(study.x), dtype=float)[:, None]
    sorting = [m for m in markers if m.role == Role.MEASUREMENT and is_sorted(m.values)]
    if not sorting:
        return Structure(Kind.SERIES, ROW_ORDER, POSSIBLE, None, position)
    return Structure(Kind.SERIES, ROW_ORDER, GUESSED, None, position, _filled(*sorting[:3]))


def is_sorted(values: Float[np.ndarray, " n"]) -> bool:
    changes = np.diff(values)
    return not ((changes > 0).any() and (changes < 0).any())


def _panels(timelines: Sequence[Structure], labels: Sequence[Structure]) -> Iterator[Structure]:
    """A series in each group. Beyond `MAX_LEVELS`, the groups are clusters, which is enough."""
    for label in labels[:_MAX_PANEL_LABELS]:
        assert label.groups is not None
        count, n = label.groups.max() + 1, len(label.groups)
        for order in timelines if count <= min(MAX_LEVELS, n / _SHORTEST_SERIES) else ():
            assert order.position is not None
            if combined(label.groups, order.position[:, 0]).max() + 1 > n / 2:
                name = f"{order.name} within each {label.name}"
                yield order._replace(name=name, groups=label.groups, source=label.source)


def _cycles(order: Structure) -> Iterator[Structure]:
    """Of a clock, or of the rows' order."""
    assert order.position is not None
    times, places = np.unique(order.position[:, 0], return_inverse=True)
    gaps = np.diff(times)
    steps = np.append(0, np.cumsum(np.round(gaps / np.median(gaps)).clip(0, 1e9))).astype(int)
    for period in (period for period in _PERIODS if 3 * period <= len(times)):
        groups = np.unique(steps[places] % period, return_inverse=True)[1]
        yield Structure(Kind.CYCLE, f"a cycle of {period} steps of {order.name}", GUESSED, groups)


def _places(study: Study, markers: Sequence[Marker]) -> Iterator[Structure]:
    """Pairs of columns that the test is not given: any two of a few, or else neighbours."""
    place: dict[Hashable, int] = {marker.name: k for k, marker in enumerate(study.markers)}
    axes = [m for m in markers if not m.in_words and len(np.unique(m.values[:200])) > 3]
    axes.sort(key=lambda marker: place[marker.name])
    named = [m for m in axes if m.by_design and m.role == Role.MEASUREMENT][:_MAX_PAIRED]
    unused = [m for m in axes if m.name not in study.columns]
    pairs = combinations(unused, 2) if len(unused) <= _MAX_PAIRED else pairwise(unused)
    for guessed, (first, second) in [
        *((False, p) for p in combinations(named, 2)),
        *((True, p) for p in pairs),
    ]:
        if not {first.name, second.name} <= study.columns.keys():
            name, position = f"{first.name} and {second.name}", _filled(first, second)
            suspicion, covariates = (GUESSED, position) if guessed else (LIKELY, None)
            yield Structure(Kind.PLACES, name, suspicion, None, position, covariates)
