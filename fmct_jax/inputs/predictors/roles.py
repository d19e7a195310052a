"""Which columns are the response, and which are predictors. A key is neither."""

from collections.abc import Collection
from typing import Any

import numpy as np

from fmct_jax.inputs import limits
from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.rows.keys import Key, shared_names
from fmct_jax.inputs.rows.labels import UNIT_NAME, Labels, is_named, pair
from fmct_jax.inputs.rows.pairing import Alignment


def predictor_columns(
    x: Table, y: Table, key: Key, values: Collection[int], declared: Collection[int]
) -> list[int]:
    """A part of the key that is `declared` categorical or numeric is a predictor as well."""
    copied = dict(shared_names(x, y)) if x is not y else {k: k for k in y.data}
    whole_copy = x is not y and set(x.data) <= set(copied)
    # Two copies of one table agree on everything, so a predictor can happen to serve as the key.
    spent = {
        part.left.place
        for part in key
        if not whole_copy or (part.left.unique and (part.strong or part.left.dense))
    }
    responses = {j for j, k in copied.items() if k in values and (x is y or whole_copy)}
    return [
        j
        for j in range(len(x.names))
        if j in declared or (j >= x.index and j not in spent | responses)
    ]


def named(x: Table, request: Request) -> tuple[list[int], list[int]]:
    """The columns to test, and those only to adjust for."""
    try:
        tested = x.resolve(request.test, "--test")
    except ValueError as error:
        if not set(":*") & set(str(request.test)):
            raise
        raise ValueError(f"{error}. An interaction goes in --formula") from None
    adjusted = x.resolve(request.adjust, "--adjust")
    if request.test is not None and not tested and request.formula is None:
        raise ValueError("--test names no column")
    dropped = x.resolve(request.drop, "--drop")
    for j in {*tested, *adjusted}:
        if sum(j in role for role in (tested, adjusted, dropped)) > 1:
            raise ValueError(f"{x.names[j]!r} is in more than one of --test, --adjust and --drop")
    return tested, adjusted


def unnamed(x: Table, request: Request) -> list[int]:
    """The columns that `test` leaves unread."""
    if request.test is None:
        return []
    tested, adjusted = named(x, request)
    return sorted(set(range(len(x.names))) - {*tested, *adjusted, *label_columns(x, request)})


def columns_named(x: Table, given: Any, option: str) -> list[int]:
    """Empty if `given` is a label for each row. No study has so few rows as to be mistaken."""
    if isinstance(given, str) and x.find(given) is None:
        given = [name.strip() for name in given.split(",")]
    if np.ndim(given) == 1 and len(given) < limits.MIN_ROWS:
        return x.resolve(given, option)
    return x.resolve([given], option) if given is not None and np.ndim(given) == 0 else []


def label_columns(x: Table, request: Request) -> list[int]:
    """Those that name units, clusters or strata."""
    options = {"--units": request.units, "clusters": request.clusters, "strata": request.strata}
    return [j for option, given in options.items() for j in columns_named(x, given, option)]


def disowned(x: Table, y: Table, dropped: Collection[int]) -> list[int]:
    """The response's numbers that the predictors hold too, but drop: no key, and no copy."""
    shared = [Labels(y, k) for j, k in shared_names(x, y) if j in dropped and x is not y]
    return [s.place for s in shared if s.kind != "words" and not UNIT_NAME.fullmatch(str(s.name))]


def response_columns(
    x: Table,
    y: Table,
    key: Key,
    values: list[int],
    own: set[int],
    rows: Alignment,
    account: Account,
) -> list[int]:
    """Those in `values`; or else its `own`, and all that are neither labels nor predictors.

    A predictor that stayed in the response would be found to explain it, with a tiny p-value.
    """
    spent = {part.right.place for part in key}
    columns = values or [k for k in y.data if k not in spent]
    if not columns:
        raise ValueError("the response has no column beside its key")
    if x is y:
        return columns
    copies = _copies(x, y, key, spent | (own - set(values)), rows)
    if values and (unused := sorted(set(y.data) - spent - set(values))):
        account.remark(f"Not used from the response: {listing([y.names[k] for k in unused])}.")
    if values or len(columns) == 1:
        return columns
    if not key:
        _check_repeated_labels(y, copies, account)
    leading = Labels(y, columns[0])
    suspects = [k for k in columns if UNIT_NAME.fullmatch(str(y.names[k]))]
    labels = [Labels(y, k) for k in suspects]
    if is_named(leading.name):
        labels.append(leading)
    counters = {column.place for column in labels if column.counter and len(y) >= limits.MIN_ROWS}
    for column in labels:
        if column.place not in counters | copies and _is_identifier(column, bool(key)):
            raise ValueError(
                f"the response's column {column} looks like a key, but the predictors have none "
                "that holds the same labels. Name the key with --key, or the response's own "
                "columns with --value"
            )
    for found, why in [(copies, "a predictor"), (counters - copies, "the rows' positions")]:
        if found:
            names = listing([y.names[k] for k in sorted(found)])
            account.remark(f"Left out of the response, for only repeating {why}: {names}.")
    if not (kept := [k for k in columns if k not in copies | counters]):
        raise ValueError("the response only repeats the predictors. Name its columns with --value")
    return kept


