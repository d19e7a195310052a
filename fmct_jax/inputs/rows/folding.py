"""A long table, with a row for each sample and entry or each pair of samples, as a wide one."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float, Int

from fmct_jax.inputs import limits
from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import distinct
from fmct_jax.inputs.files.layout import is_value
from fmct_jax.inputs.responses.alignment import numeric_columns
from fmct_jax.inputs.responses.forms import Form
from fmct_jax.inputs.responses.measures import refuse_mixed_units
from fmct_jax.inputs.rows.keys import Key, joint, row_labels
from fmct_jax.inputs.rows.labels import Labels
from fmct_jax.spaces.kinds import Abundances, Vectors

# A table with more columns than this is a wide one.
_MOST_COLUMNS = 20


def by_entry(
    y: Table, key: Key, values: list[int], form: Form, missing: Missing, account: Account
) -> Table | None:
    """A column for each taxon, bin or measure, from a long table that lists them in rows.

    None unless the response's key repeats, and another column tells those rows apart.
    """
    binned = form.form in ("histogram", "density")
    if not (binned or isinstance(form.space, Abundances | Vectors)):
        return None
    if not key or not _is_flat(y):
        return None
    places = [part.right.place for part in key]
    free = [side for side in _columns(y) if side.place not in places]
    # Unless --value names the amounts, there must be just two columns: the names, and those.
    free.sort(key=lambda side: not mostly_words(side))
    amounts = values or [side.place for side in free[1:] if len(free) == 2]
    if len(amounts) != 1 or (not values and not binned and free[0].kind != "words"):
        return None
    if (pairing := joint(key)).unique != [True, False]:
        return None
    samples, others = pairing.right, [side for side in free if side.place != amounts[0]]
    naming = [side for side in others if _names_entries(side, samples, binned)]
    if mostly_words(Labels(y, amounts[0])) or (samples < 0).any():
        return None
    if not naming:
        _refuse_repeated_entry(others, samples)
        return None

    # Of several, such as a taxon's name and its number, the words are the better label.
    kinds = min(naming, key=lambda side: (len(side.distinct[0]), side.kind != "words"))
    _, firsts, rows = np.unique(samples, return_index=True, return_inverse=True)
    names, columns = _entries(kinds, form, missing, account)
    refuse_mixed_units(y, others, columns)
    # A count that is not listed is 0. A measurement that is not listed is unknown.
    absent = np.nan if isinstance(form.space, Vectors) or form.form == "density" else 0
    wide = _filled((len(firsts), len(names)), absent)
    wide[rows, columns] = numeric_columns(y, amounts, missing, account)[:, 0]
    unlisted = ", and one that a sample lacks is 0" if absent == 0 else ""
    account.remark(
        f"The response is a long table: each value of {kinds} became a column of "
        f"{y.names[amounts[0]]!r}{unlisted}."
    )
    labels = [part.right.text.take(firsts) for part in key]
    examples = np.unique(columns, return_index=True)[1]
    about = {side.name: side.text.take(examples).to_pylist() for side in others}
    taxonomy = lineages.in_columns(names, about) if isinstance(form.space, Abundances) else {}
    table = _table(y, [y.names[k] for k in places], labels, names, wide)
    return replace(table, taxonomy=taxonomy)


def by_pair(y: Table, values: list[int], missing: Missing, account: Account) -> Table | None:
    """None unless two columns name samples, and another holds their distance."""
    if not _is_flat(y) or len(y) <= len(y.names):
        return None
    columns = [side for side in _columns(y) if side.place not in values]
    amounts = values or [side.place for side in columns[2:]]
    sides = [side for side in columns if side.place not in amounts and side.kind != "numbers"][:2]
    if len(amounts) != 1 or len(sides) < 2 or any(side.text.null_count for side in sides):
        return None
    labels, codes = distinct(pa.concat_arrays([side.text for side in sides]))
    first, second = np.split(codes, 2)
    if not np.intersect1d(first, second).size:
        return None
    if (twice := pd.Index(first * len(labels) + second).duplicated()).any():
        raise ValueError(f"{y.where(amounts[0], int(twice.argmax()))} repeats a pair of samples")
    square = _filled((len(labels), len(labels)), np.nan)
    np.fill_diagonal(square, 0)
    square[first, second] = numeric_columns(y, amounts, missing, account)[:, 0]
    account.remark(f"The response is a long table of distances between {sides[0]} and {sides[1]}.")
    # Each pair may be listed in one direction only.
    square = np.where(np.isnan(square), square.T, square)
    return _table(y, [None], [labels], labels.to_pylist(), square)


def _is_flat(y: Table) -> bool:
    return len(y.names) <= _MOST_COLUMNS and all(np.ndim(cells[:1]) == 1 for cells in y.columns)


def _columns(y: Table) -> list[Labels]:
    return row_labels(y) + [Labels(y, k) for k in y.data]


def mostly_words(side: Labels) -> bool:
    """A few among numbers are gaps or slips, which typing the column will name."""
    cells = side.text.drop_null()[:200].to_pylist() if side.kind == "words" else []
    return 2 * sum(map(is_value, cells)) < len(cells)


def _names_entries(side: Labels, samples: Int[np.ndarray, " m"], binned: bool) -> bool:
    """Its values come in several samples, and never twice in one."""
    if (side.kind == "numbers" and not binned) or side.text.null_count or side.unique:
        return False
    return pd.Index(samples * len(side.distinct[0]) + side.distinct[1]).is_unique


def _refuse_repeated_entry(sides: list[Labels], samples: Int[np.ndarray, " m"]) -> None:
    """Where a column would name the entries but for a few rows. Those may be parts, or copies."""
    for side in (side for side in sides if side.kind == "words" and not side.text.null_count):
        twice = pd.Index(samples * len(side.distinct[0]) + side.distinct[1]).duplicated()
        if 0 < twice.mean() < 0.2 and 2 * len(side.distinct[0]) < len(twice):
            row = int(twice.argmax())
            raise ValueError(
                f"{side.table.where(side.place, row)} lists {side.text[row].as_py()!r} a second "
                "time for its sample. Add the two up, or remove one if it is a copy"
            )


def _entries(
    kinds: Labels, form: Form, missing: Missing, account: Account
) -> tuple[list[Hashable], Int[np.ndarray, " m"]]:
    """The wide table's names, and each row's column."""
    if kinds.kind == "words" or form.form not in ("histogram", "density"):
        return kinds.distinct[0].to_pylist(), kinds.distinct[1]
    numbers = numeric_columns(kinds.table, [kinds.place], missing, account)[:, 0]
    points, columns = np.unique(numbers, return_inverse=True)
    if form.form == "density" or form.bins is not None or len(points) < 2:
        return points.tolist(), columns
    # Each value is the middle of its bin. Between two that are far apart lies an empty one.
    width = np.diff(points).min()
    apart = np.diff(points) > 1.001 * width
    edges = np.sort(
        np.concatenate([points - width / 2, points[np.append(apart, True)] + width / 2])
    )
    return list(pd.IntervalIndex.from_breaks(edges)), np.searchsorted(edges, numbers) - 1


def _filled(shape: tuple[int, int], value: float) -> Float[np.ndarray, "n d"]:
    """The wide table can be far larger than the long one, so the limits apply again."""
    cells = shape[0] * shape[1]
    limits.refuse_above(cells, limits.MAX_RESPONSE_CELLS, "response cells", "use fewer entries")
    limits.check_predictor_size(shape[0], 1, cells)
    return np.full(shape, value, float)


def _table(
    y: Table,
    key_names: Sequence[Hashable],
    labels: Sequence[pa.Array],
    names: Sequence[Hashable],
    wide: Float[np.ndarray, "n d"],
) -> Table:
    columns = [*labels, *wide.T]
    return Table([*key_names, *names], columns, len(labels), y.source, dialect=y.dialect)
