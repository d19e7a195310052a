"""Each response in its cohort."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.analysis.dependence.resemblance import regression_deviate
from fmct_jax.analysis.design import MIN_FREEDOM, off
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.analysis.many.cohorts import Cohort, euclidean
from fmct_jax.analysis.planning.allowances import EQUALIZE
from fmct_jax.analysis.planning.hypotheses import choose_hypotheses, named_groups
from fmct_jax.analysis.precision.sizes import GOES_WITH
from fmct_jax.analysis.procedure import Procedure, Question
from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.build import study_of
from fmct_jax.inputs.limits import refuse_above
from fmct_jax.inputs.many.anndata import Cells
from fmct_jax.inputs.many.distribution_functions import without_bias
from fmct_jax.inputs.many.sources import Read, Source
from fmct_jax.inputs.response import entry_of_each_row, response_fields
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.inputs.study import Study
from fmct_jax.methods.many.design import pooled_sample
from fmct_jax.methods.options import Options
from fmct_jax.methods.orthogonal.stream import CHUNK_ROWS
from fmct_jax.spaces.flat import Euclidean
from fmct_jax.spaces.measured import Measured

_KEPT_COHORTS = 16
# Of one response, until it is known.
_USUAL_WIDTH = 16


class Member(NamedTuple):
    number: int
    cohort: Cohort
    study: Study
    """With this response."""
    coordinates: Float[np.ndarray, "n w"]
    estimated: bool
    """Whether its rows are distribution functions."""


class Members:
    """Reads the responses of a source. `main` is the cohort of all rows that have any."""

    def __init__(
        self,
        source: Source,
        question: Question,
        procedure: Procedure,
        options: Options,
        account: Account,
    ) -> None:
        refuse_above(len(source.x), CHUNK_ROWS, "rows for many responses", "use analyze for each")
        self.source, self._procedure, self._options, self._account = (
            source,
            procedure,
            options,
            account,
        )
        self._first, self._pooled, rows = self._pool()
        self._cohort = lru_cache(_KEPT_COHORTS)(self._new_cohort)
        self._rows = rows.tobytes()
        study = self._study(rows, account)
        all_read = source.request.test is None and source.request.formula is None
        self.groups = named_groups(question.groups, study, all_read)
        self.hypotheses = choose_hypotheses(study, question.coordinates, self.groups)
        self.main = Cohort(study, self.hypotheses, procedure, options)
        if isinstance(source, Cells) and procedure.equalize:
            self._adjust_for_depth(source, rows)

    def get(self, number: int, account: Account) -> Member:
        """One that cannot be tested raises `ValueError`."""
        read = self._read(number, account)
        rows = self._present(read).tobytes()
        cohort = self.main if rows == self._rows else self._cohort(rows)
        study = cohort.study
        fields = response_fields(read.matched, read.space, study.places, study.table.index, account)
        study = study._replace(**fields)
        return Member(number, cohort, study, euclidean(study.distances), read.estimated)

    def _read(self, number: int, account: Account) -> Read:
        read = self.source.read(number, account)
        return without_bias(read) if self._procedure.equalize else read

    def _present(self, read: Read) -> Int[np.ndarray, " n"]:
        rows = np.flatnonzero(entry_of_each_row(read.matched, len(self.source.x)) >= 0)
        if not len(rows):
            raise ValueError("it is empty in every row")
        return rows

    def _pool(self) -> tuple[Read, Float[np.ndarray, "rows w"], Int[np.ndarray, " n"]]:
        """A sample of the responses as one, with 0 where one is unknown; and the rows with any."""
        count, n = len(self.source.names), len(self.source.x)
        picked = pooled_sample(count, _USUAL_WIDTH * n)
        parts: list[np.ndarray] = []
        errors: list[str] = []
        first, known = None, np.zeros(n, bool)
        for number in map(int, [*picked, *np.setdiff1d(np.arange(count), picked)]):
            if len(parts) == len(picked) or (parts and len(parts) + len(errors) > 4 * len(picked)):
                break
            try:
                read = self._read(number, self._account)
                rows, labels = self._present(read), read.matched.labels
                fields = response_fields(read.matched, read.space, rows, labels[rows], Account())
                coordinates = _leading(euclidean(fields["distances"]))
            except ValueError as error:
                errors.append(f"{self.source.names[number]!r}: {error}")
                continue
            parts.append(np.zeros((n, coordinates.shape[1])))
            parts[-1][rows], known[rows] = coordinates, True
            first = first or read
        if first is None:
            raise ValueError(f"no response can be tested. The first is {errors[0]}")
        pooled = Euclidean().embed(np.hstack(parts))
        return first, euclidean(Measured(Euclidean(), pooled)), np.flatnonzero(known)

    def _study(self, rows: Int[np.ndarray, " n"], account: Account) -> Study:
        """Of the pooled response in these rows."""
        matched, x = self._first.matched, self.source.x
        standing = np.union1d(matched.alignment.rows, rows)
        entries = np.where(np.isin(standing, rows), standing, -1)
        matched = matched._replace(
            alignment=matched.alignment._replace(rows=standing, entries=entries, members=None),
            response=ResponseArray(self._pooled[rows], matched.labels[rows]),
        )
        return study_of(x, matched, Euclidean(), None, self.source.request, account)

    def _new_cohort(self, rows: bytes) -> Cohort:
        study = self._study(np.frombuffer(rows, np.intp), Account())
        return Cohort(study, self.hypotheses, self._procedure, self._options)

    def _adjust_for_depth(self, cells: Cells, rows: Int[np.ndarray, " n"]) -> None:
        """Deeper cells have more of every gene."""
        if (depths := cells.log_depths()) is None:
            return
        own, plans = depths[self.main.study.places], self.main.plans.values()
        terms = [
            name
            for plan in plans
            if _goes_with(own, plan.view.fit, plan.columns)
            for name in plan.names
        ]
        if terms:
            cells.adjust_for(depths)
            self._account.remark(
                f"The cells' depth is associated with {listing(terms)}, so it is adjusted for. "
                f"{EQUALIZE} turns that off."
            )
            study = self._study(rows, self._account)
            self.main = Cohort(study, self.hypotheses, self._procedure, self._options)


def _leading(coordinates: Float[np.ndarray, "n w"]) -> Float[np.ndarray, "n k"]:
    """Centered, of norm 1, and no wider than the pool has room for."""
    coordinates = coordinates - coordinates.mean(0)
    if coordinates.shape[1] > 2 * _USUAL_WIDTH:
        coordinates = (
            coordinates @ np.linalg.eigh(coordinates.T @ coordinates)[1][:, -_USUAL_WIDTH:]
        )
    return coordinates / max(np.linalg.norm(coordinates), 1e-300)


def _goes_with(values: Float[np.ndarray, " n"], fit: LinearModel, columns: Sequence[int]) -> bool:
    own, values = fit.own(columns), fit.within(values[fit.rows, None])
    if fit.freedom < MIN_FREEDOM or values.std() < 1e-6:
        return False
    left = off(values, fit.basis) + own @ (own.T @ values)
    return regression_deviate(own, left, fit.freedom + own.shape[1]) > GOES_WITH