def _is_identifier(column: Labels, keyed: bool) -> bool:
    """Different in every row, and either named like an ID or 1 to n in a table without a key."""
    named = UNIT_NAME.fullmatch(str(column.name))
    if len(column.table) < limits.MIN_ROWS or not (named or column.kind == "whole"):
        return False
    return column.unique if named else column.dense and not keyed


def _check_repeated_labels(y: Table, copies: set[int], account: Account) -> None:
    """Without a key, rows that share a subject can only be paired in their order."""
    if y.data[0] not in copies or (first := Labels(y, y.data[0])).kind == "numbers":
        return
    second, subjects = Labels(y, y.data[1]), first.distinct[1]
    few = second.kind != "numbers" and len(second.distinct[0]) <= np.bincount(subjects + 1).max()
    if few and second.place not in copies and (pair(first, first) & pair(second, second)).unique[0]:
        raise ValueError(
            f"{first} and {second} tell the response's rows apart, but the predictors have only "
            "the first. Name the key with --key, or the response's own columns with --value"
        )
    account.warn(
        f"Both inputs hold {first}, but it repeats, so rows with one value were paired in "
        "their order. Give both a column that tells them apart."
    )


def _copies(x: Table, y: Table, key: Key, spent: set[int], rows: Alignment) -> set[int]:
    """The response's columns that equal a predictor. Labels that differ betray a wrong pairing."""
    copies = set()
    left_rows, right_rows = rows.rows[rows.entries >= 0], rows.entries[rows.entries >= 0]
    for j, k in shared_names(x, y) if rows.members is None else ():
        left, right = Labels(x, j), Labels(y, k)
        if k in spent or y.data == range(k, k + 1):
            continue
        pairing = pair(left, right)
        ours, theirs = pairing.left[left_rows], pairing.right[right_rows]
        differs = (ours != theirs) & (ours >= 0) & (theirs >= 0)
        if not differs.any() or (
            left.kind == "numbers" and _nearly(left, right, left_rows, right_rows)
        ):
            copies.add(k)
            continue
        identifying = left.kind == "words" or UNIT_NAME.fullmatch(str(left.name))
        reordered = left.kind == "numbers" and pairing.common > 0.9 * len(ours)
        if not right.counter and not left.counter and (reordered or (identifying and not key)):
            row, other = int(left_rows[differs.argmax()]), int(right_rows[differs.argmax()])
            raise ValueError(
                f"both inputs have a column {left}, but in {x.row_name(row)} the predictors say "
                f"{left.text[row].as_py()!r} and the response {right.text[other].as_py()!r}, so "
                "the rows may be in another order. Name columns that tell all rows apart with --key"
            )
    return copies


def _nearly(left: Labels, right: Labels, rows: np.ndarray, others: np.ndarray) -> bool:
    """One file may hold fewer digits."""
    try:
        ours, theirs = (np.asarray(side.text.cast("float64"), float) for side in (left, right))
    except ValueError:
        return False
    gaps = np.abs(ours[rows] - theirs[others])
    return not (gaps > 1e-3 * np.nanstd(ours)).any()


def check_constant(
    x: Table, key: Key, values: list[int], dropped: list[int], rows: Alignment
) -> None:
    """In one long table, each sample's rows must agree on the predictors."""
    members = np.asarray(rows.members)
    first = np.zeros(members.max() + 1, int)
    first[rows.entries] = rows.rows
    for j in sorted(set(x.data) - {*values, *dropped}):
        codes = Labels(x, j).distinct[1]
        if (differs := (codes != codes[first[members]]) & (members >= 0)).any():
            raise ValueError(
                f"{x.where(j, int(differs.argmax()))} differs from an earlier row with the same "
                f"{listing([part.left for part in key])}, so it does not describe the sample. "
                "Leave it out with --drop"
            )
