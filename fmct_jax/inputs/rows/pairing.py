"""Which entry of the response belongs to each row of the predictors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.cells.dates import DATE
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text, distinct, joined, mask, matches
from fmct_jax.inputs.rows.keys import Key, joint, own_key, row_labels
from fmct_jax.inputs.rows.labels import Labels


class Alignment(NamedTuple):
    rows: Int[np.ndarray, " n"]
    """The rows of the predictors that stand for an observation."""
    entries: Int[np.ndarray, " n"]
    """The response's entry for each, or −1."""
    members: Int[np.ndarray, " m"] | None = None
    """In a long table, the entry that each of the response's rows belongs to, or −1."""
    unmatched: tuple[str, ...] = ()
    """The response's labels that the predictors lack."""


def label_text(labels: list[Labels], size: int) -> pd.Index:
    """How a report names the rows."""
    if not labels:
        return pd.RangeIndex(size).astype(str)
    texts = [side.text.fill_null("") for side in labels]
    for place, side in enumerate(labels):
        spelled_out = side.kind == "words" and len(texts[place][0].as_py()) > 7
        if spelled_out and side.table.lines is not None and side.plain_times is not None:
            texts[place] = as_text(side.plain_times.array).fill_null("")
    return pd.Index(joined(texts, ", ").to_pandas())


def align(x: Table, y: Table, key: Key, long: bool, account: Account, what: str) -> Alignment:
    """Pair each row of `x` with its entry of `y`, which messages call `what`.

    With `long`, rows of `y` that share a key are one entry. Otherwise a key may repeat only if both
    sides list it in the very same order, since any other pairing would be a guess.
    """
    if not key or (_is_numbering(key) and _counts_alike(key)):
        _refuse_unrelated_labels(x, y, what)
        return _by_position(x, y, long, account, what)
    left, right, respelled = joint(key)
    if not x.source and key[0].left.place < x.index and np.array_equal(left, right):
        left = right = np.where(left < 0, left.max() + 1, left)  # pandas lets NaN be a label
    sides = [("predictors", [p.left for p in key], left), (what, [p.right for p in key], right)]
    for name, labels, codes in sides:
        _check_filled(labels, codes, name, account)
    names, unique = listing([part.left for part in key]), joint(key).unique
    rows = np.flatnonzero(left >= 0)
    if long and not unique[1] and (unique[0] or x is y):
        # The first row of each key stands for its sample.
        rows = rows[np.sort(np.unique(left[rows], return_index=True)[1])]
        entries, members = left[rows], right
        entries = np.where(np.isin(entries, right), entries, -1)
    elif np.array_equal(left, right):
        if not unique[0] and x is not y:
            account.warn(
                f"The key, {names}, repeats, so rows with one key were paired in their order. Add "
                "the column that tells them apart to --key."
            )
        entries, members = rows, None
    else:
        for (name, labels, codes), distinct_keys in zip(sides, unique, strict=True):
            if not distinct_keys:
                _refuse_repeats(labels, codes, name)
        place = np.full(max(left.max(), right.max()) + 2, -1)
        place[right] = np.arange(len(right))
        entries, members = place[left[rows]], None

    # What is left over on either side tells a sound key from a wrong one.
    stray = np.flatnonzero((right >= 0) & ~np.isin(right, left))
    stray = stray[np.sort(np.unique(right[stray], return_index=True)[1])]
    unmatched = tuple(label_text(sides[1][1], len(y))[stray]) if len(stray) else ()
    _check_overlap(key, len(rows), int((entries >= 0).sum()), unmatched, what)
    if _is_numbering(key) and key[0].left.counter and key[0].right.counter and len(y) < len(x):
        account.warn(
            f"The {what} has only the first {len(y)} row numbers, and was paired with those rows. "
            "If it was renumbered after rows were removed, that is wrong: give both a key."
        )
    if x is y:
        account.remark(f"The rows are named by {names}.")
    else:
        moved = members is None and (np.diff(entries[entries >= 0]) < 0).any()
        spelling = f", ignoring {respelled}" if respelled else ""
        order = f"; the {what} had them in another order" if moved else ""
        account.remark(f"Rows were matched on {names}{spelling}{order}.")
    if unmatched:
        account.remark(
            f"{count(len(unmatched), 'sample')} of the {what} left out, for lack of predictors: "
            f"{listing(unmatched, 5)}."
        )
    return Alignment(rows, entries, members, unmatched)


