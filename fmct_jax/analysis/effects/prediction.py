"""The predicted response across a term's values, with the other predictors at their means."""

from collections.abc import Collection, Hashable
from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax._math.linalg import symmetric_map
from fmct_jax.analysis.design import MIN_FREEDOM
from fmct_jax.analysis.effects.bands import margins
from fmct_jax.analysis.effects.curves import given_curves, single_columns, with_own_curves
from fmct_jax.analysis.effects.linear import LinearModel, fit_linear
from fmct_jax.frechet import means_on_host
from fmct_jax.inputs.predictors.terms import is_factor
from fmct_jax.inputs.study import Study
from fmct_jax.report.findings import Course, Effect, Observed
from fmct_jax.spaces.kinds import Curves
from fmct_jax.spaces.spd import Definite

_VALUES, _WAVY_VALUES = 7, 61
_MODERATOR_VALUES = 3
_MAX_BANDS = 8


def predict_effect(
    study: Study, fit: LinearModel, name: Hashable, curved: Collection[Hashable]
) -> Effect:
    """The `curved` predictors enter as a cubic, and as many cosines as the data bear out."""
    columns, column = list(study.columns[name]), study.table[name].iloc[fit.rows]
    if fit.freedom < MIN_FREEDOM:
        raise ValueError("a prediction needs more rows than predictors")
    if fit.own(columns).shape[1] < np.linalg.matrix_rank(fit.x[:, columns]) or column.nunique() < 2:
        raise ValueError(f"{name!r} cannot change while the other predictors stay as they are")
    fit = given_curves(fit, columns, single_columns(study, curved))
    if bent := name in curved and len(columns) == 1:
        fit, columns = with_own_curves(fit, columns)
    chosen = typical_rows(column, _WAVY_VALUES if bent and len(columns) > 3 else _VALUES)
    points = np.zeros((len(chosen), fit.x.shape[1]))
    points[:, columns] = fit.x[np.ix_(chosen, columns)]
    values = pd.Index(column.iloc[chosen].tolist(), name=name)
    effect = _predict(study, fit, points, columns, values, column)
    if len(columns) == len(study.columns[name]):
        return effect
    return effect._replace(course=_main_course(effect, study, fit, fit.weights(points)))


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
    typical = [typical_rows(table[k], count) for k, count in zip(factors, counts, strict=True)]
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
    effect = _predict(study, fit, points, columns, values, table[name].iloc[fit.rows])
    return effect._replace(unparallel=_unparallel(effect))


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
    weights, space, y = fit.weights(points), study.space, study.response[fit.rows]
    plane, shares = _ordination(study, fit, columns), space.shares(y)
    objects = prevalence = None if shares is None else np.clip(weights @ shares, 0, 1)
    if hasattr(space, "mean"):
        offset = space.offset(y)
        objects = means_on_host(y - offset, weights, space) + offset
    path = weights @ plane
    effect = Effect(values, objects, prevalence, study.entries, space, observed, plane, path)
    effect = effect._replace(path_margins=margins(fit, weights, plane))
    if (linear := y if space.averages else shares) is None:
        return effect
    flat, shape = linear.reshape(len(y), -1), (len(weights), *linear.shape[1:])
    return effect._replace(
        margins=margins(fit, weights, flat).reshape(shape),
        change_margins=margins(fit, weights - weights[0], flat).reshape(shape),
    )


def _main_course(
    effect: Effect, study: Study, fit: LinearModel, weights: Float[np.ndarray, "k n"]
) -> Course:
    """Along the direction in which the predictions change most; or a curve's mean, if that does."""
    space = study.space
    rows = study.response[fit.rows].reshape(len(fit.rows), -1) if space.averages else effect.plane
    changes = (weights - weights.mean(0)) @ rows
    direction = np.linalg.svd(changes, full_matrices=False)[2][0]
    direction, name = direction * np.sign(max(direction, key=abs)), "main change"
    if isinstance(space, Curves) and direction.sum() ** 2 > len(direction) / 2:
        widths = np.gradient(space.positions(len(direction)))
        direction, name = widths / widths.sum(), f"mean {space.measure}"
    else:
        rows = rows - weights.mean(0) @ rows
    along = (rows @ direction)[:, None]
    return Course(name, (weights @ along)[:, 0], margins(fit, weights, along)[:, 0])


def _unparallel(effect: Effect) -> list[int]:
    """The entries, from that which an additive fit leaves most of. A symmetric one comes once."""
    objects = effect.objects if effect.prevalence is None else effect.prevalence
    if objects is None:
        return []
    keys = effect.values.droplevel(-1), effect.values.get_level_values(-1)
    additive = np.hstack([np.eye(key.nunique())[key.factorize()[0]] for key in keys])
    flat = objects.reshape(len(objects), -1)
    left = np.sum((flat - additive @ np.linalg.lstsq(additive, flat)[0]) ** 2, axis=0)
    order = np.argsort(-left, kind="stable")
    if objects.ndim == 3 and objects.shape == objects.mT.shape and np.allclose(objects, objects.mT):
        order = order[np.tri(objects.shape[1], dtype=bool).T.ravel()[order]]
    return order.tolist()


def observe(study: Study, name: Hashable) -> Observed:
    """In the rows of each category or value; or of each quarter, if there are many values."""
    column, y = study.table[name], study.response
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= _MAX_BANDS:
        counts = column.value_counts()
        values = counts[counts > 0].head(_MAX_BANDS).sort_index().index
        bands = [column.eq(value).fillna(False).to_numpy(bool) for value in values]
        ranges = [(value, value) for value in values]
    else:
        quarter = np.ceil(4 * column.rank(pct=True).to_numpy(float, na_value=np.nan))
        bands = [quarter == k for k in range(1, 5) if (quarter == k).any()]
        ranges = [(column[rows].min(), column[rows].max()) for rows in bands]
    if not bands:
        raise ValueError(f"{name!r} is empty, so there is nothing to plot")
    definite = isinstance(study.space, Definite)
    flat = symmetric_map(np.log, y) if definite else y
    means = np.stack([*(flat[rows].mean(0) for rows in bands), flat.mean(0)])
    means = symmetric_map(np.exp, means) if definite else means

    def plane() -> tuple[Int[np.ndarray, " m"], Float[np.ndarray, "m 2"]]:
        fit = fit_linear(study._replace(strata=None, x=study.x[:, :0]), None)
        return fit.rows, _ordination(study, fit, [])

    return Observed(name, ranges, np.stack(bands), study.space, y, study.entries, means, plane)


def typical_rows(column: pd.Series, count: int) -> list[int]:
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


def _ordination(study: Study, fit: LinearModel, columns: list[int]) -> Float[np.ndarray, "n 2"]:
    """The first two principal coordinates of what the other predictors leave."""
    vectors, values, _ = np.linalg.svd(fit.left_by_others(fit.own(columns)), full_matrices=False)
    plane = (
        np.pad(vectors * values, [(0, 0), (0, 1)])[:, :2]
        * float(study.points.unit)
        * fit.total**0.5
    )
    return plane * np.where(np.sum(plane**3, axis=0) < 0, -1, 1)
