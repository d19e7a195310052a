"""Designs with one tested predictor, kept apart from the tuning. One that guides it moves out."""

import jax
import jax.numpy as jnp
from jax import Array

import fmct_jax as fmct
from designs.everyday import TESTED, Keys, codes, field, noise, shared_cause, study, uniform, unit
from designs.other_spaces import (
    BRAY_CURTIS,
    communities,
    confounded,
    covariances,
    directions,
    networks,
    quantiles,
)
from fmct_jax.simulation.designs import normal

JACCARD = fmct.Metric(lambda a, b: jnp.abs(a - b).sum() / jnp.maximum(a, b).sum())


def _prices(keys: Keys, x: Array) -> tuple[Array, Array]:
    """A random walk over 500 days, less its trend."""
    day, walk = codes(keys, x, 500), jnp.cumsum(normal(next(keys), 500))
    bridge = walk - jnp.linspace(0, 1, 500) * walk[-1]
    return x.at[4].set(day), unit(bridge[day])


def _refills(keys: Keys, x: Array) -> tuple[Array, Array]:
    """A store that drains, and is refilled at four random times."""
    time, refills = uniform(keys, x), jax.random.uniform(next(keys), (4, 1))
    since = jnp.min((time - refills) % 1, axis=0)
    return x.at[10].set(time), unit(jnp.exp(-6 * since))


def _plume(keys: Keys, x: Array) -> tuple[Array, Array]:
    east, north = uniform(keys, x, -1, 1), uniform(keys, x, -1, 1)
    return x.at[2].set(east).at[5].set(north), unit(jnp.exp(-4 * jnp.hypot(east - 0.2, north)))


def _batches(keys: Keys, x: Array) -> tuple[Array, Array]:
    batch = codes(keys, x, 20)
    return x.at[11].set(batch), normal(next(keys), 20)[batch]


def _habitat(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x, unit(1.0 * ((jnp.abs(x[1]) < 0.8) & ((x[3] > 0) | (x[10] > 1))))


def _build(keys: Keys, x: Array) -> tuple[Array, Array]:
    weight, height = jnp.exp(x[2] / 4), jnp.exp(x[9] / 8)
    return x.at[2].set(weight).at[9].set(height), unit(jnp.abs(jnp.log(weight / height**2)))


def _climate(keys: Keys, x: Array) -> tuple[Array, Array]:
    return x, field(keys, x[jnp.array([0, 5, 10])], 1.2)


def _presences(keys: Keys, x: Array) -> tuple[Array, Array]:
    signal = jnp.stack([x[1], x[4], 0.14 * x[TESTED]], axis=1)
    return x, 1.0 * (signal @ normal(next(keys), 3, 60) + 1.5 * noise(keys, x, 60) > 0.5)


def _curves(keys: Keys, x: Array) -> tuple[Array, Array]:
    grid = jnp.linspace(0, 1, 50)
    walk = jnp.cumsum(noise(keys, x, 50), axis=1) / 7
    return x, walk + 3 * x[2, :, None] * jnp.sin(6 * grid) + 0.24 * x[TESTED, :, None] * grid


def _treated(keys: Keys, x: Array) -> tuple[Array, Array]:
    x = x.at[TESTED].set(x[TESTED] > 0.7)
    return x, quantiles(keys, x, 2 * x[1] + 0.33 * x[TESTED])


def _abundances(keys: Keys, x: Array) -> tuple[Array, Array]:
    log_mean = 1 + 0.3 * x[:2].T @ normal(next(keys), 2, 15) + 0.035 * x[TESTED, :, None]
    return x, jnp.log1p(jax.random.poisson(next(keys), jnp.exp(log_mean)).astype(x.dtype))


VALIDATION_CAUSES = {
    "prices": (confounded(_prices, quantiles), "wasserstein"),
    "refills": (confounded(_refills, communities), BRAY_CURTIS),
    "plume": (confounded(_plume, quantiles), "wasserstein"),
    "batches": (confounded(_batches, networks), "frobenius"),
    "habitat": (confounded(_habitat, directions), "sphere"),
    "build": (confounded(_build, covariances), "log_euclidean"),
    "climate": (shared_cause(_climate, 0.6), "euclidean"),
}
VALIDATION_ACTIVE = {
    "plume_active": (confounded(_plume, quantiles, 0.7), "wasserstein"),
    "refills_active": (shared_cause(_refills, 0.6, 0.7), "euclidean"),
    "climate_active": (shared_cause(_climate, 0.6, 0.7), "euclidean"),
}
VALIDATION_POWER = {
    "presences": (study(_presences, True), JACCARD),
    "curves": (study(_curves, True), "euclidean"),
    "treated": (study(_treated, True), "wasserstein"),
    "abundances": (study(_abundances, True), "euclidean"),
}
