"""What to do about a structure: filter along it, test on its groups, adjust for it, or give up."""

from typing import NamedTuple

import numpy as np

from fmct_jax.analysis.dependence.bands import slopes_differ
from fmct_jax.analysis.dependence.resemblance import (
    Codes,
    Smoother,
    regression_deviate,
)
from fmct_jax.analysis.dependence.search import Evidence, Tested
from fmct_jax.analysis.dependence.structures import Kind
from fmct_jax.analysis.effects.linear import span
from fmct_jax.inputs.rows.grouping import Unit
from fmct_jax.inputs.rows.markers import Role
from fmct_jax.inputs.rows.strata import indicators_of, nested, varies_within
from fmct_jax.inputs.study import Study, with_covariates, with_indicators
from fmct_jax.methods.api import SMALL_STUDY
from fmct_jax.methods.driver import MIN_PERMUTED_UNITS

INDEPENDENT = "independent=True (--independent)"
_MAX_INDICATORS = 200
# A term with less of its variance within the times or the phases of a cycle goes with those.
_LEAST_WITHIN = 0.1
# Normal deviates.
_PERHAPS, _SURELY = 1.5, 3.1


class Allowance(NamedTuple):
    words: str
    """What is allowed for, and how. It also tells one allowance from another."""
    study: Study


class Refusal(NamedTuple):
    """The table leaves the question open."""

    reason: str


def remedy(
    evidence: Evidence, tested: Tested, study: Study, filters: bool
) -> Allowance | Refusal | None:
    """None if the structure turns out to need none. `filters` says whether the method can."""
    structure = evidence.structure
    if structure.kind == Kind.PLACES:
        words = f"spatial dependence, by adjusting for {structure.name}"
        return Allowance(words, with_covariates(study, structure.position))
    if structure.kind == Kind.SERIES:
        return _for_series(evidence, study, filters)
    if structure.kind == Kind.REPLICATES:
        if structure.source.name not in study.nested:
            study = with_indicators(study, indicators_of(structure.source.groups))
        return _as_units(evidence, tested, study)
    return _for_groups(evidence, tested, study)


def _for_series(evidence: Evidence, study: Study, filters: bool) -> Allowance | Refusal:
    structure, clusters = evidence.structure, study.clusters
    time, labels = structure.position[:, 0], structure.groups
    of_means = evidence.level.units is not None
    if clusters is not None and not of_means and labels is None:
        # A filter across the units would tie them together.
        words = f"a drift along {structure.name}, by adjusting for its curves"
        return Allowance(words, with_covariates(study, structure.position))
    if not filters:
        return Refusal(
            f"both sides are serially dependent along {structure.name}, which only the default "
            "method can filter out; use that, or a long enough block_length (--block-length)"
        )
    if of_means:
        time = Smoother(clusters)(structure.position)[:, 0]
    words = f"serial dependence along {structure.name}, by prewhitening both sides"
    if labels is None and slopes_differ(evidence):
        words += " and by adjusting for slow curves of it"
        study = with_covariates(study, time[:, None])
    elif labels is not None and clusters is None and labels.max() + 1 >= SMALL_STUDY:
        words += f" and by testing on those {labels.max() + 1:,} series"
        study = _clustered(study, str(structure.source.name), labels)
    labels = np.zeros(len(time)) if labels is None else labels
    return Allowance(words, study._replace(time=np.column_stack([labels, time])))


