"""What a plan must allow for, although nobody declared it: unequal precision, and dependence."""

from functools import cached_property

from fmct_jax.analysis.dependence.evidence import Candidate, Evidence, Tested
from fmct_jax.analysis.dependence.fields import could_be_one_field
from fmct_jax.analysis.dependence.remedies import (
    INDEPENDENT,
    Refusal,
    on_units,
    remedy,
    too_few_groups,
)
from fmct_jax.analysis.dependence.search import Search
from fmct_jax.analysis.dependence.structures import Kind, Structure
from fmct_jax.analysis.planning.views import Plan, View
from fmct_jax.analysis.precision.sizes import common_size
from fmct_jax.analysis.precision.subsampling import Sampling
from fmct_jax.inputs.predictors.terms import is_factor
from fmct_jax.inputs.rows.markers import Role
from fmct_jax.inputs.rows.strata import distinct_rows
from fmct_jax.inputs.study import Study
from fmct_jax.scores.units import MIN_PERMUTED_UNITS, MIN_UNITS

EQUALIZE = "equalize=False (--no-equalize)"
# Such as subjects, then the days that they share, and then a series in each.
_MOST_ALLOWANCES = 8
_MOST_PLACES = 3


class Allowances:
    """For the plans of one study, which share the searches of their views."""

    def __init__(self, study: Study, filters: bool) -> None:
        """`filters` says whether the method can prewhiten a series."""
        self._study, self._filters = study, filters
        self._searches: dict[View, Search] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Allowances, (self._study, self._filters)

    @cached_property
    def _sampling(self) -> Sampling | None:
        return Sampling.of(self._study)

    def for_precision(self, plan: Plan) -> Plan:
        if self._sampling is None:
            return plan
        size = common_size(self._sampling, plan.view.fit, plan.columns)
        if size is not None and size.kept == 0:
            return plan._replace(
                refusal="it is associated with rows that have no counts; remove them if they are "
                f"failed samples, or if the totals are part of the response, give {EQUALIZE}"
            )
        return plan if size is None else plan._replace(view=plan.view.evened(self._sampling, size))

    def for_dependence(self, plan: Plan, guess_places: bool = True) -> Plan:
        """Allow for the clearest structure, and look again at what that leaves."""
        plan = self._on_enclosing_units(plan)
        if plan.refusal:
            return plan
        cycled, mapped = False, set[str]()
        for _ in range(_MOST_ALLOWANCES):
            tested, view = _tested(plan), plan.view
            found = _labels_first(self.search(view).evidence(tested))
            # A map is judged once, before any allowance merges its closest neighbours.
            places = self.search(view).places(tested, found)
            places = [each for each in places if each.structure.name not in mapped]
            mapped |= {each.structure.name for each in places}
            plan = plan._replace(doubt=plan.doubt or _shared_field(places, tested))
            # The periods are mostly multiples of one another, so one cycle is enough.
            found = [each for each in found if not (cycled and each.structure.kind == Kind.CYCLE)]
            found = [each for each in found if guess_places or not each.structure.is_guessed_place]
            remedies = ((each, remedy(each, view.whole, self._filters)) for each in found)
            new = ((e, r) for e, r in remedies if r is not None and r[0] not in view.allowances)
            evidence, chosen = next(new, (None, None))
            if evidence is None or chosen is None:
                return plan
            cycled |= evidence.structure.kind == Kind.CYCLE
            if isinstance(chosen, Refusal):
                return plan._replace(refusal=chosen.reason)
            plan = plan._replace(view=view.allowing(chosen.words, chosen.study))
        reason = f"its rows are dependent in too many ways; if they are not, give {INDEPENDENT}"
        return plan._replace(refusal=reason)

    def could_depend(self, plan: Plan) -> bool:
        """Whether another response might need a further allowance."""
        return self.search(plan.view).could_matter(_tested(plan))

    def surely_depends(self, plan: Plan) -> bool:
        """Beyond doubt, and in a way that no effect which differs by group would mimic."""
        found = self.search(plan.view).evidence(_tested(plan))
        return any(each.beyond_doubt and each.structure.kind != Kind.REPLICATES for each in found)

    def search(self, view: View) -> Search:
        if view not in self._searches:
            # Without a filter, declared blocks are all that allows for a series.
            blocks = not self._filters and (view.block_length or 1) > 1
            units = view.fit.units if view.study.clusters is not None or blocks else None
            self._searches[view] = Search(view.study, view.fit, units)
        return self._searches[view]

    def _on_enclosing_units(self, plan: Plan) -> Plan:
        """Units whose own effects no residual can show.

        Subjects that are among the predictors would determine what was assigned to them. And a
        term with another value in each of a few tanks fits whatever the tanks do.
        """
        if plan.study.clusters is not None:
            return plan
        for structure in self.search(plan.view).structures:
            unreplicated = _is_unreplicated(structure, plan)
            if unreplicated and structure.size < max(MIN_PERMUTED_UNITS, len(plan.columns) + 3):
                return plan._replace(refusal=too_few_groups(structure).reason)
            if unreplicated or _encloses(structure, plan):
                found = on_units(plan.view.whole, structure, _tested(plan))
                hidden = () if unreplicated else (structure.source.name,)
                return plan._replace(view=plan.view.allowing(found.words, found.study, hidden))
        return plan


def _tested(plan: Plan) -> Tested:
    return Tested(plan.variables, plan.columns, plan.factors())


def _shared_field(places: list[Candidate], tested: Tested) -> str:
    shared = (each for each in places[:_MOST_PLACES] if could_be_one_field(each, tested))
    if (first := next(shared, None)) is None:
        return ""
    return (
        f"a rough function of {first.structure.name} could explain it, as in spatial confounding; "
        f"if neighbouring rows are independent all the same, give {INDEPENDENT}"
    )


def _labels_first(found: list[Evidence]) -> list[Evidence]:
    """Rows that are listed group by group look like a series too, but one with jumps."""

    def is_label(evidence: Evidence) -> bool:
        structure = evidence.structure
        if structure.kind != Kind.GROUPS or structure.covariates.size:
            return False
        return structure.size >= MIN_UNITS or any(
            other.structure.kind == Kind.SERIES
            and other.structure.size > 1
            and other.structure.source is structure.source
            for other in found
        )

    return sorted(found, key=is_label, reverse=True)


def _is_unreplicated(structure: Structure, plan: Plan) -> bool:
    """Whether each of a few groups, named like units and not in use, has a value of its own."""
    if structure.kind != Kind.GROUPS or structure.size >= MIN_UNITS:
        return False
    source, study = structure.source, plan.study
    in_use = any(name == source.name or f"({source.name})" in str(name) for name in study.table)
    if not source.by_design or source.role != Role.LABEL or in_use:
        return False
    values = distinct_rows(study.x[:, plan.columns])
    return values.max() + 1 == structure.size and plan.assigned_to(structure.groups)


def _encloses(structure: Structure, plan: Plan) -> bool:
    study = plan.study
    if structure.kind != Kind.GROUPS or structure.source.name not in study.columns:
        return False
    name, count = structure.source.name, structure.size
    in_terms = any(name in (key, *term.factors) for key, term in study.terms.items())
    if name in plan.variables or in_terms:
        return False
    if not is_factor(study.table[name]) or (name in study.adjusted and not plan.interaction):
        return False
    if count < (MIN_PERMUTED_UNITS if structure.source.by_design else MIN_UNITS):
        return False
    own = study.x[:, plan.columns]
    twin = own.shape[1] + 1 >= count and distinct_rows(own).max() + 1 == count
    return not twin and plan.assigned_to(structure.groups)
