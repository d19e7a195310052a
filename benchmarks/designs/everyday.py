"""Designs shaped like real studies: 12 predictors, of which column 7 is under test."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from fmct_jax.simulation.designs import Sample, correlated_normal, make_sample, normal

TESTED = 7
Keys = Iterator[Array]
Recipe = Callable[[Keys, Array], tuple[Array, Array]]
Generator = Callable[..., Sample]


def study(recipe: Recipe, active: bool) -> Generator:
    """A generator from `recipe(keys, x.T)`, which returns the predictors and the response."""

    def generate(key: Array, n: int = 200) -> Sample:
        keys = iter(jax.random.split(key, 12))
        x, y = recipe(keys, correlated_normal(next(keys), n, 0.4, 12).T)
        return make_sample(x.T, y, *([TESTED] if active else []))

    return generate


def noise(keys: Keys, x: Array, *shape: int) -> Array:
    return normal(next(keys), x.shape[1], *shape)


def uniform(keys: Keys, x: Array, low: float = 0, high: float = 1) -> Array:
    return jax.random.uniform(next(keys), x.shape[1:], jnp.float32, low, high)


def codes(keys: Keys, x: Array, count: int) -> Array:
    return (count * uniform(keys, x)).astype(jnp.int32)


def unit(values: Array) -> Array:
    return values / values.std()


def field(keys: Keys, inputs: Array, length: float) -> Array:
    """A Gaussian process with a squared exponential kernel, as a sum of 1,000 random waves."""
    phases = normal(next(keys), 1000, len(inputs)) @ inputs / length
    a, b = normal(next(keys), 2, 1000)
    return unit(a @ jnp.cos(phases) + b @ jnp.sin(phases))


def bray_curtis(a: Array, b: Array) -> Array:
    return jnp.abs(a - b).sum() / (a + b).sum()


def read_counts(keys: Keys, log_abundance: Array, reads: int = 3000) -> Array:
    return jax.random.multinomial(next(keys), reads, jax.nn.softmax(log_abundance))


def _effect(x: Array, size: float, count: int, width: int) -> Array:
    return size * x[TESTED, :, None] * (jnp.arange(width) < count)


def _scalar(*slopes: float) -> Recipe:
    def recipe(keys: Keys, x: Array) -> tuple[Array, Array]:
        return x, jnp.array(slopes) @ x[:5:2] + 0.23 * x[TESTED] + noise(keys, x)

    return recipe


def _vector(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x, x[:5].T @ normal(next(keys), 5, 10) + _effect(x, 0.35, 1, 10) + noise(keys, x, 10)


def _latent(width: int, loading: float, size: float, count: int) -> Recipe:
    def recipe(keys: Keys, x: Array) -> tuple[Array, Array]:
        common = loading * noise(keys, x, 10) @ normal(next(keys), 10, width)
        return x, common + _effect(x, size, count, width) + noise(keys, x, width)

    return recipe


def _sites(keys: Keys, x: Array) -> tuple[Array, Array]:
    site, means = codes(keys, x, 11), 0.8 * normal(next(keys), 11, 100)
    x = x.at[jnp.array([0, 1, 2, 3, 4, 5, 8, 9, 10, 11])].set(jax.nn.one_hot(site, 10).T)
    return x, means[site] + _effect(x, 0.2, 10, 100) + noise(keys, x, 100)


def _taxa(keys: Keys, x: Array) -> tuple[Array, Array]:
    moved = jnp.zeros(80).at[jax.random.choice(next(keys), 40, (8,), replace=False)].set(0.4)
    logs = jnp.linspace(2, -3, 80) + 1.2 * noise(keys, x, 80) + x[TESTED, :, None] * moved
    return x, read_counts(keys, logs + 0.5 * x[:3].T @ normal(next(keys), 3, 80))


def _rare(keys: Keys, x: Array) -> tuple[Array, Array]:
    x = x.at[TESTED].set(jnp.arange(x.shape[1]) < 8)
    return x, x[0] + 1.3 * x[TESTED] + noise(keys, x)


POWER = {
    name: study(recipe, active=True)
    for name, recipe in {
        "plain": _scalar(1, 0, 0),
        "strong": _scalar(5, 4, 3),
        "dominant": _scalar(30, 20, 0),
        "vector": _vector,
        "edges": _latent(300, 0, 0.13, 30),
        "factors": _latent(300, 0.15, 0.25, 30),
        "sites": _sites,
        "taxa": _taxa,
        "rare": _rare,
        "quiet": _latent(40, 1, 0.3, 5),
    }.items()
}


def shared_cause(cause: Recipe, spread: float, effect: float = 0) -> Generator:
    """Column 7 and Y are both the cause plus noise. Y takes `effect` times the column's noise."""

    def recipe(keys: Keys, x: Array) -> tuple[Array, Array]:
        x, shared = cause(keys, x)
        eta, epsilon = spread * noise(keys, x, 2).T
        return x.at[TESTED].set(shared + eta), shared + epsilon + effect * eta

    return study(recipe, active=effect != 0)


