"""Run the plans that permute. They are small or quadratic, so NumPy does it without compiling."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.memory import require_memory
from fmct_jax.analysis.planning.hypotheses import Names
from fmct_jax.analysis.planning.schemes import (
    COPIES,
    Scheme,
    reduced_model,
    scheme_of,
    standardized_rows,
)
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.inputs.study import Study
from fmct_jax.methods import CoordinateTest
from fmct_jax.methods.permutation.gram import Gram, basis_of, gram_of
from fmct_jax.methods.permutation.method import DEFAULT_ARRANGEMENTS, with_response_status
from fmct_jax.methods.permutation.model import ReducedModel
from fmct_jax.methods.permutation.reference import Reference
from fmct_jax.methods.permutation.rows import permute_rows
from fmct_jax.methods.permutation.units import Arranged, flip_units, shuffle_units
from fmct_jax.scores.strata import Strata
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.spaces.measured import Measured
from fmct_jax.status import Status

# Beyond these, the default test takes the response from landmarks, which is as valid.
_EXACT_ROWS = 2048
# A p-value this small rests on few arrangements, and would depend on the seed. These list all ways
# to split 19 units in two.
_SMALL, _MANY_ARRANGEMENTS = 0.03, 99_999


class Permuted(NamedTuple):
    test: CoordinateTest
    """Of one hypothesis."""
    exact: bool
    smallest: float
    """The smallest p-value that the design allows. NaN where the arrangements are many."""


def permute(plans: Sequence[Plan], procedure: Procedure) -> list[Permuted]:
    """Test these plans, in their order. Those that share a response share Gower's matrix."""
    key, kept, as_vegan = procedure.key, procedure.draws, procedure.method.always_permutes
    found: dict[Names, Permuted] = {}
    with np.errstate(all="ignore"):
        grams: dict[Measured, Gram] = {}
        for view in dict.fromkeys(plan.view for plan in plans):
            own = [plan for plan in plans if plan.view is view]
            if view.study.distances not in grams:
                grams[view.study.distances] = _gram(own[0], exact=as_vegan)
            gram = grams[view.study.distances]
            if as_vegan and permutes_rows(view.study, view.block_length):
                results = _by_rows(key, gram, own, kept)
            else:
                z = standardized_rows(view.study)
                results = [_by_units(key, gram, z, plan, as_vegan, kept) for plan in own]
            found |= {plan.names: result for plan, result in zip(own, results, strict=True)}
    return [found[plan.names] for plan in plans]


def permutes_rows(study: Study, block_length: int | None) -> bool:
    """Whether PERMANOVA does. As in vegan, strata then only restrict it, and are no term."""
    return study.cluster_labels is None and not study.units and (block_length or 1) == 1


def _gram(plan: Plan, exact: bool) -> Gram:
    study, n = plan.study, len(plan.study.x)
    if isinstance(study.space, FlatSpace):
        points = study.points
        return gram_of(study.space, points._replace(coordinates=points.coordinates.astype(float)))
    if exact or n <= _EXACT_ROWS:
        require_memory(8 * COPIES * n**2, "PERMANOVA", "use the default method, or fewer rows")
        return gram_of(study.distances, study.points)
    fit: Any = (plan.view.source or plan.view).fit
    return Gram(fit.coordinates[np.argsort(fit.rows)].T, fit.signs)


def _as_test(
    reference: Reference, plan: Plan, residuals: Any, gram: Gram, strata: Strata, kept: int
) -> CoordinateTest:
    test: Any = reference.as_test(residuals, kept)
    if not np.ptp(plan.study.x[:, plan.columns], axis=0).any():
        test = test._replace(status=Status.CONSTANT_PREDICTOR)
    return with_response_status(test, gram, strata)


def _by_rows(key: PRNGKeyArray, gram: Gram, plans: list[Plan], draws: int) -> list[Permuted]:
    """PERMANOVA's marginal tests of one view, all from the same permutations of its rows."""
    study, widest = plans[0].study, max(len(plan.columns) for plan in plans)
    z: Any = standardized_rows(study)[: study.named_columns]
    blocks: Any = np.zeros(len(study.x), int) if study.blocks is None else study.blocks
    residuals: Any = np.zeros((len(plans), widest, len(study.x)))
    for own, plan in zip(residuals, plans, strict=True):
        own[: len(plan.columns)] = reduced_model(z, plan, None).residuals
    arrange = partial(permute_rows, key, z=z, blocks=blocks, draws=draws)
    references, results = arrange(gram, residuals=residuals), []
    for k, plan in enumerate(plans):
        reference = jax.tree.map(lambda part, k=k: part[k], references)
        smallest = np.nan
        # A complete list holds the observed arrangement again, in its own place.
        if not reference.counted[0]:
            best = arrange(_perfect(residuals[k]), residuals=residuals[k : k + 1])
            smallest = float(jax.tree.map(lambda part: part[0], best).pvalue)
        test = _as_test(reference, plan, residuals[k], gram, Strata(), draws)
        results.append(Permuted(test, len(study.columns) == 1, smallest))
    return results


def _perfect(residuals: Any) -> Gram:
    """A response that is the term itself. No other gives a smaller p-value."""
    signs: Any = np.ones(len(residuals))
    return Gram(basis_of(residuals), signs)


def _by_units(
    key: PRNGKeyArray, gram: Gram, z: Any, plan: Plan, as_vegan: bool, kept: int
) -> Permuted:
    """One term, with its smallest possible p-value where all arrangements can be listed.

    A small p-value from a sample of them is estimated again from a larger one.
    """
    model = reduced_model(z, plan, plan.study.strata)
    draws = kept if as_vegan else max(kept, DEFAULT_ARRANGEMENTS)
    scheme = scheme_of(plan)
    arrange = _arranger(key, scheme, model, draws)
    reference, complete, exact = arrange(gram)
    smallest = float(arrange(_perfect(model.residuals)).reference.pvalue) if complete else np.nan
    more = min(_MANY_ARRANGEMENTS, 10 * _MANY_ARRANGEMENTS // len(plan.columns) ** 2)
    if not as_vegan and not complete and reference.pvalue < _SMALL and more > draws:
        reference = _arranger(key, scheme, model, more)(gram).reference
    test = _as_test(reference, plan, model.residuals, gram, model.strata, kept)
    return Permuted(test, bool(exact), smallest)


def _arranger(
    key: PRNGKeyArray, scheme: Scheme, model: ReducedModel, draws: int
) -> Callable[[Gram], Arranged]:
    units, flips, blocks, factors = scheme
    if flips:
        return lambda gram: flip_units(key, gram, model, units, draws)
    return lambda gram: shuffle_units(key, gram, model, units, blocks, draws, factors)
