"""A response in whatever form it comes, as an array of its space, in the predictors' order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmct_jax._runtime.checks import check_choice
from fmct_jax.inputs import suspect_values
from fmct_jax.inputs.account import Account
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.lineages import RANKS, Taxonomy
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.responses import quantiles, taxonomy
from fmct_jax.inputs.responses.abundances import (
    ABUNDANCE_SPACES,
    blanks_as_zeros,
    read_abundances,
    tallied,
)
from fmct_jax.inputs.responses.alignment import (
    ResponseArray,
    emptied,
    holds_objects,
    numeric_columns,
    stacked,
)
from fmct_jax.inputs.responses.clouds import read_clouds
from fmct_jax.inputs.responses.directions import read_directions
from fmct_jax.inputs.responses.distances import distance_matrix
from fmct_jax.inputs.responses.distributions import read_distributions, read_samples
from fmct_jax.inputs.responses.matrices import MATRIX_SPACES, SPD_SPACES, read_matrices
from fmct_jax.inputs.responses.totals import without_totals
from fmct_jax.inputs.rows.labels import Labels
from fmct_jax.inputs.rows.pairing import Alignment
from fmct_jax.spaces.unifrac import UNIFRAC_SPACES

FORMS = {
    **dict.fromkeys(["quantiles", "samples", "histogram", "density"], ("wasserstein",)),
    **dict.fromkeys(["lonlat", "degrees", "radians", "axial"], ("sphere",)),
    **dict.fromkeys(["triangle", "lower_triangle"], MATRIX_SPACES),
}


class Form(NamedTuple):
    """What the user says that the response is."""

    space: str
    """A space's name, or "" for a user's metric."""
    form: str | None = None
    bins: Any = None
    shrinkage: float | None = None
    rank: str | None = None
    taxonomy: Taxonomy | None = None

    def check(self) -> None:
        """Refuse an option that its space would ignore."""
        space, form, bins, shrinkage, rank, taxonomy = self
        if rank is not None:
            check_choice("rank", rank, RANKS)
            if space in UNIFRAC_SPACES:
                raise ValueError("--rank cannot go with UniFrac, which needs the tips of the tree")
        if (rank is not None or taxonomy is not None) and space not in ABUNDANCE_SPACES:
            raise ValueError("--rank and --taxonomy are for counts, as in space 'bray_curtis'")
        if form is not None:
            check_choice("form", form, FORMS)
            if space not in FORMS[form]:
                raise ValueError(f"form={form!r} needs space={' or '.join(map(repr, FORMS[form]))}")
        if bins is not None and (
            space != "wasserstein" or form not in (None, "histogram", "density")
        ):
            raise ValueError("bins is for histograms and densities, with space='wasserstein'")
        if shrinkage is not None and space not in SPD_SPACES:
            raise ValueError(f"shrinkage is for the spaces {', '.join(SPD_SPACES)}")


def read_response(
    y: Table,
    columns: Sequence[int],
    key: list[Labels],
    alignment: Alignment,
    labels: pd.Index,
    form: Form,
    missing: Missing,
    account: Account,
) -> ResponseArray:
    """Of the rows that have an entry. `labels` are theirs, and `key` is that of `y`."""
    entries, space = alignment.entries[alignment.entries >= 0], form.space
    names: Sequence[Any] | None = [y.names[k] for k in columns] if len(columns) > 1 else None
    # First the cells become one array. Samples and clouds may be ragged, and return at once.
    if alignment.members is not None and space in ABUNDANCE_SPACES:
        values, names = tallied(y, columns[0], alignment.members, entries, missing, account)
    elif holds_objects(y, columns):
        objects = y.columns[columns[0]][entries]
        if space == "wasserstein" and quantiles.are_samples(objects, form.form, form.bins):
            samples = [emptied(v, missing, account) for v in quantiles.flat(objects, labels)]
            suspect_values.refuse_codes_in_response(np.concatenate(samples), missing)
            return read_samples(samples, labels, account)
        if space == "sliced_wasserstein":
            return read_clouds(objects, labels, None, missing, account)
        whole = np.arange(len(y)) if space == "precomputed" else entries
        rows = pd.RangeIndex(len(y)) if space == "precomputed" else labels
        counts = space in ABUNDANCE_SPACES or (space == "wasserstein" and form.form != "quantiles")
        lined_up = stacked(y.columns[columns[0]][whole], rows, counts, account)
        values, names = emptied(lined_up.values, missing, account), lined_up.names
    else:
        values = numeric_columns(
            y, columns, missing, account, space in ("euclidean", "composition")
        )
        if values.shape[1:] == (1,) and np.ndim(y.columns[columns[0]][:1]) == 1:
            values = values[:, 0]
        if alignment.members is not None:
            parts = quantiles.split(values, alignment.members, entries)
            if space == "sliced_wasserstein":
                return read_clouds(parts, labels, names, missing, account)
            suspect_values.refuse_codes_in_response(np.concatenate(parts), missing)
            return read_samples(parts, labels, account)
        values = values if space == "precomputed" else values[entries]

    # Then the array becomes points of its space.
    if space == "precomputed":
        return ResponseArray(distance_matrix(values, names, key, entries, account), labels)
    if space == "sliced_wasserstein":
        if values.ndim != 3:
            raise ValueError(
                "a cloud needs several points for each row: a long table whose key repeats, with "
                "a column for each dimension, or an array of shape (rows, points, dimensions)"
            )
        return read_clouds(list(values), labels, None, missing, account)
    response = ResponseArray(values, labels, names)
    suspect_values.refuse_codes_in_response(values, missing)
    if space == "wasserstein":
        return read_distributions(response, form.form, form.bins, account)
    if space in MATRIX_SPACES:
        return read_matrices(response, space, form.form, form.shrinkage, account)
    if space in ABUNDANCE_SPACES and not missing.words:
        response = blanks_as_zeros(response, account)
    response.check_complete(" (with 0, if empty means absent)" if space in ABUNDANCE_SPACES else "")
    if space == "sphere":
        return read_directions(response, form.form, account)
    if space not in ABUNDANCE_SPACES:
        return response
    response = without_totals(response, account)
    response = taxonomy.classified(response, form.taxonomy or y.taxonomy, form.rank, account)
    return read_abundances(response, space, account)
