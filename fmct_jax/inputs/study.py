"""A study, as the analysis takes it: matched, typed and checked."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax.inputs.cells.lineages import Lineage
from fmct_jax.inputs.predictors.terms import Term
from fmct_jax.inputs.responses.alignment import Samples
from fmct_jax.inputs.rows import grouping, strata
from fmct_jax.inputs.rows.markers import Marker
from fmct_jax.spaces import Space
from fmct_jax.spaces.base import Points
from fmct_jax.spaces.measured import Measured


class Study(NamedTuple):
    table: pd.DataFrame
    """The labeled rows of every predictor, typed."""
    x: Float[np.ndarray, "n columns"]
    x_unlabeled: Float[np.ndarray, "m columns"]
    columns: dict[Hashable, tuple[int, ...]]
    notes: dict[Hashable, str]
    """Why a predictor has no columns, or what is doubtful about its values."""
    response: Float[np.ndarray, " n *shape"]
    distances: Measured
    clusters: Int[np.ndarray, " n"] | None
    cluster_labels: Any
    """The `clusters` option, in a form that can be stored."""
    markers: Sequence[Marker]
    """The columns along which rows may be dependent, in use or not."""
    rows: dict[str, list[str]]
    places: Int[np.ndarray, " n"]
    """Of its rows, in the predictors' table."""
    remarks: list[str]
    warnings: list[str]
    adjusted: list[Hashable]
    """The predictors that are only adjusted for."""
    strata: Int[np.ndarray, " n"] | None
    """Strata to center within. A few are instead the last columns of `x`, which have no name."""
    strata_labels: Any
    entries: Sequence[Hashable] | None
    """The labels of the response's last axis."""
    depth: Float[np.ndarray, " n"] | None
    """How many reads or observations each row's response rests on, if that differs."""
    factors: Sequence[tuple[int, ...]] = ()
    """The indicators of each factor of three or more levels. Its baseline has none."""
    terms: Mapping[Hashable, Term] = {}
    """The predictors that are interactions."""
    nested: Sequence[Hashable] = ()
    """Predictors that enter only through such a term."""
    units: Sequence[grouping.Unit] = ()
    """As declared; after `nest_units`, the outermost first, and with labels of their own."""
    blocks: Int[np.ndarray, " n"] | None = None
    """The strata, however they are adjusted for."""
    untestable: Mapping[Hashable, str] = {}
    """Why the design allows no test of a predictor."""
    samples: Samples | None = None
    """The observations behind each distribution, if their numbers differ."""
    amounts: Float[np.ndarray, "n d"] | None = None
    """The abundances as read, where the response has their shares or no zeros."""
    lineages: Sequence[Lineage] | None = None
    """Of the entries, where the response has a taxonomy."""
    time: Float[np.ndarray, "n 2"] | None = None
    """Each row's series and its time, once serial dependence has been found."""
    dropped: Mapping[str, int] = {}
    """How many readings, or rows that are no observation, were left out."""

    @property
    def space(self) -> Space:
        return self.distances.space

    @property
    def points(self) -> Points:
        return self.distances.points

    @property
    def named_columns(self) -> int:
        """How many columns of `x` belong to predictors. The indicators of strata follow them."""
        return sum(map(len, self.columns.values()))

    def block(self, name: Hashable) -> Float[np.ndarray, "n k"]:
        return self.x[:, self.columns[name]]

    def factors_of(self, name: Hashable) -> tuple[Hashable, ...]:
        return self.terms[name].factors if name in self.terms else (name,)

    def fixed_by(self, codes: Int[np.ndarray, " n"]) -> list[Hashable]:
        """The predictors that are constant within these groups."""
        return [name for name in self.columns if not strata.varies_within(self.block(name), codes)]

    def assigned_to(self, codes: Int[np.ndarray, " n"]) -> list[Hashable]:
        """Those, and the interactions that hold one of them."""
        fixed = set(self.fixed_by(codes))
        return [name for name in self.columns if fixed & {name, *self.factors_of(name)}]


def with_covariates(study: Study, columns: Float[np.ndarray, "n k"]) -> Study:
    """As last columns without a name. An unlabeled sample has none, and so goes unused."""
    x = np.concatenate([study.x, columns], axis=1)
    return study._replace(x=x, x_unlabeled=x[:0])


def with_indicators(study: Study, indicators: Float[np.ndarray, "n k"]) -> Study:
    places = tuple(range(study.x.shape[1], study.x.shape[1] + indicators.shape[1]))
    factors = [*study.factors, places] if len(places) > 1 else study.factors
    return with_covariates(study, indicators)._replace(factors=factors)
