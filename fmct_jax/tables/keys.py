"""Find the column on which two files' rows are matched, and make it their index."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

_IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[_. -])?(id|key|index|idx|uid|uuid|row|instant|serial))|.*[a-z](Id|ID)|(Unnamed.*)?"
)
_TIME_NAME = re.compile(
    r"(?i)(.*[_. -])?(t|time|trend|date|year|month|week|day|hour|age)s?([_. -].*)?"
)


def looks_like_identifier(column: pd.Series) -> bool:
    """Whole numbers that are all different, and either count the rows or are named like a key."""
    values = column.dropna()
    if values.dtype.kind not in "iuf" or len(values) < 10 or not values.is_unique:
        return False
    if not np.isfinite(values.astype(float)).all() or (values % 1 != 0).any():
        return False
    if _IDENTIFIER_NAME.fullmatch(str(column.name)):
        return True
    counts_rows = int(values.max()) - int(values.min()) < len(column)
    return counts_rows and not _TIME_NAME.fullmatch(str(column.name))


def find_column(table: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column of this name, whatever its case."""
    if name in table.columns:
        return name
    return next((c for c in table.columns if str(c).casefold() == str(name).casefold()), None)


def index_by_key(
    predictors: pd.DataFrame, response: pd.DataFrame, key: str | None, response_key: str | None
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Both tables indexed by their keys, or None if they have none."""
    left, right = predictors.columns[0], response.columns[0]
    if key is None and response_key is None:
        if not isinstance(left, str) or left.casefold() != str(right).casefold():
            # A key elsewhere in a file is still plain if it is the only name that both have.
            shared = [name for name in response if isinstance(name, str) and name in predictors]
            if len(shared) != 1 or not _is_labels(predictors[shared[0]]):
                return None
            left = right = shared[0]
    else:
        in_left = None if key is None else find_column(predictors, key)
        in_right = find_column(response, key if response_key is None else response_key)
        if response_key is not None and in_right is None:
            raise ValueError(f"the response has no column {response_key!r}")
        if key is not None and in_left is None and (in_right is None or response_key is not None):
            raise ValueError(f"there is no key column {key!r}")
        if key is None:
            in_left = find_column(predictors, response_key)
        left, right = (
            left if in_left is None else in_left,
            right if in_right is None else in_right,
        )

    keys = [predictors[left], response[right]]
    for side, column in zip(("predictors", "response"), keys, strict=True):
        if column.isna().any():
            row = column.isna().to_numpy().argmax() + 1
            raise ValueError(f"the key {column.name!r} is empty in data row {row} of the {side}")
    if any(column.dtype.kind == "M" for column in keys):
        keys = [_as_dates(column) for column in keys]
    return (
        predictors.drop(columns=left).set_axis(pd.Index(keys[0])),
        response.drop(columns=right).set_axis(pd.Index(keys[1], name=left)),
    )


def _is_labels(column: pd.Series) -> bool:
    return column.dtype.kind not in "iufb" or looks_like_identifier(column)


def _as_dates(column: pd.Series) -> pd.Series:
    """One file may hold real dates where the other has 20240131, or dates as objects."""
    if column.dtype.kind == "M":
        return column
    dates = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce")
    return column if dates.isna().any() else dates


def check_no_hidden_key(predictors: pd.DataFrame, response: pd.DataFrame) -> None:
    """Before rows are matched by position: a key taken for a response would be a wrong answer."""
    if response.shape[1] < 2:
        return
    first = response.iloc[:, 0]
    shared = [name for name in response if isinstance(name, str) and name in predictors]
    labels = _is_labels(first)
    if shared or labels:
        clue = f"begins with labels, {first.name!r}" if labels else f"also has {shared[0]!r}"
        raise ValueError(
            f"the predictors have {len(predictors)} rows and the response {len(response)}. It "
            f"{clue}, but the files do not begin with a key column of the same name. Name the "
            "key with --key, and the response's own columns with --value"
        )
