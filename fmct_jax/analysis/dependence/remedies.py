"""What to do about a structure: filter along it, test on its groups, adjust for it, or give up."""

from typing import NamedTuple

import numpy as np

from fmct_jax.analysis.dependence.bands import slopes_differ
from fmct_jax.analysis.dependence.evidence import Evidence, Tested
from fmct_jax.analysis.dependence.resemblance import (
    Codes,
    Smoother,
    regression_deviate,
)
from fmct_jax.analysis.dependence.structures import Kind, Structure
from fmct_jax.analysis.design import off, span
from fmct_jax.inputs.rows.grouping import Unit
from fmct_jax.inputs.rows.markers import Role
from fmct_jax.inputs.rows.strata import indicators_of, nested, varies_within
from fmct_jax.inputs.study import Study, with_covariates, with_indicators
from fmct_jax.scores.units import MIN_PERMUTED_UNITS, SMALL_STUDY

INDEPENDENT = "independent=True (--independent)"
BY_GUESSED_PLACES = "possible confounding"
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


def remedy(evidence: Evidence, study: Study, filters: bool) -> Allowance | Refusal | None:
    """None if the structure turns out to need none. `filters` says whether the method can."""
    structure = evidence.structure
    if structure.kind == Kind.PLACES:
        lacking = [marker.name not in study.columns for marker in structure.markers]
        cause = BY_GUESSED_PLACES if structure.is_guessed_place else "spatial dependence"
        words = f"{cause}, by adjusting for {structure.name}"
        return (
            Allowance(words, with_covariates(study, structure.position[:, lacking]))
            if any(lacking)
            else None
        )
    if structure.kind == Kind.SERIES:
        return _for_series(evidence, study, filters)
    if structure.kind == Kind.REPLICATES:
        if structure.source.name not in study.nested:
            study = with_indicators(study, indicators_of(structure.source.groups))
        return _between_groups(evidence, study)
    if not _goes_to_groups(evidence):
        return _within_groups(evidence, study)
    # What follows a cycle alone, such as a weekend, is that cycle's effect.
    return None if structure.kind == Kind.CYCLE else _between_groups(evidence, study)


def _for_series(evidence: Evidence, study: Study, filters: bool) -> Allowance | Refusal:
    structure, clusters, time = evidence.structure, study.clusters, evidence.structure.position
    of_means = evidence.level.units is not None
    if clusters is not None and not of_means and structure.size == 1:
        # A filter across the units would tie them together.
        words = f"a trend along {structure.name}, by adjusting for a smooth function of it"
        return Allowance(words, with_covariates(study, time))
    if not filters:
        return Refusal(
            f"it and the response are serially dependent along {structure.name}, which only the "
            "default method can filter out; use that, or a long enough block_length "
            "(--block-length)"
        )
    if clusters is not None and of_means:
        time = Smoother(clusters)(time)
    words = f"serial dependence along {structure.name}, by prewhitening"
    if structure.size == 1 and slopes_differ(evidence):
        words += " and adjusting for a smooth trend"
        study = with_covariates(study, time)
    elif clusters is None and structure.size >= SMALL_STUDY:
        words += f" and taking the {structure.size:,} series as clusters"
        study = _clustered(study, str(structure.source.name), structure.groups)
    return Allowance(words, study._replace(time=np.column_stack([structure.groups, time])))


def _goes_to_groups(evidence: Evidence) -> bool:
    """Whether most of the information on the term lies between the groups.

    Times are no sample of independent groups, so there only if hardly any lies within.
    """
    structure, own, response = evidence.structure, evidence.own, evidence.response
    if any(not varies_within(block, structure.groups) for block in evidence.tested.blocks):
        return True
    means, count = Smoother(evidence.local.groups), evidence.local.size
    between = np.sum(means(own) ** 2) / max(own.shape[1], 1)
    if structure.kind == Kind.CYCLE or structure.position.size:
        if count <= _MAX_INDICATORS:
            # With the other predictors, the groups may determine what they alone do not.
            level, indicators = evidence.level, indicators_of(evidence.local.groups)
            design = level.with_terms(span(off(level.design, own)), [indicators])
            between = np.sum((design.T @ own) ** 2) / max(own.shape[1], 1)
        return between > 1 - _LEAST_WITHIN
    of_means = np.sum(means(response) ** 2)
    of_rows = max(np.sum(response**2) - of_means, 1e-300)
    ratio = of_means / (count - 1) / of_rows * (len(own) - count)
    return between > (1 - between) * max(ratio, 1)


