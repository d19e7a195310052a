"""The predictors as all hypotheses share them, with the candidate terms of every regression."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import orthonormalize
from fmct_jax._math.numerics import column_sums, divide, matmul, ranks_and_order
from fmct_jax._math.observed import Observed
from fmct_jax.methods.orthogonal.tuning import Setup, Tuning
from fmct_jax.scores.strata import Strata

# Every predictor gets a linear term while that leaves this many.
SPARE_ROWS = 8


class Terms(NamedTuple):
    functions: Float[Array, "m rows"]
    """Centered and of norm 1. The first p are the predictors."""
    parents: Int[Array, "2 m"]
    threshold: Float[Array, " m"]
    """The chi-square value that admits each."""
    observed: Observed


class Basis(NamedTuple):
    z: Float[Array, "p rows"]
    ranks: Float[Array, "p n"]
    """Mid-ranks, between −1 and 1."""
    order: Int[Array, "p n"]
    tied: Bool[Array, "p n-1"]
    """Whether each value, in that order, equals the next."""
    many_valued: Bool[Array, " p"]
    labeled: Terms
    pooled: Terms
    loadings: Float[Array, "k p"] | None
    """Of the leading principal components, if the rows cannot afford every linear term."""
    strata: Strata
    setup: Setup

    @property
    def observed(self) -> Observed:
        return self.labeled.observed

    def oriented(self, leading: Float[Array, "k n"]) -> "Basis":
        """The response says which way is up, so that a column's sign changes nothing."""
        down = matmul(self.ranks, column_sums(leading**2))[:, None] < 0
        return self._replace(ranks=namespace(leading).where(down, -self.ranks, self.ranks))


def terms_each(tuning: Tuning) -> int:
    return 2 + tuning.degree


def lists_all_pairs(p: int, tuning: Tuning) -> bool:
    return p * (p - 1) // 2 <= tuning.pairs


def build_basis(
    z: Float[Array, "p rows"],
    n: int,
    strata: Strata,
    observed: Observed,
    setup: Setup,
    pairs: Int[Array, "2 pairs"] | None = None,
) -> Basis:
    """For each predictor z, z² and some polynomials of its rank; then products of `pairs`.

    A product of an interaction's related columns is left out, since it could be the one under test.
    """
    xp, (p, rows) = namespace(z), z.shape
    each, related = terms_each(setup.tuning), setup.model.related
    doubled, order = ops.vmap(ranks_and_order)(observed.only(z, xp.inf))
    count = observed.count(rows)
    ranks = observed.only((doubled - count).astype(z.dtype) / count)
    # Chebyshev's polynomials. Of a rank they are bounded, so no outlier carries one.
    degrees = xp.arange(1, each - 1, dtype=z.dtype)[:, None, None]
    curves = xp.cos(degrees * xp.arccos(ranks)).reshape(-1, rows)
    pairs = xp.asarray(np.stack(np.triu_indices(p, 1)), xp.int32) if pairs is None else pairs
    products = z[pairs[0]] * z[pairs[1]]
    if related is not None:
        products = products * ~xp.isin(pairs, xp.asarray(related)).all(0)[:, None]
    functions = xp.concatenate([z, z**2, curves, products])
    alone = np.tile(np.arange(p, dtype=np.int32), (2, each))
    parents = xp.concatenate([alone, pairs], axis=1)
    # The largest of m chi-squares is near 2 log m, so few useless terms of each kind get in.
    thresholds = 2 * np.log(max(p, 5) * np.array([1, 5, max(p, 5)]))
    counts = [p, (each - 1) * p, pairs.shape[1]]
    threshold = xp.asarray(np.repeat(thresholds, counts), z.dtype)
    # Two categories can bend only together, so their cells are a kind of their own.
    lowest, highest = doubled.min(1)[:, None], observed.only(doubled).max(1)[:, None]
    extreme = (doubled == lowest) | (doubled >= highest)
    cells = extreme.all(1)[parents].all(0) & (parents[0] != parents[1])
    threshold = xp.where(cells, 2 * xp.log(cells.sum().clip(5).astype(z.dtype)), threshold)
    if strata.labels is not None:
        # Selection counts rows, and the strata leave fewer degrees of freedom than that.
        threshold = threshold * n / xp.maximum(n - strata.absorbed, 1).astype(z.dtype)
    labeled = pooled = Terms(observed.unit(strata.center(functions)), parents, threshold, observed)
    if rows > n:
        first = observed.first(n)
        labeled = Terms(first.unit(functions[:, :n]), parents, threshold, first)
        order = ops.vmap(lambda row: _labeled_only(row, n))(order)
    tied = xp.diff(xp.take_along_axis(z[:, :n], order, axis=1)) == 0
    many_valued, loadings = ~extreme.all(1), _loadings(z, n, setup)
    return Basis(
        z, ranks[:, :n], order, tied, many_valued, labeled, pooled, loadings, strata, setup
    )


def _labeled_only(order: Int[Array, " rows"], n: int) -> Int[Array, " n"]:
    """The same order, without the unlabeled rows, and without sorting again."""
    xp = namespace(order)
    places = xp.where(order < n, xp.cumsum(order < n) - 1, n)
    return ops.put(xp.zeros(n + 1, order.dtype), places, order)[:n]


def promising_pairs(
    z: Float[Array, "p n"], response: Float[Array, "k n"], count: int
) -> Int[Array, "2 pairs"]:
    """The pairs of predictors whose product the response follows most."""
    xp = namespace(z)
    p = len(z)
    signal = sum(matmul(z * row, z.T) ** 2 for row in response)
    noise = matmul(z**2 * column_sums(response**2), (z**2).T)
    score = xp.where(xp.arange(p)[:, None] < xp.arange(p), divide(signal, noise), -1)
    return xp.stack(xp.divmod(ops.top_k(score.ravel(), count)[1], p))


def _loadings(z: Float[Array, "p rows"], n: int, setup: Setup) -> Float[Array, "k p"] | None:
    """The leading principal components, by subspace iteration from a fixed start."""
    xp, p, tuning = namespace(z), len(z), setup.tuning
    if p <= tuning.linear_terms and (setup.model.all_linear or p <= n - SPARE_ROWS):
        return None
    count = min(max(n // 20, 1), tuning.components, p)
    start = xp.asarray(np.cos(np.outer(np.arange(count), np.arange(p) + 0.5) * np.pi / p), z.dtype)

    def iterate(_: int, loadings: Float[Array, "k p"]) -> Float[Array, "k p"]:
        moved = matmul(matmul(loadings, z), z.T)
        return orthonormalize(divide(moved, xp.linalg.norm(moved, axis=1, keepdims=True)))

    return ops.fori_loop(0, 8, iterate, start)
