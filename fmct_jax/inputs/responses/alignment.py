"""A response's cells as one array, with the entries of all rows lined up by their labels."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.conversion import Missing, plain_block, typed
from fmct_jax.inputs.cells.lineages import Lineage
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import as_text, is_text
from fmct_jax.inputs.predictors.columns import MAX_LEVELS, as_numbers, merge_spellings
from fmct_jax.spaces import Space


class Samples(NamedTuple):
    """What the response was made from: each row's observations, or its counts in bins."""

    rows: Sequence[Float[np.ndarray, " _"]]
    edges: Float[np.ndarray, " bins+1"] | None = None
    thinned: Callable[[Any, int, np.random.Generator], np.ndarray] | None = None
    """For curves and series: the response that `rows` of at most a given size would have made."""

    def of(self, places: Sequence[int]) -> "Samples":
        return self._replace(rows=[self.rows[k] for k in places])


def unequal(sizes: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"] | None:
    """None if all rows with a response have one size."""
    return sizes.astype(float) if len(np.unique(sizes[sizes > 0])) > 1 else None


class ResponseArray(NamedTuple):
    values: Float[np.ndarray, " n *shape"]
    """A row of NaN is a row without a response."""
    rows: pd.Index
    names: Sequence[Hashable] | None = None
    """The labels of the last axis."""
    depth: Float[np.ndarray, " n"] | None = None
    """Each row's number of reads or observations, if those are unequal."""
    amounts: Float[np.ndarray, "n d"] | None = None
    """The abundances as read, where `values` has their shares or no zeros."""
    lineages: Sequence[Lineage] | None = None
    samples: Samples | None = None
    """Only where `depth` is known."""
    space: Space | None = None
    """Where the reading settles more of it than its name does."""

    @property
    def present(self) -> Bool[np.ndarray, " n"]:
        return ~np.isnan(self.values.reshape(len(self.values), -1)).all(1)

    def only(self, kept: Bool[np.ndarray, " d"]) -> "ResponseArray":
        """With these columns of a table. Unnamed ones keep their numbers."""
        if kept.all():
            return self
        names = list(compress(range(len(kept)) if self.names is None else self.names, kept))
        lineages = None if self.lineages is None else list(compress(self.lineages, kept))
        return self._replace(values=self.values[:, kept], names=names, lineages=lineages)

    def refuse(self, bad: Bool[np.ndarray, " n"], problem: str) -> None:
        """Raise for the first of the `bad` rows, if there is one."""
        if bad.any():
            others = f" (and {bad.sum() - 1} more)" if bad.sum() > 1 else ""
            raise ValueError(f"the response in row {self.rows[bad.argmax()]}{others} {problem}")

    def check_complete(self, how: str = "") -> None:
        gaps = self.present[:, None] & ~np.isfinite(self.values.reshape(len(self.values), -1))
        names = self.names if self.values.ndim == 2 else None
        column = f" in {names[gaps.argmax() % len(names)]!r}" if names else ""
        if self.values.ndim == 3 and gaps.any():
            node = gaps.reshape(self.values.shape).sum((0, 1)).argmax()
            column = f" at node {(self.names[node] if self.names else int(node))!r}"
            how += ", leave that node out of all matrices"
        self.refuse(
            gaps.any(1),
            f"is partly missing or infinite{column}. Complete it{how}, or empty the whole row to "
            "mark it as missing",
        )


def holds_objects(table: Table, columns: Sequence[int]) -> bool:
    """Whether each cell is a whole response, such as a list of samples or a matrix."""
    cells = table.columns[columns[0]]
    if len(columns) > 1 or is_text(cells) or cells.dtype != object or cells.ndim > 1:
        return False
    return any(not isinstance(cell, str | bytes) and hasattr(cell, "__len__") for cell in cells)


def emptied(values: np.ndarray, missing: Missing, account: Account) -> np.ndarray:
    """With NaN for the codes that the user declared missing."""
    if not missing.codes or not (coded := missing.found_in(values)).any():
        return values
    account.recode("the response", ["values declared missing were emptied"])
    return np.where(coded, np.nan, values)


def numeric_columns(
    table: Table, columns: Sequence[int], missing: Missing, account: Account, factor: bool = False
) -> Float[np.ndarray, " n *shape"]:
    """Shape (n, columns), or an array's own. With `factor`, a text column is indicators."""
    cells = table.columns[columns[0]]
    if not is_text(cells) and cells.ndim > 1:
        flat = list(cells.reshape(len(cells), -1).T)
        whole = Table(range(len(flat)), flat)
        if cells.dtype.kind in "fb":
            return emptied(cells.astype(float), missing, account)
        return numeric_columns(whole, whole.data, missing, account, factor).reshape(
            (len(cells), -1) if len(flat) == 1 and cells.ndim == 2 else cells.shape
        )
    if (block := plain_block(table, columns)) is not None:
        return emptied(block, missing, account)
    parts = []
    for k in columns:
        column, changes = typed(table, k, missing)
        account.recode("the response", changes)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            parts.append(as_numbers(column))
        elif factor and len(columns) == 1 and column.nunique() <= min(MAX_LEVELS, len(table) / 2):
            column = merge_spellings(column, account)
            account.recode("the response", ["each category became an indicator"])
            return pd.get_dummies(column, dtype=float).where(column.notna(), axis=0).to_numpy()
        else:
            raise ValueError(
                f"the response's column {table.names[k]!r} holds text, such as "
                f"{column.dropna().iloc[0]!r}. If it is the key, name it with --key; otherwise "
                "name the response's own columns with --value"
            )
    return np.stack(parts, axis=1)


def stacked(
    objects: Sequence[Any], rows: pd.Index, counts: bool, account: Account
) -> ResponseArray:
    """One object for each row, as one array. With `counts`, an entry that a row lacks is 0."""
    objects = [pd.Series(dict(cell)) if isinstance(cell, Mapping) else cell for cell in objects]
    objects = [_square(cell) if isinstance(cell, pd.DataFrame) else cell for cell in objects]
    labeled = [k for k, cell in enumerate(objects) if isinstance(cell, pd.Series | pd.DataFrame)]
    arrays = [floats(cell, row) for cell, row in zip(objects, rows, strict=True)]
    filled = [k for k, array in enumerate(arrays) if array.ndim or not np.isnan(array)]
    names = None
    for axis in range(min((arrays[k].ndim for k in labeled), default=0)):
        labels = {k: _labels(objects[k].axes[axis]) for k in labeled}
        names = order = _common_order(labels, rows, counts)
        if order is None or all(own == order for own in labels.values()):
            continue
        if len(labeled) < len(filled):
            raise ValueError(
                "some responses label their entries in different orders, and others have no labels"
            )
        for k, own in labels.items():
            places = pd.Index(own).get_indexer(order)
            # A label that this row lacks has the place −1, which picks the 0 put at the end.
            padded = np.insert(arrays[k], len(own), 0, axis=axis)
            arrays[k] = padded.take(places, axis=axis)
        ragged = len(set(map(len, labels.values()))) > 1
        zeros = ", and an entry that a row lacks is 0" if ragged else ""
        account.remark(f"The response's entries were lined up by label: {listing(order)}{zeros}.")
    shape = arrays[filled[0]].shape if filled else ()
    arrays = [
        array if array.ndim or not np.isnan(array) else np.full(shape, np.nan) for array in arrays
    ]
    odd = np.array([array.shape != shape for array in arrays])
    ResponseArray(odd, rows).refuse(odd, f"does not have the shape {shape} of the first")
    return ResponseArray(np.array(arrays), rows, names)


def floats(cell: Any, row: Hashable) -> np.ndarray:
    try:
        if isinstance(cell, pd.Series | pd.DataFrame):
            return cell.astype(float).to_numpy()
        if np.iscomplexobj(cell):
            raise TypeError
        return np.ma.filled(np.asanyarray(np.nan if cell is pd.NA else cell, float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"the response in row {row} holds something that is no number") from None


def _labels(index: pd.Index) -> tuple[Hashable, ...]:
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if isinstance(index, pd.IntervalIndex):
        return tuple(index)
    return tuple(as_text(index.to_flat_index().to_numpy()).fill_null("").to_pylist())


def _square(matrix: pd.DataFrame) -> pd.DataFrame:
    """A matrix whose rows and columns are the same nodes lists them in one order."""
    if matrix.shape[0] != matrix.shape[1] or not matrix.columns.is_unique:
        return matrix
    rows, columns = _labels(matrix.index), _labels(matrix.columns)
    if sorted(map(str, rows)) == sorted(map(str, columns)):
        return matrix.iloc[:, [*pd.Index(columns).get_indexer(rows)]]
    # As `read_csv` gives a matrix that has only a header.
    counted = matrix.index.equals(pd.RangeIndex(len(matrix)))
    return matrix.set_axis(matrix.columns) if counted else matrix


def _common_order(
    labels: dict[int, tuple[Hashable, ...]], rows: pd.Index, counts: bool
) -> tuple[Hashable, ...] | None:
    """That of most rows, or else sorted, so that the order of the rows has no say."""
    orders = Counter(labels.values())
    usual, frequency = orders.most_common(1)[0]
    if len(orders) == 1:
        return usual
    union = set().union(*orders)
    if not counts and len(union) == sum(map(len, labels.values())):
        return None  # no label comes twice: they name observations, as after a `groupby`
    for k, own in labels.items():
        if len(set(own)) < len(own):
            raise ValueError(f"the response in row {rows[k]} has two entries with one label")
        if not counts and set(own) != set(usual):
            raise ValueError(
                f"the response in row {rows[k]} does not have the entries of the others: they "
                f"differ in {listing(sorted(map(str, set(own) ^ set(usual))), 5)}. Give all rows "
                "the same labels, with 0 for what is absent"
            )
    if 2 * frequency > len(labels) and len(usual) == len(union):
        return usual
    return tuple(sorted(union, key=_natural))


def _natural(label: Any) -> tuple[float, str]:
    try:
        return float(label.left if isinstance(label, pd.Interval) else label), ""
    except ValueError:
        return np.inf, label
