"""Whether the rows' sizes go with a term, and the largest size at which they no longer do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fmct_jax.analysis.dependence.resemblance import NO_EVIDENCE, regression_deviate
from fmct_jax.analysis.design import MIN_FREEDOM, off, span
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.analysis.precision.subsampling import Sampling
from fmct_jax.inputs.predictors.columns import unit_columns

# One-sided p-values of 0.05 and 0.2. Sizes that do not show the term cannot make a finding of it.
GOES_WITH, _EVEN = 1.64, 0.84
_QUANTILES = (1, 0.5, 0.25, 0.1, 0.05, 0.02, 0)
# Each row that is set aside costs a column.
_MOST_SET_ASIDE, _ROWS_PER_SET_ASIDE = 40, 20


class CommonSize(NamedTuple):
    kept: int
    """Larger rows are cut down to this."""
    sets_aside: bool = False
    """Whether the smaller rows are not to count."""


def common_size(sampling: Sampling, fit: LinearModel, columns: Sequence[int]) -> CommonSize | None:
    """None if there is no need for one.

    A few failed samples must not drag all others down with them. They stay as they are, or are set
    aside if they go with the term.
    """
    sizes, totals = sampling.sizes[fit.rows], sampling.totals[fit.rows]
    if max(_association(each, fit, columns) for each in (sizes, totals)) < GOES_WITH:
        return None
    caps = np.quantile(sizes, _QUANTILES, method="lower")
    even = next(cap for cap in caps if _association(np.minimum(sizes, cap), fit, columns) < _EVEN)
    few = min(len(sampling.sizes) // _ROWS_PER_SET_ASIDE, _MOST_SET_ASIDE)
    ordinary = np.sort(sampling.sizes)[few]
    return CommonSize(int(ordinary), True) if 2 * even < ordinary else CommonSize(int(even))


def _association(sizes: Float[np.ndarray, " n"], fit: LinearModel, columns: Sequence[int]) -> float:
    """The normal deviate for a shift, or less one for a bend or a change of spread.

    The rows are taken as independent, which errs toward evening out.
    """
    logs = np.log(sizes + 1e-3 * sizes.max() + 1e-300)[:, None]
    own = fit.x[:, list(columns)]
    if fit.freedom < MIN_FREEDOM:
        line, design, freedom = span(fit.within(own)), own[:, :0], len(own) - 1
    else:
        line, design, freedom = fit.own(columns), fit.basis, fit.freedom
    left = off(fit.within(logs), design)
    logs = left + line @ (line.T @ logs) if design.size else left
    if logs.std() < 1e-3:
        return NO_EVIDENCE
    bend = span(off(fit.within(unit_columns(own**2)), np.hstack([design]) if design.size else line))
    spread = fit.within(np.abs(left))
    return max(
        regression_deviate(line, logs, freedom + line.shape[1]),
        regression_deviate(bend, left, freedom) - 1,
        regression_deviate(line, spread, freedom) - 1,
    )
