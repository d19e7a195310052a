"""The permutation tests of all hypotheses of one problem."""

from functools import partial

from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._runtime.ticks import tick
from fmct_jax.methods.permutation.gram import Gram, gram_of
from fmct_jax.methods.permutation.model import ReducedModel
from fmct_jax.methods.permutation.reference import Reference
from fmct_jax.methods.permutation.rows import permute_rows
from fmct_jax.methods.permutation.units import Membership, flip_units, shuffle_units
from fmct_jax.methods.problem import CoordinateTest, Hypothesis, Problem, Settings
from fmct_jax.methods.strata import Strata
from fmct_jax.status import Status

# The default lists all arrangements of up to 15 units in two groups, and little depends on the key.
DEFAULT_ARRANGEMENTS = 9999


def arrangements_for(method: str, draws: int) -> int:
    return draws if method == "permanova" else max(draws, DEFAULT_ARRANGEMENTS)


def permute_all(
    key: PRNGKeyArray, problem: Problem, settings: Settings, members: Int[Array, "h g"]
) -> tuple[CoordinateTest, Bool[Array, " h"]]:
    """Plain PERMANOVA permutes whole rows, as vegan does. Other tests rearrange the units.

    The second result says where the test is exact.
    """
    xp = namespace(problem.z)
    n, gram = len(problem.x), gram_of(settings.space, problem.points)
    z, draws = problem.z[:n].T, arrangements_for(settings.method, settings.num_bootstrap)
    whole_rows = settings.method == "permanova" and problem.units is None
    # As in vegan, strata only restrict the permutations of rows. They are no term of the model.
    strata = Strata() if whole_rows else problem.strata

    def model_of(columns: Int[Array, " g"]) -> ReducedModel:
        return ReducedModel.of(z, Hypothesis(columns, None), strata)

    def by_units(columns: Int[Array, " g"]) -> tuple[Reference, Bool[Array, ""]]:
        model = model_of(columns)
        units = Membership(xp.arange(n) if problem.units is None else problem.units, n)
        shuffle = partial(shuffle_units, key, gram, model, units, strata, draws)
        flip = partial(flip_units, key, gram, model, units, draws)
        if problem.units is None:
            arranged = shuffle()
        else:
            arranged = ops.cond(units.constant(model.own).all(), shuffle, flip)
        return _filled(arranged.reference, draws), arranged.exact

    residuals = ops.map(lambda columns: model_of(columns).residuals, members)
    if whole_rows:
        blocks = xp.zeros(n, xp.int32) if problem.strata.labels is None else problem.strata.labels
        references = permute_rows(key, gram, z, residuals, blocks, draws)
        exact = xp.sum(members >= 0, axis=1) == len(z)
    else:
        references, exact = ops.map(by_units, members)
    residuals = residuals * problem.scale[members][..., None]
    result = ops.vmap(partial(Reference.as_test, draws=settings.num_bootstrap))(
        references, residuals
    )
    tick(len(members), result.pvalue)
    return with_response_status(result, gram, problem.strata), exact


def with_response_status(result: CoordinateTest, gram: Gram, strata: Strata) -> CoordinateTest:
    xp = namespace(gram.factor)
    total = gram.within(strata).total
    status = xp.where(total == 0, Status.CONSTANT_RESPONSE, result.status)
    return result._replace(status=xp.where(xp.isfinite(total), status, Status.INVALID_RESPONSE))


def _filled(reference: Reference, draws: int) -> Reference:
    """NumPy computes a short list of arrangements once. Repeat it, so that all have one length."""
    xp = namespace(reference)
    if (missing := draws + 1 - len(reference.counted)) == 0:
        return reference
    explained, residual = (xp.append(v[0], xp.resize(v[1:], (draws,))) for v in reference[:2])
    counted = xp.pad(reference.counted, (0, missing))
    return reference._replace(explained=explained, residual=residual, counted=counted)
