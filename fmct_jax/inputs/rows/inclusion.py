"""Which rows are tested, which only help as the unlabeled sample, and which are left out."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from fmct_jax.inputs import limits
from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.rows import strata
from fmct_jax.inputs.rows.grouping import Grouping

Rows = Int[np.ndarray, " _"]


def sort_rows(
    table: pd.DataFrame,
    rows: Rows,
    labeled: Bool[np.ndarray, " all"],
    given: int,
    levels: Grouping | None,
    account: Account,
) -> tuple[Rows, Rows, Rows]:
    """The rows to test, the unlabeled ones and those left out, each in the order of `rows`.

    The table's rows from `given` on were given as unlabeled. With strata in `levels`, a row is of
    use only beside another of its stratum, and only with a response.
    """
    complete = _complete(table, rows, labeled, given, account)
    if levels is not None:
        if lacking := int((complete & ~labeled)[rows].sum()):
            account.remark(f"Strata: {count(lacking, 'row')} without a response left out.")
        complete = strata.comparable(levels.codes, complete & labeled, account)
        if complete.sum() < limits.MIN_ROWS:
            raise ValueError(
                f"too few rows: {complete.sum()} share their stratum with another, and the test "
                f"needs {limits.MIN_ROWS}"
            )
    used, spare = rows[(complete & labeled)[rows]], rows[(complete & ~labeled)[rows]]
    if lacking := int((spare < given).sum()):
        verb = "helps" if lacking == 1 else "help"
        account.remark(
            f"{count(lacking, 'row')} without a response {verb} only to fit the predictors."
        )
    return used, spare, rows[~complete[rows]]


def _complete(
    table: pd.DataFrame,
    rows: Rows,
    labeled: Bool[np.ndarray, " all"],
    given: int,
    account: Account,
) -> Bool[np.ndarray, " all"]:
    """The rows that have every predictor. Nothing is imputed."""
    gaps = table.isna()
    _refuse_labels_of_blocks(gaps[labeled])
    complete, counts = ~gaps.any(axis=1).to_numpy(), gaps.iloc[rows].sum()
    counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
    culprits = listing([f"{name} ({number})" for name, number in counts.items()])
    if (usable := np.count_nonzero(complete & labeled)) < limits.MIN_ROWS:
        cause = f". Cells are missing in {culprits}" if culprits else ""
        raise ValueError(
            f"too few rows: {usable} of {given} have a response and all predictors, and the test "
            f"needs {limits.MIN_ROWS}{cause}"
        )
    if culprits:
        lost = np.count_nonzero(~complete[rows])
        account.remark(f"{lost} rows were left out for missing or infinite cells in {culprits}.")
    return complete


def _refuse_labels_of_blocks(gaps: pd.DataFrame) -> None:
    """Values that are missing at random would sometimes have a value right below."""
    for name in gaps.columns[(gaps.mean() >= 0.5) & ~gaps.iloc[:1].any()]:
        filled = ~gaps[name].to_numpy()
        if filled.sum() > 1 and 10 * np.sum(filled[1:] & filled[:-1]) <= filled.sum():
            raise ValueError(
                f"column {name!r} seems to be written only in the first row of each block. Fill it "
                "down; or if the other values are unknown, remove those rows or --drop the column"
            )
