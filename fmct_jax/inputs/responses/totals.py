"""Columns of counts that only summarize others: totals, indices, or a taxonomy's higher ranks."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from fmct_jax._math.numerics import spread_indices
from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.responses.alignment import ResponseArray

# Of a row's largest value. Files round their percentages.
_ROUNDING = 1e-4
_MANY_PARENTS = 10
_MOST_INDICES, _SAMPLED_ROWS = 6, 40
# HUMAnN splits each function by the species that carry it.
_STRATUM = re.compile(r"[^|]+\|(g__[^|]*|s__[^|]*|unclassified)")


def without_totals(response: ResponseArray, account: Account) -> ResponseArray:
    """A total beside its parts would count each read twice."""
    values, names = response.values, response.names
    if values.ndim != 2 or values.shape[1] < 3 or not response.present.any():
        return response
    if names is not None and (children := _children(names)):
        response = _finest(response, children, account)
    response = _without_indices(response, account)
    present = response.present
    values = response.values if present.all() else response.values[present]
    # A grand total is the largest value of every row, and half of the row's sum.
    k = int(values.sum(0).argmax())
    is_total = np.abs(2 * values[:, k] - values.sum(1)) <= _ROUNDING * values[:, k]
    if not is_total.all() or values.any(0).sum() < 3 or len(np.unique(values[:200], axis=0)) < 6:
        return response
    name = k if response.names is None else response.names[k]
    account.remark(f"The response's column {name!r} is the sum of the others, and was left out.")
    return response.only(np.arange(values.shape[1]) != k)


def _without_indices(response: ResponseArray, account: Account) -> ResponseArray:
    """Several summaries, such as a total and a richness, stand together beside their parts."""
    rows = np.flatnonzero(response.present)
    values = response.values[rows[spread_indices(len(rows), _SAMPLED_ROWS)]]
    places = np.arange(values.shape[1])
    found: list[int] = []
    for size in range(1, min(_MOST_INDICES, len(places) - 3) + 1):
        for edge in (places[-size:], places[:size]):
            statistics = _statistics(np.delete(values, edge, axis=1))
            matching = [k for k in edge if any(_agree(values[:, k], each) for each in statistics)]
            found = max(found, matching, key=len)
    if found:
        names = listing([k if response.names is None else response.names[k] for k in found])
        account.remark(f"Left out of the response, as a total or an index of the others: {names}.")
    return response.only(~np.isin(places, found))


def _statistics(counts: Float[np.ndarray, "n d"]) -> list[Float[np.ndarray, " n"]]:
    """The total and the richness, and Shannon's, Pielou's and Simpson's indices."""
    total, richness = counts.sum(1), np.count_nonzero(counts, axis=1)
    with np.errstate(all="ignore"):
        shares = counts / total[:, None]
        shannon, simpson = special.entr(shares).sum(1), np.sum(shares**2, axis=1)
        evenness = shannon / np.log(richness)
        return [total, richness, shannon, shannon / np.log(2), evenness, 1 - simpson, 1 / simpson]


def _agree(column: Float[np.ndarray, " n"], statistic: Float[np.ndarray, " n"]) -> bool:
    """As far as rounding to two decimals allows, in a column that varies by more.

    A few rows may be empty or stale, so that it does not matter which of them were sampled.
    """
    telling = (column != 0) | (np.nan_to_num(statistic) != 0)
    slack = 0.0051 + _ROUNDING * np.abs(column)
    varies = len(np.unique(column)) > 2 and np.ptp(column) > 10 * slack.max() and len(column) > 9
    return bool(varies and np.mean((np.abs(column - statistic) <= slack)[telling]) >= 0.9)


def _children(names: Sequence[Hashable]) -> dict[int, list[int]]:
    """Of each name that begins others, as a|b begins a|b|c: those right below it."""
    places = {name: k for k, name in enumerate(names) if isinstance(name, str)}
    children = defaultdict(list)
    for name, k in places.items():
        above = (name[: cut.start()] for cut in reversed(list(re.finditer(r"[|;]", name))))
        if (parent := next((places[part] for part in above if part in places), None)) is not None:
            children[parent].append(k)
    return dict(children)


def _finest(
    response: ResponseArray, children: dict[int, list[int]], account: Account
) -> ResponseArray:
    """Each higher rank keeps only the reads that no rank below it holds."""
    names, values = list(response.names or ()), response.values.copy()
    parents, below = list(children), [k for own in children.values() for k in own]
    places = np.arange(len(names))
    if all(_STRATUM.fullmatch(str(names[k])) for k in below) and not re.match(
        r"[a-z]__", str(names[parents[0]])
    ):
        account.remark(
            f"Each function's total was used, and not its {len(below):,} parts by species."
        )
        return response.only(~np.isin(places, below))
    rest = values[:, parents] - np.column_stack([values[:, k].sum(1) for k in children.values()])
    slack = _ROUNDING * values.max(1, keepdims=True)
    # Where a higher rank holds only the unnamed rest, a few may exceed their parts by chance.
    exact = ~(np.abs(rest) > slack).any(0) & (values[:, parents] > 0).any(0)
    if (rest < -slack).any() or not (exact.any() or len(parents) >= _MANY_PARENTS):
        account.warn(
            f"The response's names are nested, as {names[below[0]]} is in "
            f"{names[parents[0]]}, but the higher ranks are not totals. All were kept; if some "
            "count the same reads twice, keep one rank."
        )
        return response
    values[:, parents] = np.where(rest <= slack, 0, rest)
    totals = np.isin(places, parents) & ~(values > 0).any(0)
    unnamed = len(parents) - int(totals.sum())
    account.remark(
        f"The response's ranks are nested, so {count(int(totals.sum()), 'total')} left it"
        + (f", and {unnamed:,} kept only what no lower rank holds." if unnamed else ".")
    )
    return response._replace(values=values).only(~totals)
