"""The entries of a time series. One taxon persists for weeks, and the next changes every day."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from fmct_jax._math.numerics import spread_indices
from fmct_jax.analysis.design import Columns
from fmct_jax.analysis.effects.prewhitening import prewhitening
from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.analysis.entries.scores import ScoreTest
from fmct_jax.analysis.entries.tail import Vector
from fmct_jax.inputs.predictors.columns import unit_columns

# Of Fisher's z for the correlation of successive steps. Narrower classes cost time.
_CLASS_WIDTH = 0.25
_FITTED_ENTRIES = 64


def prewhitened_pvalues(
    scores: Float[np.ndarray, "d n"], design: EntryDesign, extra: Columns
) -> Vector:
    """Entries of like persistence share one filter, and so one design."""
    series: Any = design.series
    noise = unit_columns(design.adjusted(scores.T))
    steps = series.means(noise.T)
    persistence = np.sum(steps * np.roll(steps, 1, axis=1) * (series.history > 0), axis=1)
    classes = np.round(np.arctanh(persistence.clip(0, 0.999)) / _CLASS_WIDTH)
    pvalues = np.empty(len(scores))
    for members in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        some = members[spread_indices(len(members), _FITTED_ENTRIES)]
        whiten = prewhitening(noise[:, some], design.basis, series)
        others = unit_columns(whiten(design.x))
        white = replace(design, tested=whiten(design.tested), x=others)
        # The filter treats the first steps otherwise, and so bends the constant.
        white = white.also_given(whiten(np.ones((len(design), 1))))
        pvalues[members] = ScoreTest(white, extra).pvalues(whiten(scores[members].T).T)
    return pvalues
