"""`Permanova`, and the permutation tests of all hypotheses of one problem."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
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
from fmct_jax.methods.problem import CoordinateTest, Hypothesis, Predictors, Response
from fmct_jax.methods.protocol import UNITS, Method
from fmct_jax.scores.strata import Strata
from fmct_jax.status import Status

# The default lists all arrangements of up to 15 units in two groups, and little depends on the key.
DEFAULT_ARRANGEMENTS = 9999


@jax.tree_util.register_static
@dataclass(frozen=True)
class Permanova(Method):
    """The marginal PERMANOVA of McArdle and Anderson (2001), as vegan's `adonis2` makes it.

    Its statistic is the pseudo-F, and `num_bootstrap` is the number of permutations.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(30, 2))
        >>> result = fmct.coordinate_test(jax.random.key(0), x, x.sum(1), method=Permanova())
        >>> result.details.residual_freedom.tolist()
        [27.0, 27.0]
    """

    name = "permanova"
    takes = UNITS
    defaults: ClassVar[dict[str, Any]] = {"nuisance": None, "multipliers": None}
    needs_pairs = tests_interactions = runs_in_numpy = always_permutes = True
    citation = (
        "The test was the marginal PERMANOVA (McArdle and Anderson, 2001) of fmct-jax {release}, "
        "with {draws} permutations, or all where there were fewer."
    )

    def test(
        self, key: PRNGKeyArray, predictors: Predictors, response: Response, hypothesis: Hypothesis
    ) -> CoordinateTest:
        result = self.permute(key, predictors, response, hypothesis.members[None])[0]
        return jax.tree.map(lambda part: part[0], result)

    def permute(
        self,
        key: PRNGKeyArray,
        predictors: Predictors,
        response: Response,
        members: Int[Array, "h g"],
    ) -> tuple[CoordinateTest, Bool[Array, " h"]]:
        """All hypotheses at once, since they share the permutations; and where that is exact."""
        draws, whole_rows = predictors.options.num_bootstrap, predictors.units is None
        result, exact = permute_all(key, predictors, response, members, draws, whole_rows)
        tick(len(members), result.pvalue)
        return result, exact


def permute_all(
    key: PRNGKeyArray,
    predictors: Predictors,
    response: Response,
    members: Int[Array, "h g"],
    draws: int,
    whole_rows: bool,
) -> tuple[CoordinateTest, Bool[Array, " h"]]:
    """Plain PERMANOVA permutes `whole_rows`, as vegan does. Other tests rearrange the units.

    The second result says where the test is exact.
    """
    xp = namespace(predictors.z)
    n, gram = len(predictors.x), gram_of(response.space, response.points)
    z = predictors.z[:n].T
    # As in vegan, strata only restrict the permutations of rows. They are no term of the model.
    strata = Strata() if whole_rows else predictors.strata

    def model_of(columns: Int[Array, " g"]) -> ReducedModel:
        return ReducedModel.of(z, Hypothesis(columns), strata)

    def by_units(columns: Int[Array, " g"]) -> tuple[Reference, Bool[Array, ""]]:
        model = model_of(columns)
        units = Membership(xp.arange(n) if predictors.units is None else predictors.units, n)
        shuffle = partial(shuffle_units, key, gram, model, units, strata, draws)
        flip = partial(flip_units, key, gram, model, units, draws)
        if predictors.units is None:
            arranged = shuffle()
        else:
            arranged = ops.cond(units.constant(model.own).all(), shuffle, flip)
        return _filled(arranged.reference, draws), arranged.exact

    residuals = ops.map(lambda columns: model_of(columns).residuals, members)
    if whole_rows:
        blocks = (
            xp.zeros(n, xp.int32) if predictors.strata.labels is None else predictors.strata.labels
        )
        references = permute_rows(key, gram, z, residuals, blocks, draws)
        exact = xp.sum(members >= 0, axis=1) == len(z)
    else:
        references, exact = ops.map(by_units, members)
    residuals = residuals * predictors.scale[members][..., None]
    as_test = partial(Reference.as_test, draws=predictors.options.num_bootstrap)
    result = ops.vmap(as_test)(references, residuals)
    return with_response_status(result, gram, predictors.strata), exact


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
