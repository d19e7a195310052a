"""Tables of counts or abundances, and each row's total: in sequencing, its read depth."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax.inputs import limits
from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.cells.conversion import Missing, typed
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors.columns import merge_spellings
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.spaces.kinds import Abundances

# Smaller totals are cover classes, presences or shares, and are no sampling effort.
_LEAST_DEPTH = 100
_UNEQUAL = 1.2
_SHALLOW = 0.02


def read_abundances(response: ResponseArray, space: Abundances, account: Account) -> ResponseArray:
    """Shares for compositions, positive parts for log ratios, and else the counts as they are."""
    depth = _unequal_depth(response, space, account)
    if space.as_shares:
        account.recode("the response", ["each row was divided by its total"])
        return shares(response)._replace(depth=depth, amounts=np.maximum(response.values, 0))
    _check_counts(response)
    if space.without_zeros:
        _positive_totals(response)
        return _without_zeros(response, account)._replace(depth=depth)
    if (empty := response.values.sum(1) == 0).any():
        account.warn(
            f"{count(int(empty.sum()), 'row')} of the response sum to 0, and so are at distance 1 "
            f"from all others: {listing(response.rows[empty], 5)}. If these are failed samples, "
            "remove them."
        )
    return response._replace(values=np.maximum(response.values, 0), depth=depth)


def blanks_as_zeros(response: ResponseArray, account: Account) -> ResponseArray:
    """Where no cell is 0 and most rows have empty ones, that is how the table writes an absence."""
    values, present = response.values, response.present
    if values.ndim != 2 or (values == 0).any():
        return response
    blanks = np.isnan(values) & present[:, None]
    if 2 * blanks.any(1).sum() <= present.sum():
        return response
    account.warn(
        f"No cell of the response is 0, so its {blanks.sum():,} empty cells were read as 0. If "
        "they were not measured, that is wrong."
    )
    return response._replace(values=np.where(blanks, 0, values))


def tallied(
    y: Table,
    column: int,
    members: Int[np.ndarray, " m"],
    entries: Int[np.ndarray, " n"],
    missing: Missing,
    account: Account,
) -> tuple[Float[np.ndarray, "n kinds"], list[Hashable]]:
    """From a row for each cell, read or animal that names its kind: each entry's counts."""
    kinds, changes = typed(y, column, missing, True)
    account.recode("the response", changes)
    kinds = merge_spellings(kinds.rename(y.names[column]), account)
    names, codes = list(kinds.cat.categories), kinds.cat.codes.to_numpy()
    what, remedy = "response cells", "use coarser kinds"
    limits.refuse_above(len(entries) * len(names), limits.MAX_RESPONSE_CELLS, what, remedy)
    places = pd.Index(entries).get_indexer(members)
    known = (places >= 0) & (codes >= 0)
    counts = np.zeros((len(entries), len(names)))
    np.add.at(counts, (places[known], codes[known]), 1)
    lacking = f"; {count(int((codes < 0).sum()), 'row')} had none" if (codes < 0).any() else ""
    account.remark(
        f"The {len(names):,} kinds of {y.names[column]!r} were counted, which makes "
        f"{len(entries):,} samples of {known.sum():,} rows{lacking}."
    )
    return np.where(counts.any(1, keepdims=True), counts, np.nan), names


def shares(response: ResponseArray) -> ResponseArray:
    _check_counts(response)
    return response._replace(values=np.maximum(response.values, 0) / _positive_totals(response))


def _positive_totals(response: ResponseArray) -> Float[np.ndarray, "n 1"]:
    totals = response.values.sum(1, keepdims=True)
    response.refuse(totals[:, 0] == 0, "sums to 0. Empty the row to mark it as missing")
    return totals


def _check_counts(response: ResponseArray) -> None:
    values = response.values
    if values.ndim != 2 or values.shape[1] < 2:
        raise ValueError(f"counts or shares need two or more columns; got shape {values.shape}")
    slack = 1e-6 * np.abs(values.sum(1, keepdims=True))
    response.refuse((values < -slack).any(1), "has a negative count or share")


def _unequal_depth(
    response: ResponseArray, space: Abundances, account: Account
) -> Float[np.ndarray, " n"] | None:
    """The rows' totals, if they look like sampling effort and differ. Else None."""
    if response.values.ndim != 2 or not response.present.any():
        return None
    totals = response.values.sum(1)
    low, high = np.nanmin(totals), np.nanmax(totals)
    counted = (response.values[response.present][:100] % 1 == 0).all()
    if high < _LEAST_DEPTH or high <= _UNEQUAL * low or not (counted or space.feels_totals):
        return None
    account.remark(f"The response's row totals run from {low:,.0f} to {high:,.0f}.")
    if counted and (shallow := (totals > 0) & (totals < _SHALLOW * np.nanmedian(totals))).any():
        account.warn(
            f"The totals of {listing(response.rows[shallow], 5)} are under {_SHALLOW:.0%} of the "
            "median. If these are failed samples, remove them: they can hide an effect."
        )
    return totals


def _without_zeros(response: ResponseArray, account: Account) -> ResponseArray:
    """Zeros become half of the smallest positive value, the usual stand-in for "not detected"."""
    seen = (response.values > 0).any(0)
    if seen.sum() < 2:
        raise ValueError("log ratios need two or more columns that are not all 0")
    if not seen.all():
        account.remark(f"{count(int((~seen).sum()), 'column')} of only zeros left the response.")
    response = response.only(np.asarray(seen))
    values = response.values
    if (zeros := values <= 0).any():
        filler = values.min(where=values > 0, initial=np.inf) / 2
        account.remark(
            f"Log ratios need positive parts, so the response's {int(zeros.sum()):,} zeros "
            f"({zeros.mean():.0%} of its cells) were replaced by {filler:.3g}, half of its "
            "smallest positive value."
        )
        return response._replace(values=np.maximum(values, filler), amounts=np.maximum(values, 0))
    return response