def _bands(keys: Keys, x: Array) -> tuple[Array, Array]:
    age = uniform(keys, x, 20, 80)
    return x.at[0].set(age), 2 * (age // 10 % 2)


def _years(keys: Keys, x: Array) -> tuple[Array, Array]:
    time = uniform(keys, x, 0, 5)
    return x.at[0].set(time), 1.4 * jnp.sin(2 * jnp.pi * time)


def _codes(keys: Keys, x: Array) -> tuple[Array, Array]:
    code = codes(keys, x, 12)
    return x.at[0].set(code), normal(next(keys), 12)[code]


def _patchy(keys: Keys, x: Array) -> tuple[Array, Array]:
    place = jnp.stack([uniform(keys, x), uniform(keys, x)])
    return x.at[:2].set(place), field(keys, place, 0.15)


def _tree(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x, jnp.where(x[0] > 0, jnp.where(x[2] > 0.3, 1.5, -0.5), jnp.where(x[4] > -0.3, -1.5, 1))


CAUSES: dict[str, tuple[Recipe, float]] = {
    "bands": (_bands, 0.7),
    "years": (_years, 0.6),
    "codes": (_codes, 0.7),
    "patchy": (_patchy, 0.6),
    "smooth3": (lambda keys, x: (x, field(keys, x[:3], 1.5)), 0.6),
    "smooth5": (lambda keys, x: (x, field(keys, x[:5], 2)), 0.6),
    "folded": (lambda keys, x: (x, unit(jnp.abs(x[:6].sum(0)))), 0.6),
    "largest": (lambda keys, x: (x, unit(x[:5].max(0))), 0.5),
    "tree": (_tree, 0.7),
}
SHARED_CAUSE = {name: shared_cause(*cause) for name, cause in CAUSES.items()}
# Causes that no single input shows.
JOINT_CAUSE = {
    "parity": shared_cause(lambda keys, x: (x, jnp.sign(x[0] * x[4])), 0.6),
    "gated": shared_cause(lambda keys, x: (x, unit(jnp.abs(x[0] - x[3]) * jnp.tanh(x[5]))), 0.6),
}
DESPITE_A_CAUSE = {
    f"{name}_active": shared_cause(*CAUSES[name], effect=0.7)
    for name in ("years", "smooth3", "largest")
}


def _spreads(keys: Keys, x: Array, width: int = 1) -> tuple[Array, Array]:
    spread = jnp.exp(x[0] / 2)
    y = x[0, :, None] + spread[:, None] * noise(keys, x, width)
    return x.at[TESTED].set(spread * noise(keys, x)), y


def _three_rows(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x.at[TESTED].set(jnp.arange(x.shape[1]) < 3), x[0] + noise(keys, x)


def _nested(keys: Keys, x: Array) -> tuple[Array, Array]:
    treated = x[0] > 0.8
    x = x.at[0].set(treated).at[TESTED].set(treated * jnp.exp(noise(keys, x) / 2))
    return x, 2 * treated + (1 + treated) * noise(keys, x)


def _twin(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x.at[TESTED].set(x[0] + 0.05 * noise(keys, x)), 2 * x[0] + noise(keys, x)


def _cells(keys: Keys, x: Array) -> tuple[Array, Array]:
    row, column = codes(keys, x, 4), codes(keys, x, 3)
    indicators = jnp.concatenate([jax.nn.one_hot(row, 3), jax.nn.one_hot(column, 2)], axis=1)
    return x.at[:5].set(indicators.T), normal(next(keys), 4, 3)[row, column]


AWKWARD_NULLS = {
    name: study(recipe, active=False)
    for name, recipe in {
        "spreads": _spreads,
        "wide_spreads": partial(_spreads, width=300),
        "three_rows": _three_rows,
        "nested": _nested,
        "lognormal": lambda keys, x: (jnp.exp(x), x[6] + jnp.exp(x[8]) / 2 + noise(keys, x)),
        "twin": _twin,
    }.items()
} | {"cells": shared_cause(_cells, 0.7)}
