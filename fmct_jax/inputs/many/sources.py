"""An array, a dict or a table of responses."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.containers import table_of_rows
from fmct_jax.inputs.cells.table import Table, fold_name
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.response import Reader
from fmct_jax.inputs.responses.forms import Form
from fmct_jax.inputs.rows.matching import Matched, Placement
from fmct_jax.spaces import Space
from fmct_jax.spaces.flat import Euclidean
from fmct_jax.spaces.kinds import Distances


class Read(NamedTuple):
    matched: Matched
    space: Space
    estimated: bool = False
    """Whether each row is an empirical distribution function, of `depth` observations."""


class Alone(NamedTuple):
    """One response, as `analyze` takes it."""

    predictors: Table
    response: Any
    request: Request


class Source(Protocol):
    x: Table
    request: Request
    names: Sequence[Hashable]

    def read(self, k: int, account: Account) -> Read:
        """Response k. One that cannot be used raises `ValueError`."""

    def alone(self, k: int) -> Alone: ...


@dataclass(eq=False)
class Listed(Source):
    """Responses in any form that `analyze` takes. Plain arrays of one shape are matched once."""

    x: Table
    request: Request
    names: Sequence[Hashable]
    response: Callable[[int], Any]

    def __post_init__(self) -> None:
        self._reader = Reader.of(self.request)
        self._placements: dict[Any, Placement] = {}

    def read(self, k: int, account: Account) -> Read:
        response = self.response(k)
        y = table_of_rows(response)
        plain = type(response) is np.ndarray and response.dtype.kind in "fiub"
        if plain and response.shape in self._placements:
            placement = self._placements[response.shape]._replace(y=y)
        else:
            placement = self._reader.place(self.x, y, account)
            if plain and placement.y is y:
                self._placements[response.shape] = placement
        return Read(*self._reader.read(placement, account))

    def alone(self, k: int) -> Alone:
        return Alone(self.x, self.response(k), self.request)


def listed(x: Table, responses: Any, request: Request) -> Listed:
    if isinstance(responses, Mapping):
        names = list(responses)
        return Listed(x, request, names, lambda k: responses[names[k]])
    if hasattr(responses, "dims"):  # xarray
        labels = responses.indexes.get(responses.dims[0], range(len(responses)))
        return Listed(x, request, list(labels), responses.__getitem__)
    if isinstance(responses, list | tuple):
        return Listed(x, request, range(len(responses)), responses.__getitem__)
    shape = np.shape(responses)
    if len(shape) < 2 or shape[1] != len(x):
        turned = ", so move the axis of the responses first" if shape[:1] == (len(x),) else ""
        raise ValueError(
            f"an array of responses must have shape (responses, {len(x)}, ...), with a row for "
            f"each of the predictors'. It has {shape}{turned}"
        )
    if hasattr(responses, "nnz"):  # SciPy's sparse arrays
        rows = responses.tocsr()
        return Listed(x, request, range(shape[0]), lambda k: rows[[k]].toarray()[0])
    array = responses if np.ma.isMaskedArray(responses) else np.asarray(responses)
    return Listed(x, request, range(shape[0]), array.__getitem__)


class Columns(Source):
    """A table, of which each column is a response, or each of some `sets` of columns."""

    def __init__(self, x: Table, y: Table, sets: Any, request: Request, account: Account) -> None:
        self._reader, self._sets = Reader.of(request), None if sets is None else _members(sets)
        if isinstance(self._reader.form.space, Distances):
            raise ValueError("give many distance matrices as an array or a dict, and not a table")
        if self._sets is not None and request.value is not None:
            raise ValueError("--sets names the responses' columns, so leave --value out")
        if self._sets is not None and x is y:
            named = (column for columns in self._sets.values() for column in columns)
            request = request._replace(value=list(dict.fromkeys(named)))
        as_numbers = self._reader._replace(request=request, form=Form(Euclidean()))
        self.x, self.request, self._placement = x, request, as_numbers.place(x, y, account)
        self.names = list(self._columns if self._sets is None else self._sets)

    @cached_property
    def _columns(self) -> dict[Hashable, list[int]]:
        """Under a header of two levels, the first names the responses."""
        y = self._placement.y
        columns: dict[Hashable, list[int]] = {}
        for place in self._placement.columns:
            name = y.names[place]
            if name in columns:
                raise ValueError(f"{y.where(place)} is there more than once; rename one")
            columns.setdefault(name[0] if isinstance(name, tuple) else name, []).append(place)
        return columns

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        """By their folded names."""
        places: dict[str, list[int]] = {}
        for place in self._placement.columns:
            places.setdefault(fold_name(self._placement.y.names[place]), []).append(place)
        return places

    def _named(self, name: Hashable) -> list[int]:
        alike = self._places.get(fold_name(name), [])
        return [j for j in alike if str(self._placement.y.names[j]) == str(name)] or alike

    def _columns_of(self, k: int) -> list[int]:
        if self._sets is None:
            return self._columns[self.names[k]]
        wanted = self._sets[self.names[k]]
        if lacking := [name for name in wanted if len(self._named(name)) != 1]:
            raise ValueError(f"the table has no one column named {listing(lacking, 3)}")
        if not wanted:
            raise ValueError("its set of columns is empty")
        return [self._named(name)[0] for name in wanted]

    def read(self, k: int, account: Account) -> Read:
        placement = self._placement._replace(columns=self._columns_of(k))
        return Read(*self._reader.read(placement, account))

    def alone(self, k: int) -> Alone:
        y, own, request = self._placement.y, self._columns_of(k), self.request
        if y is self.x:
            others = [y.names[j] for j in self._placement.columns if j not in own]
            dropped = [y.names[j] for j in y.resolve(request.drop, "--drop")] + others
            return Alone(y, None, request._replace(value=[y.names[j] for j in own], drop=dropped))
        responses = set(self._placement.columns)
        kept = [*(j for j in range(len(y.names)) if j not in responses), *own]
        names = [y.names[j] for j in kept]
        y = replace(y, names=names, columns=[y.columns[j] for j in kept], faults={}, remarks=())
        return Alone(self.x, y, request._replace(value=names[-len(own) :]))


def _members(sets: Any) -> dict[Hashable, list[Hashable]]:
    """From each set's columns, or from each column's set."""
    if not isinstance(sets, Mapping | pd.Series) or not len(sets):
        raise ValueError(
            "sets must map each response's name to its columns, as in {'a': ['u', 'v']}"
        )
    members: dict[Hashable, list[Hashable]] = {}
    for key, value in sets.items():
        if pd.api.types.is_list_like(value):
            members[key] = sorted(value) if isinstance(value, set | frozenset) else list(value)
        elif not pd.isna(value):
            members.setdefault(value, []).append(key)
    if not members:
        raise ValueError("--sets puts no column into a set")
    return members
