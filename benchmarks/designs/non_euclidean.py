"""Whole tables of nulls in spaces that are far from Euclidean, with responses that show it."""

import jax
import jax.numpy as jnp
from jax import Array

from designs.everyday import Generator, Keys, noise
from designs.other_spaces import Response, confounded, hours
from fmct_jax.simulation import Sample
from fmct_jax.simulation.designs import correlated_normal, make_sample, normal


def sparse_counts(keys: Keys, x: Array, signal: Array) -> Array:
    """Unequal totals break Bray–Curtis's triangle inequality."""
    moved = 0.3 * signal[:, None] * normal(next(keys), 30)
    log_mean = jnp.linspace(3, -3, 30) + moved + 1.5 * noise(keys, x, 30) + noise(keys, x, 1) / 2
    return jax.random.poisson(next(keys), jnp.exp(log_mean)).astype(x.dtype)


def thin_ellipsoids(keys: Keys, x: Array, signal: Array) -> Array:
    """Far enough apart that a sample often shows a distance not to be of negative type."""
    roots = noise(keys, x, 3, 3) * jnp.exp(
        0.2 * signal[:, None, None] * jnp.array([[1], [0], [-1]])
    )
    return (roots @ roots.mT + 0.001 * jnp.eye(3)) * jnp.exp(2 * noise(keys, x, 1, 1))


def clouds(keys: Keys, x: Array, signal: Array) -> Array:
    return noise(keys, x, 10, 2) * jnp.exp(0.1 * signal[:, None, None] * jnp.array([1, -1]))


def table(response: Response) -> Generator:
    def generate(key: Array, n: int) -> Sample:
        keys = iter(jax.random.split(key, 6))
        x = correlated_normal(next(keys), n, 0.4, 8)
        return make_sample(x, response(keys, x.T, x[:, 0] - x[:, 3]), 0, 3)

    return generate


_RESPONSES: dict[str, Response] = {
    "bray_curtis": sparse_counts,
    "jaccard": sparse_counts,
    "aitchison": lambda keys, x, signal: jnp.maximum(sparse_counts(keys, x, signal), 0.5),
    "affine_invariant": thin_ellipsoids,
    "bures_wasserstein": thin_ellipsoids,
    "sliced_wasserstein": clouds,
}
NON_EUCLIDEAN_TABLES = {space: table(response) for space, response in _RESPONSES.items()}
NON_EUCLIDEAN_CAUSES = {
    space: confounded(hours, _RESPONSES[space])
    for space in ("bray_curtis", "affine_invariant", "bures_wasserstein")
}
