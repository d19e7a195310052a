"""The functions of the other predictors that both sides are projected off."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from fmct_jax._linalg import orthonormalize
from fmct_jax._numerics import (
    GOLDEN,
    divide,
    matmul,
    project_off,
    standardize,
    unit_rows,
)
from fmct_jax.methods.orthogonal.basis import Basis
from fmct_jax.methods.orthogonal.forward import Fit

_MAX_LINEAR_TERMS = 100
_MAX_FACTORS = 8
_MAX_BUMPS, _ROWS_PER_BUMP, _BUMP_AREA = 40, 6, 5.0
# The chi-square of a predictor's nonlinear terms that calls for bumps.
_BEND_EVIDENCE = 25
# A second predictor with this share of the first one's gain makes the bumps two-dimensional.
_SECOND_DRIVER = 0.05
# A block that is not affordable must explain this many standard errors more than noise would.
_EVIDENCE = 3.0


class Block(NamedTuple):
    """Optional terms, kept or dropped together."""

    terms: Float[Array, "k n"]
    rows_per_term: int
    """With this many rows for each term, the block is affordable and always kept."""


def dense_loadings(z: Float[Array, "p rows"], n: int) -> Float[Array, "k p"] | None:
    """None if `n` rows can afford every linear term; else the leading principal components.

    Selection misses many small effects that add up, as under a common factor.
    """
    p = len(z)
    if p <= min(n // 3, _MAX_LINEAR_TERMS):
        return None
    count = min(max(n // 20, 1), _MAX_FACTORS, p)
    start = jnp.asarray(np.cos(np.outer(np.arange(count), np.arange(p) + 0.5) * np.pi / p), z.dtype)

    def iterate(_: int, loadings: Float[Array, "k p"]) -> Float[Array, "k p"]:
        moved = matmul(matmul(loadings, z), z.T)
        return orthonormalize(divide(moved, jnp.linalg.norm(moved, axis=1, keepdims=True)))

    return lax.fori_loop(0, 8, iterate, start)


def dense_terms(
    z: Float[Array, "p n"], loadings: Float[Array, "k p"] | None, visible: Bool[Array, " p"]
) -> Block:
    if loadings is None:
        return Block(z * visible[:, None], 10)
    return Block(matmul(loadings * visible, z), 30)


def index_terms(fitted: Float[Array, "q n"], degree: int) -> Block:
    """Powers of squashed fitted values. They catch a link function, which no additive fit does."""
    squashed = jnp.tanh(standardize(fitted, axis=1)[0] / 2)
    return Block(jnp.concatenate([squashed**power for power in range(1, degree + 1)]), 30)


def local_terms(basis: Basis, fit: Fit) -> Block:
    """Bumps over the one or two predictors on which a fit is most nonlinear; 0 if it hardly is.

    Whatever made the selection bend is unlikely to be exactly in the basis. The bumps take up
    the rest of it on both sides, whatever its shape.
    """
    ranks, (p, n) = basis.ranks, basis.ranks.shape
    most = min(n // _ROWS_PER_BUMP, _MAX_BUMPS)
    involved = jnp.any(basis.terms.parents[:, fit.chosen, None] == jnp.arange(p), axis=0)
    bends = matmul(fit.gains * (fit.chosen >= p), involved.astype(ranks.dtype))
    total = matmul(fit.gains, involved.astype(ranks.dtype))
    strength, drivers = lax.top_k(bends + 0.1 * total, 2)
    planar = strength[1] > _SECOND_DRIVER * strength[0]
    # Daily readings repeated on hourly rows have few values, which many bumps would interpolate.
    values = jnp.max(basis.distinct[drivers] * jnp.array([True, planar]))
    count = jnp.clip(values // _ROWS_PER_BUMP, 1, most).astype(ranks.dtype)
    index = jnp.arange(most, dtype=ranks.dtype) + 0.5
    centers = 2 * jnp.stack([index / count, index * GOLDEN % 1]) - 1
    gaps = (ranks[drivers][:, None] - centers[:, :, None]) ** 2
    squared = jnp.where(planar, (gaps[0] + gaps[1]) * count, gaps[0] * count**2)
    wanted = (index < count) & (n * bends.max() > _BEND_EVIDENCE)
    return Block(jnp.exp(-squared / _BUMP_AREA) * wanted[:, None], 1)


def adjustment_basis(
    required: Float[Array, "r n"],
    blocks: list[Block],
    sides: list[Float[Array, "_ n"]],
) -> Float[Array, "k n"]:
    """Orthonormal rows that span the constant, the required terms and the useful optional blocks.

    Each block costs degrees of freedom, so a small sample keeps it only if it explains one of
    the `sides`: the response features or the predictor.
    """
    n = required.shape[1]
    basis = orthonormalize(
        unit_rows(jnp.concatenate([required, *(block.terms for block in blocks)]))
    )
    sizes = [len(required), *(len(block.terms) for block in blocks)]
    member = jnp.asarray(np.repeat(np.eye(len(sizes)), sizes, axis=1), basis.dtype)
    ranks = matmul(member, jnp.sum(basis**2, axis=1))
    affordable = [0, *(block.rows_per_term for block in blocks)]
    keep = jnp.asarray(affordable, basis.dtype) * ranks <= n + 0.5
    freedom = jnp.maximum(n - 1 - ranks.sum(), 1)
    for side in sides:
        explained = matmul(member, jnp.sum(matmul(basis, side.T) ** 2, axis=1))
        left = project_off(side, basis)
        covariance = matmul(left, left.T)
        residual = jnp.trace(covariance)
        spread = divide(jnp.sum(covariance**2), residual**2)
        error = jnp.sqrt(2 * spread * (1 / jnp.maximum(ranks, 1) + 1 / freedom))
        keep |= explained * freedom > residual * ranks * (1 + _EVIDENCE * error)
    kept = jnp.repeat(keep, np.array(sizes), total_repeat_length=len(basis))
    constant = jnp.full((1, n), n**-0.5, basis.dtype)
    return jnp.concatenate([constant, basis * kept[:, None]])
