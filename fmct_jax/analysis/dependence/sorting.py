"""Orders and groups that were made from the response, by sorting it or by cutting it in grades."""

import numpy as np
from jaxtyping import Float

from fmct_jax.analysis.dependence.resemblance import Columns
from fmct_jax.analysis.dependence.structures import Kind, Structure

_MAX_CELLS = 20_000_000
# Slices of one distribution adjoin. Groups that are each tight lie many of their own gaps apart.
_ADJOINING = 5


def sorting_entries(response: Float[np.ndarray, " n *shape"], structure: Structure) -> Columns:
    """The entry or summary of the response that the structure is a function of, if there is one."""
    flat = np.nan_to_num(response.reshape(len(response), -1)[:, : _MAX_CELLS // len(response)])
    summaries = [
        flat.sum(1),
        np.linalg.norm(flat, axis=1),
        flat.max(1),
        flat.std(1),
        np.count_nonzero(flat, axis=1),
    ]
    entries = np.column_stack([flat, *summaries])
    entries = entries[:, np.ptp(entries, axis=0) > 1e-9 * np.abs(entries).max(0)]
    if structure.kind == Kind.SERIES and structure.size == 1:
        changes = np.diff(entries[np.argsort(structure.position[:, 0], kind="stable")], axis=0)
        return entries[:, (changes >= 0).all(0) | (changes <= 0).all(0)][:, :1]
    if structure.kind != Kind.GROUPS:
        return entries[:, :0]
    order, sizes = np.argsort(structure.groups, kind="stable"), np.bincount(structure.groups)
    starts = np.cumsum(sizes) - sizes
    lows, highs = (
        np.sort(f.reduceat(entries[order], starts), axis=0) for f in (np.minimum, np.maximum)
    )
    between = lows[1:] - highs[:-1]
    within = np.median((highs - lows), axis=0) / max(np.median(sizes) - 1, 1)
    sliced = (between > 0).all(0) & (np.median(between, axis=0) <= _ADJOINING * within)
    return entries[:, sliced][:, :1]
