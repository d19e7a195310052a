"""A distance matrix, whole or one triangle, with its columns in the order of its rows."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.inputs import suspect_values
from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.rows.labels import Labels, pair
from fmct_jax.inputs.rows.orientation import header_labels


def distance_matrix(
    values: Float[np.ndarray, "m m"],
    names: Sequence[Hashable] | None,
    key: list[Labels],
    entries: Int[np.ndarray, " n"],
    account: Account,
) -> Float[np.ndarray, "n n"]:
    """Between the rows in `entries`. A row without distances is all NaN."""
    rows = np.arange(len(values))
    if key and len(values) > values.shape[-1]:
        rows = np.flatnonzero(key[0].distinct[1] >= 0)
    if values.ndim != 2 or len(rows) != values.shape[1]:
        raise ValueError(f"a distance matrix must be square; got shape {values.shape}")
    values = values[rows] if len(rows) < len(values) else values
    if names is not None and len(key) == 1:
        pairing = pair(key[0], header_labels(Table(names, ()), range(len(names))))
        if all(pairing.unique) and pairing.common == len(rows):
            # The column of each label, taken in the order in which the rows have those labels.
            order = np.argsort(pairing.right)[np.argsort(np.argsort(pairing.left[rows]))]
            if (np.diff(order) < 0).any():
                account.remark("The distance matrix's columns were put in the order of its rows.")
                values = values[:, order]
    places = np.searchsorted(rows, entries)
    values = _mirrored(values, account)[np.ix_(places, places)]
    # A failed sample has only its own 0.
    absent = np.isnan(values).sum(1) >= len(values) - 1
    values[absent] = np.nan
    suspect_values.similarities_for_distances(values, np.flatnonzero(~absent), account)
    return values


def _mirrored(values: Float[np.ndarray, "m m"], account: Account) -> Float[np.ndarray, "m m"]:
    """If no distance is given twice, the other half was left empty, or at 0."""
    given = ~np.isnan(values) & (values != 0)
    np.fill_diagonal(given, False)
    if (given & given.T).any() or not given.any():
        return values
    account.remark("The distance matrix had one triangle, which was mirrored.")
    values = np.where(given, values, np.fmax(values, values.T))
    np.fill_diagonal(values, np.nan_to_num(np.diagonal(values)))
    return values
