"""The rows of a sheet that are no observations: totals, subtotals, means and footnotes."""

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from fmct_jax.inputs.cells.numbers import SPELLINGS, plain_numbers
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text, mask, matches

Rows = Bool[np.ndarray, " n"]
_TOTAL = r"(?:grand |sub-?)?totals?|sums?|means?|averages?"
_STATISTIC = r"median|s\.?d\.?|sem?|std\.? ?(?:dev)?|min(?:imum)?|max(?:imum)?|count|n"
# A longer table was written by a program.
_KEPT_BY_HAND = 100_000
_FOOT, _LABELS, _COLUMNS = 30, 3, 12
# Fewer different values than this agree with a sum by chance.
_TELLING_VALUES = 6
# Of a column's standard deviation. Sheets round their summaries.
_ROUNDING = 0.02


def footnotes(table: Table) -> Rows:
    """Last rows of one cell each, from the first sentence or from what follows an empty row."""
    notes = np.zeros(len(table), bool)
    if len(table.columns) < 2:
        return notes
    filled, prose = np.zeros((2, min(len(table), _FOOT)), int)
    for cells in table.columns:
        text = as_text(cells[len(table) - len(filled) :])
        filled += mask(pc.is_valid(text))
        prose += matches(text, r"(?s)\S+ .+ .*\pL.*")
        if filled[-1] > 1:
            return notes
    foot = np.logical_and.accumulate(filled[::-1] <= 1)[::-1]
    begins = foot & ((prose > 0) | ((filled == 0) & (len(table.columns) > 2)))
    if not foot.all():
        notes[-len(foot) :] = np.logical_or.accumulate(begins) & (filled > 0)
    return notes


def summary_rows(table: Table) -> Rows:
    """Those that their arithmetic shows, and a foot that calls itself a total or a mean."""
    found = _named_foot(table)
    if len(table) > _KEPT_BY_HAND or not (values := _numbers(table)).size:
        return found
    labels = [as_text(cells) for cells in table.columns[:_LABELS]]
    named = np.any([matches(text, rf"(?is).*\b(?:{_TOTAL})\b.*") for text in labels], axis=0)
    # A label alone may be a category, such as "total knee". Pivot tables put theirs on top.
    for way in (slice(None), slice(None, None, -1)) if named.any() else ():
        summing = _summarizing(values[way], np.flatnonzero(named[way]), means=True)[way]
        if 2 * summing.sum() >= named.sum():
            return found | summing
    return found | _unnamed_sums(values)


def _named_foot(table: Table) -> Rows:
    labels = as_text(table.columns[0])
    foot, found = labels[max(len(table) - _FOOT, 0) :], np.zeros(len(table), bool)
    closing = matches(foot, rf"(?i)(?:{_TOTAL}|{_STATISTIC}):?") | mask(pc.is_null(foot))
    begins = np.logical_and.accumulate(closing[::-1])[::-1] & matches(foot, rf"(?i)(?:{_TOTAL}):?")
    if begins.any() and pc.sum(pc.equal(labels, foot[int(begins.argmax())])).as_py() == 1:
        found[-len(foot) :] = np.logical_or.accumulate(begins) & mask(pc.is_valid(foot))
    return found


def _numbers(table: Table) -> Float[np.ndarray, "n k"]:
    """The first columns of numbers. Their words, such as a label among the IDs, are NaN."""
    columns = []
    for text in map(as_text, table.columns[:_COLUMNS]):
        for mark, spelling in SPELLINGS.items():
            if 2 * matches(text[:50], spelling).sum() <= len(text[:50].drop_null()):
                continue
            numbers = plain_numbers(pc.if_else(matches(text, spelling), text, None), mark)
            if numbers is not None and np.isfinite(numbers).any():
                columns.append(np.where(np.abs(numbers) < 1e100, numbers, np.nan))
                break
    return np.array(columns).T


def _unnamed_sums(values: Float[np.ndarray, "n k"]) -> Rows:
    """In any language. They count only if they account for every row, down to the last."""
    last = np.flatnonzero(~np.isnan(values).all(1)).max(initial=0)
    known, found = np.nan_to_num(values), np.zeros(len(values), bool)
    telling = np.array([len(np.unique(column)) >= _TELLING_VALUES for column in known.T])
    amounts = telling & (known >= 0).all(0)
    larger = (values[2:] * 1.001 >= known[1:-1] + known[:-2]) | np.isnan(values[2:])
    possible = larger[:, amounts].all(1) & ((known[2:, telling] != 0).sum(1) > 1)
    if last > 2 and possible[last - 2]:
        found = _summarizing(values, 2 + np.flatnonzero(possible), means=False)
    return found & found[last]


def _summarizing(
    values: Float[np.ndarray, "n k"], candidates: Int[np.ndarray, " m"], means: bool
) -> Rows:
    """The `candidates` that sum up the rows since the last that did, or all rows above."""
    found, sizes = np.zeros(len(values), bool), np.abs(values - np.nanmedian(values, axis=0))
    slack = _ROUNDING * 1.48 * np.nanmedian(sizes, axis=0)
    # The running sums and counts of each column, before each row.
    above = np.stack([np.nan_to_num(values), ~np.isnan(values)], axis=1)
    above, block, spent = above.cumsum(0) - above, 0 * above[0], 0 * above[0]
    for row in candidates:
        given = ~np.isnan(values[row])
        for sums, counts in (above[row] - block, above[row] - spent):
            agrees = np.abs(values[row] - sums) <= slack + 1e-6 * np.abs(sums)
            # A column that names the group repeats its value, which is its mean.
            error = np.abs(values[row] - sums / np.maximum(counts, 1))
            beside = error <= (slack + 0.005 if means else 0)
            if (agrees | beside)[given].all() and (given & (counts > 1) & (agrees | means)).any():
                own = np.stack([np.nan_to_num(values[row]), given])
                found[row], block, spent = True, above[row] + own, spent + own
                break
    return found
