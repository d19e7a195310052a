"""A table of any column types as a matrix, with the columns of each predictor."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.analysis import limits
from fmct_jax.tables.cells import Dialect, parse_column
from fmct_jax.tables.keys import looks_like_identifier

MAX_LEVELS = 60
_ROWS_PER_LEVEL = 3


class Encoded(NamedTuple):
    matrix: Float[np.ndarray, "rows columns"]
    columns: dict[Hashable, tuple[int, ...]]
    """Each predictor's columns of the matrix."""


def as_table(predictors: Any, name: str = "predictors") -> pd.DataFrame:
    if isinstance(predictors, pd.Series):
        predictors = predictors.to_frame()
    if not isinstance(predictors, pd.DataFrame):
        if isinstance(predictors, dict) or getattr(
            getattr(predictors, "dtype", None), "names", None
        ):
            predictors = pd.DataFrame(predictors)
        elif hasattr(predictors, "to_pandas"):
            predictors = predictors.to_pandas()
        else:
            array = np.asanyarray(predictors)
            if array.ndim != 2:
                raise ValueError(
                    f"{name} must be a DataFrame or a 2-D array; got shape {array.shape}"
                )
            predictors = pd.DataFrame(array).add_prefix("x")
    if isinstance(predictors.columns, pd.MultiIndex):
        predictors = predictors.set_axis(
            [" ".join(map(str, c)) for c in predictors.columns], axis=1
        )
    if predictors.columns.has_duplicates:
        twice = predictors.columns[predictors.columns.duplicated()][0]
        raise ValueError(f"two columns of {name} are named {twice!r}; rename one")
    if predictors.empty:
        raise ValueError(f"{name} has {len(predictors)} rows and {predictors.shape[1]} columns")
    return predictors


def resolve_names(wanted: Any, names: pd.Index, option: str) -> list[Hashable]:
    """Columns by name, or by position where no column has that number as its name."""
    resolved = []
    for name in (
        wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    ):
        if isinstance(name, Hashable) and name in names:
            resolved.append(name)
        elif isinstance(name, int | np.integer) and 0 <= name < len(names):
            resolved.append(names[name])
        else:
            raise ValueError(f"{option} names {name!r}, which is not among {list(names[:30])}")
    return resolved


def typed_column(column: pd.Series, categorical: bool = False) -> pd.Series:
    """Numbers, dates or a Categorical, with what is missing or infinite as NaN."""
    if categorical or isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype("category")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "O":
        if column.map(lambda cell: isinstance(cell, list | dict | set | np.ndarray)).any():
            raise ValueError(f"column {column.name!r} holds lists; give each value a column")
        text = column.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
        text = text.astype(object).where(column.notna() & (text != ""))
        parsed = parse_column(text, Dialect(), "", "row")
        # In a DataFrame the user has already said what is missing: "NA" may be a region.
        column = text.astype("category") if parsed.dtype.kind == "O" else parsed
    if column.dtype.kind == "c":
        raise ValueError(f"column {column.name!r} is complex; give its two parts a column each")
    if column.dtype.kind == "f":
        column = column.astype(float)
        return column.where(np.isfinite(column))
    return column


def reason_to_leave_out(column: pd.Series, declared: bool) -> str | None:
    """Why a typed column can be neither tested nor adjusted for, if so."""
    distinct, filled = column.nunique(), column.count()
    if not filled:
        return "empty: left out"
    if isinstance(column.dtype, pd.CategoricalDtype):
        if distinct > 0.9 * filled and distinct > 2:
            return "an identifier (nearly every row differs): left out"
        if distinct > min(MAX_LEVELS, max(filled / _ROWS_PER_LEVEL, 2)):
            return f"{distinct} categories are too many: left out. Merge some, or use as clusters"
    elif not declared and looks_like_identifier(column):
        return "looks like an identifier: left out. Declare it numeric to test it"
    return None


def as_numbers(column: pd.Series) -> Float[np.ndarray, " rows"]:
    if column.dtype.kind in "Mm":
        return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iu" and column.count() and column.astype(float).abs().max() > 2**53:
        # Python's integers neither overflow nor round.
        low = int(column.min())
        return np.array([np.nan if pd.isna(v) else int(v) - low for v in column], float)
    return column.to_numpy(float, na_value=np.nan)


def encode(table: pd.DataFrame, left_out: Collection[Hashable]) -> Encoded:
    """A category becomes indicators of all its levels but the most frequent."""
    kept = {name: column for name, column in table.items() if name not in left_out}
    levels = {
        name: np.argsort(-np.bincount(column.cat.codes), kind="stable")[1 : column.nunique()]
        for name, column in kept.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }
    widths = [max(len(levels[name]), 1) if name in levels else 1 for name in kept]
    limits.check_predictor_size(len(table), sum(widths))
    matrix, columns, start = np.zeros((len(table), sum(widths))), {}, 0
    for (name, column), width in zip(kept.items(), widths, strict=True):
        columns[name] = tuple(range(start, start + width))
        if name not in levels:
            matrix[:, start] = as_numbers(column)
        elif width == 1:
            codes = column.cat.codes.to_numpy()
            matrix[:, start] = codes > codes.min()
        else:
            matrix[:, start : start + width] = column.cat.codes.to_numpy()[:, None] == levels[name]
        start += width
    return Encoded(matrix, columns)
