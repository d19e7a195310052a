"""The questions after the first. Each runs the test again, so none is answered until asked."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from fmct_jax.analysis.effects.curves import single_columns, with_own_curves
from fmct_jax.analysis.effects.explained import explained
from fmct_jax.analysis.effects.linear import LinearModel, fit_linear
from fmct_jax.analysis.effects.prediction import observe, predict_effect, predict_interaction
from fmct_jax.analysis.entries.labels import why_no_entries
from fmct_jax.analysis.planning.hypotheses import Names, columns_of
from fmct_jax.analysis.planning.plans import Planner
from fmct_jax.analysis.planning.recoding import blocks_of, split, with_blocks
from fmct_jax.analysis.planning.views import LEVEL, Plan
from fmct_jax.analysis.procedure import Procedure, Question
from fmct_jax.analysis.running.testing import run_plans
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.predictors.terms import Block, is_factor, with_baseline
from fmct_jax.inputs.rows.strata import distinct_rows
from fmct_jax.inputs.study import Study
from fmct_jax.methods import CoordinateTest
from fmct_jax.report.findings import Effect, EntryTests, Observed
from fmct_jax.selection import select_in_numpy
from fmct_jax.status import Status, was_tested

_MAX_JOINT_COLUMNS = 12


@dataclass(frozen=True, eq=False)
class Further:
    planner: Planner
    question: Question
    hypotheses: list[Names]
    result: CoordinateTest
    curved: frozenset[Hashable] = frozenset()
    """The predictors whose effect is nonlinear."""

    @property
    def study(self) -> Study:
        return self.planner.study

    @property
    def procedure(self) -> Procedure:
        return self.planner.procedure

    @property
    def fit(self) -> LinearModel:
        return self.planner.root.fit

    def null_draws(self, name: Hashable) -> np.ndarray:
        draws = np.asarray(self.result.null_draws[self._place(name)])
        if not draws.size:
            raise ValueError(f"method {self.procedure.method.name!r} gives no null draws")
        return draws

    def _place(self, name: Hashable) -> int | None:
        return next((k for k, names in enumerate(self.hypotheses) if name in names), None)

    def observed(self, name: Hashable) -> Observed:
        return observe(self.study, name)

    def effect(self, name: Hashable) -> Effect:
        self._check(name)
        plan = self.planner.plan((name,))
        if not plan.interaction:
            return predict_effect(plan.study, plan.view.fit, name, self.curved)
        fit = plan.view.fit
        if fit.strata is not None:
            # Centered in the units, the courses would lose their heights.
            fit = fit_linear(plan.study._replace(strata=None), plan.view.block_length)
        return predict_interaction(plan.study, fit, name, self.study)

    def entries(self, name: Hashable) -> EntryTests:
        """Their test is one and the same under every method, with the default's units."""
        # It imports SciPy, which a first answer should not wait for.
        from fmct_jax.analysis.entries.selection import select_entries

        self._check(name)
        place = self._place(name)
        if place is not None and self.result.status[place] == Status.POSSIBLE_SHARED_CAUSE:
            raise ValueError(
                f"{name!r} may only share a cause with the response, and so with its entries"
            )
        plan = Planner(self.study, self.procedure.by("orthogonal"), self.planner.root).outline(
            (name,)
        )
        alpha, rule = self.question.alpha, self.question.rule
        return select_entries(self.procedure.key, plan, alpha, rule, name in self.curved)

    def entries_to_show(self, name: Hashable) -> EntryTests | None:
        """Quantiles and directions are better seen whole, and some responses have no entries."""
        whole = self.study.space.is_seen_whole(self.study.response.shape)
        return None if whole or why_no_entries(self.study) else self.entries(name)

    def check_has_entries(self) -> None:
        if reason := why_no_entries(self.study):
            raise ValueError(reason)

    def _check(self, name: Hashable) -> None:
        if name not in self.study.columns:
            raise ValueError(f"{name!r} is not among the predictors ({self.study.notes[name]})")
        if name in self.study.nested:
            raise ValueError(f"{name!r} is no term by itself; name the term that holds it")

    def _test(self, study: Study, name: Hashable) -> tuple[Plan, CoordinateTest]:
        """Of one predictor, in a recoding of the study."""
        plan = Planner(study, self.procedure, self.planner.root).plan((name,))
        return plan, run_plans([plan], self.procedure).result

    @cached_property
    def overall(self) -> dict[str, Any]:
        """Whether any tested predictor matters, by Bonferroni's bound over two ways to look.

        The test of them all as one group finds what they share. The smallest of their own p-values,
        times their number, finds what only one does. The better of the two is doubled.
        """
        columns = [j for names in self.hypotheses for j in columns_of(self.study, names)]
        fit, further = with_own_curves(self.fit, single_columns(self.study, self.curved))
        figures = explained(fit, sorted({*columns, *further}))._asdict()
        pvalue, status = float(self.result.pvalue[0]), Status(int(self.result.status[0]))
        if len(self.hypotheses) > 1:
            joint = self._joint(set(columns))
            known = was_tested(self.result.status)
            pvalues = np.append(joint[0], self.result.pvalue[known] * known.sum())
            codes = np.append(joint[1], self.result.status[known])
            best = int(np.nan_to_num(pvalues, nan=np.inf).argmin())
            pvalue, status = float(np.minimum(2 * pvalues[best], 1)), Status(int(codes[best]))
            # A flag leaves the question open, unless another predictor answers it.
            if Status.POSSIBLE_SHARED_CAUSE in codes and not pvalue < LEVEL:
                pvalue, status = np.nan, Status.POSSIBLE_SHARED_CAUSE
        lacking = "R² needs more rows than predictors" if np.isnan(figures["r2"]) else ""
        return {"pvalue": pvalue, **figures, "note": status.reason or lacking}

    def _joint(self, columns: set[int]) -> tuple[Any, Any]:
        """The p-value and status of the tested predictors as one, with their interactions."""
        study, blocks = self.study, blocks_of(self.study)
        tested = [k for k, j in study.columns.items() if j[0] in columns]
        tested = [name for name in tested if name not in study.untestable]
        single = set(tested) - set(study.terms)
        gone = single | {k for k, term in study.terms.items() if single & {*term.factors}}
        if not single:
            return np.nan, Status.DETERMINED_PREDICTOR
        own = np.hstack([self._all_levels(name, blocks[name]) for name in tested if name in gone])
        if own.shape[1] > (most := min(_MAX_JOINT_COLUMNS, len(study.x) // 4)):
            # If the response is independent of them all, it is so of their leading components.
            components = np.linalg.svd(unit_columns(own), full_matrices=False)[0]
            own = components[:, :most] * len(own) ** 0.5
        name = object()
        kept = {name: own} | {k: block for k, block in blocks.items() if k not in gone}
        terms = {k: term for k, term in study.terms.items() if k in kept}
        result = self._test(with_blocks(study, kept, terms), name)[1]
        return result.pvalue, result.status

    def _all_levels(self, name: Hashable, block: Block) -> Block:
        levelled = (
            self.procedure.method.is_invariant and self.study.columns[name] in self.study.factors
        )
        return with_baseline(block) if levelled else block

    def contrasts(self, name: Hashable) -> pd.DataFrame:
        """Of an interaction: whether the other factors' effect differs between two levels."""
        self._check(name)
        if not (compared := self._compared(name)):
            if name in self.study.terms and self.study.terms[name].enclosing:
                raise ValueError(f"{name!r} is nested. For contrasts, cross its factors with *")
            raise ValueError(f"{name!r} holds numbers. For contrasts, declare it categorical")
        rows = [row for factor in compared for row in self._pairs(name, factor)]
        pairs = pd.DataFrame(
            rows, columns=["factor", "first", "second", "pvalue", "status", "r2", "note"]
        )
        adjusted, known = np.full(len(pairs), np.nan), was_tested(pairs["status"].to_numpy())
        if known.any():
            adjusted[known] = select_in_numpy(pairs["pvalue"][known], 0.05, "holm").adjusted
        pairs = pairs.assign(adjusted=adjusted, r2=pairs["r2"].where(known))
        columns = ["first", "second", "pvalue", "adjusted", "r2", "note"]
        return pairs[[*columns, "factor"] if name in self.study.terms else columns]

    def levels_compared(self, name: Hashable) -> int:
        """The most that one factor has in `contrasts`."""
        return max((self.study.table[k].nunique() for k in self._compared(name)), default=0)

    def _compared(self, name: Hashable) -> list[Hashable]:
        """Between the levels of a factor with only two lies the whole interaction."""
        study = self.study
        if name in study.terms and study.terms[name].enclosing:
            return []
        levelled = [k for k in study.factors_of(name) if is_factor(study.table[k])]
        return [k for k in levelled if study.table[k].nunique() > 2] or levelled[:1]

    def _pairs(self, name: Hashable, factor: Hashable) -> Iterator[tuple[Any, ...]]:
        """Given an indicator for each of the other levels, one more column tells two apart."""
        firsts = self.study.table[factor].reset_index(drop=True).drop_duplicates().sort_values()
        # A level's row of indicators identifies it among the unlabeled rows too.
        patterns = distinct_rows(blocks_of(self.study)[factor])
        levels = patterns[firsts.index]
        every = [*levels, *np.setdiff1d(patterns, levels)]
        indicators = 1.0 * (patterns[:, None] == every)
        for first, second in combinations(range(len(levels)), 2):
            contrast = indicators[:, [second]]
            if self.procedure.method.is_invariant:
                # Coded as 1 and −1, neither of the two comes first.
                contrast = contrast - indicators[:, [first]]
            rest = np.delete(indicators, [first, second], axis=1)
            plan, result = self._test(split(self.study, factor, contrast, rest), name)
            figures = float(result.pvalue[0]), int(result.status[0])
            share = explained(plan.view.fit, plan.columns).r2
            note = plan.refusal or Status(figures[1]).reason
            yield factor, firsts.iloc[first], firsts.iloc[second], *figures, share, note
