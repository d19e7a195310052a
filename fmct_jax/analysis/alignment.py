"""Match the rows of the predictors with those of anything else, by label where both have them."""

import numpy as np
import pandas as pd
from jaxtyping import Int


def match_rows(
    predictors: pd.Index | None, rows: int, other: pd.Index | None, other_rows: int, what: str
) -> Int[np.ndarray, " rows"]:
    """For each row of the predictors, its row in `what`, or −1."""
    if predictors is None or other is None or (_is_counter(predictors) and _is_counter(other)):
        if rows != other_rows:
            raise ValueError(
                f"the predictors have {rows} rows and the {what} has {other_rows}. Give both a "
                "key, or the same rows with empty cells for what is missing"
            )
        return np.arange(rows)
    if predictors.equals(other):
        return np.arange(rows)
    for side, index in [("predictors", predictors), (what, other)]:
        if not index.is_unique:
            hint = "; a long table of samples needs just one column of values (--value)"
            raise ValueError(
                f"the {len(index)} rows of the {side} have only {index.nunique()} different keys: "
                f"{index[index.duplicated()][0]} repeats{hint if side == 'response' else ''}"
            )
    if isinstance(predictors, pd.DatetimeIndex) != isinstance(other, pd.DatetimeIndex):
        predictors, other = predictors.astype(str), other.astype(str)
    positions = other.get_indexer(predictors)
    if (positions >= 0).sum() < len(other):
        unknown = other[~other.isin(predictors)]
        raise ValueError(
            f"the keys disagree: {len(unknown)} of the {what}'s {len(other)} keys, such as "
            f"{unknown[0]}, are not among the predictors' {rows}, which begin with "
            f"{predictors[0]}. Give both the same keys, or remove those rows"
        )
    return positions


def _is_counter(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))
