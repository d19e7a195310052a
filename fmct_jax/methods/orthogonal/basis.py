"""The candidate functions of the predictors, from which both regressions choose."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from fmct_jax._numerics import divide, matmul, spread_indices, standardize, unit_rows

MAX_PAIRS = 500
_REFERENCE_ROWS = 512
_KNOTS = 7


class Dictionary(NamedTuple):
    """The basis on some rows: one function in each row, centered and of norm 1."""

    functions: Float[Array, "m rows"]
    gram: Float[Array, "m m"] | None
    """None where the matrix would be larger than `functions` by far."""

    def inner_products(self, index: Int[Array, ""]) -> Float[Array, " m"]:
        if self.gram is None:
            return matmul(self.functions, self.functions[index])
        return self.gram[index]


class Terms(NamedTuple):
    """What each function is made of, and the chi-square value that admits it."""

    parents: Int[Array, "2 m"]
    threshold: Float[Array, " m"]
    hereditary_threshold: Float[Array, " m"]
    """Applies once all of the function's parents are in the fit."""


class Basis(NamedTuple):
    labeled: Dictionary
    pooled: Dictionary
    terms: Terms
    squashed: Float[Array, "p n"]
    """Each predictor's smooth rank, standardized on the labeled rows."""
    relevance: Float[Array, " p"]
    """Each predictor's marginal association with the response."""


def build_basis(z: Float[Array, "p rows"], features: Float[Array, "k n"]) -> Basis:
    """z, z² and Chebyshev polynomials of a smooth rank for each predictor; products of pairs."""
    (p, rows), n = z.shape, features.shape[1]
    # Biases too small to see in a small sample show in a large one, so the basis grows.
    degree = min(max(round(1.5 * rows**0.25), 4), 16, max(4000 // p, 4))
    rank = smooth_rank(z)
    polynomials = jnp.cos(jnp.arange(1, degree + 1, dtype=z.dtype)[:, None, None] * jnp.arccos(rank))
    pairs = _pairs(z[:, :n], features)
    functions = jnp.concatenate([z, z**2, polynomials.reshape(-1, rows), z[pairs[0]] * z[pairs[1]]])

    own = np.tile(np.arange(p, dtype=np.int32), (2, degree + 2))
    counts = [p, p * (degree + 1), pairs.shape[1]]
    # About one null term of each kind would pass at 2 log(their number), less 3.
    thresholds = [2 * math.log(p + 1), 2 * math.log(counts[1] + 1), 2 * math.log(p * p + 1)]
    terms = Terms(
        jnp.concatenate([own, pairs], axis=1),
        jnp.asarray(np.repeat(np.maximum(thresholds, [3, 6, 7]), counts), z.dtype),
        jnp.asarray(np.repeat([3.0, 4.5, 5.0], counts), z.dtype),
    )
    pooled = _dictionary(functions)
    labeled = pooled if rows == n else _dictionary(functions[:, :n])
    association = jnp.sum(matmul(labeled.functions[: 4 * p], features.T) ** 2, axis=1)
    squashed = standardize(rank[:, :n], axis=1)[0]
    return Basis(labeled, pooled, terms, squashed, association.reshape(4, p).max(0))


def smooth_rank(z: Float[Array, "p rows"]) -> Float[Array, "p rows"]:
    """A smoothed distribution function of each predictor, from −1 to 1.

    It spreads the rows evenly whatever their skew or tails, so that polynomials in it resolve
    the bulk of the data and no outlier has leverage.
    """
    reference = jnp.sort(z[:, spread_indices(z.shape[1], _REFERENCE_ROWS)], axis=1)
    last = reference.shape[1] - 1
    lower = np.round(np.linspace(0.02, 0.5, _KNOTS // 2 + 2) * last).astype(int)[:-1]
    middle = (reference[:, last // 2] + reference[:, (last + 1) // 2]) / 2
    quantiles = jnp.concatenate(
        [reference[:, lower], middle[:, None], reference[:, last - lower[::-1]]], axis=1
    )
    widths = quantiles[:, 2:] - quantiles[:, :-2]
    widths = jnp.where(widths > 1e-6, 1.5 * widths, 2.0)
    steps = jnp.tanh((z - quantiles.T[1:-1, :, None]) / widths.T[:, :, None]).mean(0)
    low, high = steps.min(1, keepdims=True), steps.max(1, keepdims=True)
    return jnp.clip(divide(2 * steps - low - high, high - low), -1, 1)


def _pairs(z: Float[Array, "p n"], features: Float[Array, "k n"]) -> Int[Array, "2 pairs"]:
    """All pairs; or for many predictors, those whose product the response follows most."""
    p = len(z)
    if p * (p - 1) // 2 <= MAX_PAIRS:
        return jnp.asarray(np.stack(np.triu_indices(p, 1)), jnp.int32)

    def add(total: Array, feature: Float[Array, " n"]) -> tuple[Array, None]:
        return total + matmul(z * feature, z.T) ** 2, None

    signal, _ = lax.scan(add, jnp.zeros((p, p), z.dtype), features[:3])
    noise = matmul(z**2 * jnp.sum(features[:3] ** 2, axis=0), (z**2).T)
    score = jnp.where(jnp.arange(p)[:, None] < jnp.arange(p), divide(signal, noise), -1)
    return jnp.stack(jnp.divmod(lax.top_k(score.ravel(), MAX_PAIRS)[1], p))


def _dictionary(functions: Float[Array, "m rows"]) -> Dictionary:
    functions = unit_rows(functions)
    fits = len(functions) <= max(2 * functions.shape[1], 2000)
    return Dictionary(functions, matmul(functions, functions.T) if fits else None)
