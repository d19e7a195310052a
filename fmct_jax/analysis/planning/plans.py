"""How each hypothesis is tested: given which terms, against which units, and by what means.

Every term is tested against the outermost units, since only those are independent. A term that
varies within units is first centered in them, which takes their own levels out of the noise.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmct_jax.analysis.effects.linear import LinearModel, fit_linear, group_means, refit
from fmct_jax.analysis.effects.rivals import added_pvalue
from fmct_jax.analysis.effects.spread import Spread
from fmct_jax.analysis.planning.hypotheses import Names, columns_of
from fmct_jax.analysis.planning.recoding import without
from fmct_jax.inputs.predictors.terms import Block, is_factor, products, standardized
from fmct_jax.inputs.rows.grouping import Codes
from fmct_jax.inputs.rows.strata import centered, distinct_rows, indicators_of, varies_within
from fmct_jax.inputs.study import Study
from fmct_jax.methods.api import SMALL_STUDY
from fmct_jax.methods.driver import MIN_PERMUTED_UNITS, MIN_UNITS

# With fewer units than this, no flip of their signs reaches the level.
MIN_FLIPPED = 6
LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class View:
    """The study as some of its hypotheses see it."""

    whole: Study
    """With all terms, and with the clusters and strata of this view."""
    hidden: frozenset[Hashable]
    block_length: int | None
    source: "View | None" = None
    """Another view of the same response, whose coordinates serve this one too."""

    @cached_property
    def study(self) -> Study:
        return without(self.whole, self.hidden)

    @cached_property
    def fit(self) -> LinearModel:
        if self.source is None:
            return fit_linear(self.study, self.block_length)
        return refit(self.source.fit, self.study)

    @cached_property
    def spread(self) -> Spread:
        return Spread(self.fit, refit(self.fit, self.whole) if self.hidden else self.fit)


class Plan(NamedTuple):
    """One hypothesis: the predictors in `names`, given all the other terms of the `view`."""

    names: Names
    view: View
    interaction: bool
    """Whether the hypothesis is that effects add up, and not one of independence."""
    permutes: bool = False

    @property
    def study(self) -> Study:
        return self.view.study

    @property
    def columns(self) -> tuple[int, ...]:
        return columns_of(self.study, self.names)

    @property
    def related(self) -> tuple[int, ...] | None:
        """The columns of every term that shares a factor with this interaction."""
        if not self.interaction:
            return None
        study = self.study
        own = {factor for name in self.names for factor in study.factors_of(name)}
        return columns_of(study, tuple(k for k in study.columns if own & {*study.factors_of(k)}))

    def factors(self) -> list[Block]:
        """The blocks whose products span the tested columns."""
        whole, n = self.view.whole, len(self.study.x)
        term = whole.terms.get(self.names[0]) if len(self.names) == 1 else None
        if term is not None and not term.enclosing:
            return [term.coded(name, whole.block(name), n) for name in term.factors]
        return [standardized(self.study.x[:, self.columns], n)]

    def assigned_to(self, codes: Codes) -> bool:
        """Whether it, or one of its factors, is constant within these groups."""
        return not all(varies_within(block, codes) for block in self.factors())


class Planner:
    """Plans the hypotheses of one study. Those that see it alike share a `View`, and so its fit."""

    def __init__(self, study: Study, options: dict[str, Any], source: View | None = None) -> None:
        self.study, self.options = study, options
        self.root = View(study, frozenset(), options["block_length"], source)
        self._views = [self.root]

    def plan(self, names: Names) -> Plan:
        """The `outline`, and whether its p-value comes from permuting or from the tail formula."""
        plan = self.outline(names)
        return plan._replace(permutes=self._permutes(plan))

    def outline(self, names: Names) -> Plan:
        """Its terms and its units.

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
        # PERMANOVA takes the groups as declared, so that it agrees with vegan.
        if self.options["method"] != "permanova":
            plan = plan._replace(view=self._view(hidden, *self._grouping(plan)))
        return plan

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
        if blocks is None or not self._plain or blocks.max() + 1 < MIN_PERMUTED_UNITS:
            return False
        if plan.assigned_to(blocks):
            return plan.interaction
        return blocks.max() + 1 >= MIN_FLIPPED and differs_by_stratum(plan)

    @property
    def _plain(self) -> bool:
        """Whether it is the default test, with no option that needs a large sample."""
        given = (self.options[name] for name in ("nuisance", "transforms", "block_length"))
        return self.options["method"] == "orthogonal" and all(v is None for v in given)

    def _permutes(self, plan: Plan) -> bool:
        """The tail formula estimates a variance from the units, which takes `SMALL_STUDY` of them.

        With fewer, the term is permuted wherever it went to whole units or is balanced within them.
        A term that varies freely within `MIN_UNITS` or more clusters keeps the formula: permuting
        would adjust it for straight lines only, and there are rows enough to fit curves.
        """
        if self.options["method"] == "permanova":
            return True
        n, clusters = len(plan.study.x), plan.study.clusters
        units = n if clusters is None else clusters.max() + 1
        if self._plain and units < SMALL_STUDY:
            few = n < SMALL_STUDY or units < MIN_UNITS
            return bool(few or clusters is None or plan.assigned_to(clusters) or _balanced(plan))
        if n < SMALL_STUDY:
            raise ValueError(
                f"too few rows: {n}, and these options need {SMALL_STUDY}. Without them the "
                "default test permutes, and needs 6"
            )
        return False


def _balanced(plan: Plan) -> bool:
    """Whether it is a factor that averages 0, within its strata, at each value of every other term.

    Then no curve of those can pass for it, and a flip of signs is exact.
    """
    study = plan.study
    factors = (study.table.get(f) for name in plan.names for f in study.factors_of(name))
    if study.strata is None or not all(f is not None and is_factor(f) for f in factors):
        return False
    own = centered(standardized(study.x[:, plan.columns], len(study.x)), study.strata)
    others = (study.block(name) for name in study.columns if name not in plan.names)
    values = (distinct_rows(block) for block in others)
    return all(np.abs(group_means(own, codes)).max() < 1e-9 for codes in values)


def _mostly_within(plan: Plan, codes: Codes) -> bool:
    """Whether half or more of the term's variance lies within these groups."""
    own = standardized(plan.study.x[:, plan.columns], len(codes))
    # Half exactly, as in a balanced design, must not be left to rounding.
    return bool(np.sum(centered(own, codes) ** 2) > 0.499 * np.sum(own**2))


def differs_by_stratum(plan: Plan) -> bool:
    """Whether rows with one value in one stratum are more alike than the test takes them to be.

    This is the F test of the interaction of the term with the strata.
    """
    fit, blocks = plan.view.fit, plan.study.blocks
    assert blocks is not None
    own = fit.within(fit.x[:, plan.columns])
    return added_pvalue(fit, products([own, indicators_of(blocks)[fit.rows]])) <= LEVEL
