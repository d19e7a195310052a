"""The predicted response across a term's values, with the other predictors at their means."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.analysis.effects.curves import cosines
from fmct_jax.analysis.effects.linear import MIN_FREEDOM, LinearModel, off
from fmct_jax.frechet import means_on_host
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.predictors.terms import is_factor
from fmct_jax.inputs.study import Study
from fmct_jax.report.findings import Effect
from fmct_jax.spaces.unifrac import UNIFRAC_SPACES

_VALUES, _WAVY_VALUES = 7, 61
_MODERATOR_VALUES = 3
_HALF_CYCLES = 24
# Means that move with the data, so that an offset can stay in float64.
_SHIFTING = ("euclidean", "frobenius", "wasserstein", "sliced_wasserstein")


def predict_effect(study: Study, fit: LinearModel, name: Hashable, curved: bool) -> Effect:
    """With `curved`, the predictor enters as a cubic and as many cosines as the data bear out."""
    columns, column = list(study.columns[name]), study.table[name].iloc[fit.rows]
    if fit.freedom < MIN_FREEDOM:
        raise ValueError("a prediction needs more rows than predictors")
    if fit.own(columns).shape[1] < np.linalg.matrix_rank(fit.x[:, columns]) or column.nunique() < 2:
        raise ValueError(f"{name!r} cannot change while the other predictors stay as they are")
    count = _VALUES
    if curved and len(columns) == 1:
        x, width = fit.x[:, columns], fit.x.shape[1]
        powers = ((x / np.abs(x).max()) ** [2, 3])[:, : column.nunique() - 2]
        fit = replace(fit, x=np.hstack([fit.x, powers - powers.mean(0)]))
        if (waves := _waves(fit, x, column.nunique() - 4)).size:
            fit, count = replace(fit, x=np.hstack([fit.x, waves])), _WAVY_VALUES
        columns += range(width, fit.x.shape[1])
    chosen = _typical_rows(column, count)
    points = np.zeros((len(chosen), fit.x.shape[1]))
    points[:, columns] = fit.x[np.ix_(chosen, columns)]
    values = pd.Index(column.iloc[chosen].tolist(), name=name)
    effect = _predict(study, fit, points, columns, values, column)
    return effect._replace(curved=len(columns) > len(study.columns[name]))


def predict_interaction(study: Study, fit: LinearModel, name: Hashable, whole: Study) -> Effect:
    """At each combination of its factors' values. The factor with the most comes last.

    `whole` is the study with every factor's columns, also those that are no term by themselves.
    """
    if fit.freedom < MIN_FREEDOM:
        raise ValueError("a prediction needs more rows than predictors")
    if not fit.own(study.columns[name]).size:
        raise ValueError(f"{name!r} is determined by the other predictors")
    table, n = study.table, len(study.x)
    factors = sorted(
        study.factors_of(name), key=lambda k: (not is_factor(table[k]), table[k].nunique())
    )
    counts = [_MODERATOR_VALUES] * (len(factors) - 1) + [_VALUES]
    typical = [_typical_rows(table[k], count) for k, count in zip(factors, counts, strict=True)]
    rows = dict(zip(factors, np.array(list(product(*typical))).T, strict=True))
    levelled = [k for k in factors if is_factor(table[k])]
    values = pd.MultiIndex.from_arrays(
        [table[k].iloc[rows[k]].tolist() for k in factors], names=factors
    )
    if len(levelled) > 1:
        # The data say nothing of an empty cell.
        seen = pd.MultiIndex.from_frame(table[levelled])
        kept = pd.MultiIndex.from_frame(values.to_frame()[levelled]).isin(seen)
        values, rows = values[kept], {k: own[kept] for k, own in rows.items()}

    # The new rows go below the study's, so that they are coded and scaled alike.
    blocks = {k: whole.block(k)[np.append(np.arange(n), rows[k])] for k in factors}
    moved = [k for k in study.columns if set(study.factors_of(k)) <= set(factors)]
    columns = [j for k in moved for j in study.columns[k]]
    x = np.hstack(
        [study.terms[k].columns(blocks, n) if k in study.terms else blocks[k] for k in moved]
    )
    x = x - x[fit.rows].mean(0)
    points = np.zeros((len(values), fit.x.shape[1]))
    points[:, columns] = x[n:] / np.maximum(np.linalg.norm(x[fit.rows], axis=0), 1e-300)
    return _predict(study, fit, points, columns, values, table[name].iloc[fit.rows])


def _predict(
    study: Study,
    fit: LinearModel,
    points: Float[np.ndarray, "k p"],
    columns: list[int],
    values: pd.Index,
    observed: pd.Series,
) -> Effect:
    """Global Fréchet regression at these `points` (Petersen and Müller, 2019).

    Each prediction is the Fréchet mean of the responses under the linear model's weights.
    """
    weights = fit.weights(points)
    plane = _ordination(fit, columns) * _scale(study, fit)
    objects = None
    if study.space_name in UNIFRAC_SPACES:
        # Their Fréchet mean is only ever one of the samples, which would show no gradual change.
        y = study.response[fit.rows]
        shares = y / np.maximum(y.sum(1, keepdims=True), 1e-300)
        objects = np.clip(weights @ (y > 0 if study.space_name == "unifrac" else shares), 0, 1)
    elif study.space_name not in ("precomputed", ""):
        y = study.response[fit.rows]
        shift = np.nanmedian(y) if study.space_name == "wasserstein" else np.nanmean(y, axis=0)
        shift = np.nanmean(y, axis=(0, 1)) if study.space_name == "sliced_wasserstein" else shift
        shift = shift if study.space_name in _SHIFTING else 0
        objects = means_on_host(y - shift, weights, study.space) + shift
    prevalence = None
    if study.space_name == "jaccard":
        prevalence = np.clip(weights @ (study.response[fit.rows] > 0), 0, 1)
    return Effect(
        values=values,
        objects=objects,
        prevalence=prevalence,
        entries=study.entries,
        space_name=study.space_name,
        observed=observed,
        plane=plane,
        path=weights @ plane,
        curved=False,
    )


def _waves(fit: LinearModel, x: Float[np.ndarray, "n 1"], most: int) -> Float[np.ndarray, "n k"]:
    """The first cosines of x's ranks: as many as Mallows's Cp asks for, which may be none."""
    if (most := min(most, _HALF_CYCLES, fit.freedom // 4)) < 1:
        return x[:, :0]
    # The cubic stands for the first three.
    waves = unit_columns(cosines(x, 3 + most)[:, 3:])
    basis = np.linalg.qr(off(fit.within(waves), fit.design))[0]
    residuals = fit.residuals[:, fit.signs > 0]
    gains = np.sum((basis.T @ residuals) ** 2, axis=1)
    noise = (np.sum(residuals**2) - gains.sum()) / (fit.freedom - most)
    return waves[:, : np.argmax(np.cumsum(np.append(0, gains - 2 * noise)))]


def _typical_rows(column: pd.Series, count: int) -> list[int]:
    """A row for each category, or for values spread from the 5th to the 95th percentile."""
    column = column.reset_index(drop=True)
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= count:
        return column.drop_duplicates().sort_values().index.tolist()
    ordered = column.sort_values(kind="stable")
    for margin in (0.05, 0):
        places = np.linspace(margin, 1 - margin, count) * (len(column) - 1)
        picked = ordered.iloc[places.round().astype(int)].drop_duplicates()
        if len(picked) > 1:
            break
    return picked.index.tolist()


def _ordination(fit: LinearModel, columns: list[int]) -> Float[np.ndarray, "n 2"]:
    """The first two principal coordinates of what the other predictors leave."""
    vectors, values, _ = np.linalg.svd(fit.left_by_others(fit.own(columns)), full_matrices=False)
    plane = np.pad(vectors * values, [(0, 0), (0, 1)])[:, :2]
    return plane * np.where(np.sum(plane**3, axis=0) < 0, -1, 1)


def _scale(study: Study, fit: LinearModel) -> float:
    return float(study.embedded.points.unit) * fit.total**0.5
