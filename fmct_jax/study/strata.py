"""How a study's strata are adjusted for: by indicators if they are few, or else by centering."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from fmct_jax.methods.driver import MIN_UNITS
from fmct_jax.study.account import Account, count
from fmct_jax.study.columns import MAX_LEVELS

# Centering leaves one independent unit for each stratum, and fewer than this have little power.
_MANY = 20
CONSTANT_WITHIN = "not tested: it does not vary within strata; give those as clusters instead"


class Stratification(NamedTuple):
    indicators: Float[np.ndarray, "n k"]
    centered: Int[np.ndarray, " n"] | None
    clusters: Int[np.ndarray, " n"] | None


def comparable(
    codes: Int[np.ndarray, " rows"], usable: Bool[np.ndarray, " rows"], account: Account
) -> Bool[np.ndarray, " rows"]:
    """The `usable` rows that share their stratum with another."""
    known = usable & (codes >= 0)
    shared = known & (np.bincount(codes[known], minlength=codes.max() + 2)[codes] > 1)
    for lost, why in [(usable & ~known, "without a stratum"), (known & ~shared, "alone in one")]:
        if lost.any():
            account.remark(f"Strata: {count(int(lost.sum()), 'row')} {why} left out.")
    return shared


def stratify(
    codes: Int[np.ndarray, " n"],
    clusters: Int[np.ndarray, " n"] | None,
    blocks: bool,
    account: Account,
) -> Stratification:
    n, levels = len(codes), codes.max() + 1
    whole = not blocks and (clusters is None or _nested(codes, clusters))
    few = levels < MIN_UNITS or (levels < _MANY and n >= 3 * levels)
    if few or (not whole and levels <= min(MAX_LEVELS, n / 3)):
        account.remark(f"Adjusted for {levels} strata, by an indicator for each.")
        return Stratification(
            (codes[:, None] == np.arange(1, levels)).astype(float), None, clusters
        )
    if not whole and (clusters is None or not _nested(clusters, codes)):
        raise ValueError(
            f"{levels:,} strata are too many to cross with {'blocks' if blocks else 'clusters'}. "
            "Strata already allow for any dependence within one, so give them alone, or with "
            "clusters that hold whole strata"
        )
    account.remark(f"Adjusted for {levels:,} strata: rows are compared only within one.")
    units = clusters if whole and clusters is not None else codes
    return Stratification(np.zeros((n, 0)), codes, units)


def _nested(inner: Int[np.ndarray, " n"], outer: Int[np.ndarray, " n"]) -> bool:
    return bool((pd.Series(outer).groupby(inner).nunique() == 1).all())


def centered(values: Float[np.ndarray, "n k"], codes: Int[np.ndarray, " n"] | None) -> np.ndarray:
    """Less the mean of each row's stratum, or of all rows."""
    if codes is None or not values.size:
        return values - values.mean(0)
    return values - pd.DataFrame(values).groupby(codes).transform("mean").to_numpy()


def varies_within(values: Shaped[np.ndarray, " n *k"], codes: Int[np.ndarray, " n"]) -> bool:
    first = np.unique(codes, return_index=True)[1]
    return bool((values != values[first[codes]]).any())
