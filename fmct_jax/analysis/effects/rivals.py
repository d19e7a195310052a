"""Nonlinear confounding: why an association under linear adjustment may not survive curves."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fmct_jax._math.numerics import spread_indices
from fmct_jax.analysis.design import MIN_FREEDOM, off, span
from fmct_jax.analysis.effects.curves import cosines
from fmct_jax.analysis.effects.kinds import weigh
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.scores.tail import Eigenvalues, log_tail

_MAX_ROWS, _MAX_COLUMNS, _MAX_TERMS = 5000, 24, 6
_HALF_CYCLES = 8
# After the first, a curve is named only if it takes this share of the association.
_NOTABLE = 0.05


class Rivals(NamedTuple):
    columns: list[int]
    """Those whose curves take most come first."""
    share: float
    """Of the linear association, that their curves take together."""


def linear_pvalue(fit: LinearModel, columns: Sequence[int]) -> float:
    """With linear adjustment for the others. For independent rows it is near PERMANOVA's.

    The pseudo-F is referred to its distribution under normal noise with the residuals'
    covariance. Blocks, clusters and strata have their signs flipped instead.
    """
    own = fit.own(columns)
    if not (rank := own.shape[1]):
        return 1.0
    if fit.starts is not None:
        # The strength is the better of two looks.
        return min(2 * math.exp(-weigh(fit, fit.left_by_others(own), own).strength), 1)
    noise = np.sum(fit.residuals**2 @ fit.signs)
    return _f_tail(
        fit, np.sum((own.T @ fit.coordinates) ** 2 @ fit.signs), rank, noise, fit.freedom
    )


def added_pvalue(fit: LinearModel, columns: Float[np.ndarray, "n k"]) -> float:
    """The same for columns that the fit lacks, with the rows taken as independent."""
    added = span(off(fit.within(unit_columns(columns)), fit.basis), 1e-4)
    if not 0 < (rank := added.shape[1]) <= fit.freedom - MIN_FREEDOM:
        return 1.0
    explained = np.sum((added.T @ fit.residuals) ** 2 @ fit.signs)
    noise = np.sum(fit.residuals**2 @ fit.signs) - explained
    return _f_tail(fit, explained, rank, noise, fit.freedom - rank)


def _f_tail(fit: LinearModel, explained: float, rank: int, noise: float, freedom: int) -> float:
    ratio: Any = explained / rank / (max(noise, 1e-12) / freedom)
    dimension = 1 / fit.noise_spectrum[0]
    with np.errstate(all="ignore"):
        eigenvalues = Eigenvalues.feasible(1 / (rank * dimension), fit.noise_spectrum[1] / rank)
        return math.exp(log_tail(ratio, eigenvalues, freedom * dimension))


def rival_curves(fit: LinearModel, columns: Sequence[int], others: Sequence[int]) -> Rivals:
    """Forward selection of the curves and products that take most of the linear association."""
    own, rows = fit.own(columns), spread_indices(len(fit.x), _MAX_ROWS)
    left = fit.left_by_others(own)
    combinations, _, directions = np.linalg.svd(own.T @ left, full_matrices=False)
    sides = np.column_stack([own @ combinations[:, 0], left @ directions[0]])[rows]
    sample = fit.restricted(rows, np.delete(np.arange(fit.x.shape[1]), list(columns)))
    terms, parents = _candidates(fit.x[rows], sides, np.asarray(others))
    terms, sides = (off(sample.within(part), sample.basis) for part in (terms, sides))

    association, share = sides[:, 0] @ sides[:, 1], 0.0
    taken: list[int] = []
    for _ in range(_MAX_TERMS):
        squares = np.sum(terms**2, axis=0)
        shares = np.prod(terms.T @ sides, axis=1) * (squares > 1e-6) / (squares + 1e-12)
        shares, best = shares / association, int(np.argmax(shares))
        if shares[best] <= (_NOTABLE if taken else 0):
            break
        taken, share = [*taken, *parents[best].tolist()], share + shares[best]
        new = terms[:, [best]] / math.sqrt(squares[best])
        terms, sides = off(terms, new), off(sides, new)
    return Rivals(list(dict.fromkeys(taken)), min(share, 1))


def _candidates(
    x: Float[np.ndarray, "n p"], sides: Float[np.ndarray, "n 2"], others: Int[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "n terms"], Int[np.ndarray, "terms 2"]]:
    """Cosines of each of the `others`, and products of the most promising; with their columns."""
    curves = unit_columns(cosines(x[:, others], _HALF_CYCLES))
    promise = np.abs(np.prod(curves.T @ sides, axis=1)).reshape(_HALF_CYCLES, -1).max(0)
    best = others[np.argsort(-promise, kind="stable")[:_MAX_COLUMNS]]
    first, second = (best[places] for places in np.triu_indices(len(best)))
    alone = np.tile(others, _HALF_CYCLES)
    parents = np.column_stack([np.append(alone, first), np.append(alone, second)])
    return np.hstack([curves, unit_columns(x[:, first] * x[:, second])]), parents
