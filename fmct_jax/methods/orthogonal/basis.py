"""The candidate functions of the predictors, from which both regressions choose."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._numerics import divide, matmul, spread_sample, standardize, unit_rows
from fmct_jax.methods.orthogonal.screening import screen

_REFERENCE_ROWS = 512
_KNOTS = 7
# For linear terms, other functions of one predictor, pairs, triples and jumps.
_HEREDITARY = np.array([3.0, 4.5, 5.0, 10.0, 10.0])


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

    parents: Int[Array, "3 m"]
    threshold: Float[Array, " m"]
    hereditary_threshold: Float[Array, " m"]
    """Applies once all of the function's parents are in the fit."""


class Basis(NamedTuple):
    labeled: Dictionary
    pooled: Dictionary
    terms: Terms
    ranks: Float[Array, "p n"]
    """Each predictor's smooth rank, from −1 to 1."""
    distinct: Int[Array, " p"]
    """Each predictor's number of distinct values, among some hundred rows."""
    relevance: Float[Array, " p"]
    """Each predictor's marginal association with the response."""


def build_basis(z: Float[Array, "p rows"], features: Float[Array, "k n"]) -> Basis:
    """For each predictor z, z² and polynomials of a smooth rank; then products and jumps."""
    (p, rows), n = z.shape, features.shape[1]
    # Biases too small to see in a small sample show in a large one, so the basis grows.
    degree = min(max(round(1.5 * rows**0.25), 4), 15, max(4000 // p, 4))
    ordered = jnp.sort(spread_sample(z, _REFERENCE_ROWS), axis=1)
    rank, distinct = _smooth_rank(z, ordered), 1 + jnp.sum(jnp.diff(ordered) > 0, axis=1)
    orders = jnp.arange(1, degree + 1, dtype=z.dtype)[:, None, None]
    chebyshev = jnp.cos(orders * jnp.arccos(rank))
    curves = jnp.concatenate([z[None] ** 2, chebyshev]).reshape(-1, rows)
    scales = jnp.stack([z, standardize(rank, axis=1)[0]])
    pairs, triples, jump_columns, jump_positions = screen(scales, features)
    factors = scales[jnp.arange(2)[:, None], triples].reshape(3, 2 * triples.shape[2], rows)
    triples, stems = triples.reshape(3, factors.shape[1]), factors[0] * factors[1]
    cubic = (stems - stems.mean(1, keepdims=True)) * factors[2]
    jumps = jnp.sign(z[jump_columns] - jump_positions[:, None])
    functions = jnp.concatenate([z, curves, z[pairs[0]] * z[pairs[1]], cubic, jumps])

    own = np.tile(np.arange(p, dtype=np.int32), (3, 1 + len(curves) // p))
    parents = jnp.concatenate(
        [own, pairs[np.array([0, 1, 1])], triples, jnp.tile(jump_columns, (3, 1))], axis=1
    )
    counts = [p, len(curves), pairs.shape[1], len(cubic), len(jumps)]
    # The largest of m chi-squares is near 2 log m, so few useless terms of each kind get in.
    thresholds = np.maximum(2 * np.log([p, p * (degree + 1), p**2, p**3, p * rows]), _HEREDITARY)
    # Extra terms guard the level and cost degrees of freedom, which a small sample cannot spare.
    leniency = np.clip((n - 30) / 90, 0, 1)
    hereditary = thresholds + leniency * (_HEREDITARY - thresholds)
    terms = Terms(
        parents, *(jnp.asarray(np.repeat(t, counts), z.dtype) for t in (thresholds, hereditary))
    )
    pooled = _dictionary(functions)
    labeled = pooled if rows == n else _dictionary(functions[:, :n])
    association = jnp.sum(matmul(labeled.functions[: 4 * p], features.T) ** 2, axis=1)
    return Basis(labeled, pooled, terms, rank[:, :n], distinct, association.reshape(4, p).max(0))


def _quantiles(ordered: Float[Array, "p m"], count: int, margin: float) -> Float[Array, "count p"]:
    """An odd number of evenly spaced quantiles, which mirror when a predictor changes sign."""
    last = ordered.shape[1] - 1
    lower = np.round(np.linspace(margin, 0.5, count // 2 + 1)[:-1] * last).astype(int)
    below, above = (
        [*lower, middle, *(last - lower[::-1])] for middle in (last // 2, -(-last // 2))
    )
    return (ordered[:, np.array(below)] + ordered[:, np.array(above)]).T / 2


def _smooth_rank(z: Float[Array, "p rows"], ordered: Float[Array, "p m"]) -> Float[Array, "p rows"]:
    """A smoothed distribution function of each predictor, from −1 to 1.

    It spreads the rows evenly whatever their skew or tails, so that polynomials in it resolve
    the bulk of the data and no outlier has leverage.
    """
    knots = _quantiles(ordered, _KNOTS + 2, 0.02)[:, :, None]
    widths = knots[2:] - knots[:-2]
    smooth = jnp.tanh((z - knots[1:-1]) / jnp.where(widths > 1e-6, 1.5 * widths, 2.0)).mean(0)
    low, high = smooth.min(1, keepdims=True), smooth.max(1, keepdims=True)
    return jnp.clip(divide(2 * smooth - low - high, high - low), -1, 1)


def _dictionary(functions: Float[Array, "m rows"]) -> Dictionary:
    functions = unit_rows(functions)
    fits = len(functions) <= max(2 * functions.shape[1], 2000)
    return Dictionary(functions, matmul(functions, functions.T) if fits else None)
