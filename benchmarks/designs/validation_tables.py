"""Whole tables of predictors, two of them real. Only `zero_inflated` has guided any tuning."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import fmct_jax as fmct
from designs.nonlinear import design, exponential, uniform
from fmct_jax.simulation.designs import Sample, correlated_normal, make_sample, normal
from support.paths import DATA

BIKE = DATA / "bike" / "predictors.csv"


def counts(key: Array, n: int = 200) -> Sample:
    """Overdispersed counts as predictors; shares with zeros as the response."""
    keys = jax.random.split(key, 3)
    x = jax.random.poisson(keys[0], jnp.exp(0.5 + correlated_normal(keys[1], n, 0.6, 12)))
    x = x.astype(jnp.float32)
    logits = jnp.stack([jnp.log1p(x[:, 0]), jnp.sqrt(x[:, 4]), jnp.ones(n)], axis=1)
    draws = jax.random.categorical(keys[2], logits, shape=(12, n))
    return make_sample(x, jax.nn.one_hot(draws, 3).mean(0), 0, 4)


def factors(key: Array, n: int = 200) -> Sample:
    """Two common factors with t₄ noise; a sample covariance matrix as the response."""
    keys = jax.random.split(key, 3)
    angles = jnp.arange(15.0) * 0.7
    common = normal(keys[0], n, 2) @ jnp.stack([jnp.cos(angles), jnp.sin(angles)])
    x = common + 0.6 * jax.random.t(keys[1], 4, (n, 15), jnp.float32)
    a, b, c = normal(keys[2], 3, n, 10)
    rows = jnp.stack([a * jnp.exp(jnp.tanh(x[:, :1])), b + a * jnp.tanh(x[:, 6:7]), c], axis=1)
    return make_sample(x, rows @ rows.mT / 10, 0, 6)


def seasons(key: Array, n: int = 200) -> Sample:
    """Bounded predictors that share a cycle, one of which turns a direction."""
    keys = jax.random.split(key, 3)
    phase = 2 * jnp.pi * jax.random.uniform(keys[0], (n, 1), jnp.float32)
    x = jnp.cos(phase + jnp.arange(8.0)) + jax.random.uniform(keys[1], (n, 8), jnp.float32, -1)
    y = jnp.stack([jnp.cos(x[:, 0]), jnp.sin(x[:, 0]), x[:, 3] / 2], axis=1)
    y = y + 0.4 * normal(keys[2], n, 3)
    return make_sample(x, y / jnp.linalg.norm(y, axis=1, keepdims=True), 0, 3)


def mixture(key: Array, n: int = 200) -> Sample:
    """Predictors from three hidden populations; a random graph as the response."""
    keys = jax.random.split(key, 3)
    centers = 2 * jnp.sin(jnp.outer(jnp.arange(1.0, 4), jnp.arange(1.0, 11)))
    x = centers[jax.random.categorical(keys[0], jnp.zeros(3), shape=(n,))] + normal(keys[1], n, 10)
    same_side = np.equal.outer(np.arange(8) < 4, np.arange(8) < 4)
    chance = jax.nn.sigmoid(jnp.where(same_side, x[:, 0, None, None], x[:, 1, None, None]) / 2)
    edges = jnp.triu(uniform(keys[2], chance) < chance, 1).astype(jnp.float32)
    return make_sample(x, edges + edges.mT, 0, 1)


zero_inflated = design(
    lambda k, x, eta, e: (
        (eta + x[0] > 1) * exponential(k, e) * jnp.exp(x[2] / 2),
        jnp.maximum(x[0] + x[2] + e - 1, 0),
    ),
    0,
    2,
)


def on_table(table: pd.DataFrame, location: str, shift: str, spread: str) -> Callable[..., Sample]:
    """Real predictors, under skewed distributions that follow three of them."""
    z = ((table - table.mean()) / table.std()).astype("float32")
    mean = np.sin(z[location].to_numpy()) + 0.4 * z[shift].to_numpy()
    scale = np.exp(0.3 * np.tanh(z[spread].to_numpy()))
    x, active = table.to_numpy("float32"), table.columns.get_indexer([location, shift, spread])

    def generate(key: Array) -> Sample:
        a, b = normal(key, 2, len(x), 1)
        quantiles = -jnp.log1p(-(jnp.arange(20) + 0.5) / 20)
        y = mean[:, None] + a / 2 + scale[:, None] * jnp.exp(b / 5) * quantiles
        return make_sample(jnp.asarray(x), y, *active)

    return generate


def validation_tables() -> dict[str, tuple[Callable[..., Sample], str]]:
    designs = {
        "counts": (counts, "composition"),
        "factors": (factors, "log_euclidean"),
        "seasons": (seasons, "sphere"),
        "mixture": (mixture, "frobenius"),
        "zero_inflated": (zero_inflated, "euclidean"),
        "flights_table": (
            on_table(fmct.datasets.flights()[0], "humidity", "weekend", "day_of_year"),
            "wasserstein",
        ),
    }
    if BIKE.exists():
        table = pd.read_csv(BIKE, index_col=0)
        designs["bike_table"] = (on_table(table, "temp", "workingday", "hum"), "wasserstein")
    return designs
