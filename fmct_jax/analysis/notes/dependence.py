"""Rows that look dependent, in time or within groups, which makes p-values too small."""

import math
import re
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float, Int

from fmct_jax._math.numerics import spread_indices
from fmct_jax._runtime.checks import check_count
from fmct_jax.analysis.effects.rivals import added_pvalue
from fmct_jax.analysis.planning.plans import LEVEL, Plan, View, differs_by_stratum
from fmct_jax.inputs.account import listing
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.predictors.terms import is_factor
from fmct_jax.inputs.rows.grouping import Enclosure
from fmct_jax.inputs.rows.labels import UNIT_NAME
from fmct_jax.inputs.rows.strata import combined, indicators_of, nested
from fmct_jax.inputs.study import Study
from fmct_jax.methods.api import SMALL_STUDY
from fmct_jax.methods.driver import MIN_PERMUTED_UNITS, MIN_UNITS

_ANCHORS = 4
_MAX_PAIRS = 500
_FEW_VALUES = 8
_MAX_INDICATOR_CELLS = 2_000_000
_HOUSING = re.compile(
    r"(?i)(cage|tank|pen|litter|dam|sow|mother|family|household|donor|mouse|colony|nest|site|block"
    r"|batch|plate|transect|farm|herd|school|clinic|cluster|unit)([_. -]?(id|no|nr|number|code))?"
)


