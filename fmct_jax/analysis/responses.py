"""A response in whatever form it comes, as an array of its space with the rows' labels."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from fmct_jax._options import check_choice, check_fraction
from fmct_jax.analysis import distributions
from fmct_jax.analysis.predictors import MAX_LEVELS, as_numbers, typed_column

FORMS = {
    "quantiles": "wasserstein",
    "samples": "wasserstein",
    "histogram": "wasserstein",
    "lonlat": "sphere",
    "degrees": "sphere",
    "radians": "sphere",
}
SPD_SPACES = ("log_cholesky", "log_euclidean")
_LONGITUDE, _LATITUDE = ("lon", "long", "lng", "longitude"), ("lat", "latitude")


class Response(NamedTuple):
    values: Float[np.ndarray, " n *shape"]
    """A row of NaN is a row without a response."""
    keys: pd.Index | None
    """None where the input has no labels."""

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(len(self.values)) if self.keys is None else self.keys

    @property
    def present(self) -> Bool[np.ndarray, " n"]:
        return ~np.isnan(self.values.reshape(len(self.values), -1)).all(1)

    def refuse(self, bad: Bool[np.ndarray, " n"], problem: str) -> None:
        if bad.any():
            others = f" (and {bad.sum() - 1} more)" if bad.sum() > 1 else ""
            raise ValueError(f"the response in row {self.labels[bad.argmax()]}{others} {problem}")


def read_response(
    raw: Any, space: str, form: str | None, bins: Any, shrinkage: float | None, key: Any
) -> Response:
    """`space` is a space's name, or "" for a user's metric. `key` names the predictors' index."""
    if form is not None:
        check_choice("form", form, FORMS)
        if FORMS[form] != space:
            raise ValueError(f"form={form!r} needs space={FORMS[form]!r}")
    if bins is not None and (space != "wasserstein" or form not in (None, "histogram")):
        raise ValueError("bins is for histograms, with space='wasserstein'")
    if shrinkage is not None and space not in SPD_SPACES:
        raise ValueError(f"shrinkage is for the spaces {' and '.join(SPD_SPACES)}")
    if isinstance(raw, Mapping):
        raw = pd.Series(list(raw.values()), pd.Index(list(raw)), dtype=object)
    if isinstance(raw, pd.DataFrame) and key is not None and key in raw.columns:
        raw = raw.set_index(key)
    if (
        not hasattr(raw, "__len__")
        or isinstance(raw, str)
        or getattr(raw, "ndim", 1) == 0
        or not len(raw)
    ):
        raise ValueError("the response must have one entry for each row of the predictors")
    if isinstance(raw, pd.DataFrame) and raw.shape[1] < 2:
        if raw.empty:
            raise ValueError("the response has no column beside its key")
        raw = raw.iloc[:, 0]
    columns = raw.columns if isinstance(raw, pd.DataFrame) else None
    if space == "wasserstein":
        binned = bins is not None or isinstance(columns, pd.IntervalIndex)
        return _distributions(raw, form or ("histogram" if binned else None), bins, columns)

    response = _numeric(raw, categories=space in ("euclidean", "composition"))
    if space == "precomputed":
        return _distance_matrix(response, columns)
    _check_complete(response)
    if space in (*SPD_SPACES, "frobenius"):
        return _matrices(response, space, shrinkage)
    if space == "sphere":
        return _directions(response, form, columns)
    return _shares(response) if space == "composition" else response


def _index_of(raw: Any) -> pd.Index | None:
    return raw.index if isinstance(raw, pd.Series | pd.DataFrame) else None


def _holds_arrays(raw: Any) -> bool:
    if isinstance(raw, pd.DataFrame) or getattr(raw, "dtype", np.dtype(object)).kind != "O":
        return False
    return getattr(raw, "ndim", 1) == 1 and any(np.ndim(cell) for cell in raw)


def _numeric(raw: Any, categories: bool = False) -> Response:
    index = _index_of(raw)
    if _holds_arrays(raw):
        shape = next(np.shape(cell) for cell in raw if np.ndim(cell))
        cells = [np.full(shape, np.nan) if np.ndim(c) == 0 and pd.isna(c) else c for c in raw]
        odd = np.array([np.shape(cell) != shape for cell in cells])
        Response(odd, index).refuse(odd, f"does not have the shape {shape} of the first")
        raw = np.array(cells)
    if index is None or not isinstance(raw, pd.Series | pd.DataFrame):
        array = np.asanyarray(raw)
        if array.dtype.kind in "fb" or (array.dtype.kind in "iu" and np.abs(array).max() < 2**53):
            return Response(np.ma.filled(array.astype(float), np.nan), index)
        shape, raw = array.shape, pd.DataFrame(array.reshape(len(array), -1))
    else:
        shape, raw = raw.shape, pd.DataFrame(raw)

    parts = []
    for name, given in raw.items():
        column = given if given.dtype.kind == "f" else typed_column(given)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            parts.append(as_numbers(column))
        elif categories and raw.shape[1] == 1 and column.nunique() <= min(MAX_LEVELS, len(raw) / 2):
            indicators = pd.get_dummies(column, dtype=float).where(column.notna(), axis=0)
            return Response(indicators.to_numpy(), index)
        else:
            raise ValueError(
                f"the response's column {name!r} holds text, such as {column.dropna().iloc[0]!r}. "
                "If it is the key, make it the index; otherwise leave it out"
            )
    return Response(np.stack(parts, axis=1).reshape(shape), index)


