"""Designs of 5 or 6 predictors, the first under test: few rows, and effects of any shape."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from designs.everyday import AWKWARD_NULLS, TESTED, Generator, read_counts, unit
from fmct_jax.simulation.designs import Sample, make_sample, normal

# Each takes a uniform predictor, in NumPy or in JAX.
SHAPES: dict[str, Callable[[Any], Array]] = {
    "two_cycles": lambda u: jnp.sin(4 * jnp.pi * u + 1),
    "five_cycles": lambda u: jnp.sin(10 * jnp.pi * u + 1),
    "window": lambda u: 1.0 * (jnp.abs(u - 0.7) < 0.06),
    "rush_hours": lambda u: (
        jnp.exp(-(((u - 0.33) / 0.05) ** 2)) + jnp.exp(-(((u - 0.72) / 0.06) ** 2))
    ),
}


def gradient(key: Array, n: int) -> Sample:
    """Counts of 80 taxa along a log-normal gradient, which a few rows carry."""
    keys = iter(jax.random.split(key, 6))
    x = normal(next(keys), 5, n) + 0.7 * normal(next(keys), n)
    x = jax.vmap(unit)(x.at[0].set(jnp.exp(0.7 * x[0]))).T
    slopes = normal(next(keys), 3, 80) * jnp.array([1.32 / n**0.5, 0.4, 0.4])[:, None]
    log_abundance = jnp.linspace(2, -3, 80) + normal(next(keys), n, 80) + x[:, :3] @ slopes
    return make_sample(x, read_counts(keys, log_abundance), 0)


def shaped(shape: Callable[[Any], Array]) -> Generator:
    def generate(key: Array, n: int) -> Sample:
        keys = iter(jax.random.split(key, 4))
        x = normal(next(keys), 6, n) + 0.6 * normal(next(keys), n)
        x = x.at[0].set(ndtr(x[0] / 1.36**0.5))
        y = normal(next(keys), n) + normal(next(keys), 2) @ x[1:3] + 0.4 * unit(shape(x[0]))
        return make_sample(x.T, y, 0)

    return generate


def narrowed(name: str) -> Generator:
    """An awkward null, with only the predictors that it uses and enough others to make 5."""
    others = [0, 1, 2, 3, 4] if name == "cells" else [0, 1, 6, 8]

    def generate(key: Array, n: int) -> Sample:
        sample = AWKWARD_NULLS[name](key, n)
        return make_sample(sample.x[:, jnp.array([TESTED, *others])], sample.y)

    return generate