def dependence_cautions(root: View, plans: Sequence[Plan]) -> list[str]:
    """Warn of declared units that are few, and of signs of dependence that nothing declares."""
    data, n = root.study, len(root.study.x)
    if (length := root.block_length) is not None:
        return _few(n, n // check_count("block_length", length), f"blocks of {length}", plans)
    enclosing = _enclosing(root, plans)
    if data.clusters is None:
        return [*enclosing.values(), *_undeclared(data, named=list(enclosing))]
    few = _few(n, data.clusters.max() + 1, "clusters", plans)
    # Otherwise each note already gives the number of units.
    return [*enclosing.values(), *(few if data.cluster_labels is not None else [])]


def _few(n: int, units: int, kind: str, plans: Sequence[Plan]) -> list[str]:
    permuted = all(plan.permutes for plan in plans)
    if units < (least := MIN_PERMUTED_UNITS if permuted else MIN_UNITS):
        raise ValueError(f"{n} rows make only {units} {kind}, and the test needs {least}")
    few = f"With only {units} {kind}, p-values are rough and power is low."
    return [few] if units < SMALL_STUDY and not permuted else []


def replicate_cautions(findings: Sequence[Plan]) -> list[str]:
    """Among strata too few to test against, findings whose effect differs from one to the next."""
    fixed = (p for p in findings if p.study.blocks is not None and p.study.clusters is None)
    rows = (plan for plan in fixed if plan.view.block_length is None)
    if not (names := [name for plan in rows if differs_by_stratum(plan) for name in plan.names]):
        return []
    return [
        f"The effect of {listing(names)} differs between the strata, so the finding holds for "
        "these strata alone. If the rows with one value in a stratum are replicates of one "
        "specimen or plot, its p-value is too small: name those in units (--units)."
    ]


def _enclosing(root: View, plans: Sequence[Plan]) -> dict[Hashable, str]:
    """For each column that looks like a unit to which a tested predictor was assigned."""
    data, cautions = root.study, {}
    tested = {f for plan in plans for name in plan.names for f in data.factors_of(name)}
    for enclosure in data.enclosures:
        unit = enclosure.unit
        if data.clusters is not None and nested(unit.codes, data.clusters):
            continue
        names = [k for k in enclosure.constant if k in tested and k not in data.untestable]
        if names := [name for name in names if _looks_like_unit(root, enclosure, name)]:
            cautions[unit.name] = (
                f"Each of the {unit.size:,} groups of {unit.name!r} has one value of "
                f"{listing(names)}. If those are units that were sampled more than once, p-values "
                f"are too small or missing until you say so: units={unit.name!r} (--units "
                f"{unit.name}), along with any other units."
            )
    return cautions


def _looks_like_unit(root: View, enclosure: Enclosure, name: Hashable) -> bool:
    """And not like another name for the predictor, its cells with others, or a measurement."""
    (unit, worded, constant), table = enclosure, root.study.table
    values, levelled = table[name].nunique(), is_factor(table[name])
    if unit.size < MIN_PERMUTED_UNITS or values < 2:
        return False
    if UNIT_NAME.fullmatch(str(unit.name)) or _HOUSING.fullmatch(str(unit.name)):
        return unit.size > values or not levelled
    factors = [table[k].factorize()[0] for k in constant if is_factor(table[k])]
    if factors and combined(*factors).max() + 1 == unit.size:
        return False
    if unit.size < 2 * values and (levelled or unit.size < MIN_UNITS or not worded):
        return False
    if worded or len(table) * unit.size > _MAX_INDICATOR_CELLS:
        return worded
    return added_pvalue(root.fit, indicators_of(unit.codes)[root.fit.rows]) <= LEVEL


def _undeclared(data: Study, named: Sequence[Hashable]) -> list[str]:
    cautions = [
        f"Rows with the same {name!r} have similar responses, which makes p-values too small. If "
        f"they are repeated measures, use clusters={name!r} (--clusters {name})."
        for name, codes in data.groupings.items()
        if name not in named and _alike_within(data, codes)
    ]
    # Rows that are listed unit by unit look like a series too.
    explained = named or len(data.x) < SMALL_STUDY
    if not explained and (suggestion := _suggested_block_length(data)):
        rho, length = suggestion
        cautions.append(
            f"The rows look serially dependent (lag-1 autocorrelation {rho:.2f}), which makes "
            f"p-values too small. If they are a time series, use block_length={length} "
            f"(--block-length {length}); if they come in groups, use clusters."
        )
    return cautions


def _alike_within(data: Study, codes: Int[np.ndarray, " n"]) -> bool:
    """Whether disjoint pairs within groups are closer than the same rows in other pairs."""
    order = np.argsort(codes, kind="stable")[np.count_nonzero(codes < 0) :]
    place = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    seconds = np.flatnonzero(place % 2 == 1)
    if len(seconds) < MIN_UNITS:
        return False
    seconds = seconds[spread_indices(len(seconds), _MAX_PAIRS)]
    pairs = order[seconds - 1], order[seconds]
    block = data.distances.between(*pairs)
    inner = block - block.mean(0) - block.mean(1, keepdims=True) + block.mean()
    # The trace's variance over all ways to pair the rows, by Hoeffding's formula.
    return bool(-np.trace(inner) > 2.5 * math.sqrt(np.sum(inner**2) / (len(block) - 1)))


def _suggested_block_length(data: Study) -> tuple[float, int] | None:
    """The largest lag-1 autocorrelation and a block length, if the rows look dependent."""
    n = len(data.x)
    # Distances from a few rows stand for the response in any space.
    rows, anchors = np.arange(n), spread_indices(n, _ANCHORS)
    response = data.distances.between(anchors, rows).T
    # A sorted column or a date is smooth whatever the rows' dependence.
    steps = np.diff(data.x, axis=0)
    unsorted = (steps > 0).any(0) & (steps < 0).any(0) & (np.count_nonzero(steps, axis=0) > 4)
    series = np.concatenate([response, data.x[:, unsorted]], axis=1)
    # An experiment mostly lists its rows by group, and what groups differ by is adjusted for.
    if (levels := _level_columns(data)) and n * len(levels) <= _MAX_INDICATOR_CELLS:
        design = np.column_stack([np.ones(n), data.x[:, levels]])
        left = series - design @ np.linalg.lstsq(design, series)[0]
        series = left * (left.std(0) > 1e-9 * series.std(0))
    # Ranks, so that two adjacent outliers are not taken for dependence.
    z = unit_columns(np.stack([_ranks(column) for column in series.T], axis=1))
    lag_one = np.sum(z[1:] * z[:-1], axis=0)
    rho = float(lag_one.max())
    # Without dependence each has a variance of 1 / n, and the largest passes this bound in under 1
    # of 200 studies.
    if rho < max(0.2, math.sqrt(2 * math.log(200 * len(lag_one)) / n)):
        return None
    # Carlstein's (1986) rule for an AR(1) series, leaving at least 20 blocks.
    capped = min(rho, 0.95)
    length = (2 * capped / (1 - capped**2)) ** (2 / 3) * n ** (1 / 3)
    return rho, max(min(math.ceil(length), n // 20), 2)


def _level_columns(data: Study) -> list[int]:
    """Those of the predictors with few values, of their interactions, and of the strata."""
    first = data.table.iloc[spread_indices(len(data.x), _MAX_PAIRS)]
    factors = {k for k in data.columns if is_factor(first[k]) or first[k].nunique() <= _FEW_VALUES}
    named = [
        j for k, own in data.columns.items() if set(data.factors_of(k)) <= factors for j in own
    ]
    return [*named, *range(data.named_columns, data.x.shape[1])]


def _ranks(column: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[inverse]
