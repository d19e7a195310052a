"""Test all responses, a part at a time, and select among them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from fmct_jax._runtime.batching import batch_size_for, even_size
from fmct_jax.analysis.effects.explained import shares_explained
from fmct_jax.analysis.many.cohorts import Cohort
from fmct_jax.analysis.many.members import Member, Members
from fmct_jax.analysis.notes.design import status_note
from fmct_jax.analysis.planning.plans import DETERMINED, Planner
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.precision.sizes import common_size
from fmct_jax.analysis.precision.subsampling import Sampling
from fmct_jax.analysis.procedure import Procedure, Question
from fmct_jax.analysis.running.testing import as_planned, run_plans
from fmct_jax.inputs.account import Account, left_out
from fmct_jax.methods.many.familywise import Draws, familywise
from fmct_jax.selection import select_in_numpy
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.status import Status, was_tested

_PART = 256
# NumPy takes as long for this many tests as XLA does to compile them.
_WORTH_COMPILING = 1200


class Survey:
    """Its arrays have a row for each response, and a column for each hypothesis."""

    def __init__(self, members: Members, question: Question, procedure: Procedure) -> None:
        self._members, self._question, self._procedure = members, question, procedure
        self._places = {names: k for k, names in enumerate(members.hypotheses)}
        shape = len(members.source.names), len(members.hypotheses)
        self.pvalue, self.r2 = np.full(shape, np.nan), np.full(shape, np.nan)
        self.status = np.full(shape, Status.INVALID_RESPONSE, np.int8)
        self.note = np.full(shape, "", object)
        self.weighted = False
        """Whether any response entered as distribution functions."""
        self._alone = np.zeros(shape, bool)
        self._draws: dict[int, Draws] = {}

    def test_all(self, advance: Callable[[float], None]) -> None:
        total, rows = len(self.pvalue), len(self._members.source.x)
        size = self._procedure.options.batch_size or even_size(
            total, min(_PART, batch_size_for(64 * rows))
        )
        for start in range(0, total, size):
            numbers = range(start, min(start + size, total))
            for batch in _alike(self._usable(numbers)):
                expected = len(batch) / len(numbers) * total
                self._test(batch, size, expected)
                advance(len(batch))
            advance(sum(self.status[k, 0] == Status.INVALID_RESPONSE for k in numbers))

    def _usable(self, numbers: Iterable[int]) -> list[Member]:
        members = []
        for number in numbers:
            try:
                member = self._members.get(number, account := Account())
                member.cohort.runs  # noqa: B018 - its rows may be too few
            except ValueError as error:
                self.note[number] = f"not tested: {error}"
                continue
            members.append(member)
            used, whole = len(member.study.x), len(self._members.main.study.x)
            fewer = [f"tested in the {used:,} rows where it is known"] * (used != whole)
            self.note[number] = "; ".join([*fewer, *left_out(account.dropped), *account.warnings])
        return members

    def _test(self, batch: Sequence[Member], size: int, expected: float) -> None:
        """Of responses that are alike, and of which as many are `expected` in all."""
        cohort, numbers = batch[0].cohort, np.array([member.number for member in batch])
        width = _padded_width({member.coordinates.shape[1] for member in batch})
        responses = np.zeros((len(batch), len(cohort.study.x), width))
        for padded, member in zip(responses, batch, strict=True):
            padded[:, : member.coordinates.shape[1]] = member.coordinates
        precision = None
        if batch[0].estimated:
            self.weighted = True
            functions = np.stack([member.study.response for member in batch])
            precision = cohort.precision(functions, np.stack([m.study.depth for m in batch]))  # type: ignore[misc]

        for names, k in self._places.items():
            plan = cohort.plans.get(names)
            if plan is None or plan.refusal:
                self.status[numbers, k] = Status.TOO_FEW_UNITS
                self._add(numbers, k, f"not tested: {plan.refusal if plan else 'constant there'}")
        for run in cohort.runs:
            many = expected * len(run.plans) > _WORTH_COMPILING and 16 * len(batch) >= size
            if many or self._procedure.options.mesh is not None:
                tests, draws = run.compiled(responses, precision, size)
            else:
                tests, draws = run.in_numpy(responses, precision)
            for j, plan in enumerate(run.plans):
                k, own = self._places[plan.names], Draws(*(part[j] for part in draws))
                self._draws[k] = self._draws[k].merged(own) if k in self._draws else own
                self._record(numbers, plan, tests.pvalue[:, j], tests.status[:, j])
                self.r2[numbers, k] = shares_explained(plan.view.fit, plan.columns, responses)
            self._refuse_determined(batch, run.plans)
        if self._procedure.equalize and not batch[0].estimated:
            for member in batch:
                self._even_out(member)

    def _refuse_determined(self, batch: Sequence[Member], plans: Sequence[Plan]) -> None:
        """The plans were made for the pooled response, which the others need not determine."""
        fit = plans[0].view.fit
        for member in (each for each in batch if isinstance(each.study.space, FlatSpace)):
            rows = member.coordinates[fit.rows]
            own = fit.of_response(fit.within(rows) / (np.linalg.norm(rows - rows.mean(0)) or 1))
            for plan in (plan for plan in plans if own.determined_by_others(plan.columns)):
                refused = plan._replace(refusal=DETERMINED)
                self._record(np.array([member.number]), refused, np.nan, Status.OK)

    def _record(self, numbers: np.ndarray, plan: Plan, pvalue: Any, status: Any) -> None:
        k = self._places[plan.names]
        self.pvalue[numbers, k], self.status[numbers, k] = as_planned(pvalue, status, plan)
        for code in set(self.status[numbers, k].tolist()) - {Status.OK}:
            note = status_note(plan.names[0], plan, Status(code), None)
            if reason := plan.study.untestable.get(plan.names[0]):
                note = f"not tested: {reason}"
            self._add(numbers[self.status[numbers, k] == code], k, note)

    def _add(self, numbers: Any, k: int, note: str) -> None:
        self.note[numbers, k] = [f"{old}; {note}" if old else note for old in self.note[numbers, k]]

    def _even_out(self, member: Member) -> None:
        """Where its rows' depths go with a term, it needs a subsample of its own."""
        if (sampling := Sampling.of(member.study)) is None:
            return
        planner = Planner(member.study, self._procedure.anywhere())
        for plan in (plan for plan in member.cohort.plans.values() if not plan.refusal):
            if common_size(sampling, plan.view.fit, plan.columns) is not None:
                self._test_alone(member, planner.plan(plan.names), plan, least=0)

    def _test_alone(self, member: Member, plan: Plan, shared: Plan, least: float) -> None:
        """As `analyze` does. Its p-value can be no less than `least`."""
        numbers, k = np.array([member.number]), self._places[plan.names]
        self._alone[numbers, k] = True
        try:
            result = run_plans([plan], self._procedure.anywhere()._replace(progress=False)).result
        except ValueError as error:
            self._record(numbers, plan._replace(refusal=str(error)), np.nan, Status.OK)
            return
        self._record(numbers, plan, np.maximum(result.pvalue, least), result.status)
        further = [each for each in plan.view.allowances if each not in shared.view.allowances]
        if further and not plan.refusal:
            self._add(numbers, k, f"tested alone, to allow for {' and '.join(further)}")

    def to_confirm(self) -> Bool[np.ndarray, "responses h"]:
        """The findings, of the terms for which a response's own dependence could matter."""
        adjusted, adjusted_for_family, _ = self._selection()
        found = (np.fmin(adjusted, adjusted_for_family) <= self._question.alpha) & ~self._alone
        if not found.any():
            return found
        return found & [names in self._members.main.could_depend for names in self._places]

    def confirm(
        self, found: Bool[np.ndarray, "responses h"], advance: Callable[[float], None]
    ) -> None:
        """The pooled response hides dependence that few have, so each finding is searched."""
        for number in map(int, np.flatnonzero(found.any(1))):
            member = self._members.get(number, Account())
            planner = Planner(member.study, self._procedure.anywhere()._replace(equalize=False))
            response: Any = {"response": member.study.response, "distances": member.study.distances}
            for names, k in self._places.items():
                if not found[number, k]:
                    continue
                shared = member.cohort.plans[names]
                view = replace(
                    shared.view, whole=shared.view.whole._replace(**response), source=None
                )
                if not planner.allowances.surely_depends(shared._replace(view=view)):
                    continue
                own = planner.plan(names)
                if own.refusal or own.doubt or {*own.view.allowances} - {*shared.view.allowances}:
                    self._test_alone(member, own, shared, self.pvalue[number, k])
            advance(1)

    def _selection(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Over the responses that were tested. A flagged one counts, and brings no evidence."""
        adjusted, family = np.full((2, *self.pvalue.shape), np.nan)
        selected = np.zeros(self.pvalue.shape, bool)
        for k, draws in self._draws.items():
            pvalue, tested = self.pvalue[:, k], was_tested(self.status[:, k])
            if not tested.any():
                continue
            trusted = np.nan_to_num(pvalue[tested], nan=1)
            found = select_in_numpy(trusted, self._question.alpha, self._question.rule)
            selected[tested, k], adjusted[tested, k] = found.selected, found.adjusted
            with np.errstate(all="ignore"):
                family[:, k] = familywise(pvalue, tested, draws, self._alone[:, k].sum())  # type: ignore[arg-type]
        return np.where(np.isnan(self.pvalue), np.nan, adjusted), family, selected

    def table(self, responses: Sequence[Any], terms: Sequence[Any]) -> pd.DataFrame:
        adjusted, family, selected = self._selection()
        figures = {
            "pvalue": self.pvalue,
            "adjusted": adjusted,
            "familywise": family,
            "selected": selected,
            "r2": np.where(was_tested(self.status), self.r2, np.nan),
            "note": self.note,
        }
        labels = {
            "response": pd.Index(responses, tupleize_cols=False).repeat(len(terms)),
            "predictor": pd.Index(list(terms) * len(responses), tupleize_cols=False),
        }
        return pd.DataFrame(labels | {name: part.ravel() for name, part in figures.items()})


def _alike(members: Iterable[Member]) -> list[list[Member]]:
    """In batches of one cohort, whose widths differ by less than twofold."""
    batches: dict[tuple[Cohort, int, bool], list[Member]] = defaultdict(list)
    for member in members:
        width = (member.coordinates.shape[1] - 1).bit_length()
        batches[member.cohort, width, member.estimated].append(member)
    return list(batches.values())


def _padded_width(widths: set[int]) -> int:
    """Columns of zeros change no test, and spare a program for each width."""
    return max(widths) if len(widths) == 1 else 2 ** (max(widths) - 1).bit_length()
