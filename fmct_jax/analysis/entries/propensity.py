"""How the tested predictor follows the others: in its mean, and in its variance.

An entry may follow the others in any way, and its ranks seldom follow them in a straight line. That
misleads only where the predictor has the same curve. So the curves are chosen for the predictor,
once for all entries, and no entry has a say in its own adjustment.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from fmct_jax.analysis.design import MIN_FREEDOM, Columns, off
from fmct_jax.analysis.effects.curves import cosines
from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.inputs.predictors.columns import unit_columns

# The chance that a step takes a term where there is none. A needless term costs a little power.
_FALSE_STEP = 0.05
_HALF_CYCLES = 8
_MAX_STEPS = 30
# Only the others that go most with the predictor enter products, and no more have curves than fit.
_MAX_IN_PRODUCTS, _MAX_CELLS = 20, 20_000_000


def with_curves(design: EntryDesign) -> EntryDesign:
    """Also given the curves and products of the others that the predictor follows."""
    candidates = _candidates(design)
    chosen = _forward(design.adjusted(candidates), design.added, design.freedom)
    return design.also_given(candidates[:, chosen]) if chosen else design


def variance_profile(design: EntryDesign, extra: Columns) -> Float[np.ndarray, " n"] | None:
    """The predictor's residual variance in each row, with a mean of 1. None if it seems constant.

    A treatment that varies at one site only is an example, and so is any two-level predictor
    that a covariate predicts well. It may also follow the `extra` columns.
    """
    squares = len(design) * np.mean(design.added**2, axis=1, keepdims=True)
    predicted = design.basis @ (design.basis.T @ unit_columns(design.tested))
    terms = [design.x, extra, predicted**2, _candidates(design)]
    candidates, target = unit_columns(np.hstack(terms)), squares - 1
    if target.std() < 1e-6 or not (
        chosen := _forward(candidates, unit_columns(target), len(design) - 1)
    ):
        return None
    fitted = 1 + candidates[:, chosen] @ np.linalg.lstsq(candidates[:, chosen], target[:, 0])[0]
    return fitted.clip(0) / fitted.clip(0).mean()


def _candidates(design: EntryDesign) -> Columns:
    """Squares, cubes, cosines and products of the others, the most promising first."""
    others, n = design.x, len(design)
    promise = np.sum((design.added.T @ unit_columns(others**2)) ** 2, axis=0)
    promise += np.sum((unit_columns(design.tested).T @ others) ** 2, axis=0)
    order = np.argsort(-promise, kind="stable")

    numbers = [j for j in order if len(np.unique(others[:2000, j])) > 2]
    room = max(_MAX_CELLS // (n * (_HALF_CYCLES + 2)), 1)
    curved = others[:, numbers[:room]]
    paired = order[: min(_MAX_IN_PRODUCTS, int((2 * _MAX_CELLS / n) ** 0.5))]
    first, second = (paired[places] for places in np.triu_indices(len(paired), 1))
    # The product of an interaction's own factors is the interaction.
    free = ~(design.related[first] & design.related[second])
    products = others[:, first[free]] * others[:, second[free]]
    return unit_columns(np.hstack([curved**2, curved**3, cosines(curved, _HALF_CYCLES), products]))


def _forward(terms: Columns, target: Float[np.ndarray, "n q"], freedom: int) -> list[int]:
    """Forward selection for an orthonormal `target`, with Bonferroni's bound on each step's F."""
    chosen: list[int] = []
    rank, count = target.shape[1], np.count_nonzero(np.sum(terms**2, axis=0) > 1e-6)
    while count and len(chosen) < min(_MAX_STEPS, freedom - rank - MIN_FREEDOM):
        squares, left = np.sum(terms**2, axis=0), np.sum(target**2)
        gains = np.sum((target.T @ terms) ** 2, axis=0) * (squares > 1e-6) / (squares + 1e-12)
        best, spare = int(gains.argmax()), freedom - len(chosen) - 1
        unexplained = np.clip(1 - gains[best] / max(left, 1e-12), 0, 1)
        if count * special.betainc(rank * spare / 2, rank / 2, unexplained) > _FALSE_STEP:
            break
        chosen.append(best)
        new = terms[:, [best]] / squares[best] ** 0.5
        terms, target = off(terms, new), off(target, new)
    return chosen
