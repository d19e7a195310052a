"""What the user should know about the data: twins among the predictors, and dependent rows."""

import math
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fmct_jax._numerics import spread_indices
from fmct_jax.analysis.dataset import Dataset
from fmct_jax.spaces import Space
from fmct_jax.spaces.base import distance_block, embed_on_host, on_device

NEAR_TWINS = 0.98
_ANCHORS = 4


def unit_columns(values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    values = values - values[0]
    values = values / np.maximum(np.abs(values).max(0), 1e-300)
    values = values - values.mean(0)
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)


def nearest_twins(data: Dataset) -> dict[Hashable, tuple[Hashable, float]]:
    """For each predictor that has one, a near copy among the others, and their correlation."""
    z, names = unit_columns(data.x), list(data.columns)
    owner = np.repeat(np.arange(len(names)), [len(c) for c in data.columns.values()])
    correlation = np.where(owner[:, None] == owner, 0, np.abs(z.T @ z))
    twins = {}
    for name, columns in data.columns.items():
        closest = correlation[list(columns)].max(0)
        if closest.max() >= NEAR_TWINS:
            twins[name] = (names[owner[closest.argmax()]], float(closest.max()))
    return twins


def has_gross_outlier(data: Dataset, name: Hashable) -> bool:
    """Whether one row holds nearly all of a predictor's variance, as a code like 99999 would."""
    column = data.x[:, data.columns[name][:1]]
    return bool(np.max(unit_columns(column) ** 2) > 0.9 and len(np.unique(column)) > 10)


def suggested_block_length(data: Dataset, space: Space) -> tuple[float, int] | None:
    """The largest lag-1 autocorrelation and a block length, if the rows look dependent."""
    n = len(data.x)
    points = on_device(space, embed_on_host(space, data.response.values))
    # Distances from a few rows stand for the response in any space.
    rows, anchors = jnp.arange(n), jnp.asarray(spread_indices(n, _ANCHORS))
    response = np.asarray(distance_block(space, points, rows, anchors), float)
    # A sorted column or a date is smooth whatever the rows' dependence.
    steps = np.diff(data.x, axis=0)
    unsorted = (steps > 0).any(0) & (steps < 0).any(0) & (np.count_nonzero(steps, axis=0) > 4)
    series = np.concatenate([response, data.x[:, unsorted]], axis=1)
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
