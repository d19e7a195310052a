"""How each hypothesis is tested: given which terms, against which units, and by what means.

Every term is tested against the outermost units, since only those are independent. A term that
varies within units is first centered in them, which takes their own levels out of the noise.
"""

import numpy as np

from fmct_jax.analysis.dependence.remedies import BY_GUESSED_PLACES
from fmct_jax.analysis.effects.rivals import added_pvalue
from fmct_jax.analysis.planning.allowances import Allowances
from fmct_jax.analysis.planning.hypotheses import Names
from fmct_jax.analysis.planning.schemes import is_exact, smallest_pvalue
from fmct_jax.analysis.planning.views import LEVEL, Plan, View
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.analysis.running.testing import run_plans
from fmct_jax.inputs.predictors.terms import products, standardized
from fmct_jax.inputs.rows.grouping import Codes
from fmct_jax.inputs.rows.strata import centered, indicators_of
from fmct_jax.inputs.study import Study
from fmct_jax.scores.units import MIN_FLIPPED, MIN_PERMUTED_UNITS, SMALL_STUDY
from fmct_jax.spaces.flat import FlatSpace

DETERMINED = "the other predictors determine the response, and leave nothing to explain"


class Planner:
    """Plans the hypotheses of one study. Those that see it alike share a `View`, and so its fit."""

    def __init__(self, study: Study, procedure: Procedure, source: View | None = None) -> None:
        self.study, self.procedure = study, procedure
        self.root = View(study, frozenset(), procedure.block_length, source)
        self._views = [self.root]
        self.allowances = Allowances(study, filters="time" in procedure.method.takes)

    def plan(self, names: Names) -> Plan:
        """The `outline`, and whether its p-value comes from permuting or from the tail formula."""
        plan = self.outline(names)
        if self._permutes(plan):
            return plan._replace(permutes=True)
        return floored(plan)

    def outline(self, names: Names) -> Plan:
        """Its terms, its units, and what else it allows for.

        A factor is tested without the interactions that hold it, as in a type II analysis of
        variance (Nelder's principle of marginality). Given arm × day, the arm would be all but
        determined, and its test would depend on where the days are counted from.
        """
        study = self.study
        own = [study.factors_of(name) for name in names]
        holding = (name for name, term in study.terms.items() if any(map(term.holds, own)))
        hidden = frozenset([*holding, *study.nested]) - set(names)
        interaction = any(len(factors) > 1 and not {*factors} & {*names} for factors in own)
        plan = Plan(names, self._view(hidden, study.clusters, study.strata), interaction)
        if isinstance(study.space, FlatSpace) and plan.view.fit.determined_by_others(plan.columns):
            return plan._replace(refusal=DETERMINED)
        # PERMANOVA takes the study as declared, so that it agrees with vegan.
        if self.procedure.method.always_permutes:
            return plan
        plan = plan._replace(view=self._view(hidden, *self._grouping(plan)))
        if set(names) <= study.untestable.keys():
            return plan
        if self.procedure.equalize:
            plan = self.allowances.for_precision(plan)
        if plan.refusal or self.procedure.independent:
            return plan
        allowed, method = self._for_dependence(plan), self.procedure.method
        grouped = allowed.study.clusters is not None or allowed.study.strata is not None
        if grouped and not {"clusters", "strata"} <= method.takes:
            refusal = f"its rows are dependent, which method {method.name!r} does not allow for"
            return plan._replace(refusal=refusal)
        return allowed

    def _for_dependence(self, plan: Plan) -> Plan:
        """Two unused columns may be confounders, or consequences of the term and the response.

        Adjusting for the latter would make a finding, and the data cannot tell which they are. So
        the larger p-value counts, as in an intersection-union test.
        """
        adjusted = self.allowances.for_dependence(plan)
        guessed = any(words.startswith(BY_GUESSED_PLACES) for words in adjusted.view.allowances)
        if adjusted.refusal or not guessed:
            return adjusted

        def pvalue(each: Plan) -> float:
            found = run_plans([each._replace(doubt="")], self.procedure.by("orthogonal")).result
            return np.nan_to_num(found.pvalue, nan=LEVEL).item()

        return max(adjusted, self.allowances.for_dependence(plan, guess_places=False), key=pvalue)

    def _view(self, hidden: frozenset, clusters: Codes | None, strata: Codes | None) -> View:
        """The one view with these terms and groups. Groupings are compared by identity."""
        for view in self._views:
            same = view.whole.clusters is clusters and view.whole.strata is strata
            if same and view.hidden == hidden:
                return view
        whole = self.study._replace(clusters=clusters, strata=strata)
        if strata is not None:
            whole = whole._replace(x_unlabeled=whole.x[:0])
        self._views.append(View(whole, hidden, self.root.block_length, self.root))
        return self._views[-1]

    def _grouping(self, plan: Plan) -> tuple[Codes | None, Codes | None]:
        """The independent units, and the groups to center in.

        Centering takes the groups' own levels out of the noise, and also the part of the term that
        lies between them. So it is done in the innermost groups that keep half of the term's
        variance. Among many clusters that are not declared units, it is not done: the default
        test's variance allows for their levels.
        """
        study = self.study
        if study.clusters is None:
            blocks = study.blocks if self._against_strata(plan) else None
            return blocks, blocks
        inner = [unit.codes for unit in study.units]
        if not inner and study.clusters.max() + 1 < SMALL_STUDY:
            inner = [study.clusters]
        holding = (codes for codes in reversed(inner) if _mostly_within(plan, codes))
        return study.clusters, next(holding, study.strata)

    def _against_strata(self, plan: Plan) -> bool:
        """Whether a few strata are the independent units, and not fixed effects with indicators.

        If an effect differs between strata, the rows of one share its deviation, and are no
        independent evidence: the error term is then stratum × treatment, as in a randomized block
        design. An interaction with a factor that went to whole strata has only them as replicates.
        """
        blocks = self.study.blocks
        if (
            blocks is None
            or not self.procedure.may_permute
            or blocks.max() + 1 < MIN_PERMUTED_UNITS
        ):
            return False
        if plan.assigned_to(blocks):
            return plan.interaction
        return blocks.max() + 1 >= MIN_FLIPPED and _differs_by_stratum(plan)

    def _permutes(self, plan: Plan) -> bool:
        """A study of few units is permuted wherever that is exact. It then needs no model."""
        if self.procedure.method.always_permutes:
            return True
        if not self.procedure.may_permute and (n := len(plan.study.x)) < SMALL_STUDY:
            raise ValueError(
                f"too few rows: {n}, and these options need {SMALL_STUDY}. Without them the "
                "default test needs 6"
            )
        small = self.procedure.may_permute and plan.units < SMALL_STUDY and plan.study.time is None
        return small and is_exact(plan)


def floored(plan: Plan) -> Plan:
    """For the tail formula, with the smallest p-value that a small design allows."""
    return plan._replace(smallest=smallest_pvalue(plan)) if plan.units < SMALL_STUDY else plan


def _mostly_within(plan: Plan, codes: Codes) -> bool:
    """Whether half or more of the term's variance lies within these groups."""
    own = standardized(plan.study.x[:, plan.columns], len(codes))
    # Half exactly, as in a balanced design, must not be left to rounding.
    return bool(np.sum(centered(own, codes) ** 2) > 0.499 * np.sum(own**2))


def _differs_by_stratum(plan: Plan) -> bool:
    """Whether rows with one value in one stratum are more alike than the test takes them to be.

    This is the F test of the interaction of the term with the strata.
    """
    fit, blocks = plan.view.fit, plan.study.blocks
    assert blocks is not None
    own = fit.within(fit.x[:, plan.columns])
    return added_pvalue(fit, products([own, indicators_of(blocks)[fit.rows]])) <= LEVEL
