"""Each taxon's lineage, and the counts summed to one rank."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells import lineages
from fmct_jax.inputs.cells.containers import table_of_columns
from fmct_jax.inputs.cells.lineages import RANKS, Lineage, Taxonomy
from fmct_jax.inputs.cells.table import Dialect, Table
from fmct_jax.inputs.cells.text import as_text
from fmct_jax.inputs.files.formats import read_table
from fmct_jax.inputs.responses.alignment import ResponseArray


def read_taxonomy(given: Any) -> Taxonomy:
    """From a file or a table whose first column names the taxa, or from a mapping."""
    if isinstance(given, str | os.PathLike):
        table = read_table(Path(given), Dialect())
    else:
        given = pd.Series(given) if isinstance(given, Mapping) else given
        table = table_of_columns(given, "the taxonomy")
    counter = isinstance(given, pd.DataFrame) and isinstance(given.index, pd.RangeIndex)
    if not (taxonomy := described(table, int(counter and table.names[0] is None and table.index))):
        raise ValueError(
            "--taxonomy needs the taxa in its first column, and then their lineages, such as "
            "k__Bacteria; p__Firmicutes, or a column for each rank"
        )
    # Greengenes's files have no header, so what was taken for one is a taxon too.
    first = {k: [name] for k, name in enumerate(table.names[1:])} if table.source else {}
    return {**lineages.in_columns(table.names[:1], first), **taxonomy}  # type: ignore[arg-type]


def described(table: Table, taxa: int, columns: Any = None) -> Taxonomy:
    """Of the names in column `taxa`, by these `columns`, or by all that follow it."""
    places = range(taxa + 1, len(table.names)) if columns is None else columns
    about = {table.names[k]: as_text(table.columns[k]).to_pylist() for k in places}
    return lineages.in_columns(as_text(table.columns[taxa]).to_pylist(), about) if about else {}


def classified(
    response: ResponseArray, taxonomy: Taxonomy, rank: str | None, account: Account
) -> ResponseArray:
    """With its `lineages`. Without a taxonomy, the names may be lineages themselves."""
    names = [] if response.names is None else list(map(str, response.names))
    if not taxonomy and lineages.holds_lineages(names):
        taxonomy = {name: lineages.parse(name) for name in names}
    if taxonomy and taxonomy.keys().isdisjoint(names):
        raise ValueError(
            f"the taxonomy names none of the response's columns, but {listing(list(taxonomy), 3)}"
        )
    if not taxonomy:
        if rank is not None:
            raise ValueError(f"the response carries no taxonomy to sum by {rank}; give --taxonomy")
        return response
    if lacking := [name for name in names if name not in taxonomy]:
        account.warn(f"The taxonomy lacks {listing(lacking, 5)}, which count as unassigned.")
    own = [taxonomy.get(name, lineages.parse("")) for name in names]
    response = response._replace(lineages=own)
    return response if rank is None else _summed(response, own, rank, account)


def _summed(
    response: ResponseArray, own: list[Lineage], rank: str, account: Account
) -> ResponseArray:
    """As in QIIME's `collapse`, taxa without a name at the rank are pooled by the names above."""
    depth = RANKS.index(rank) + 1
    if not any(lineage[depth - 1] for lineage in own):
        known = [name for k, name in enumerate(RANKS) if any(lineage[k] for lineage in own)]
        raise ValueError(
            f"no taxon has a name for its {rank}; the taxonomy has {listing(known) or 'no rank'}"
        )
    cut = [(*lineage[:depth], *[""] * (len(RANKS) - depth)) for lineage in own]
    places = {lineage: k for k, lineage in enumerate(sorted(set(cut)))}
    if len(places) < 2:
        raise ValueError(f"all taxa have one {rank}, so nothing is left to compare")
    codes = np.array([places[lineage] for lineage in cut])
    order = np.argsort(codes, kind="stable")
    firsts = np.searchsorted(codes[order], np.arange(len(places)))
    sums = np.add.reduceat(response.values[:, order], firsts, axis=1)

    unnamed = np.array([not lineage[depth - 1] for lineage in places])
    share = np.nansum(sums[:, unnamed]) / max(np.nansum(sums), 1e-300)
    account.remark(
        f"The {len(own):,} taxa were summed by {rank}, which makes {len(places):,}."
        + (f" Those of no named {rank} hold {share:.1%} of the counts." if unnamed.any() else "")
    )
    return response._replace(values=sums, names=_labels(list(places), depth), lineages=list(places))


def _labels(groups: list[Lineage], depth: int) -> list[Hashable]:
    """The name at the rank. One that several lineages share is spelled out."""
    names = [
        lineages.finest(lineage)
        if lineage[depth - 1]
        else f"unassigned {lineages.finest(lineage)}".strip()
        for lineage in groups
    ]
    uses = Counter(names)
    return [
        name if uses[name] == 1 else _in_full(lineage, depth)
        for name, lineage in zip(names, groups, strict=True)
    ]


def _in_full(lineage: Lineage, depth: int) -> str:
    return lineages.spelled(lineage) + ("" if lineage[depth - 1] else "; unassigned")
