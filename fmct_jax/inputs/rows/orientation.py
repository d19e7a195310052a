"""A response whose samples are its columns, or a vector of distances, as a table of rows."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text
from fmct_jax.inputs.limits import MIN_ROWS
from fmct_jax.inputs.responses.alignment import numeric_columns
from fmct_jax.inputs.responses.taxonomy import described
from fmct_jax.inputs.rows.keys import own_key, row_labels, shared_names
from fmct_jax.inputs.rows.labels import BY_PREFIX, UNIT_NAME, Labels, pair


def header_labels(table: Table, columns: Any) -> Labels:
    """The names of these columns, as labels that can be paired with a key."""
    names = np.empty(len(columns), object)
    names[:] = [table.names[k] for k in columns]
    return Labels(Table([None], [names], index=1, dialect=table.dialect), 0)


def samples_in_rows(x: Table, y: Table, on: Any, missing: Missing, account: Account) -> Table:
    """Transpose the response if its header, rather than its rows, has the predictors' keys."""
    if x is y or len(y.data) < MIN_ROWS:
        return y
    given = x.find(on if isinstance(on, str) or on is None else next(iter(on), None))
    own = [Labels(x, given)] if given is not None else own_key(x, ())
    if not row_labels(x):
        own += [Labels(x, k) for k in x.data if UNIT_NAME.fullmatch(str(x.names[k]))]
    header, keyed = header_labels(y, y.data), {j for j, _ in shared_names(x, y)}
    for keys in own:
        # Numbers in a header are as often a grid, or the columns' own positions.
        doubtful = keys.kind == "whole" and (len(x) == len(y) or (keys.counter and not x.source))
        if keys.place in keyed or (doubtful and (keys.counter or header.counter)):
            continue
        # The header must match more keys than any column of labels down the side does.
        pairing = pair(keys, header)
        if pairing.respelled == BY_PREFIX and (len(x) == len(y) or not keys.unique):
            continue  # edge1, edge2 and so on number the columns, and name no subjects
        down = [pair(keys, Labels(y, k)).common for k in range(min(y.index + 1, len(y.names)))]
        if pairing.overlaps and pairing.common > max(*down, MIN_ROWS - 1):
            samples = np.isin(pairing.right, pairing.left[pairing.left >= 0])
            return _transposed(y, keys, samples, missing, account)
        if (
            keys.kind == "words"
            and max(down) < MIN_ROWS
            and (named := _by_ending(y, keys, account))
        ):
            return samples_in_rows(x, named, on, missing, account)
    return y


def _by_ending(y: Table, keys: Labels, account: Account) -> Table | None:
    """Columns named by a key and an ending, as in S01_profile, under the keys alone.

    Bracken has two endings for each sample: counts, and the same as fractions.
    """
    if not (row_labels(y) or Labels(y, y.data[0]).kind == "words"):
        return None
    known = set(keys.text.drop_null().to_pylist())
    endings: dict[str, dict[int, str]] = {}
    for k in y.data:
        name = str(y.names[k])
        for cut in re.finditer(r"[-_. ]", name):
            if name[: cut.start()] in known:
                endings.setdefault(name[cut.start() :], {})[k] = name[: cut.start()]
    enough = max(MIN_ROWS, min(len(known), len(y.data)) / 4)
    if not (endings := {ending: own for ending, own in endings.items() if len(own) >= enough}):
        return None
    counts = [e for e, own in endings.items() if all(Labels(y, k).kind == "whole" for k in own)]
    if len(endings) > 1 and len(counts) != 1:
        raise ValueError(
            f"the response has several columns for each sample, ending in "
            f"{listing(list(endings))}. Keep those of one ending"
        )
    ending = counts[0] if len(endings) > 1 else next(iter(endings))
    account.remark(f"The samples are the response's columns that end in {ending!r}.")
    labels = range(y.index if row_labels(y) else y.index + 1)
    kept = list(dict.fromkeys([*labels, *endings[ending]]))
    names = [endings[ending].get(k, y.names[k]) for k in kept]
    faults = {place: y.faults[k] for place, k in enumerate(kept) if k in y.faults}
    return replace(y, names=names, columns=[y.columns[k] for k in kept], faults=faults)


def _transposed(
    y: Table, keys: Labels, samples: np.ndarray, missing: Missing, account: Account
) -> Table:
    """`samples` marks the columns that a key names. Other columns of text describe the rows."""
    first = Labels(y, y.data[0])
    # A square table without labels down its side is a distance matrix.
    labeled = not (samples[0] or row_labels(y) or (first.kind != "words" and len(y.data) == len(y)))
    columns = [
        k
        for k, known in zip(y.data[labeled:], samples[labeled:], strict=True)
        if known or Labels(y, k).kind != "words"
    ]
    side = [first] if labeled else row_labels(y)
    notes = sorted(set(y.data[labeled:]) - set(columns))
    taxonomy = described(y, side[0].place, notes) if side else {}
    if notes:
        use = "describe its taxa" if taxonomy else "were left out"
        account.remark(
            f"The response's columns of text {use}: {listing([y.names[k] for k in notes])}."
        )
    account.remark("The response was transposed, as its columns are named by the predictors' keys.")
    values = numeric_columns(y, columns, missing, account)
    names = as_text(side[0].cells).fill_null("").to_pylist() if side else range(len(y))
    # An empty row of a file is no entry of the response.
    kept = np.flatnonzero(~np.isnan(values).all(1) | (len(columns) == len(y)))
    return Table(
        [keys.name, *(names[k] for k in kept)],
        [header_labels(y, columns).cells, *(values[k] for k in kept)],
        index=1,
        source=y.source,
        dialect=y.dialect,
        taxonomy=taxonomy,
    )


def grid_in_header(y: Table) -> Table:
    """A file's first row of numbers is data, unless the user says that it names a grid."""
    if y.lines is None or not all(isinstance(name, int) for name in y.names):
        return y
    names = [as_text(cells[:1])[0].as_py() for cells in y.columns]
    return replace(y, names=names, columns=[cells[1:] for cells in y.columns], lines=y.lines[1:])


def square_distances(x: Table, y: Table, missing: Missing, account: Account) -> Table:
    """SciPy's condensed form, which is also R's `dist`."""
    n, scalars = len(x), len(y.data) == 1 and np.ndim(y.columns[-1][:1]) == 1
    if not scalars or len(y) != n * (n - 1) // 2 or len(y) == n:
        return y
    upper = np.zeros((n, n))
    upper[np.triu_indices(n, 1)] = numeric_columns(y, y.data, missing, account)[:, 0]
    account.remark("The distances were read in condensed form: the upper triangle, row by row.")
    return replace(y, names=[0], columns=[upper + upper.T], index=0, lines=None)