def _within_groups(evidence: Evidence, study: Study) -> Allowance | Refusal | None:
    structure = evidence.structure
    name, groups, count = structure.name, structure.groups, structure.size
    if structure.kind == Kind.CYCLE:
        words = f"{name}, by a fixed effect for each phase"
        return Allowance(words, with_indicators(study, indicators_of(groups)))
    if (reversal := 0 if structure.source.by_design else _reversal(evidence)) > _SURELY:
        return None
    if reversal > _PERHAPS:
        return Refusal(
            f"its association within the groups of {name} is the opposite of that between them "
            f"(Simpson's paradox); adjust for {name} if that is a confounder, and if it is a "
            f"consequence of this predictor and the response, give {INDEPENDENT}"
        )
    words = f"the {count:,} groups of {name}, by comparing rows within each"
    if count >= SMALL_STUDY and (study.clusters is None or nested(study.clusters, groups)):
        return Allowance(words, _centered(_clustered(study, name, groups)))
    if count > _MAX_INDICATORS:
        return _crossed(evidence)
    return Allowance(words, with_indicators(study, indicators_of(groups)))


def _between_groups(evidence: Evidence, study: Study) -> Allowance | Refusal | None:
    structure = evidence.structure
    if study.clusters is not None and not nested(study.clusters, structure.groups):
        return _crossed(evidence)
    if structure.size >= MIN_PERMUTED_UNITS:
        return on_units(study, structure, evidence.tested)
    if structure.source.role == Role.CLOCK and not evidence.beyond_doubt:
        return None
    return too_few_groups(structure)


def too_few_groups(structure: Structure) -> Refusal:
    return Refusal(
        f"it is confounded with {structure.name}, whose {structure.size} groups are too few to "
        f"serve as replicates; if the rows are independent all the same, give {INDEPENDENT}"
    )


def on_units(study: Study, structure: Structure, tested: Tested) -> Allowance:
    """An interaction with what went to the groups compares their courses, and not their levels."""
    study = _clustered(study, structure.name, structure.groups)
    words = f"the {structure.size:,} groups of {structure.name}, by taking them as clusters"
    varying = [varies_within(block, structure.groups) for block in tested.blocks]
    if study.strata is None and len(varying) > 1 and any(varying):
        return Allowance(f"{words} and comparing their trajectories", _centered(study))
    return Allowance(words, study)


def _clustered(study: Study, name: str, groups: Codes) -> Study:
    return study._replace(clusters=groups, units=[Unit(name, groups), *study.units])


def _centered(study: Study) -> Study:
    return study._replace(strata=study.clusters, x_unlabeled=study.x[:0])


def _crossed(evidence: Evidence) -> Refusal | None:
    name = evidence.structure.source.name
    reason = (
        f"it and the response are both correlated within {name}, across the declared units; if "
        f"those groups are the independent ones, give units={name!r} (--units {name}) instead"
    )
    return Refusal(reason) if evidence.beyond_doubt else None


def _reversal(evidence: Evidence) -> float:
    """The deviate of the association within the groups, if it opposes that between them.

    Adjusting for a consequence of both sides makes such a paradox, and with it a false finding.
    Where the paradox is sure, the plain test is safe: either it is right, or there is an effect.
    """
    own, response, means = evidence.own, evidence.response, Smoother(evidence.local.groups)
    within = own - means(own), response - means(response)
    if np.sum((means(own).T @ means(response)) * (within[0].T @ within[1])) >= 0:
        return 0
    freedom = evidence.level.fit.freedom - evidence.local.size
    return regression_deviate(span(within[0]), within[1], freedom)