def _check_complete(response: Response) -> None:
    flat = response.values.reshape(len(response.values), -1)
    response.refuse(
        response.present & ~np.isfinite(flat).all(1),
        "is partly missing or infinite. Complete it, or empty the whole row to make it unlabeled",
    )


def _distributions(raw: Any, form: str | None, bins: Any, columns: pd.Index | None) -> Response:
    index = _index_of(raw)
    if _holds_arrays(raw) and form in (None, "samples"):
        labels = pd.RangeIndex(len(raw)) if index is None else index
        return Response(distributions.sample_quantiles(list(raw), labels), index)
    response = _numeric(raw)
    if response.values.ndim == 1:
        if index is None or index.is_unique:
            raise ValueError(
                "a distribution needs several values for each row: quantiles in columns, a list "
                "of samples, or a long table whose key repeats"
            )
        if index.hasnans:
            raise ValueError("a row of the long response has no key; fill it in or remove the row")
        codes, labels = index.factorize()
        order = np.argsort(codes, kind="stable")
        samples = np.split(response.values[order], np.cumsum(np.bincount(codes))[:-1])
        return Response(distributions.sample_quantiles(samples, labels), labels)
    if response.values.ndim != 2:
        raise ValueError(f"distributions need one row each; got shape {response.values.shape}")
    if form == "samples":
        quantiles = distributions.sample_quantiles(list(response.values), response.labels)
        return response._replace(values=quantiles)
    _check_complete(response)
    if form == "histogram":
        edges = distributions.histogram_edges(bins, columns, response.values.shape[1])
        quantiles = distributions.histogram_quantiles(_shares(response).values, edges)
        return response._replace(values=np.where(response.present[:, None], quantiles, np.nan))
    return response


def _shares(response: Response) -> Response:
    values = response.values
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(f"counts or shares need two or more columns; got shape {values.shape}")
    totals = values.sum(1, keepdims=True)
    response.refuse((values < -1e-6 * np.abs(totals)).any(1), "has a negative count or share")
    response.refuse(totals[:, 0] == 0, "sums to 0. Empty the row to make it unlabeled")
    return response._replace(values=np.maximum(values, 0) / totals)


def _matrices(response: Response, space: str, shrinkage: float | None) -> Response:
    values = response.values
    if values.ndim < 3:
        entries = values[0].size
        side = math.isqrt(entries)
        if side * side != entries and space != "frobenius":
            raise ValueError(
                f"the response has {entries} columns, which is not a square matrix. Give every "
                "entry, row by row, and no other column"
            )
        values = values.reshape(len(values), side if side * side == entries else 1, -1)
    if shrinkage is not None and values.shape[1] == values.shape[-1]:
        check_fraction("shrinkage", shrinkage)
        level = np.einsum("nii->n", values)[:, None, None] / values.shape[1]
        values = (1 - shrinkage) * values + shrinkage * level * np.eye(values.shape[1])
    return response._replace(values=values)


def _directions(response: Response, form: str | None, columns: pd.Index | None) -> Response:
    values = response.values.reshape(len(response.values), -1)
    names = [] if columns is None else [str(name).lower() for name in columns]
    if len(names) == 2 and names[0] in _LATITUDE and names[1] in _LONGITUDE:
        values, names = values[:, ::-1], names[::-1]
    named = len(names) == 2 and names[0] in _LONGITUDE and names[1] in _LATITUDE
    if form == "lonlat" or (form is None and named):
        if values.shape[1] != 2:
            raise ValueError(f"longitude and latitude are two columns; got {values.shape[1]}")
        response.refuse(np.abs(values[:, 1]) > 90, "has a latitude beyond 90°. Put longitude first")
        longitude, latitude = np.radians(values.T)
        flat = np.cos(latitude)
        parts = [flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)]
        return response._replace(values=np.stack(parts, axis=1))
    if form is None and values.shape[1] > 1:
        return response
    if form is None or values.shape[1] != 1:
        raise ValueError(
            "angles are one column, with form 'degrees' or 'radians'; longitude and latitude are "
            "two, with form 'lonlat'"
        )
    angle = np.radians(values) if form == "degrees" else values
    return response._replace(values=np.concatenate([np.cos(angle), np.sin(angle)], axis=1))


def _distance_matrix(response: Response, columns: pd.Index | None) -> Response:
    values = response.values
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"a distance matrix must be square; got shape {values.shape}")
    if columns is not None and columns.is_unique:
        order = columns.astype(str).get_indexer(response.labels.astype(str))
        values = values[:, order] if (order >= 0).all() else values
    absent = np.isnan(values).sum(1) >= len(values) - 1
    return response._replace(values=np.where(absent[:, None], np.nan, values))
