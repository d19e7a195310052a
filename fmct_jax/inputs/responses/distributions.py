"""Distributions as they come: samples, or columns of quantiles, histograms or densities."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.responses.abundances import shares
from fmct_jax.inputs.responses.alignment import ResponseArray, Samples, unequal
from fmct_jax.inputs.responses.quantiles import (
    histogram_edges,
    histogram_quantiles,
    sample_quantiles,
)

# A bare number, one after a word for a quantile, or what R makes of "5%".
_PERCENT = re.compile(
    r"(?i)((.*[^a-z])?(q|p|pct|perc|percentile|quantile)[_. ]?)?[\d.,]+|X[\d.]+\."
)


def read_samples(
    samples: Sequence[np.ndarray], labels: pd.Index, account: Account
) -> ResponseArray:
    quantiles = sample_quantiles(samples, labels)
    account.recode("the response", [f"each sample became {quantiles.shape[1]} quantiles"])
    observed = [sample[~np.isnan(sample)] for sample in samples]
    depth = unequal(np.array(list(map(len, observed))))
    return ResponseArray(
        quantiles, labels, None, depth, samples=None if depth is None else Samples(observed)
    )


def read_distributions(
    response: ResponseArray, form: str | None, bins: Any, account: Account
) -> ResponseArray:
    """As quantiles, between which the Euclidean distance is the 2-Wasserstein distance."""
    values, names = response.values, response.names
    if values.ndim == 1:
        raise ValueError(
            "a distribution needs several values for each row: quantiles in columns, a list of "
            "samples, or a long table whose key repeats"
        )
    if values.ndim != 2:
        raise ValueError(f"distributions need one row each; got shape {values.shape}")
    if form == "samples":
        return read_samples(list(values), response.rows, account)
    response.check_complete()
    if form == "density":
        return _densities(response, bins, account)
    intervals = names is not None and all(isinstance(name, pd.Interval) for name in names)
    binned = form == "histogram" or (form is None and (intervals or bins is not None))
    order = _grid_order(names)
    # Quantiles that already rise are in order, whatever their names.
    if order is not None and names is not None and (binned or (np.diff(values) < 0).any()):
        account.remark("The response's columns were put in the order of their labels.")
        response = ResponseArray(values[:, order], response.rows, [names[k] for k in order])
    if not binned:
        return _with_probabilities(response, account)
    edges = histogram_edges(bins, response.names if intervals else None, values.shape[1])
    quantiles = histogram_quantiles(shares(response).values, edges)
    account.recode("the response", [f"each histogram became {quantiles.shape[1]} quantiles"])
    quantiles, counts = (
        np.where(response.present[:, None], quantiles, np.nan),
        np.nan_to_num(response.values),
    )
    depth = unequal(counts.sum(1)) if (counts % 1 == 0).all() else None
    samples = None if depth is None else Samples(list(counts), edges)
    return ResponseArray(quantiles, response.rows, None, depth, samples=samples)


def _with_probabilities(response: ResponseArray, account: Account) -> ResponseArray:
    """The names of quantiles become their probabilities, or are dropped."""
    levels = _named_probabilities(response.names)
    if levels is None:
        return response._replace(names=None)
    steps = np.diff(levels)
    if steps.max() > 1.2 * steps.min():
        account.remark(
            "The quantiles' probabilities are unevenly spaced. Each counts equally, so the "
            "distance is a Wasserstein distance with more weight where they are dense."
        )
    return response._replace(names=pd.Index(levels))


def _named_probabilities(names: Sequence[Any] | None) -> Float[np.ndarray, " m"] | None:
    """From names such as 0.05, q5, p05 or 5%. Names such as q1, q2 and q3 only count."""
    if names is None or (numbers := named_numbers(names)) is None:
        return None
    levels, first = np.array(numbers), str(names[0])
    if len(levels) < 2 or (np.diff(levels) <= 0).any() or levels[0] < 0 or levels[-1] > 100:
        return None
    if levels[-1] <= 1 and numbers != [0, 1]:
        return levels
    counting = (np.diff(levels) == 1).all() and (levels[0], levels[-1]) not in [(1, 99), (0, 100)]
    in_percent = first.endswith("%") or (_PERCENT.fullmatch(first) and not counting)
    return levels / 100 if in_percent else None


def _densities(response: ResponseArray, bins: Any, account: Account) -> ResponseArray:
    """The trapezoid rule gives each step of the grid its mass, and so a histogram."""
    values = response.values
    grid = np.asarray(named_numbers(response.names) if bins is None else bins, float)
    if grid.shape != values.shape[1:] or not np.isfinite(grid).all() or len(set(grid)) < len(grid):
        raise ValueError(
            f"densities need their grid: name each of the {values.shape[1]} columns by its own "
            "point, or give those points as bins"
        )
    slack = 1e-3 * values.max(1, keepdims=True)
    response.refuse((values < -slack).any(1), "has a negative density")
    order = np.argsort(grid)
    grid, heights = grid[order], np.maximum(values[:, order], 0)
    masses = (heights[:, 1:] + heights[:, :-1]) / 2 * np.diff(grid)
    totals = masses.sum(1, keepdims=True)
    response.refuse(totals[:, 0] == 0, "has no mass. Empty the row to mark it as missing")
    quantiles = histogram_quantiles(masses / totals, grid)
    span = f"from {grid[0]:g} to {grid[-1]:g}"
    change = f"each density {span} was scaled to mass 1 and became {quantiles.shape[1]} quantiles"
    account.recode("the response", [change])
    return ResponseArray(np.where(response.present[:, None], quantiles, np.nan), response.rows)


def named_numbers(names: Sequence[Any] | None) -> list[float] | None:
    """The numbers in names such as q1, q10 and q2, if nothing else differs between them."""
    texts = [str(name.left if isinstance(name, pd.Interval) else name) for name in names or ()]
    pattern = r"(|\D*[^-\d]|\D+-)?(-?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*)"
    numbered = [part for text in texts if (part := re.fullmatch(pattern, text.replace("−", "-")))]
    if len(numbered) < len(texts) or len({(part[1], part[3]) for part in numbered}) != 1:
        return None
    return [float(part[2].replace(",", ".")) for part in numbered]


def _grid_order(names: Sequence[Any] | None) -> np.ndarray | None:
    """The order of numbered columns, unless they are in it."""
    if (numbers := named_numbers(names)) is None:
        return None
    order = np.argsort(numbers, kind="stable")
    return None if (np.diff(order) > 0).all() else order
