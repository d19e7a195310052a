"""Steps 1 and 3 to 5 for a batch of responses, on the design that they share."""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.observed import EVERY_ROW
from fmct_jax.methods.driver import with_status
from fmct_jax.methods.many.design import METHOD, Adjustments, Design
from fmct_jax.methods.many.familywise import Draws, drawn_levels, familywise, tally_draws
from fmct_jax.methods.orthogonal import looks, steps
from fmct_jax.methods.orthogonal.design.correlation import fit_correlation
from fmct_jax.methods.orthogonal.response import ResponseCoordinates, prepare_response
from fmct_jax.methods.orthogonal.verdict import Verdict, conclude
from fmct_jax.methods.problem import Response
from fmct_jax.status import was_tested


class MultiResponseTest(NamedTuple):
    """The result of `multi_response_test`. Both p-values are NaN under every `status` but 0."""

    statistic: Float[Array, "responses h"]
    """−log₁₀ of the looks' p-value."""
    pvalue: Float[Array, "responses h"]
    """Of each response by itself."""
    familywise: Float[Array, "responses h"]
    """Adjusted over the responses, for each hypothesis."""
    status: Int[Array, "responses h"]
    """A `Status` code."""


class Tests(NamedTuple):
    statistic: Float[Array, "*responses"]
    pvalue: Float[Array, "*responses"]
    status: Int[Array, "*responses"]


def run_batch(
    design: Design, responses: Response, precision: Float[Array, "k n"] | None = None
) -> tuple[Tests, Draws]:
    """The tests have the responses along their first axis, and the draws the hypotheses."""
    xp, predictors = namespace(design.multipliers), design.predictors
    z = predictors.z[: len(predictors.x)].T

    def prepare(response: Response) -> ResponseCoordinates:
        return prepare_response(response, z, predictors.strata, EVERY_ROW, METHOD)

    prepared = ops.vmap(prepare)(responses)

    def for_hypothesis(adjustments: Adjustments) -> tuple[Tests, Draws]:
        test = partial(_test, design, adjustments)
        tests, levels, weights = ops.vmap(test)(responses, prepared, precision)
        return tests, tally_draws(tests.pvalue, was_tested(tests.status), levels, weights)

    parts = [ops.map(for_hypothesis, each) for each in design.adjustments]
    tests, draws = jax.tree.map(lambda *kinds: xp.concatenate(kinds)[design.order], *parts)
    return Tests(*(part.T for part in tests)), draws


def _test(
    design: Design,
    adjustments: Adjustments,
    response: Response,
    coordinates: ResponseCoordinates,
    precision: Float[Array, " n"] | None,
) -> tuple[Tests, Int[Array, "looks draws"], Float[Array, " looks"]]:
    """Under `vmap`, whatever does not depend on the response is computed once."""
    members, fit, extension = adjustments
    shared, setup = design.shared._replace(response=coordinates), design.shared.basis.setup
    if precision is not None or not shared.dependence.is_absent:
        given = coordinates.leading, fit.adjustment.design, shared.dependence
        fit = fit._replace(correlation=fit_correlation(*given, METHOD, precision))
    evidence = steps.examine(shared, fit, extension)
    combined = looks.combine(evidence, shared.units, setup)

    # Step 8's bias is the pooled response's, and says nothing of this one.
    misfit = jax.tree.map(namespace(members).zeros_like, extension.misfit)
    freedom = steps.freedom(shared, fit, extension)
    verdict = Verdict(combined, fit.copies, freedom, misfit, fit.adjustment.residuals)
    result = conclude(verdict, coordinates, design.predictors, setup)
    alone = jax.tree.map(lambda part: part[None], result)
    checked = with_status(design.predictors, response, members[None], alone)
    levels = drawn_levels(
        combined, evidence.exposure, setup.sides, shared.units, design.multipliers
    )
    tests = Tests(checked.statistic[0], checked.pvalue[0], checked.status[0])
    return tests, levels, result.details.look_weights


def with_familywise(tests: Tests, draws: Draws) -> MultiResponseTest:
    adjusted = ops.map(
        lambda each: familywise(*each), (tests.pvalue.T, was_tested(tests.status).T, draws)
    )
    return MultiResponseTest(tests.statistic, tests.pvalue, adjusted.T, tests.status)
