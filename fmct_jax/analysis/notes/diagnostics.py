"""What the user should know about a predictor: a twin, or one value that swamps the rest."""

from collections.abc import Hashable

import numpy as np

from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.study import Study

NEAR_TWINS = 0.98


def nearest_twins(data: Study) -> dict[Hashable, tuple[Hashable, float]]:
    """For each predictor that has one, a near copy among the others, and their correlation."""
    names = list(data.columns)
    owner = np.repeat(np.arange(len(names)), [len(c) for c in data.columns.values()])
    z = unit_columns(data.x[:, : len(owner)])
    correlation = np.where(owner[:, None] == owner, 0, np.abs(z.T @ z))
    twins = {}
    for name, columns in data.columns.items():
        closest = correlation[list(columns)].max(0)
        if closest.max() >= NEAR_TWINS:
            twins[name] = (names[owner[closest.argmax()]], float(closest.max()))
    return twins


def has_gross_outlier(data: Study, name: Hashable) -> bool:
    """Whether one row holds nearly all of a predictor's variance, as a code like 99999 would."""
    column = data.x[:, data.columns[name][:1]]
    return bool(np.max(unit_columns(column) ** 2) > 0.9 and len(np.unique(column)) > 10)
