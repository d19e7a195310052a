"""A response as a table of entries, each with its label."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.study import Study
from fmct_jax.spaces.kinds import Abundances

# As much of a hash as tells taxa apart.
_CODE = 9


class Entries(NamedTuple):
    labels: pd.Index
    values: Float[np.ndarray, "n d"]
    places: Int[np.ndarray, " d"]
    """In a flattened row of the response."""
    relative: bool
    """Whether they are abundances, of which only the ratios mean anything."""


def why_no_entries(study: Study) -> str:
    """Empty if it has some."""
    if study.space.without_entries:
        return f"the response has no entries: it {study.space.without_entries}"
    if study.response[0].size == 1:
        return "the response has no entries: it is one number, which the report itself tests"
    return ""


def entries_of(study: Study) -> Entries:
    """Counts as they were read, the edges of a matrix, or else each number of the response."""
    if reason := why_no_entries(study):
        raise ValueError(reason)
    values = study.response if study.amounts is None else study.amounts
    if values.ndim == 3 and values.shape[1] > 1:
        return _edges(values, study)
    values = values.reshape(len(values), -1)
    width = values.shape[1]
    named = study.entries is not None and len(study.entries) == width
    labels = pd.Index(study.entries if named else range(width), name=study.space.entry_name)
    presences = np.isin(values[:100], (0, 1)).all() and np.isin(values, (0, 1)).all()
    relative = isinstance(study.space, Abundances) and not presences
    return Entries(labels, values, np.arange(width), relative)


def _edges(matrices: Float[np.ndarray, "n a b"], study: Study) -> Entries:
    """A symmetric matrix has each once, and a diagonal that never varies has none."""
    height, width = matrices.shape[1:]
    kept = np.ones((height, width), bool)
    if height == width:
        spread = np.ptp(matrices, axis=0)
        # As far as printing with few digits can move the two halves apart.
        if (np.abs(matrices - matrices.mT).max(0) <= 0.01 * spread).all():
            kept = np.triu(kept)
        if (np.diag(spread) <= 1e-6 * spread.max()).all():
            np.fill_diagonal(kept, False)
    nodes = [pd.RangeIndex(height), pd.RangeIndex(width)]
    if study.entries is not None and len(study.entries) == width:
        nodes = [pd.Index(study.entries) if len(side) == width else side for side in nodes]
    rows, columns = np.nonzero(kept)
    labels = pd.MultiIndex.from_arrays([nodes[0][rows], nodes[1][columns]], names=["row", "column"])
    return Entries(labels, matrices[:, rows, columns], np.flatnonzero(kept), False)


def readable(labels: pd.Index, taxonomy: Sequence[lineages.Lineage] | None) -> list[str]:
    """An edge by its nodes, and a taxon by its lowest rank, beside any code that it has."""
    if labels.nlevels > 1:
        return [f"{row} – {column}" for row, column in labels]

    def named(label: str, lineage: lineages.Lineage) -> str:
        name = lineages.finest(lineage)
        if not name or name in label:
            return name if lineages.parse(label) == lineage and name else label
        return f"{name} ({label if len(label) <= _CODE else label[: _CODE - 1] + '…'})"

    if taxonomy is None:
        return [f"column {k}" if isinstance(k, int) else str(k) for k in labels.tolist()]
    return list(map(named, map(str, labels), taxonomy))
