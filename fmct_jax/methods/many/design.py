"""What all responses share: for each hypothesis, the terms that both sides are adjusted for.

They are those that the default test chooses for a sample of the responses, taken as one. A curve
that many responses follow is far clearer there than in any of them. One that few follow biases no
test, as long as the predictor's own fit holds it, so the search keeps all that the predictor shows.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import column_sums, spread_indices
from fmct_jax._math.observed import EVERY_ROW
from fmct_jax._runtime.batching import batch_size_for
from fmct_jax.methods.data import Data, Hypotheses
from fmct_jax.methods.driver import pose
from fmct_jax.methods.options import Options
from fmct_jax.methods.orthogonal import looks, steps
from fmct_jax.methods.orthogonal.design.adjust import PredictorFit
from fmct_jax.methods.orthogonal.design.correlation import Dependence
from fmct_jax.methods.orthogonal.design.forward import forward_select
from fmct_jax.methods.orthogonal.features import predictor_sides
from fmct_jax.methods.orthogonal.method import Orthogonal
from fmct_jax.methods.orthogonal.response import coordinates_of, prepare_response
from fmct_jax.methods.orthogonal.search.flexible import Extension, no_extension
from fmct_jax.methods.orthogonal.tuning import Setup
from fmct_jax.methods.problem import Hypothesis, Model, Predictors, Response
from fmct_jax.scores.strata import Strata
from fmct_jax.scores.units import Units, in_pools
from fmct_jax.spaces.base import Points
from fmct_jax.spaces.flat import Euclidean

METHOD = Orthogonal(
    looks=("location", "whitened", "spread", "bend"),
    bend=0.1,
    pools=64,
    location_knee=20,
    overfit=0,
    unseen_share=1,
)
DRAWS = 499
_MOST_POOLED = 256


class Adjustments(NamedTuple):
    """Of hypotheses that have arrays of one shape, along a first axis."""

    members: Int[Array, "h g"]
    fit: steps.Adjusted
    extension: Extension


class Design(NamedTuple):
    predictors: Predictors
    shared: steps.Shared
    """With the pooled response."""
    multipliers: Float[Array, "pools draws"]
    adjustments: list[Adjustments]
    """Of the single columns, and of the groups."""
    order: Int[Array, " h"]
    """From those to the hypotheses as they were asked."""


def pooled_sample(count: int, floats_each: int) -> Int[np.ndarray, " picked"]:
    """The responses that stand for all."""
    return spread_indices(count, min(_MOST_POOLED, batch_size_for(4 * floats_each)))


def pool(responses: Response) -> Points:
    """As one response, in which each counts alike. They lie along a first axis."""
    xp = namespace(responses.points)

    def scaled(response: Response) -> Float[Array, "w n"]:
        coordinates = coordinates_of(response, Strata(), EVERY_ROW, METHOD)
        return xp.where(
            response.points.valid.all() & xp.isfinite(coordinates).all(), coordinates, 0
        )

    return as_points(xp.concatenate(ops.map(scaled, responses)).T)


def as_points(coordinates: Float[Array, "n w"]) -> Points:
    xp = namespace(coordinates)
    return Points(coordinates, xp.ones((), coordinates.dtype), xp.ones(len(coordinates), bool))


def prepare(
    hypotheses: Hypotheses, key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> Design:
    """Steps 2, 6 and 7. The `data` hold the pooled response."""
    predictors, pooled = pose(key, replace(data, space=Euclidean()), options, model)
    xp, z, strata = namespace(predictors.z), predictors.z.T, predictors.strata
    n, clusters = len(predictors.x), predictors.clusters
    setup = Setup(METHOD, model, None, options.fitting.block_length if clusters is None else None)

    # Rows go to pools by the predictors alone, so that a draw treats all responses alike.
    totals = Units(clusters, None, n).sums(1 + column_sums(z[:, :n] ** 2)[None])[0]
    units = in_pools(clusters, xp.argsort(-totals, stable=True), METHOD)
    response = prepare_response(pooled, z[:, :n], strata, EVERY_ROW, METHOD)
    dependence = Dependence.of(predictors.timeline, clusters, strata)
    shared = steps.share(z, None, response, dependence, units, setup)

    sizes = np.array(hypotheses.sizes)
    kinds = [rows for rows in map(np.flatnonzero, [sizes == 1, sizes > 1]) if len(rows)]
    members = (hypotheses.members[rows, : sizes[rows].max()] for rows in kinds)
    draws = options.fitting.num_bootstrap
    return Design(
        predictors,
        shared,
        multipliers=looks.pool_multipliers(key, min(n, METHOD.pools), draws, "rademacher", z),
        adjustments=[ops.map(partial(_adjust, shared), each) for each in members],
        order=xp.asarray(np.argsort(np.concatenate(kinds))),
    )


def _adjust(shared: steps.Shared, members: Int[Array, " g"]) -> Adjustments:
    xp, basis, hypothesis = namespace(shared.rows), shared.basis, Hypothesis(members)
    # The bend has curves in the other predictors, even where the predictor has only lines.
    bends = basis.strata.center(predictor_sides(basis, hypothesis, None).split()[1])
    visible, clusters = hypothesis.visible(len(basis.z)), shared.dependence.clusters
    for_bends = forward_select(basis.labeled, bends, visible, METHOD, clusters)
    chosen = xp.concatenate([shared.selection.chosen, for_bends.chosen])
    shared = shared._replace(selection=shared.selection._replace(chosen=chosen))

    fit = steps.adjusted(shared, PredictorFit(hypothesis, None))
    extension = no_extension(fit.searched, METHOD)
    if basis.setup.model.related is None:
        extension = steps.search_if(xp.array(True), xp.int32(0), shared, fit, extension)
    return Adjustments(members, fit._replace(correlation=None), extension)
