"""The default test on more rows than should be held at once: a chunk of them at a time.

Each chunk gets a design of its own. The response's coordinates are common to all, so the looks'
sums add up over the chunks, and one test of the totals has the power of all the rows.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float, Int

from fmct_jax._engines.traced import placeholder
from fmct_jax._ticks import tick
from fmct_jax.methods.orthogonal import evidence, looks
from fmct_jax.methods.orthogonal.flexible import no_extension
from fmct_jax.methods.orthogonal.response import Response
from fmct_jax.methods.orthogonal.scores import Units
from fmct_jax.methods.orthogonal.verdict import LOG_WORTH_A_SEARCH, Verdict
from fmct_jax.methods.problem import Hypothesis, Settings
from fmct_jax.methods.strata import Strata

CHUNK_ROWS = 2**17
# Independent units are pooled into this many, each with one sign.
BUCKETS = 4096


class Chunks(NamedTuple):
    z: Float[Array, "p rows"]
    response: Response
    rows: Int[Array, "chunks m"]
    """The last chunk is filled with copies of its last row, which share that row's sign."""
    places: Int[Array, " n"]
    """Where each row is, among those."""
    buckets: Int[Array, " n"]
    dependent: Int[Array, " n"] | None
    """The buckets again, if they hold blocks or clusters."""
    strata: Strata


class Totals(NamedTuple):
    """Each field adds up over the chunks."""

    found: looks.Evidence
    original: Float[Array, ""]
    """The chunks in which the column is no function of one other."""
    freedom: Float[Array, ""]
    interpolates: Float[Array, ""]
    bias: Float[Array, ""]
    association: Float[Array, ""]
    """Its square, less what chance gives."""


def chunk_shape(n: int) -> tuple[int, int]:
    count = math.ceil(n / CHUNK_ROWS)
    return count, math.ceil(n / count)


def deal(
    z: Float[Array, "p rows"],
    response: Response,
    strata: Strata,
    units: Int[Array, " n"] | None,
    buckets: int,
) -> Chunks:
    """Rows go to chunks and buckets by a fixed shuffle.

    Dealing sorted rows in turn would make the buckets alike, and so hide their variance.
    """
    n = response.coordinates.shape[1]
    shuffle = jnp.asarray(np.random.RandomState(0).permutation(n), jnp.int32)  # a frozen stream
    if strata.labels is None:
        order = evidence.content_order(z, response)[shuffle]
    else:
        order = jnp.argsort(shuffle[strata.labels])
    count, size = chunk_shape(n)
    rows = order[np.minimum(np.arange(count * size), n - 1)].reshape(count, size)
    places = jnp.zeros(n, jnp.int32).at[order].set(jnp.arange(n, dtype=jnp.int32))
    if units is None:
        return Chunks(z, response, rows, places, places % buckets, None, strata)
    pooled = jnp.where(units.max() < buckets, units, shuffle[units] % buckets)
    return Chunks(z, response, rows, places, pooled, pooled, strata)


def _chunk(chunks: Chunks, index: Int[Array, ""]) -> evidence.Shared:
    z, rows, n, count = chunks.z, chunks.rows[index], len(chunks.places), len(chunks.rows)
    unlabeled = n + index + count * jnp.arange((z.shape[1] - n) // count)
    response = jax.tree.map(lambda part: part[:, rows] if part.ndim else part, chunks.response)
    response = response._replace(ridge=response.ridge / count)
    strata = chunks.strata.labels
    if strata is not None:
        strata = jnp.cumsum(jnp.diff(strata[rows], prepend=strata[rows[:1]]) != 0, dtype=jnp.int32)
    units = None if chunks.dependent is None else chunks.dependent[rows]
    return evidence.share(z[:, jnp.append(rows, unlabeled)], response, Strata(strata), units)


def _tally(
    buckets: int,
    settings: Settings,
    search: Bool[Array, ""],
    shared: evidence.Shared,
    labels: Int[Array, " m"],
    hypothesis: Hypothesis,
    outside: Float[Array, "g m"] | None,
) -> tuple[Totals, Float[Array, "g m"]]:
    fit = evidence.adjusted(shared, hypothesis, outside, settings.family)
    extension = evidence.search_if(search, shared, fit, no_extension(fit.searched))
    found = evidence.examine(shared, fit, extension, buckets, settings.family)
    if shared.units is None:
        pool = Units(labels, buckets).sums
        found = found._replace(tallies=[t._replace(scores=pool(t.scores)) for t in found.tallies])
    totals = Totals(
        found,
        original=(~fit.copies).astype(fit.own.dtype),
        freedom=evidence.freedom(shared, fit, extension),
        interpolates=extension.interpolates.astype(fit.own.dtype),
        bias=extension.bias,
        association=extension.association**2 - extension.used,
    )
    return totals, fit.adjustment.residuals


def judge(
    buckets: int,
    settings: Settings,
    chunks: Chunks,
    hypothesis: Hypothesis,
    outside: Float[Array, "g n"] | None,
) -> Verdict:
    """One pass over the chunks; then, if its p-value is worth it, a second that searches each."""
    count, tally = len(chunks.rows), jax.jit(partial(_tally, buckets, settings))

    def arguments(index: Any) -> tuple[Any, ...]:
        rows = chunks.rows[index]
        brought = None if outside is None else outside[:, rows]
        return _chunk(chunks, index), chunks.buckets[rows], hypothesis, brought

    nothing = placeholder(lambda: tally(jnp.array(False), *arguments(0)))

    @sequential_vmap  # which cannot close over a traced array
    def tally_if(wanted: Bool[Array, ""], otherwise: Any, *given: Any) -> Any:
        part, residuals = lax.cond(wanted, lambda: tally(*given), lambda: otherwise)
        tick(1 / (2 * count), part.freedom)
        return part, residuals

    def one_pass(before: Verdict, search: Bool[Array, ""]) -> tuple[Verdict, None]:
        wanted = ~search | (before.looks.log_pvalue < LOG_WORTH_A_SEARCH)

        def add(totals: Totals, index: Int[Array, ""]) -> tuple[Totals, Array]:
            part, residuals = tally_if(wanted, nothing, search, *arguments(index))
            return jax.tree.map(jnp.add, totals, part), residuals

        totals, residuals = lax.scan(add, nothing[0], jnp.arange(count))
        verdict = Verdict(
            looks.combine(totals.found, count),
            determined=totals.found.determined | (totals.original == 0),
            freedom=totals.freedom,
            interpolates=totals.interpolates > 0,
            bias=totals.bias / math.sqrt(count),
            association=jnp.sqrt(1 + jnp.maximum(totals.association, 0)),
            residuals=jnp.hstack(residuals)[:, chunks.places],
        )
        return jax.tree.map(partial(jnp.where, wanted), verdict, before), None

    zero, no = nothing[0].bias, jnp.array(False)
    residuals = jnp.zeros((len(hypothesis.members), len(chunks.places)), zero.dtype)
    combined = placeholder(looks.combine, nothing[0].found)
    blank = Verdict(combined, no, zero, no, zero, zero, residuals)
    return lax.scan(one_pass, blank, jnp.array([False, True]))[0]
