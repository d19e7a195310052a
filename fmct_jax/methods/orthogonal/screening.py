"""Products and jumps are too many to list, so the basis takes the promising ones.

Each predictor nominates the few that best explain what a linear fit leaves of it. Nomination
only makes a candidate: the selection's thresholds count all that could have been nominated.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._batching import batch_size_for, map_batches
from fmct_jax._linalg import solve_positive
from fmct_jax._numerics import divide, matmul, spread_sample

MAX_PAIRS = 500
# Nominations cost p³ for pairs and p⁴ for triples, so they stop at these numbers of predictors.
_MAX_NOMINATING = 128
_MAX_FOR_TRIPLES = 48
_ROWS = 4096


class Candidates(NamedTuple):
    pairs: Int[Array, "2 pairs"]
    triples: Int[Array, "3 2 triples"]
    """Of the predictors as they are, and of their smooth ranks."""
    jump_columns: Int[Array, " jumps"]
    jump_positions: Float[Array, " jumps"]


def screen(scales: Float[Array, "2 p rows"], features: Float[Array, "k n"]) -> Candidates:
    """`scales` holds the predictors as they are, and their smooth ranks."""
    z = scales[0]
    p, n = len(z), features.shape[1]
    columns = jnp.arange(p, dtype=jnp.int32)
    pairs = jnp.asarray(np.stack(np.triu_indices(p, 1)), jnp.int32)
    too_many = pairs.shape[1] > MAX_PAIRS
    listed = _pairs_for_response(z[:, :n], features[:3]) if too_many else pairs
    triples = jnp.zeros((3, 2, 0), jnp.int32)
    if not 1 < p <= _MAX_NOMINATING:
        return Candidates(listed, triples, columns[:0], z[0, :0])

    scales = spread_sample(scales, _ROWS)
    z = scales[0]
    gram = matmul(z, z.T) / z.shape[1] + 0.01 * jnp.eye(p, dtype=z.dtype)
    # Row j of the inverse covariance gives, up to scale, the residual of column j on the others.
    residuals = solve_positive(gram, z)
    if too_many:
        listed = jnp.concatenate([listed, _nominate_products(z, residuals, columns[None], 1)], 1)
    if p <= _MAX_FOR_TRIPLES:
        doubles = jnp.concatenate([pairs, jnp.stack([columns, columns])], axis=1)
        triples = lax.map(lambda v: _nominate_products(v, residuals, doubles, 2), scales)
        triples = triples.swapaxes(0, 1)
    return Candidates(listed, triples, *_nominate_jumps(z, residuals))


def _pairs_for_response(z: Float[Array, "p n"], features: Float[Array, "k n"]) -> Int[Array, "2 m"]:
    def add(total: Array, feature: Float[Array, " n"]) -> tuple[Array, None]:
        return total + matmul(z * feature, z.T) ** 2, None

    p = len(z)
    signal, _ = lax.scan(add, jnp.zeros((p, p), z.dtype), features)
    noise = matmul(z**2 * jnp.sum(features**2, axis=0), (z**2).T)
    score = jnp.where(jnp.arange(p)[:, None] < jnp.arange(p), divide(signal, noise), -1)
    return jnp.stack(jnp.divmod(lax.top_k(score.ravel(), MAX_PAIRS)[1], p))


def _nominate_products(
    z: Float[Array, "p m"], residuals: Float[Array, "p m"], stems: Int[Array, "d s"], count: int
) -> Int[Array, "d+1 nominated"]:
    """For each predictor, the `count` best products of a stem's factors and one more.

    Stems are centered, which keeps a product from merely repeating its last factor.
    """
    columns = jnp.arange(len(z), dtype=jnp.int32)
    products = z[stems].prod(0)
    products = products - products.mean(1, keepdims=True)
    norms = matmul(products**2, (z**2).T)
    # Factors in rising order list each product once; a square goes with any factor.
    ordered: Bool[Array, "s p"] = stems[-1, :, None] < columns
    if len(stems) == 2:
        ordered |= (stems[0] == stems[1])[:, None]

    def nominate(j: Int[Array, ""]) -> Int[Array, " count"]:
        gain = divide(matmul(z * residuals[j], products.T).T ** 2, norms)
        allowed = ordered & jnp.all(stems != j, axis=0)[:, None] & (columns != j)
        return lax.top_k(jnp.where(allowed, gain, -1).ravel(), count)[1]

    best = map_batches(nominate, columns, batch_size_for(8 * (z.size + norms.size)))
    stem, last = jnp.divmod(best.ravel(), len(z))
    return jnp.concatenate([stems[:, stem], last[None]])


def _nominate_jumps(
    z: Float[Array, "p m"], residuals: Float[Array, "p m"]
) -> tuple[Int[Array, " p"], Float[Array, " p"]]:
    """For each predictor, the split of another that a regression tree would make first."""
    p, m = z.shape
    order = jnp.argsort(z, axis=1)
    ordered = jnp.take_along_axis(z, order, axis=1)
    below = jnp.arange(1, m, dtype=z.dtype)
    weight = (ordered[:, 1:] > ordered[:, :-1]) / (below * (m - below))
    positions = (ordered[:, 1:] + ordered[:, :-1]) / 2

    def nominate(j: Int[Array, ""]) -> tuple[Int[Array, ""], Float[Array, ""]]:
        sums = jnp.cumsum((residuals[j] - residuals[j].mean())[order], axis=1)[:, :-1]
        best = jnp.argmax(jnp.where(jnp.arange(p)[:, None] == j, -1, sums**2 * weight))
        return (best // (m - 1)).astype(jnp.int32), positions.ravel()[best]

    return map_batches(nominate, jnp.arange(p), batch_size_for(8 * z.size))
