"""A response as the request says to read it, and as a study holds it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.responses import clouds, trees
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.inputs.responses.forms import Form
from fmct_jax.inputs.responses.taxonomy import read_taxonomy
from fmct_jax.inputs.responses.validity import embed_checked
from fmct_jax.inputs.rows.matching import Matched, Placement, place
from fmct_jax.spaces import NAMED, Space, UniFrac, resolve_space
from fmct_jax.spaces.kinds import Distances
from fmct_jax.spaces.measured import Measured
from fmct_jax.spaces.sliced import SlicedWasserstein
from fmct_jax.spaces.unifrac import Weighted


class Reader(NamedTuple):
    request: Request
    form: Form
    newick: str | None
    missing: Missing

    @classmethod
    def of(cls, request: Request) -> "Reader":
        missing, newick = Missing.of(request.missing), trees.newick_for(request.space, request.tree)
        space = resolve_space(request.space) if newick is None else NAMED[str(request.space)]
        taxonomy = None if request.taxonomy is None else read_taxonomy(request.taxonomy)
        form = Form(space, request.form, request.bins, request.shrinkage, request.rank, taxonomy)
        form.check()
        return cls(request, form, newick, missing)

    def place(self, x: Table, y: Table, account: Account) -> Placement:
        return place(x, y, self.form, self.request, self.missing, account)

    def read(self, placement: Placement, account: Account) -> tuple[Matched, Space]:
        """In the predictors' order, with its space. UniFrac's needs the columns' names."""
        matched = placement.read(self.form, self.missing, account)
        space, newick = matched.response.space or self.form.space, self.newick
        if isinstance(space, UniFrac) and trees.names_tips(matched.response, space):
            newick = space.newick
        if newick is not None:
            weighted = space.name == Weighted.name
            on_tree, space = trees.on_tree(matched.response, newick, weighted, account)
            matched = matched._replace(response=on_tree)
        return matched, space


def entry_of_each_row(matched: Matched, rows: int) -> Int[np.ndarray, " rows"]:
    """Its place in `matched.response`, or −1 for a row whose response is absent or empty."""
    entry = np.full(rows, -1)
    with_entry = matched.alignment.rows[matched.alignment.entries >= 0]
    entry[with_entry] = np.where(matched.response.present, np.arange(len(with_entry)), -1)
    return entry


def response_fields(
    matched: Matched, space: Space, used: Int[np.ndarray, " n"], labels: pd.Index, account: Account
) -> dict[str, Any]:
    """Those of a `Study` of the `used` rows, which have these `labels`."""
    response, entries = matched.response, entry_of_each_row(matched, len(matched.labels))[used]
    values = response.values[entries]
    values = np.ascontiguousarray(values[:, entries] if isinstance(space, Distances) else values)
    if isinstance(space, SlicedWasserstein):
        space = clouds.space_for(values, account)
    return {
        "response": values,
        "distances": Measured(space, embed_checked(ResponseArray(values, labels), space)),
        "entries": space.entry_labels(response.names, values.shape[-1]),
        "depth": None if response.depth is None else response.depth[entries],
        "samples": None if response.samples is None else response.samples.of(entries),
        "amounts": None if response.amounts is None else response.amounts[entries],
        "lineages": response.lineages,
    }
