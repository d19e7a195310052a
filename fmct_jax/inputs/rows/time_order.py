"""Put rows that have dates in time order, on which blocks depend."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.rows.keys import row_labels
from fmct_jax.inputs.rows.labels import TIME_NAME, Labels
from fmct_jax.inputs.rows.matching import Matched

_COARSE_TO_FINE = ("year", "quarter", "month", "week", "date", "day", "hour")
_DATE_NAME = re.compile(
    r"(?i)(sampl\w*|collection|obs\w*)?[_. -]?(date|time|timestamp|datetime|day)"
)


def in_time(
    x: Table, matched: Matched, table: pd.DataFrame, blocks: bool, account: Account
) -> Int[np.ndarray, " n"]:
    """The matched rows of the predictors, in the order of the first labels that hold a time."""
    rows, entries, members, _ = matched.alignment
    sources = [(matched.names, rows), (row_labels(x), rows)]
    if members is None and (entries >= 0).all():
        sources.append((row_labels(matched.y), entries))
    for labels, places in sources:
        if (found := _by_labels(labels, places, blocks, account)) is not None:
            return rows[found]
    found = _by_column(table.iloc[rows], account) if blocks else None
    return rows if found is None else rows[found]


def _by_labels(
    labels: Sequence[Labels], rows: Int[np.ndarray, " n"], blocks: bool, account: Account
) -> Int[np.ndarray, " n"] | None:
    """The order of `rows`; None if the labels hold no time. (site, date) runs through each site."""
    ranks = [_time_of(part, blocks) for part in labels]
    timed = [place for place, rank in enumerate(ranks) if rank is not None]
    if not timed:
        return None
    calendar = iter(sorted(timed, key=lambda place: _fineness(labels[place])))
    places = [next(calendar) if place in timed else place for place in range(timed[-1] + 1)]
    columns = [labels[k].distinct[1] if ranks[k] is None else ranks[k] for k in places]
    order = np.lexsort([np.asarray(column)[rows] for column in reversed(columns)])
    if (np.diff(order) < 0).any():
        account.remark(f"Rows were put in time order, by {listing([labels[k] for k in places])}.")
    return order


def _time_of(labels: Labels, blocks: bool) -> np.ndarray | None:
    """Without blocks the order is immaterial, so it is not worth a question or a guess."""
    times = labels.times if blocks else labels.plain_times
    if times is not None:
        return times.to_numpy()
    if not blocks or not TIME_NAME.fullmatch(str(labels.name)):
        return None
    if labels.kind != "words":
        return pd.to_numeric(labels.text.to_pandas().str.replace(",", ".")).to_numpy()
    for form in ("%H:%M", "%H:%M:%S", "%b", "%B"):
        clock = pd.to_datetime(labels.text.to_pandas(), format=form, errors="coerce")
        if clock.count() == len(labels.text) - labels.text.null_count:
            return clock.to_numpy()
    return None


def _fineness(labels: Labels) -> int:
    """So that year sorts before month, in whatever order the key has them."""
    name = str(labels.name).lower()
    units = (k for k, unit in enumerate(_COARSE_TO_FINE) if unit in name)
    dated = labels.plain_times is not None
    return next(units, _COARSE_TO_FINE.index("date") if dated else len(_COARSE_TO_FINE))


def _by_column(table: pd.DataFrame, account: Account) -> Int[np.ndarray, " n"] | None:
    """For blocks where no label holds a time: a column of dates may hold it."""
    dated = [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
    falls = {name: (table[name].diff() < pd.Timedelta(0)).mean() for name in dated}
    if not dated or 0 in falls.values():
        return None
    name = next((name for name in dated if _DATE_NAME.fullmatch(str(name))), dated[0])
    if _DATE_NAME.fullmatch(str(name)) and table[name].dropna().is_unique:
        account.remark(f"Rows were put in time order, by {name!r}.")
        return table[name].reset_index(drop=True).sort_values(kind="stable").index.to_numpy()
    return None
