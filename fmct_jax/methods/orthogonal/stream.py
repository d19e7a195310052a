"""The default test on more rows than should be held at once: a chunk of them at a time.

Each chunk gets a design of its own. The response's coordinates are common to all, so the looks'
sums add up over the chunks, and one test of the totals has the power of all the rows.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._math.ops import placeholder, sequential_vmap
from fmct_jax._runtime.ticks import tick
from fmct_jax.methods.orthogonal import looks, steps
from fmct_jax.methods.orthogonal.design.adjust import PredictorFit
from fmct_jax.methods.orthogonal.design.correlation import Dependence
from fmct_jax.methods.orthogonal.response import ResponseCoordinates
from fmct_jax.methods.orthogonal.search.flexible import Misfit, no_extension
from fmct_jax.methods.orthogonal.tuning import Setup
from fmct_jax.methods.orthogonal.verdict import Verdict, worth_a_search
from fmct_jax.methods.problem import Predictors
from fmct_jax.scores.series import Timeline
from fmct_jax.scores.strata import Strata
from fmct_jax.scores.units import Units, fixed_shuffle, in_pools

CHUNK_ROWS = 2**17


class Chunks(NamedTuple):
    z: Float[Array, "p rows"]
    response: ResponseCoordinates
    rows: Int[Array, "chunks m"]
    """The last chunk is filled with copies of its last row, which share that row's unit."""
    places: Int[Array, " n"]
    """Where each row is, among those."""
    units: Units
    """Buckets of rows or clusters, which run across the chunks."""
    strata: Strata
    timeline: Timeline | None
    setup: Setup


class Totals(NamedTuple):
    """Each field is a mean over the chunks."""

    found: looks.Evidence
    original: Float[Array, ""]
    """Whether the column is no function of one other."""
    freedom: Float[Array, ""]
    bias: Float[Array, ""]
    association: Float[Array, ""]
    """Its square, less what chance gives."""


def chunk_shape(n: int) -> tuple[int, int]:
    count = math.ceil(n / CHUNK_ROWS)
    return count, math.ceil(n / count)


def deal(
    z: Float[Array, "p rows"],
    response: ResponseCoordinates,
    predictors: Predictors,
    buckets: int,
    setup: Setup,
) -> Chunks:
    """Rows go to chunks and buckets by a fixed shuffle, but a series stays in its order."""
    n = response.coordinates.shape[1]
    strata, labels, timeline = predictors.strata, predictors.clusters, predictors.timeline
    shuffle = jnp.asarray(fixed_shuffle(n))
    if strata.labels is not None:
        order = jnp.argsort(shuffle[strata.labels])
    elif timeline is not None:
        order = jnp.lexsort(timeline)
    else:
        order = jnp.argsort(steps.content(z, response), stable=True)[shuffle]
    count, size = chunk_shape(n)
    rows = order[np.minimum(np.arange(count * size), n - 1)].reshape(count, size)
    places = jnp.zeros(n, jnp.int32).at[order].set(jnp.arange(n, dtype=jnp.int32))
    if labels is not None:
        labels = jnp.where(labels.max() < buckets, labels, shuffle[labels] % buckets)
    units = in_pools(labels, jnp.arange(buckets, dtype=jnp.int32), setup.tuning)
    return Chunks(z, response, rows, places, units, strata, timeline, setup)


def _chunk(chunks: Chunks, index: Int[Array, ""]) -> steps.Shared:
    z, rows, n, count = chunks.z, chunks.rows[index], len(chunks.places), len(chunks.rows)
    unlabeled = n + index + count * jnp.arange((z.shape[1] - n) // count)
    response = jax.tree.map(lambda part: part[:, rows] if part.ndim else part, chunks.response)
    response = response._replace(ridge=response.ridge / count)
    strata = chunks.strata.labels
    if strata is not None:
        strata = jnp.cumsum(jnp.diff(strata[rows], prepend=strata[rows[:1]]) != 0, dtype=jnp.int32)
    units = chunks.units
    units = units if units.labels is None else replace(units, labels=units.labels[rows])
    z = z[:, jnp.append(rows, unlabeled)]
    timeline = jax.tree.map(lambda part: part[rows], chunks.timeline)
    dependence = Dependence.of(timeline, units.labels, Strata(strata))
    return steps.share(z, None, response, dependence, units, chunks.setup)


def _tally(
    search: Bool[Array, ""],
    look: Int[Array, ""],
    shared: steps.Shared,
    predictor: PredictorFit,
) -> tuple[Totals, Float[Array, "g m"]]:
    fit = steps.adjusted(shared, predictor)
    nothing = no_extension(fit.searched, shared.basis.setup.tuning)
    extension = steps.search_if(search, look, shared, fit, nothing)
    totals = Totals(
        steps.examine(shared, fit, extension),
        original=(~fit.copies).astype(extension.rank.dtype),
        freedom=steps.freedom(shared, fit, extension),
        bias=extension.misfit.bias,
        association=extension.misfit.association**2 - extension.used,
    )
    return totals, fit.adjustment.residuals


def judge(chunks: Chunks, predictor: PredictorFit) -> Verdict:
    """One pass over the chunks; then, if its p-value is worth it, a second that searches each."""
    count, tally = len(chunks.rows), jax.jit(partial(_tally))
    hypothesis, outside, _ = predictor

    def arguments(index: Any) -> tuple[Any, ...]:
        brought = None if outside is None else outside[:, chunks.rows[index]]
        return _chunk(chunks, index), PredictorFit(hypothesis, brought)

    no = jnp.array(False)
    nothing = placeholder(lambda search: tally(search, jnp.int32(0), *arguments(0)), no)

    @sequential_vmap  # which cannot close over a traced array
    def tally_if(wanted: Bool[Array, ""], otherwise: Any, *given: Any) -> Any:
        part, residuals = lax.cond(wanted, lambda: tally(*given), lambda: otherwise)
        tick(1 / (2 * count), part.freedom)
        return part, residuals

    def one_pass(before: Verdict, search: Bool[Array, ""]) -> tuple[Verdict, None]:
        """The verdict from all chunks, or the one `before` if no search is wanted."""
        wanted, look = ~search | worth_a_search(before.looks, chunks.setup), before.looks.strongest

        def add(means: Totals, index: Int[Array, ""]) -> tuple[Totals, Array]:
            part, residuals = tally_if(wanted, nothing, search, look, *arguments(index))
            return jax.tree.map(lambda mean, new: mean + new / count, means, part), residuals

        means, residuals = lax.scan(add, nothing[0], jnp.arange(count))
        verdict = Verdict(
            looks.combine(means.found, chunks.units, chunks.setup),
            copies=means.original == 0,
            freedom=means.freedom * count,
            # These two are in standard errors, which shrink with the root of the chunks' number.
            misfit=Misfit(
                bias=means.bias * math.sqrt(count),
                association=jnp.sqrt(1 + jnp.maximum(means.association * count, 0)),
            ),
            residuals=jnp.hstack(residuals)[:, chunks.places],
        )
        return jax.tree.map(partial(jnp.where, wanted), verdict, before), None

    zero = nothing[0].bias
    residuals = jnp.zeros((len(hypothesis.members), len(chunks.places)), zero.dtype)
    combined = placeholder(looks.combine, nothing[0].found, chunks.units, chunks.setup)
    blank = Verdict(combined, no, zero, Misfit(zero, zero), residuals)
    return lax.scan(one_pass, blank, jnp.array([False, True]))[0]
