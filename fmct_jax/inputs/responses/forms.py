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
from fmct_jax.inputs.responses import curves, quantiles, taxonomy
from fmct_jax.inputs.responses.abundances import (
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
from fmct_jax.inputs.responses.matrices import read_matrices
from fmct_jax.inputs.responses.series import read_series
from fmct_jax.inputs.responses.totals import without_totals
from fmct_jax.inputs.rows.labels import Labels
from fmct_jax.inputs.rows.pairing import Alignment
from fmct_jax.spaces import NAMED, Curve, Space, UniFrac
from fmct_jax.spaces.kinds import (
    Abundances,
    Clouds,
    Directions,
    Distances,
    Distributions,
    Matrices,
    Vectors,
)
from fmct_jax.spaces.spd import Covariances
from fmct_jax.spaces.sphere import Cosine


class Form(NamedTuple):
    """What the user says that the response is."""

    space: Space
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
            if space.needs_tree or isinstance(space, UniFrac):
                raise ValueError("--rank cannot go with UniFrac, which needs the tips of the tree")
        if (rank is not None or taxonomy is not None) and not isinstance(space, Abundances):
            raise ValueError("--rank and --taxonomy are for counts, as in space 'bray_curtis'")
        if form is not None and form not in space.forms:
            check_choice("form", form, {known: 0 for s in NAMED.values() for known in s.forms})
            names = (repr(name) for name, other in NAMED.items() if form in other.forms)
            raise ValueError(f"form={form!r} needs space={' or '.join(names)}")
        binned = isinstance(space, Distributions) and form in (None, "histogram", "density")
        if bins is not None and not (binned or isinstance(space, Curve)):
            raise ValueError(
                "bins is for histograms and densities with space='wasserstein', or curves"
            )
        if shrinkage is not None and not isinstance(space, Covariances):
            names = (name for name, other in NAMED.items() if isinstance(other, Covariances))
            raise ValueError(f"shrinkage is for the spaces {', '.join(names)}")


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
    # Distances have a column for each row too, so `distance_matrix` picks the entries.
    square = isinstance(space, Distances)
    picked = slice(None) if square else entries

    # First the cells become one array. Samples and clouds may be ragged, and return at once.
    if alignment.members is not None and isinstance(space, Abundances):
        values, names = tallied(y, columns[0], alignment.members, entries, missing, account)
    elif holds_objects(y, columns):
        objects, binned = y.columns[columns[0]][picked], isinstance(space, Distributions)
        if binned and quantiles.are_samples(objects, form.form, form.bins):
            samples = [emptied(v, missing, account) for v in quantiles.flat(objects, labels)]
            return _of_samples(samples, labels, missing, account)
        if isinstance(space, Clouds):
            return read_clouds(objects, labels, None, missing, account)
        if form.form == "series":
            return _of_series(objects, labels, None, form, missing, account)
        if isinstance(space, Curve) and (
            own := curves.of_objects(objects, labels, missing, account)
        ):
            return own
        counts = isinstance(space, Abundances) or (binned and form.form != "quantiles")
        lined_up = stacked(objects, pd.RangeIndex(len(y)) if square else labels, counts, account)
        values, names = emptied(lined_up.values, missing, account), lined_up.names
    else:
        scalable = isinstance(space, Vectors) or (isinstance(space, Abundances) and space.as_shares)
        values = numeric_columns(y, columns, missing, account, scalable)
        if values.shape[1:] == (1,) and np.ndim(y.columns[columns[0]][:1]) == 1:
            values = values[:, 0]
        if alignment.members is not None:
            parts = quantiles.split(values, alignment.members, entries)
            if isinstance(space, Clouds):
                return read_clouds(parts, labels, names, missing, account)
            if form.form == "series":
                return _of_series(parts, labels, names, form, missing, account)
            if isinstance(space, Curve):
                suspect_values.refuse_codes_in_response(values[:, 1], missing)
                return curves.from_readings(parts, labels, names or (), account)
            return _of_samples(parts, labels, missing, account)
        values = values[picked]

    if square:
        return ResponseArray(distance_matrix(values, names, key, entries, account), labels)
    if form.form == "series":
        if values.ndim != 3:
            raise ValueError(
                "a series needs several time points for each row: a table for each, a long table "
                "with a column for each channel, or an array of shape (rows, times, channels)"
            )
        return _of_series(list(values), labels, None, form, missing, account)
    if not isinstance(space, Clouds):
        return _in_its_space(ResponseArray(values, labels, names), y, form, missing, account)
    if values.ndim != 3:
        raise ValueError(
            "a cloud needs several points for each row: a long table whose key repeats, with "
            "a column for each dimension, or an array of shape (rows, points, dimensions)"
        )
    return read_clouds(list(values), labels, None, missing, account)


def _of_series(
    objects: Any, labels: pd.Index, names: Any, form: Form, missing: Missing, account: Account
) -> ResponseArray:
    response = read_series(objects, labels, names, form.shrinkage, missing, account)
    return read_matrices(response, True, None, form.shrinkage, account)


def _of_samples(
    samples: list[np.ndarray], labels: pd.Index, missing: Missing, account: Account
) -> ResponseArray:
    suspect_values.refuse_codes_in_response(np.concatenate(samples), missing)
    return read_samples(samples, labels, account)


def _in_its_space(
    response: ResponseArray, y: Table, form: Form, missing: Missing, account: Account
) -> ResponseArray:
    """The array as points of the space, by the reader of its kind."""
    suspect_values.refuse_codes_in_response(response.values, missing)
    match space := form.space:
        case Distributions():
            return read_distributions(response, form.form, form.bins, account)
        case Curve():
            return curves.on_grid(response, form.bins, space, account)
        case Cosine() if response.values.ndim == 2:
            response.check_complete()
            account.recode("the response", ["each vector was scaled to length 1"])
            units = np.where(response.present[:, None], space.directions(response.values), np.nan)
            return response._replace(values=units)
        case Matrices():
            covariances = isinstance(space, Covariances)
            return read_matrices(response, covariances, form.form, form.shrinkage, account)
        case Abundances():
            response = response if missing.words else blanks_as_zeros(response, account)
            response.check_complete(" (with 0, if empty means absent)")
            response, lineages = without_totals(response, account), form.taxonomy or y.taxonomy
            response = taxonomy.classified(response, lineages, form.rank, account)
            return read_abundances(response, space, account)
    response.check_complete()
    return (
        read_directions(response, form.form, account) if isinstance(space, Directions) else response
    )
