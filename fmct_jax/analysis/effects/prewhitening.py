"""The default test's filter of a time series, for the columns of a linear model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from fmct_jax.scores.autoregression import fit_autoregression, innovations
from fmct_jax.scores.calibration import Calibration
from fmct_jax.scores.series import Series, Timeline

Columns = Float[np.ndarray, "n k"]


def series_of(time: Float[np.ndarray, "n 2"]) -> Series:
    """From each row's series and its time. Every row is a step."""
    return Series.of(Timeline(time[:, 1], time[:, 0].astype(int)), None)


def prewhitening(noise: Columns, given: Columns, series: Series) -> Callable[[Columns], Columns]:
    """The filter that makes `noise` white. That lies off 1 and the orthonormal `given`."""
    design = np.column_stack([np.full(len(noise), len(noise) ** -0.5), given])
    rows: Any = noise.T, design.T
    partials = fit_autoregression(
        series.means(rows[0]), series.means(rows[1]), series, Calibration()
    )

    def whiten(columns: Any) -> Any:
        return innovations(series.means(columns.T), partials, series)[:, series.steps].T

    return whiten