def _for_groups(evidence: Evidence, tested: Tested, study: Study) -> Allowance | Refusal | None:
    """Compare within the groups if most of the information lies there, and else between them.

    Times are no sample of independent groups, so within them wherever the term allows.
    """
    structure, groups = evidence.structure, evidence.structure.groups
    own, response = _sides(evidence)
    means = Smoother(evidence.local.groups)
    count, between = evidence.local.groups.max() + 1, np.sum(means(own) ** 2) / own.shape[1]
    if any(not varies_within(block, groups) for block in tested.blocks):
        goes_to_groups = True
    elif structure.kind == Kind.CYCLE or structure.position is not None:
        goes_to_groups = between > 1 - _LEAST_WITHIN
    else:
        of_means = np.sum(means(response) ** 2)
        ratio = (
            of_means / (count - 1) * (len(own) - count) / (np.sum(response**2) - of_means + 1e-300)
        )
        goes_to_groups = between > (1 - between) * max(ratio, 1)
    if goes_to_groups:
        # What follows a cycle alone, such as a weekend, is that cycle's effect.
        return None if structure.kind == Kind.CYCLE else _as_units(evidence, tested, study)

    unexplained = structure.kind == Kind.GROUPS and not structure.source.by_design
    if (reversal := _reversal(evidence) if unexplained else 0) > _SURELY:
        return None
    if reversal > _PERHAPS:
        return Refusal(
            f"its association within the groups of {structure.name} is the opposite of that between "
            f"them; if {structure.name} is a cause, adjust for it, and if it is a consequence, give "
            f"{INDEPENDENT}"
        )
    count, name = groups.max() + 1, structure.name
    holds_units = study.clusters is None or nested(study.clusters, groups)
    what = name if structure.kind == Kind.CYCLE else f"the {count:,} groups of {name}"
    if count >= SMALL_STUDY and holds_units and structure.kind != Kind.CYCLE:
        study = _clustered(study, name, groups)._replace(strata=groups, x_unlabeled=study.x[:0])
        return Allowance(f"{what}, by comparing rows within each", study)
    if count > _MAX_INDICATORS:
        return _crossed(evidence)
    study = with_indicators(study, indicators_of(groups))
    return Allowance(
        f"{what}, by adjusting for {'its phases' if structure.kind == Kind.CYCLE else 'them'}",
        study,
    )


def _as_units(evidence: Evidence, tested: Tested, study: Study) -> Allowance | Refusal | None:
    structure, groups = evidence.structure, evidence.structure.groups
    if study.clusters is not None and not nested(study.clusters, groups):
        return _crossed(evidence)
    if (count := groups.max() + 1) >= MIN_PERMUTED_UNITS:
        return on_units(study, structure.name, groups, tested)
    if structure.source.role == Role.CLOCK and not evidence.beyond_doubt:
        return None
    return Refusal(
        f"it goes with {structure.name}, whose rows are alike, and {count} such groups are too few "
        f"to test on; if the rows are independent all the same, give {INDEPENDENT}"
    )


def on_units(study: Study, name: str, groups: Codes, tested: Tested) -> Allowance:
    """An interaction with what went to the groups compares their courses, and not their levels."""
    study = _clustered(study, name, groups)
    if (
        study.strata is None
        and len(tested.blocks) > 1
        and any(varies_within(b, groups) for b in tested.blocks)
    ):
        study = study._replace(strata=groups, x_unlabeled=study.x[:0])
        name = f"{name}, centered in each"
    words = f"the {groups.max() + 1:,} groups of {name}, by taking only those as independent"
    return Allowance(words, study)


def _clustered(study: Study, name: str, groups: Codes) -> Study:
    return study._replace(clusters=groups, units=[Unit(name, groups), *study.units])


def _crossed(evidence: Evidence) -> Refusal | None:
    name = evidence.structure.name
    reason = (
        f"rows with the same {name} are alike on both sides, across the units; if those groups are "
        f"the independent ones, give units={name!r} (--units {name}) in their place"
    )
    return Refusal(reason) if evidence.beyond_doubt else None


def _sides(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """Both off the other predictors."""
    return evidence.own, evidence.level.fit.left_by_others(evidence.own)


def _reversal(evidence: Evidence) -> float:
    """The deviate of the association within the groups, if it opposes that between them.

    Adjusting for a consequence of both sides makes such a paradox, and with it a false finding.
    Where the paradox is sure, the plain test is safe: either it is right, or there is an effect.
    """
    own, response = _sides(evidence)
    means, count = Smoother(evidence.local.groups), evidence.local.groups.max() + 1
    within = own - means(own), response - means(response)
    if np.sum((means(own).T @ means(response)) * (within[0].T @ within[1])) >= 0:
        return 0
    return regression_deviate(span(within[0]), within[1], evidence.level.fit.freedom - count)
