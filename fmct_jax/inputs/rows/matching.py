"""Match a response with the predictors: its orientation, the key, its rows and its entries."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors import roles
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.responses.alignment import ResponseArray, holds_objects
from fmct_jax.inputs.responses.forms import Form, read_response
from fmct_jax.inputs.responses.measures import refuse_mixed_units
from fmct_jax.inputs.rows import folding, orientation, periods, readings, stacks
from fmct_jax.inputs.rows.keys import Key, Part, find_key, joint
from fmct_jax.inputs.rows.labels import Labels
from fmct_jax.inputs.rows.pairing import Alignment, align, label_text
from fmct_jax.spaces.kinds import Abundances, Clouds, Curves, Distances, Distributions, Matrices


class Placement(NamedTuple):
    """Where a response lies in its table, before any of it is read."""

    key: Key
    names: list[Labels]
    alignment: Alignment
    y: Table
    values: list[int]
    columns: list[int]
    labels: pd.Index
    timed: Table | None = None
    """Of curves: `y`, with their times as numbers."""

    def read(self, form: Form, missing: Missing, account: Account) -> "Matched":
        key, names, alignment, y, values, columns, labels, timed = self
        theirs = [part.right for part in key] or [Labels(y, k) for k in range(y.index)]
        present = labels[alignment.rows[alignment.entries >= 0]]
        response = read_response(
            timed or y, columns, theirs, alignment, present, form, missing, account
        )
        return Matched(key, names, alignment, y, values, response, labels)


class Matched(NamedTuple):
    key: Key
    names: list[Labels]
    """What names the predictors' rows."""
    alignment: Alignment
    y: Table
    values: list[int]
    response: ResponseArray
    """Of the rows that have an entry."""
    labels: pd.Index


def place(
    x: Table, y: Table, form: Form, request: Request, missing: Missing, account: Account
) -> Placement:
    """Bring the response to a row for each sample, and find the key and its own columns."""
    # Samples may be columns, and distances a vector or a list of pairs.
    curved, series = isinstance(form.space, Curves), form.form == "series"
    if isinstance(form.space, Matrices) and x is not y:
        y = stacks.matrices_in_rows(x, y, series, missing, account)
    y = periods.into_periods(x, y, form, request, account)
    gridded = (curved or form.form == "density") and form.bins is None
    if gridded and x is not y and (not curved or len(y) == len(x) + 1):
        y = orientation.grid_in_header(y)
    if not gridded or orientation.header_labels(y, y.data[1:] or y.data).kind == "words":
        y = orientation.samples_in_rows(x, y, request.on, missing, account)
    if isinstance(form.space, Distances):
        y = orientation.square_distances(x, y, missing, account)
    values, dropped = y.resolve(request.value, "--value"), x.resolve(request.drop, "--drop")
    if isinstance(form.space, Distances) and (wide := folding.by_pair(y, values, missing, account)):
        y, values, request = wide, [], request._replace(response_on=None)

    # With the key known, a table with a row for each sample and taxon can be made wide.
    own = {*values, *roles.disowned(x, y, dropped)}
    key = periods.without_midnights(find_key(x, y, request.on, request.response_on, own))
    if x is not y and (wide := folding.by_entry(y, key, values, form, missing, account)):
        y, values, own = wide, [], set(wide.data)
        key = [Part.of(part.left, Labels(y, k)) for k, part in enumerate(key)]

    unread = {*dropped, *roles.unnamed(x, request)} if x is y else ()
    refuse_mixed_units(y, (Labels(y, k) for k in y.data if k not in unread))
    spent = {part.right.place for part in key}
    free = values or [k for k in y.data if k not in spent]
    if (curved or series) and key and not holds_objects(y, free or [0]):
        one_row_each, one_reading_each = joint(key).unique
        if not one_reading_each and (x is y or one_row_each):
            return _of_readings(x, y, key, values, curved, missing, account)
    long = _may_be_long(x, y, key, free, form, request)
    alignment = align(x, y, key, long, account, "response")
    square = isinstance(form.space, Distances) and len(free) == len(y)
    columns = free if square else roles.response_columns(x, y, key, values, own, alignment, account)
    names = [part.left for part in key] or [Labels(x, k) for k in range(x.index)]
    return Placement(key, names, alignment, y, values, columns, label_text(names, len(x)))


def _of_readings(
    x: Table,
    y: Table,
    key: Key,
    values: list[int],
    curved: bool,
    missing: Missing,
    account: Account,
) -> Placement:
    """A long table of curves, or else of series."""
    if (
        not curved
        and len(values) < 2
        and (wide := readings.by_channel(x, y, key, missing, account))
    ):
        y, values = wide, list(wide.data)
        key = [Part.of(part.left, Labels(y, k)) for k, part in enumerate(key)]
    alignment = align(x, y, key, True, account, "response")
    if curved:
        own = columns = readings.curve_columns(x, y, key, values)
        timed = readings.with_elapsed_time(
            y, own[0], np.asarray(alignment.members), missing, account
        )
    else:
        (columns, clocks), timed = readings.channel_columns(x, y, key, values), y
        own = columns + clocks
        if not columns:
            raise ValueError("the series have no channel beside their key and their time")
        account.remark(f"The channels are {listing([y.names[k] for k in columns])}.")
    names = [part.left for part in key]
    return Placement(key, names, alignment, y, own, columns, label_text(names, len(x)), timed)


def _may_be_long(
    x: Table, y: Table, key: Key, free: list[int], form: Form, request: Request
) -> bool:
    """Whether rows that share a key would together be one response, given the `free` columns."""
    if not free or np.ndim(y.columns[free[0]][:1]) != 1 or holds_objects(y, free):
        return False
    if isinstance(form.space, Clouds):
        return True  # the points of a cloud
    if len(free) > 1:
        return False
    if isinstance(form.space, Abundances) and Labels(y, free[0]).kind == "words":
        # Kinds to count. But in one table, rows that share a subject may be its repeated measures.
        grouped = {part.left.place for part in key} & set(roles.label_columns(x, request))
        return x is not y or (request.on is not None and not grouped)
    return isinstance(form.space, Distributions)  # the observations of a sample
