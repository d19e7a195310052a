"""The columns that may tell which rows belong together, whether or not they are predictors."""

import re
from collections.abc import Collection, Hashable, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax.inputs.cells.conversion import Missing, typed
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors.columns import as_numbers
from fmct_jax.inputs.predictors.typed import name_of
from fmct_jax.inputs.rows.labels import TIME_NAME, UNIT_NAME, Labels

_MAX_COLUMNS, _MAX_CELLS = 500, 40_000_000
_UNNAMED = "the row labels"
_HOUSING = re.compile(
    r"(?i)(cage|tank|pen|litter|dam|sow|mother|family|household|donor|mouse|colony|nest|site|block"
    r"|batch|plate|transect|farm|herd|school|clinic|cluster|unit)([_. -]?(id|no|nr|number|code))?"
)
_COORDINATE = re.compile(
    r"(?i)(.*[_. -]|decimal)?(lat|latitude|lon|long|lng|longitude|(east|north)ing)"
)
_AGE = re.compile(r"(?i)(.*[_. -])?ages?([_. -].*)?")


class Role(Enum):
    LABEL = auto()
    CLOCK = auto()
    MEASUREMENT = auto()


class Marker(NamedTuple):
    name: Hashable
    values: Float[np.ndarray, " n"]
    """Numbers, days, or a code for each label. NaN for an empty cell."""
    role: Role
    in_words: bool
    by_design: bool
    """It is a date or a part of the key, or is named like a unit, a time or a coordinate."""

    @property
    def groups(self) -> Int[np.ndarray, " n"]:
        """In the order of the values. A row without one is a group by itself."""
        return np.unique(self.values, return_inverse=True, equal_nan=False)[1]


def read_markers(
    x: Table,
    places: Sequence[int],
    key: Collection[int],
    predictors: pd.DataFrame,
    rows: Int[np.ndarray, " n"],
    missing: Missing,
) -> list[Marker]:
    """Of the columns at `places`, in these `rows`. `predictors` has some of them typed already."""

    def by_design(j: int) -> bool:
        names = UNIT_NAME, TIME_NAME, _HOUSING, _COORDINATE
        name = str(x.names[j])
        return j in key or (any(n.fullmatch(name) for n in names) and not _AGE.fullmatch(name))

    markers = []
    affordable = sorted(places, key=by_design, reverse=True)
    for j in sorted(affordable[: min(_MAX_COLUMNS, _MAX_CELLS // len(x))]):
        name = name_of(x, j)
        column = predictors.get(name)
        if column is None or column.dtype.kind != "f":
            column = _read(Labels(x, j), missing)
        if column is not None:
            name = _UNNAMED if name is None else name
            markers.append(_marker(name, column.iloc[rows], by_design(j), j in key))
    return markers


def _read(labels: Labels, missing: Missing) -> pd.Series | None:
    """A column that is not in use stops nothing: if it has no type, its cells are labels."""
    if np.ndim(labels.cells[:1]) > 1:
        return None
    with suppress(ValueError):
        times = (
            None
            if labels.numbers is not None and not labels.named_like_a_key
            else labels.plain_times
        )
        return (
            typed(labels.table, labels.place, missing).values if times is None else pd.Series(times)
        )
    codes = labels.distinct[1]
    return pd.Series(pd.Categorical.from_codes(codes, range(codes.max() + 1)))


def _marker(name: Hashable, column: pd.Series, by_design: bool, in_key: bool) -> Marker:
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return Marker(name, np.where(codes < 0, np.nan, codes), Role.LABEL, True, by_design)
    values = as_numbers(column)
    values = np.where(np.isfinite(values), values, np.nan)
    if column.dtype.kind in "Mm":
        return Marker(name, values, Role.CLOCK, False, True)
    role = _role_of_numbers(str(name), values, by_design, in_key)
    timely = bool(TIME_NAME.fullmatch(str(name)))
    if role == Role.MEASUREMENT:
        by_design = in_key or bool(_COORDINATE.fullmatch(str(name)))
    elif role == Role.CLOCK and (name == _UNNAMED or UNIT_NAME.fullmatch(str(name))) and not timely:
        by_design = False  # a running number is no more than the rows' order
    return Marker(name, values, role, False, by_design)


def _role_of_numbers(
    name: str, values: Float[np.ndarray, " n"], by_design: bool, in_key: bool
) -> Role:
    """A design sets its values evenly, or as often as one another. A measurement does neither."""
    if _COORDINATE.fullmatch(name) or not (by_design or (values[:100] % 1 == 0).any()):
        return Role.MEASUREMENT
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(levels) < 2:
        return Role.LABEL
    if counts.max() > 1 and (UNIT_NAME.fullmatch(name) or _HOUSING.fullmatch(name)):
        return Role.LABEL
    gaps = np.diff(levels)
    even = np.mean(np.isclose(gaps, np.median(gaps), rtol=0.15)) > 0.9
    if by_design and (even or in_key or (levels % 1 == 0).all()):
        return Role.CLOCK
    return Role.CLOCK if even and counts.min() == counts.max() else Role.MEASUREMENT
