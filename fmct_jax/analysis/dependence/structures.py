"""The ways in which a table's rows can be near one another: groups, series, cycles and places."""

import math
from collections.abc import Iterator, Sequence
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
from fmct_jax.scores.units import MIN_FLIPPED, MIN_PERMUTED_UNITS, MIN_UNITS, SMALL_STUDY

# Days in a week, months in a year, hours and half hours in a day, and weeks in a year.
_PERIODS = (7, 12, 24, 48, 52)
# Of the columns that are crossed with one another.
_MAX_CROSSED = 6
# Among more predictors, or in fewer rows, some pair would often pass for a map.
_MOST_MEASURED, _ROWS_PER_MEASURED = 4, 20
_SHORTEST_SERIES = 4


class Kind(Enum):
    GROUPS = auto()
    REPLICATES = auto()
    """Rows of one group that also share the level of the term under test."""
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


LIKELY = Suspicion(0.2, 0.05)
POSSIBLE = Suspicion(0.1, 0.005)
GUESSED = Suspicion(0.003, 0.001)


class Structure(NamedTuple):
    kind: Kind
    name: str
    suspicion: Suspicion
    markers: tuple[Marker, ...]
    """The columns that it is read from, that of the groups first."""
    groups: Codes
    """Counted from 0. For a series, its labels; all 0 where there are none."""
    position: Columns
    """A time or a place, if it has one."""
    covariates: Columns
    """Measurements whose plain curves are no dependence, and so are fitted first."""

    @classmethod
    def blank(
        cls, kind: Kind, name: object, suspicion: Suspicion, n: int, *markers: Marker
    ) -> "Structure":
        nothing = np.zeros((n, 0))
        return cls(kind, str(name), suspicion, markers, np.broadcast_to(0, n), nothing, nothing)

    @property
    def source(self) -> Marker:
        return self.markers[0]

    @property
    def size(self) -> int:
        """The number of groups."""
        return int(self.groups.max()) + 1

    @property
    def dated(self) -> bool:
        """Whether it is surely a time series."""
        return self.kind == Kind.SERIES and self.suspicion == LIKELY

    @property
    def is_guessed_place(self) -> bool:
        """Two columns that are not named as coordinates may be anything."""
        return self.kind == Kind.PLACES and self.suspicion != LIKELY

    def smoothers(self) -> list[Smoother]:
        """From the finest scale to the coarsest. A guess must be strong, so one is enough."""
        guessed = bool(self.covariates.size and self.markers)
        if self.kind == Kind.PLACES:
            return [_cells(self.position, rows) for rows in ((5,) if guessed else (4, 16))]
        if self.kind == Kind.SERIES:
            steps = _steps(self)
            widths = [2] if guessed else _widths(len(steps) / self.size)
            return [_windows(steps, self.groups, width) for width in widths]
        if not self.position.size or self.size < MIN_UNITS:
            return [Smoother(self.groups)]
        # Times that many rows share may drift, too slowly for their own means to show it.
        return [Smoother(self.groups), _windows(self.groups, 0 * self.groups, self.size // 2)]

    def at(self, rows: Int[np.ndarray, " m"]) -> "Structure":
        groups = self.groups[rows]
        present = np.cumsum(np.bincount(groups) > 0) - 1
        return self._replace(
            groups=present[groups], position=self.position[rows], covariates=self.covariates[rows]
        )


def _steps(series: Structure) -> Codes:
    """Each row's place in its own series."""
    labels, n = series.groups, len(series.groups)
    order, steps = np.lexsort((series.position[:, 0], labels)), np.empty(n, int)
    steps[order] = np.arange(n) - np.searchsorted(labels[order], labels[order])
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
    """All that do not depend on the term under test. Of those that agree, the likeliest is kept."""
    varied = [marker for marker in study.markers if _is_usable(marker)]
    markers = sorted(
        varied, key=lambda m: (not m.by_design, not m.in_words, m.role == Role.MEASUREMENT)
    )
    groupings = list(_groupings(markers))
    timelines = [_order_by(marker) for marker in markers if marker.role == Role.CLOCK]
    timelines.append(_row_order(study, markers))
    unused = (m for m in markers if m.role == Role.MEASUREMENT and m.name not in study.columns)
    orders = [order for order in [*timelines, *map(_order_by, unused)] if _few_ties(order)]
    panels = _panels(timelines, [each for each in groupings if not each.covariates.size])
    cycles = [
        cycle for order in timelines if order.dated for cycle in _cycles(order.position, order.name)
    ]
    if study.time is not None and not cycles:
        cycles = list(_cycles(study.time[:, 1:], "the series"))
    found: dict[tuple[object, ...], Structure] = {}
    for each in [*groupings, *orders, *panels, *cycles]:
        steps = _steps(each).tobytes() if each.kind == Kind.SERIES else None
        found.setdefault((each.kind, hash(combined(each.groups).tobytes()), hash(steps)), each)
    return [*found.values(), *_places(study, varied)]


def _is_usable(marker: Marker) -> bool:
    known = marker.values[~np.isnan(marker.values)]
    return 2 * len(known) > len(marker.values) and bool(np.ptp(known) > 0)


def _filled(*markers: Marker) -> Columns:
    """With the median for an empty cell."""
    columns = np.column_stack([marker.values for marker in markers])
    return (
        np.where(gaps, np.nanmedian(columns, axis=0), columns)
        if (gaps := np.isnan(columns)).any()
        else columns
    )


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
        if not marker.by_design and _names_cells(groups, markers):
            continue
        suspicion = LIKELY if (marker.by_design or marker.in_words) and not measured else GUESSED
        found = Structure.blank(Kind.GROUPS, marker.name, suspicion, len(groups), marker)
        yield found._replace(
            groups=groups,
            position=_filled(marker) if marker.role == Role.CLOCK else found.position,
            covariates=_filled(marker) if measured else found.covariates,
        )


def _names_cells(groups: Codes, markers: Sequence[Marker]) -> bool:
    """Whether they only spell out the combinations of a few factors, as a treatment's name does."""
    if (count := groups.max() + 1) >= SMALL_STUDY:
        return False
    factors = (m for m in markers if not m.by_design and len(np.unique(m.values[:200])) < count)
    fixed = (m.groups for m in factors if not varies_within(m.values, groups))
    small = [codes for codes in fixed if codes.max() < MIN_PERMUTED_UNITS]
    return bool(small) and combined(*small).max() + 1 == count


def replicates(
    study: Study, structures: Sequence[Structure], blocks: Sequence[Columns]
) -> Iterator[Structure]:
    """The rows of one group and one level of the term, such as a specimen's repeated readings.

    Among a few groups that are not units, or that are a predictor's levels, such cells would only
    be an interaction.
    """

    def may_be_units(label: Structure) -> bool:
        source = label.source
        least = MIN_PERMUTED_UNITS if source.name in study.columns else 2
        return source.name in study.nested or label.size >= (
            least if source.by_design else MIN_FLIPPED
        )

    labels = [s for s in structures if s.kind == Kind.GROUPS and s.source.role == Role.LABEL]
    labels = list(filter(may_be_units, labels))
    if not labels or len(np.unique(blocks[0][:200, 0])) > MIN_UNITS:
        return
    levels = distinct_rows(np.hstack(blocks))
    for label in labels[:_MAX_CROSSED]:
        cells = combined(label.groups, levels)
        if label.size < cells.max() + 1 <= len(cells) / 2 and label.size <= MAX_LEVELS:
            # Its remedy costs much power, where the strata are few.
            suspicion = POSSIBLE._replace(each=0.02) if label.source.by_design else GUESSED
            yield label._replace(
                kind=Kind.REPLICATES,
                name=f"one {label.name} and one level",
                suspicion=LIKELY if label.source.name in study.nested else suspicion,
                groups=cells,
            )


def _order_by(marker: Marker) -> Structure:
    position, measured = _filled(marker), marker.role == Role.MEASUREMENT
    suspicion = GUESSED if measured else LIKELY if marker.by_design else POSSIBLE
    order = Structure.blank(Kind.SERIES, marker.name, suspicion, len(position), marker)
    return order._replace(position=position, covariates=position if measured else order.covariates)


def _few_ties(order: Structure) -> bool:
    return 2 * len(np.unique(order.position)) > len(order.position)


def _row_order(study: Study, markers: Sequence[Marker]) -> Structure:
    """Sorted by a measurement, the rows follow that, and are a series only beyond its curves."""
    n = len(study.x)
    order = Structure.blank(Kind.SERIES, "the rows' order", POSSIBLE, n)
    order = order._replace(position=np.arange(n, dtype=float)[:, None])
    sorting = [m for m in markers if m.role == Role.MEASUREMENT and is_sorted(m.values)]
    return order._replace(suspicion=GUESSED, covariates=_filled(*sorting[:3])) if sorting else order


def is_sorted(values: Float[np.ndarray, " n"]) -> bool:
    changes = np.diff(values)
    return not ((changes > 0).any() and (changes < 0).any())


def _panels(timelines: Sequence[Structure], labels: Sequence[Structure]) -> Iterator[Structure]:
    """A series in each group. Beyond `MAX_LEVELS`, the groups are clusters, which is enough."""
    for label in labels[:_MAX_CROSSED]:
        n = len(label.groups)
        for order in timelines[-_MAX_CROSSED:]:
            few = label.size <= min(MAX_LEVELS, n / _SHORTEST_SERIES)
            if few and combined(label.groups, order.position[:, 0]).max() + 1 > n / 2:
                yield order._replace(
                    name=f"{order.name} within each {label.name}",
                    markers=(label.source, *order.markers),
                    groups=label.groups,
                )


def _cycles(time: Columns, name: str) -> Iterator[Structure]:
    times, places = np.unique(time[:, 0], return_inverse=True)
    gaps = np.diff(times)
    steps = np.append(0, np.cumsum(np.round(gaps / np.median(gaps)).clip(0, 1e9))).astype(int)
    for period in (period for period in _PERIODS if 3 * period <= len(times)):
        cycle = Structure.blank(
            Kind.CYCLE, f"seasonality over {period} steps of {name}", GUESSED, len(time)
        )
        yield cycle._replace(groups=np.unique(steps[places] % period, return_inverse=True)[1])


def _places(study: Study, markers: Sequence[Marker]) -> Iterator[Structure]:
    """Pairs of numbers: any two of a few, or else neighbours in the table.

    Among many predictors the flexible step looks for a place itself, unless two are named as one,
    or few are adjusted for.
    """
    axes = [m for m in markers if not m.in_words and len(np.unique(m.values[:200])) > 3]
    named = [m for m in axes if m.by_design and m.role == Role.MEASUREMENT][:_MAX_CROSSED]
    unused = [m for m in axes if m.name not in study.columns]
    used = [m for m in axes if m.name in study.columns and m.role == Role.MEASUREMENT]
    few = min(max(len(study.x) // _ROWS_PER_MEASURED, 2), _MOST_MEASURED)
    used = used if len(used) <= few else [m for m in used if m.name in study.adjusted]
    guesses = list(combinations(unused, 2) if len(unused) <= _MAX_CROSSED else pairwise(unused))
    guesses += combinations(used, 2) if len(used) <= few else ()
    guessed = GUESSED._replace(each=max(GUESSED.each, POSSIBLE.each / 2 / max(len(guesses), 1)))
    pairs = {(a.name, b.name): (guessed, a, b) for a, b in guesses}
    pairs |= {(a.name, b.name): (LIKELY, a, b) for a, b in combinations(named, 2)}
    for suspicion, a, b in pairs.values():
        place = Structure.blank(
            Kind.PLACES, f"{a.name} and {b.name}", suspicion, len(study.x), a, b
        )
        place = place._replace(position=_filled(a, b))
        yield place._replace(covariates=place.position) if suspicion != LIKELY else place
