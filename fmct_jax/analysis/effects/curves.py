"""A basis for curves of any shape: cosines over a predictor's ranks."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.analysis.design import MIN_FREEDOM, off
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.study import Study

_HALF_CYCLES = 24


def places(x: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """Mid-ranks, between 0 and 1."""
    return (pd.DataFrame(x).rank().to_numpy() - 0.5) / len(x)


def cosines(x: Float[np.ndarray, "n k"], count: int) -> Float[np.ndarray, "n count*k"]:
    """One half cycle of each column, then two, and so on."""
    angles = np.pi * places(x)
    # Rounding makes a cosine that is constant on a column's few values exactly so.
    return np.hstack([np.cos(k * angles) for k in range(1, count + 1)]).round(12)


def single_columns(study: Study, names: Collection[Hashable]) -> list[int]:
    """Of those among these predictors that are one column of the study."""
    return [own[0] for name, own in study.columns.items() if name in names and len(own) == 1]


def with_own_curves(fit: LinearModel, columns: Sequence[int]) -> tuple[LinearModel, list[int]]:
    """Each column as a cubic, and as many cosines as the data bear out; and their places."""
    width = fit.x.shape[1]
    for x in (fit.x[:, [j]] for j in columns):
        if (values := len(np.unique(x))) < 3 or fit.freedom < MIN_FREEDOM + 2:
            continue
        powers = ((x / np.abs(x).max()) ** [2, 3])[:, : values - 2]
        fit = replace(fit, x=np.hstack([fit.x, unit_columns(powers)]))
        if (waves := _waves(fit, x, values - 4)).size:
            fit = replace(fit, x=np.hstack([fit.x, waves]))
    return fit, [*columns, *range(width, fit.x.shape[1])]


def given_curves(fit: LinearModel, columns: Sequence[int], curved: Sequence[int]) -> LinearModel:
    """With the curves of the other `curved` columns, which would pass for these `columns`'.

    Not where those would use up half of the rows, or determine one of the `columns`.
    """
    if not (others := [j for j in curved if j not in columns]):
        return fit
    wider = with_own_curves(fit, others)[0]
    affordable = 2 * wider.freedom >= fit.freedom
    return wider if affordable and wider.own(columns).shape == fit.own(columns).shape else fit


def _waves(fit: LinearModel, x: Float[np.ndarray, "n 1"], most: int) -> Float[np.ndarray, "n k"]:
    """The first cosines of x's ranks: as many as Mallows's Cp asks for, which may be none."""
    if (most := min(most, _HALF_CYCLES, fit.freedom // 4)) < 1:
        return x[:, :0]
    # The cubic stands for the first three.
    waves = unit_columns(cosines(x, 3 + most)[:, 3:])
    basis = np.linalg.qr(off(fit.within(waves), fit.basis))[0]
    residuals = fit.residuals[:, fit.signs > 0]
    gains = np.sum((basis.T @ residuals) ** 2, axis=1)
    noise = (np.sum(residuals**2) - gains.sum()) / (fit.freedom - most)
    return waves[:, : np.argmax(np.cumsum(np.append(0, gains - 2 * noise)))]
