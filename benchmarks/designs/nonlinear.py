"""Nonlinear designs and hard nulls, with 20 predictors. Columns count from 0."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from fmct_jax.simulation.designs import Sample, correlated_normal, make_sample, normal

Recipe = Callable[[Array, Array, Array, Array], tuple[Array | None, Array]]
NULL = 9


def design(recipe: Recipe, *active: int, correlation: float = 0.5) -> Callable[..., Sample]:
    """A generator from `recipe(key, x.T, eta, epsilon)`, which returns column 9 and Y."""

    def generate(key: Array, n: int = 200, n_unlabeled: int = 0, p: int = 20) -> Sample:
        x_key, noise_key, recipe_key = jax.random.split(key, 3)
        x = correlated_normal(x_key, n + n_unlabeled, correlation, p)
        column, y = recipe(recipe_key, x.T, *normal(noise_key, 2, len(x)))
        if column is not None:
            x = x.at[:, NULL].set(column.astype(x.dtype))
        return make_sample(x, y[:n], *active)

    return generate


def uniform(key: Array, like: Array) -> Array:
    return jax.random.uniform(key, like.shape, jnp.float32)


def exponential(key: Array, like: Array) -> Array:
    return jax.random.exponential(key, like.shape, jnp.float32)


curved = design(lambda k, x, eta, e: (x[0] ** 2 + eta / 2, x[0] ** 2 + x[1] + e / 2), 0, 1)
product = design(lambda k, x, eta, e: (x[0] * x[5] + eta / 2, x[0] * x[5] + x[1] + e / 2), 0, 1, 5)
binary = design(
    lambda k, x, eta, e: (uniform(k, e) < jax.nn.sigmoid(2 * x[0] - 2), x[0] + x[1] + e / 2), 0, 1
)
skewed = design(
    lambda k, x, eta, e: (
        x[0] / 2 + jnp.exp(x[0] / 2) * (exponential(k, e) - 1),
        x[0] + x[1] + e / 2,
    ),
    0,
    1,
)
interaction = design(lambda k, x, eta, e: (None, x[0] * x[5] + 0.3 * e), 0, 5)
square = design(lambda k, x, eta, e: (None, x[0] ** 2 + e / 2), 0)
correlated = design(lambda k, x, eta, e: (None, x[0] + x[9] + e / 2), 0, 9, correlation=0.9)


def confounded(driver: Callable[[Array], Array], *active: int) -> Callable[..., Sample]:
    """Column 9 and Y both follow `driver` of the other columns, closely."""

    def recipe(key: Array, x: Array, eta: Array, epsilon: Array) -> tuple[Array, Array]:
        shared = driver(x) / driver(x).std()
        return shared + 0.4 * eta, shared + x[1] + epsilon / 2

    return design(recipe, 1, *active)


HARD_NULLS = {
    "triple": confounded(lambda x: x[0] * x[3] * x[6], 0, 3, 6),
    "ratio": confounded(lambda x: x[0] / (1 + x[5] ** 2), 0, 5),
    "sign_flip": confounded(lambda x: jnp.sign(x[0]) * x[5], 0, 5),
    "oscillating": confounded(lambda x: jnp.sin(3 * x[0] * x[5]), 0, 5),
}


def clustered(key: Array, n: int = 200, n_unlabeled: int = 0, size: int = 5) -> Sample:
    """Clusters whose rows share a random effect in each predictor, and another in Y."""
    keys = jax.random.split(key, 4)
    rows = n + n_unlabeled
    labels = jnp.arange(rows) // size
    shared = correlated_normal(keys[0], rows // size, 0.5)[labels]
    x = (shared + correlated_normal(keys[1], rows, 0.5)) / math.sqrt(2)
    y = x[:n, 0] + x[:n, 1] + normal(keys[2], n // size)[labels[:n]] + normal(keys[3], n) / 2
    return make_sample(x, y, 0, 1)._replace(clusters=labels[:n])


BEYOND_THE_PAPER = {
    "curved": curved,
    "product": product,
    "binary": binary,
    "skewed": skewed,
    "interaction": interaction,
    "square": square,
    "correlated": correlated,
}
