"""From a sweep's raw results to level, power and false discovery rate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from fmct_jax._math.numerics import TIE
from fmct_jax.selection import select_in_numpy
from fmct_jax.simulation.store import Cell

COLUMNS = ("method", "quantity", "hypothesis", "value", "standard_error", "replications")


def mean_and_error(values: Float[np.ndarray, " r"]) -> tuple[float, float]:
    """Over replications, which are independent; hypotheses within one are not."""
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(values.mean()), float(error)


def share(hits: Bool[np.ndarray, "r h"], among: Bool[np.ndarray, "r h"]) -> Float[np.ndarray, " k"]:
    """For each replication that has any hypothesis `among`, the share of them that are hits."""
    counts = among.sum(1)
    return (hits & among).sum(1)[counts > 0] / counts[counts > 0]


def rejections(cell: Cell, level: float) -> Bool[np.ndarray, "r h"]:
    # 25 / 500 in float32 is a little above 0.05, and is meant to be equal.
    return cell.outcomes <= level * TIE


def selection_rates(cell: Cell, alpha: float, rule: str) -> dict[str, Float[np.ndarray, " r"]]:
    """Each replication's false discovery proportion, whose mean is the FDR, and its power."""
    selected = cell.outcomes
    if selected.dtype != bool:
        selected = np.array([select_in_numpy(row, alpha, rule).selected for row in selected])
    return {
        "fdr": (selected & ~cell.active).sum(1) / np.maximum(selected.sum(1), 1),
        "selection_power": share(selected, cell.active),
    }


def summarize(cell: Cell, level: float, alpha: float, rule: str) -> Iterator[dict[str, Any]]:
    """The table's rows for one cell. A method that only selects has no level or power."""
    rates: list[tuple[str, int | None, np.ndarray]] = []
    if cell.outcomes.dtype != bool:
        rejected = rejections(cell, level)
        rates += [
            ("level", None, share(rejected, ~cell.active)),
            ("power", None, share(rejected, cell.active)),
            ("untested", None, np.isnan(cell.outcomes).mean(1)),
            *(("rejection", j, column) for j, column in enumerate(rejected.T)),
        ]
    rates += [(name, None, rate) for name, rate in selection_rates(cell, alpha, rule).items()]
    for quantity, hypothesis, values in rates:
        if len(values):
            row = (cell.method, quantity, hypothesis, *mean_and_error(values), len(values))
            yield {**cell.setting, **dict(zip(COLUMNS, row, strict=True))}