def _refuse_unrelated_labels(x: Table, y: Table, what: str) -> None:
    """Rows that have names on both sides are never paired by position."""
    ours, theirs = own_key(x, ())[:1] if x is not y else [], row_labels(y)[:1]
    if ours and theirs and ours[0].kind == theirs[0].kind == "words":
        raise ValueError(
            f"the predictors name their rows like {ours[0].text[0].as_py()!r}, and the {what} like "
            f"{theirs[0].text[0].as_py()!r}. Give both the same names, or name the key with --key; "
            "to pair them by position, remove the names of one"
        )


def _is_numbering(key: Key) -> bool:
    """Whether the key is only the numbers that pandas or R gave the rows."""
    return len(key) == 1 and all(s.name is None and s.kind == "whole" for s in key[0][:2])


def _counts_alike(key: Key) -> bool:
    """Two counters say no more than the positions, unless a file kept only the first rows."""
    left, right, _ = key[0]
    first_rows = bool(left.table.source) and len(right.table) < len(left.table)
    return left.counter and right.counter and left.text[0] == right.text[0] and not first_rows


def empty_rows(table: Table, rows: Int[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
    """Which of these rows hold nothing, beside the number that the container gave them."""
    empty = np.ones(len(rows), bool)
    for cells in table.columns[0 if row_labels(table) else table.index :]:
        if not empty.any() or np.ndim(cells[:1]) > 1:
            return np.zeros(len(rows), bool)
        empty[empty] = mask(pc.is_null(as_text(cells.take(rows[empty]))))
    return empty


def _check_filled(labels: list[Labels], codes: np.ndarray, side: str, account: Account) -> None:
    """A row without a key is an error, unless it holds nothing at all."""
    table, keyless = labels[0].table, np.flatnonzero(codes < 0)
    if len(holding := keyless[~empty_rows(table, keyless)]):
        row = int(holding[0])
        part = next(part for part in labels if not part.text[row].is_valid)
        table.check(part.place)
        place = table.row_name(row) if table.lines is not None else f"data row {row + 1}"
        raise ValueError(
            f"the key, {part}, is empty in {place} of the {side}. Fill it in, or remove the row "
            "if it holds units or notes"
        )
    if len(keyless):
        account.remark(f"{count(len(keyless), 'empty row')} of the {side} left out.")


def _refuse_repeats(labels: list[Labels], codes: np.ndarray, side: str) -> None:
    filled = codes >= 0
    row = int((pd.Index(codes).duplicated() & filled).argmax())
    remedy = "Name all of the key's columns with --key A,B"
    if side == "response":
        remedy += ", or for a long table its one column of values with --value"
    raise ValueError(
        f"the {filled.sum()} rows of the {side} have only {len(np.unique(codes[filled]))} "
        f"different keys in {listing(labels)}: {label_text(labels, len(codes))[row]} repeats. "
        f"{remedy}"
    )


def _check_overlap(key: Key, rows: int, common: int, unmatched: tuple[str, ...], what: str) -> None:
    """Either side may have more rows, but keys that mostly differ or are shifted are a mistake."""
    if unmatched and common < rows:
        _refuse_names_turned_into_dates(key)
    left, right, _ = key[0]
    others = common + len(unmatched)
    shifted = len(key) == 1 and (
        _is_numbering(key) or (rows == others and _is_regular(left, right))
    )
    if not unmatched or common == rows or (2 * common >= min(rows, others) and not shifted):
        return
    for side in (left, right):
        side.times  # noqa: B018 - dates that could not be read are the likelier cause
    raise ValueError(
        f"the keys disagree: {len(unmatched)} of the {what}'s {others} keys, such as "
        f"{unmatched[0]}, are not among the predictors' {rows}, which begin with "
        f"{label_text([part.left for part in key], rows)[0]}. Give both the same keys, or name "
        "other columns with --key"
    )


def _refuse_names_turned_into_dates(key: Key) -> None:
    """A spreadsheet does that to 9-1 or MAR1, and the name cannot be told from the date."""
    dated = rf"{DATE}|\d\d?-[A-Z][a-z]{{2}}|[A-Z][a-z]{{2}}-\d\d?"
    for part in key:
        for damaged, whole in (part[:2], part[1::-1]):
            found = matches(damaged.text, dated)
            if found.any() and not found.all() and not matches(whole.text, dated).any():
                row = int(found.argmax())
                raise ValueError(
                    f"{damaged.table.where(damaged.place, row)} holds the date "
                    f"{damaged.text[row].as_py()}, and the other table's keys are names. A "
                    "spreadsheet turns names such as 9-1 into dates: retype them in cells of text"
                )


def _is_regular(*sides: Labels) -> bool:
    """Evenly spaced keys overlap also when one side is off by a step, or by a time zone."""
    values = [s.integers if s.plain_times is None else s.plain_times.dropna().asi8 for s in sides]
    return all(v is not None and len(np.unique(np.diff(np.unique(v)))) == 1 for v in values)


def _by_position(x: Table, y: Table, long: bool, account: Account, what: str) -> Alignment:
    """Row k with entry k. Their numbers must agree, or one missing row would shift the rest."""
    rows, entries, members = np.arange(len(x)), np.arange(len(y)), None
    if long and (index := row_labels(y) or [Labels(y, k) for k in range(y.index)]):
        levels, codes = distinct(joined([level.text for level in index], "\x1f"))
        _check_filled(index, codes, what, account)
        if len(levels) < len(y):
            entries, members = np.arange(len(levels)), codes
    if len(rows) != len(entries) and members is None:
        rows, entries = _without_padding(x, y, account, what)
    if len(rows) != len(entries):
        raise ValueError(
            f"the predictors have {len(x)} rows and the {what} has {len(entries)}. Give both a "
            "key column, named with --key if need be, or the same rows with empty cells for what "
            "is missing"
        )
    if x is not y:
        account.remark("Rows were matched by position, as the inputs share no key.")
    if x is not y and y.source and row_labels(y):
        account.warn(
            f"The {what} labels its rows and the predictors do not. Check that both have the same "
            "order, or give the predictors those labels."
        )
    return Alignment(rows, entries, members)


def _without_padding(x: Table, y: Table, account: Account, what: str) -> list[np.ndarray]:
    """An empty row keeps its place, unless it only pads the end, or spaces out one file alone."""
    whole = [np.arange(len(table)) for table in (x, y)]
    empty = [
        empty_rows(t, rows) & (t.lines is not None) for t, rows in zip((x, y), whole, strict=True)
    ]
    shorter = min(len(x), len(y))
    if all(flags[shorter:].all() for flags in empty):
        kept = [rows[:shorter] for rows in whole]
    else:
        kept = [rows[~flags] for rows, flags in zip(whole, empty, strict=True)]
        inner = [len(rows) and rows[-1] + 1 != len(rows) for rows in kept]
        if all(inner) or len(kept[0]) != len(kept[1]):
            return whole
    for side, rows, table in zip(("predictors", what), kept, (x, y), strict=True):
        if len(rows) < len(table):
            account.remark(f"{count(len(table) - len(rows), 'empty row')} of the {side} left out.")
    return kept
