"""How a study's strata are adjusted for: by indicators if they are few, or else by centering."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from fmct_jax.inputs.account import Account, count
from fmct_jax.inputs.predictors.columns import MAX_LEVELS
from fmct_jax.scores.units import MIN_UNITS

CONSTANT_WITHIN = "it does not vary within strata; give those as units or clusters instead"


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
    crossed_with: str | None,
    account: Account,
) -> Stratification:
    """Indicators for a few strata, or for those that cross other groups; and else centering.

    Centering ties the rows of a stratum together, and so makes it one independent unit. A few
    strata cannot afford that, and clusters must then hold whole strata.
    """
    n, levels = len(codes), codes.max() + 1
    whole = not crossed_with and (clusters is None or nested(codes, clusters))
    if levels < MIN_UNITS or (not whole and levels <= min(MAX_LEVELS, n / 3)):
        account.remark(f"Adjusted for {levels} strata, by an indicator for each.")
        return Stratification(indicators_of(codes), None, clusters)
    if crossed_with == "units":
        raise ValueError(f"{levels:,} strata are too many beside --units; name them among those")
    if not whole and (clusters is None or not nested(clusters, codes)):
        raise ValueError(
            f"{levels:,} strata are too many to cross with {crossed_with or 'clusters'}. "
            "Strata already allow for any dependence within one, so give them alone, or with "
            "clusters that hold whole strata"
        )
    account.remark(f"Adjusted for {levels:,} strata: rows are compared only within one.")
    units = clusters if whole and clusters is not None else codes
    return Stratification(np.zeros((n, 0)), codes, units)


def indicators_of(codes: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n k"]:
    """A column for each code but 0."""
    return (codes[:, None] == np.arange(1, codes.max() + 1)).astype(float)


def combined(*labelings: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """A number for each combination that occurs, counted from 0."""
    codes = pd.factorize(labelings[0])[0]
    for labels in labelings[1:]:
        codes = pd.factorize(codes * len(codes) + pd.factorize(labels)[0])[0]
    return codes


def nested(inner: Int[np.ndarray, " n"], outer: Int[np.ndarray, " n"]) -> bool:
    """Whether each inner group lies within one outer group."""
    return share_inside(inner, outer) == 1


def share_inside(inner: Int[np.ndarray, " n"], outer: Int[np.ndarray, " n"]) -> float:
    """The share of the inner labels that occur with only one outer label."""
    return float((pd.Series(outer).groupby(inner).nunique() == 1).mean())


def distinct_rows(values: Float[np.ndarray, "n k"]) -> Int[np.ndarray, " n"]:
    """A number for each row, which equal rows share."""
    return np.unique(values, axis=0, return_inverse=True)[1].ravel()


def centered(values: Float[np.ndarray, "n k"], codes: Int[np.ndarray, " n"] | None) -> np.ndarray:
    """Less the mean of each row's stratum, or of all rows."""
    if codes is None or not values.size:
        return values - values.mean(0)
    return values - pd.DataFrame(values).groupby(codes).transform("mean").to_numpy()


def varies_within(values: Shaped[np.ndarray, " n *k"], codes: Int[np.ndarray, " n"]) -> bool:
    first = np.unique(codes, return_index=True)[1]
    return bool((values != values[first[codes]]).any())
