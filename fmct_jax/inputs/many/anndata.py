"""An AnnData's variables as responses. Its matrix stays sparse."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from fmct_jax._runtime.batching import batch_size_for
from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.cells.containers import from_frame, matrix_of, table_of_rows
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.many.distribution_functions import CUTS, distribution_functions
from fmct_jax.inputs.many.sources import Alone, Read, Source
from fmct_jax.inputs.predictors import roles
from fmct_jax.inputs.predictors.formula import parse_formula
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.response import Reader
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.inputs.rows.matching import Matched, Placement
from fmct_jax.spaces.flat import Euclidean
from fmct_jax.spaces.kinds import Distributions

DEPTH = "log depth of the cells"
# With fewer, the median gene could be one that has an effect.
_LEAST_GENES = 20
# A number with more values within a donor is a measurement of each cell, and no condition.
_MOST_CONDITIONS = 6


def of_anndata(x: Table | None, data: Any, request: Request, account: Account) -> Source:
    """Without predictors `x`, they are its `obs`."""
    if 0 in data.shape:
        raise ValueError("the AnnData is empty")
    if not data.var_names.is_unique:
        twice = data.var_names[data.var_names.duplicated()][0]
        raise ValueError(f"the variable {twice!r} is there more than once; make var_names unique")
    names = list(data.var_names)
    columns = Table(names, [()] * len(names)).resolve(request.value, "--value") or range(len(names))
    genes, request = {names[j]: j for j in columns}, request._replace(value=None)
    if not isinstance(Reader.of(request).form.space, Distributions):
        return Variables(x or from_frame(data.obs), data, genes, request, account)
    if request.units is None:
        raise ValueError(
            "a gene's distribution is over the cells of one donor or sample, so name that column "
            "of obs with --units"
        )
    return Cells(x, data, genes, request, account)


def _by_column(data: Any) -> sparse.csc_array:
    """A matrix on disk, or a dense one, is read a block of rows at a time."""
    matrix = matrix_of(data)
    if not sparse.issparse(matrix):
        step = batch_size_for(data.n_vars)
        blocks = (np.asarray(matrix[start : start + step]) for start in range(0, data.n_obs, step))
        matrix = sparse.vstack([sparse.csr_array(block) for block in blocks])
    matrix = sparse.csc_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _column(
    matrix: sparse.csc_array, j: int
) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    stored = slice(*matrix.indptr[j : j + 2])
    return matrix.indices[stored], matrix.data[stored].astype(float)


def _dense_column(matrix: sparse.csc_array, j: int) -> Float[np.ndarray, " rows"]:
    return np.bincount(*_column(matrix, j), minlength=matrix.shape[0])


def _placed(x: Table, rows: pd.Index, request: Request, account: Account) -> Placement:
    """Of a response with a number for each of these `rows`."""
    numbers = table_of_rows(pd.Series(np.linspace(0.1, 0.9, len(rows)), rows))
    return Reader.of(request._replace(space="euclidean", form=None)).place(x, numbers, account)


class Variables(Source):
    """Each is a number for each observation."""

    def __init__(
        self, x: Table, data: Any, columns: dict[Hashable, int], request: Request, account: Account
    ) -> None:
        self.x, self.request, self.names = x, request, list(columns)
        self._matrix, self._columns, self._reader = _by_column(data), columns, Reader.of(request)
        self._placement = _placed(x, data.obs_names, request, account)

    def _table(self, k: int) -> Table:
        y, values = self._placement.y, _dense_column(self._matrix, self._columns[self.names[k]])
        return replace(y, columns=[*y.columns[:-1], values])

    def read(self, k: int, account: Account) -> Read:
        return Read(*self._reader.read(self._placement._replace(y=self._table(k)), account))

    def alone(self, k: int) -> Alone:
        return Alone(self.x, self._table(k), self.request)


class Cells(Source):
    """Each gene is its distribution over the cells of each sample."""

    def __init__(
        self,
        x: Table | None,
        data: Any,
        genes: dict[Hashable, int],
        request: Request,
        account: Account,
    ) -> None:
        samples, self._owners, units = _samples(data.obs, request, x is None, account)
        self.x, self.request = x or from_frame(samples), request._replace(units=units or None)
        self.names, self._genes, self._matrix = list(genes), genes, _by_column(data)
        self._rows, self._sizes = samples.index, np.bincount(self._owners)
        self._placement = _placed(self.x, self._rows, self.request, account if x else Account())
        account.remark(
            f"The {count(data.n_obs, 'cell')} make {len(samples):,} samples, of "
            f"{self._sizes.min():,} to {self._sizes.max():,} cells. A gene's response is its "
            f"distribution function in each, at up to {CUTS} values."
        )

    def read(self, k: int, account: Account) -> Read:
        cells, values = _column(self._matrix, self._genes[self.names[k]])
        functions = distribution_functions(values, self._owners[cells], self._sizes)
        key, names, alignment, y, own, _, labels, _ = self._placement
        entries, sizes = alignment.entries[alignment.entries >= 0], self._sizes.astype(float)
        response = ResponseArray(functions[entries], self._labels, depth=sizes[entries])
        return Read(Matched(key, names, alignment, y, own, response, labels), Euclidean(), True)

    @cached_property
    def _labels(self) -> pd.Index:
        alignment = self._placement.alignment
        return self._placement.labels[alignment.rows[alignment.entries >= 0]]

    def alone(self, k: int) -> Alone:
        values = _dense_column(self._matrix, self._genes[self.names[k]])
        samples = np.split(values[np.argsort(self._owners)], self._sizes.cumsum()[:-1])
        return Alone(self.x, pd.Series(samples, self._rows), self.request._replace(form="samples"))

    def log_depths(self) -> Float[np.ndarray, " rows"] | None:
        """In the predictors' rows: the log of the median gene's ratio to its mean in all samples.

        That is DESeq's size factor. Values that are no counts have lost their depth, but for the
        share of cells in which a gene is seen.
        """
        matrix, cells = self._matrix, np.arange(len(self._owners))
        amounts = matrix if (matrix.data % 1 == 0).all() else matrix > 0
        members = sparse.csr_array((1 / self._sizes[self._owners], (self._owners, cells)))
        means = (members @ amounts).toarray()
        # The median of rare genes would be 0.
        common = means[:, np.mean(means > 0, axis=0) > 0.9]
        if common.shape[1] < _LEAST_GENES or (matrix.data < 0).any():
            return None
        factors = np.median(common / common.mean(0), axis=1)
        alignment, depths = self._placement.alignment, np.zeros(len(self.x))
        depths[alignment.rows] = np.log(np.maximum(factors, 1e-2))[alignment.entries]
        return depths

    def adjust_for(self, log_depths: Float[np.ndarray, " rows"]) -> None:
        x, adjusted = self.x, self.x.resolve(self.request.adjust, "--adjust")
        self.x = replace(x, names=[*x.names, DEPTH], columns=[*x.columns, log_depths])
        self.request = self.request._replace(adjust=[*(x.names[j] for j in adjusted), DEPTH])


def _samples(
    obs: pd.DataFrame, request: Request, holds_predictors: bool, account: Account
) -> tuple[pd.DataFrame, Int[np.ndarray, " cells"], list[Hashable]]:
    """A row for each sample, each cell's sample, and the units that hold several samples.

    A sample is a unit's cells under one value of each condition that is named as a predictor.
    """
    table = Table(list(obs.columns), [()] * obs.shape[1])
    units = [table.names[j] for j in roles.columns_named(table, request.units, "--units")]
    if not units:
        raise ValueError("--units takes the names of one to five columns of obs")

    def varying(keys: list[Hashable]) -> list[Hashable]:
        counts = obs.groupby(keys, observed=True).nunique(dropna=False).max()
        return list(counts.index[counts > 1])

    within = varying(units) if holds_predictors else []
    named = [name for name in _named(table, request, within) if name in within] if within else []
    measured = [name for name in named if _is_measurement(obs[name])]
    keys = units + [name for name in named if name not in measured]
    for name in (name for name in keys if obs[name].isna().any()):
        raise ValueError(
            f"{count(obs[name].isna().sum(), 'cell')} of obs lack {name!r}; remove them"
        )

    owners = obs.groupby(keys, observed=True).ngroup().to_numpy()
    samples = obs.iloc[np.unique(owners, return_index=True)[1]]
    pooled = [name for name in within if name not in named]
    samples = samples.drop(columns=pooled) if holds_predictors else samples[keys]
    for name in measured:
        samples = samples.assign(**{str(name): obs[name].groupby(owners).mean().to_numpy()})
    if measured:
        account.remark(f"A sample has the mean of its cells in {listing(measured)}.")
    if pooled:
        account.remark(f"Not used, as the cells of a sample differ in it: {listing(pooled)}.")
    repeated = [name for name in units if samples[name].duplicated().any()]
    if single := [name for name in units if name not in repeated]:
        return samples.drop(columns=single[1:]).set_index(single[0]), owners, repeated
    labels = samples[keys].astype(str).agg(", ".join, axis=1)
    return samples.set_axis(pd.Index(labels, name="sample of cells")), owners, repeated


def _named(table: Table, request: Request, within: list[Hashable]) -> list[Hashable]:
    places = [j for part in roles.named(table, request) for j in part]
    places += roles.label_columns(table, request)
    if request.formula is not None:
        others = [j for j in table.data if table.names[j] not in within]
        variables = parse_formula(request.formula, table, others).variables
        places += table.resolve([variable.column for variable in variables], "the formula")
    return list(dict.fromkeys(table.names[j] for j in places))


def _is_measurement(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and column.nunique() > _MOST_CONDITIONS
