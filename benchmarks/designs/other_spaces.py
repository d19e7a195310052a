"""Everyday designs in the other spaces."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

import fmct_jax as fmct
from designs.everyday import (
    TESTED,
    Generator,
    Keys,
    Recipe,
    bray_curtis,
    codes,
    field,
    noise,
    read_counts,
    shared_cause,
    study,
    uniform,
    unit,
)
from fmct_jax.simulation.designs import normal

BRAY_CURTIS = fmct.Metric(bray_curtis)
Response = Callable[[Keys, Array, Array], Array]


def quantiles(keys: Keys, x: Array, signal: Array) -> Array:
    location, log_scale = signal + 0.6 * noise(keys, x), 0.2 * (signal + noise(keys, x))
    return location[:, None] + jnp.exp(log_scale)[:, None] * ndtri((jnp.arange(30) + 0.5) / 30)


def covariances(keys: Keys, x: Array, signal: Array) -> Array:
    a, b, c = noise(keys, x, 3, 20).swapaxes(0, 1)
    rows = jnp.stack([a * jnp.exp(0.3 * signal[:, None]), b + 0.3 * a * signal[:, None], c], axis=1)
    return rows @ rows.mT / 20


def directions(keys: Keys, x: Array, signal: Array) -> Array:
    y = jnp.stack([jnp.cos(signal / 2), jnp.sin(signal / 2), 0 * signal], axis=1)
    y = y + 0.3 * noise(keys, x, 3)
    return y / jnp.linalg.norm(y, axis=1, keepdims=True)


def communities(keys: Keys, x: Array, signal: Array) -> Array:
    moved = 0.3 * signal[:, None] * normal(next(keys), 50)
    return read_counts(keys, jnp.linspace(2, -2, 50) + moved + noise(keys, x, 50), 1000)


def networks(keys: Keys, x: Array, signal: Array) -> Array:
    module = jnp.outer(jnp.arange(12) < 5, jnp.arange(12) < 5)
    weights = noise(keys, x, 12, 12) + 0.3 * signal[:, None, None] * module
    return weights + weights.mT


def confounded(cause: Recipe, response: Response, effect: float = 0) -> Generator:
    def recipe(keys: Keys, x: Array) -> tuple[Array, Array]:
        x, shared = cause(keys, x)
        own = 0.6 * noise(keys, x)
        return x.at[TESTED].set(shared + own), response(keys, x, shared + effect * own)

    return study(recipe, active=effect != 0)


def hours(keys: Keys, x: Array) -> tuple[Array, Array]:
    hour = codes(keys, x, 24)
    return x.at[3].set(hour), unit(
        jnp.exp(-((hour - 8) ** 2) / 3) + jnp.exp(-((hour - 18) ** 2) / 6)
    )


def _checkers(keys: Keys, x: Array) -> tuple[Array, Array]:
    east, north = uniform(keys, x, 0, 3), uniform(keys, x, 0, 2)
    return x.at[1].set(east).at[10].set(north), 2 * ((east // 1 + north // 1) % 2) - 1


def _triage(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x, unit(1.0 * ((x[0] > 0.8) | (x[4] + x[9] > 0.7)))


def _terrain(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x, field(keys, x[jnp.array([1, 4, 9, 11])], 1.7)


def _limiting(keys: Keys, x: Array) -> tuple[Array, Array]:
    supplies = jnp.exp(x[:3] / 2)
    return x.at[:3].set(supplies), unit(supplies.min(0))


def linear(response: Response, effect: float) -> Generator:
    return study(lambda keys, x: (x, response(keys, x, x[0] - x[3] + effect * x[TESTED])), True)


def _heavy_tails(keys: Keys, x: Array, signal: Array) -> Array:
    errors = jax.random.t(next(keys), 3, (len(signal), 5), jnp.float32)
    return signal[:, None] / 2 + errors


def _tides(keys: Keys, x: Array) -> tuple[Array, Array]:
    day = uniform(keys, x, 0, 60)
    return x.at[9].set(day), unit(jnp.sin(day * 0.43) + 0.6 * jnp.cos(day * 0.86))


def _criteria(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x, unit(1.0 * (jnp.sum(x[jnp.array([1, 3, 10])] > 0.2, axis=0) >= 2))


def _tariff(keys: Keys, x: Array) -> tuple[Array, Array]:
    distance = uniform(keys, x, 0, 50)
    return x.at[9].set(distance), unit(jnp.sqrt(distance % 9))


SPACE_CAUSES = {
    "hours": (confounded(hours, quantiles), "wasserstein"),
    "checkers": (confounded(_checkers, communities), BRAY_CURTIS),
    "triage": (confounded(_triage, covariances), "log_euclidean"),
    "terrain": (confounded(_terrain, directions), "sphere"),
    "limiting": (confounded(_limiting, networks), "frobenius"),
    "tides": (confounded(_tides, communities), BRAY_CURTIS),
    "criteria": (confounded(_criteria, directions), "sphere"),
    "tariff": (confounded(_tariff, communities), BRAY_CURTIS),
}
SPACE_ACTIVE = {
    "hours_active": (confounded(hours, quantiles, 0.7), "wasserstein"),
    "terrain_active": (confounded(_terrain, directions, 0.7), "sphere"),
    "tariff_active": (shared_cause(_tariff, 0.6, 0.7), "euclidean"),
}


def _doses(keys: Keys, x: Array) -> tuple[Array, Array]:
    x = x.at[TESTED].set(jnp.exp(x[TESTED]))
    return x, covariances(keys, x, x[3] + 0.07 * x[TESTED])


SPACE_POWER = {
    "quantiles": (linear(quantiles, 0.13), "wasserstein"),
    "covariances": (linear(covariances, 0.12), "log_euclidean"),
    "directions": (linear(directions, 0.15), "sphere"),
    "communities": (linear(communities, 0.25), BRAY_CURTIS),
    "networks": (linear(networks, 0.3), "frobenius"),
    "heavy_tails": (linear(_heavy_tails, 0.45), "euclidean"),
    "doses": (study(_doses, True), "log_euclidean"),
}
