"""Pointwise 95% margins of linear predictions, from the sandwich over the independent units."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from fmct_jax.analysis.design import off
from fmct_jax.analysis.effects.linear import LinearModel


def margins(
    fit: LinearModel, weights: Float[np.ndarray, "k n"], values: Float[np.ndarray, "n d"]
) -> Float[np.ndarray, "k d"]:
    """Of `weights @ values`. A series' units are blocks of time.

    Each unit's term is enlarged by what the fit takes from it, and the degrees of freedom are
    Satterthwaite's, much as in Bell and McCaffrey's (2002) small-sample sandwich.
    """
    residuals = off(fit.within(values), fit.basis)
    given = np.column_stack([fit.basis, np.full(len(values), len(values) ** -0.5)])
    between = np.zeros((len(weights), values.shape[1]))
    if fit.strata is not None:
        between = np.outer(weights.sum(1), _of_the_mean(fit, values))
        weights = fit.within(weights.T).T
    found, squares = np.zeros((len(weights), values.shape[1])), residuals**2
    for margin, own in zip(found, weights, strict=True):
        if (sizes := fit.by_unit(own**2)).sum() < 1e-24:
            continue
        fitted = np.sum(fit.by_unit(own[:, None] * given) ** 2, axis=1)
        kept = np.maximum(1 - fitted / (sizes + 1e-300), 0.05)
        if fit.starts is None:
            variance = (own**2 / kept) @ squares
        else:
            variance = (1 / kept) @ fit.by_unit(own[:, None] * residuals) ** 2
        freedom = sizes.sum() ** 2 / np.sum(sizes**2 / kept)
        margin[:] = special.stdtrit(max(min(freedom, fit.freedom), 1), 0.975) * np.sqrt(variance)
    return np.hypot(found, between)


def _of_the_mean(fit: LinearModel, values: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    """Centering in strata takes their levels out of the residuals, but not out of the mean."""
    slopes = np.linalg.lstsq(fit.within(fit.x), fit.within(values), rcond=1e-6)[0]
    left = pd.DataFrame(values - values.mean(0) - fit.x @ slopes)
    sums = left.groupby(fit.strata if fit.starts is None else fit.units).sum().to_numpy()
    freedom = max(len(sums) - 1, 1)
    return (
        special.stdtrit(freedom, 0.975)
        * np.sqrt(np.sum(sums**2, 0) * len(sums) / freedom)
        / len(left)
    )
