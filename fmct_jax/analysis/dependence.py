"""Rows that look dependent, in time or within groups, which makes p-values too small."""

import math

import numpy as np
from jaxtyping import Float, Int

from fmct_jax._numerics import spread_indices
from fmct_jax._options import check_count
from fmct_jax.methods.driver import MIN_UNITS
from fmct_jax.study.build import Study
from fmct_jax.study.columns import unit_columns
from fmct_jax.study.strata import centered

_ANCHORS = 4
_FEW_UNITS = 20
_MAX_PAIRS = 500


def dependence_cautions(data: Study, block_length: int | None) -> list[str]:
    n = len(data.x)
    if block_length is not None:
        units, kind = n // check_count("block_length", block_length), f"blocks of {block_length}"
    elif data.clusters is not None:
        units, kind = data.clusters.max() + 1, "clusters"
    else:
        return _undeclared(data)
    if units < MIN_UNITS:
        raise ValueError(f"{n} rows make only {units} {kind}, and the test needs {MIN_UNITS}")
    few = f"With only {units} {kind}, p-values are rough and power is low."
    return [few] if units < _FEW_UNITS else []


def _undeclared(data: Study) -> list[str]:
    cautions = [
        f"Rows with the same {name!r} have similar responses, which makes p-values too small. If "
        f"they are repeated measures, use clusters={name!r} (--clusters {name})."
        for name, codes in data.groupings.items()
        if _alike_within(data, codes)
    ]
    if suggestion := _suggested_block_length(data):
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
    # What strata differ by is adjusted for. Their indicators follow the named columns.
    indicators = data.x[:, sum(map(len, data.columns.values())) :]
    if indicators.size:
        series = centered(series, (indicators @ np.arange(1, indicators.shape[1] + 1)).astype(int))
    # Ranks, so that two adjacent outliers are not taken for dependence.
    z = unit_columns(np.stack([_ranks(column) for column in series.T], axis=1))
    lag_one = np.sum(z[1:] * z[:-1], axis=0)
    rho = float(lag_one.max())
    if rho < max(0.2, math.sqrt(2 * math.log(200 * len(lag_one)) / n)):
        return None
    # Carlstein's (1986) rule for an AR(1) series, leaving at least 20 blocks.
    capped = min(rho, 0.95)
    length = (2 * capped / (1 - capped**2)) ** (2 / 3) * n ** (1 / 3)
    return rho, max(min(math.ceil(length), n // 20), 2)


def _ranks(column: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[inverse]
