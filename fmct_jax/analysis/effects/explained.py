"""The share of the Fréchet variance that some columns alone explain, with a 95% interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from fmct_jax.analysis.design import MIN_FREEDOM, off
from fmct_jax.analysis.effects.linear import LinearModel

_SHARES = np.linspace(0, 1, 2001)[:-1] ** 2


class Explained(NamedTuple):
    r2: float = np.nan
    r2_low: float = np.nan
    r2_high: float = np.nan


def explained(fit: LinearModel, columns: Sequence[int]) -> Explained:
    """The marginal sum of squares, less its mean under noise.

    With e an orthonormal basis of what the columns add, that mean is Σ ‖Σ eᵢ rᵢ‖²: the inner sum
    runs over one unit's rows, whose residuals r may be dependent, and the outer over the units.
    """
    own, signs = fit.own(columns), fit.signs
    if not own.shape[1] or fit.freedom < MIN_FREEDOM:
        return Explained()
    own = _restored(fit, own)
    slopes, inflation = own.T @ fit.coordinates, fit.free_share(fit.basis) ** -0.5
    raw = float(np.sum(slopes**2 * signs))
    tested = own * inflation[:, None]
    chance = sum(
        sign * fit.unit_squares(fit.residuals[:, signs == sign], tested).sum()
        for sign in np.unique(signs)
    )
    r2, chance = float(np.clip(raw - chance, 0, 1)), max(chance, 1e-12)

    # Each row's influence on the ratio of the explained sum of squares to the total.
    along = fit.residuals @ (slopes * signs).T * inflation[:, None]
    fitted = own @ (slopes * signs @ slopes.T) / np.sum(own[:, 0] ** 2)
    influence = fit.by_unit(np.sum(own * (2 * along + fitted), axis=1) - raw * fit.squares)
    freedom = min(fit.freedom, len(influence) - 1)
    variance = np.sum(influence**2) * (1 if fit.starts is None else 1 + 1 / freedom)
    low, high = _interval(min(max(raw, 1e-12), 1 - 1e-6), chance, variance, freedom)
    return Explained(r2, min(low, r2), max(high, r2))


def shares_explained(
    fit: LinearModel, columns: Sequence[int], responses: Float[np.ndarray, "k rows w"]
) -> Float[np.ndarray, " k"]:
    """The `r2` of each of many responses, as Euclidean coordinates in the study's rows."""
    own, (count, _, width) = fit.own(columns), responses.shape
    if not own.shape[1] or fit.freedom < MIN_FREEDOM:
        return np.full(count, np.nan)
    own, rows = _restored(fit, own), responses[:, fit.rows].swapaxes(0, 1)
    rows = (rows - rows.mean(0)).reshape(len(rows), -1)
    within = fit.within(rows)
    residuals = off(within, fit.basis) * fit.free_share(fit.basis)[:, None] ** -0.5
    chance = sum(np.sum(fit.by_unit(e[:, None] * residuals) ** 2, axis=0) for e in own.T)
    beyond, total = np.sum((own.T @ within) ** 2, axis=0) - chance, np.sum(rows**2, axis=0)
    beyond, total = (each.reshape(count, width).sum(1) for each in (beyond, total))
    return np.clip(beyond / np.maximum(total, 1e-300), 0, 1)


def _restored(fit: LinearModel, own: Float[np.ndarray, "n q"]) -> Float[np.ndarray, "n q"]:
    """The other columns take some of these columns' variation by chance, as in an adjusted R²."""
    return own * ((fit.freedom + fit.basis.shape[1]) / (fit.freedom + own.shape[1])) ** 0.5


def _interval(raw: float, chance: float, variance: float, freedom: int) -> tuple[float, float]:
    """The shares under which `raw` is ordinary, as a scaled noncentral chi-square.

    `chance` is its mean at a share of 0. Its scale is set by `variance`, and shrinks towards 1.
    """
    scale = (variance + 1e-18) / (4 * raw) * ((1 - _SHARES) / (1 - min(raw - chance, raw))) ** 2

    def deviates(value: float) -> Float[np.ndarray, " shares"]:
        """By Sankaran's (1959) power transformation."""
        mean, spread = chance + _SHARES, chance + 2 * _SHARES
        power, relative = 1 - 2 * mean * (chance + 3 * _SHARES) / (3 * spread**2), spread / mean**2
        relative = np.minimum(relative * scale, 1)
        center = 1 + power * (power - 1) * relative
        return ((value / mean) ** power - center) / (power * np.sqrt(2 * relative))

    student = special.stdtrit(freedom, 0.975)
    low = _SHARES[deviates(raw) > student].max(initial=0)
    # A sum of squares that happens to be below chance does not rule out every effect.
    high = _SHARES[deviates(max(raw, chance)) < -student].min(initial=1)
    return float(low), float(high)
