"""A factor as the default test sees it: an indicator for every level, and so no baseline."""

import numpy as np

from fmct_jax.study.build import Study


def without_baselines(
    data: Study, groups: list[tuple[int, ...]]
) -> tuple[Study, list[tuple[int, ...]]]:
    """Append each baseline's indicator to the columns, and to the group that holds its factor.

    Straight lines span the same space with it. But products, cells and kernels treat each column
    by itself, so without it they would depend on which level is the baseline.
    """
    if not data.factors:
        return data, groups
    x, unlabeled = (
        np.column_stack([rows, *(1 - rows[:, factor].sum(1) for factor in data.factors)])
        for rows in (data.x, data.x_unlabeled)
    )
    added = list(enumerate(data.factors, data.x.shape[1]))
    groups = [(*group, *(j for j, factor in added if factor[0] in group)) for group in groups]
    return data._replace(x=x, x_unlabeled=unlabeled, factors=[]), groups
