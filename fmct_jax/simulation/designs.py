"""The paper's Examples 1 to 6, as pure functions of a key.

The formulas count columns from 1, as the paper does, and ε is standard normal. By default there are
four unlabeled rows for each labeled one. All draws are made in float32, so a key gives the same
sample with x64 on or off.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math.numerics import matmul
from fmct_jax._runtime.checks import check_count

PREDICTORS = 20


class Sample(NamedTuple):
    """What a generator returns.

    Attributes:
        x: The predictors.
        y: The responses.
        active: Which predictors matter.
        x_unlabeled: More rows of predictors, without a response.
        clusters: Integer labels of dependent rows.
    """

    x: Float[Array, "n p"]
    y: Float[Array, " n *shape"]
    active: Bool[Array, " p"]
    x_unlabeled: Float[Array, "m p"] | None = None
    clusters: Int[Array, " n"] | None = None


def normal(key: PRNGKeyArray, *shape: int) -> Float[Array, "..."]:
    return jax.random.normal(key, shape, jnp.float32)


def correlated_normal(
    key: PRNGKeyArray, rows: int, correlation: float, p: int = PREDICTORS
) -> Float[Array, "rows p"]:
    """Standard normal columns with correlation `correlation ** |r − s|`."""
    lags = np.abs(np.arange(p)[:, None] - np.arange(p))
    factor = np.linalg.cholesky(correlation**lags)
    return matmul(normal(key, rows, p), jnp.asarray(factor.T, jnp.float32))


def make_sample(x: Float[Array, "rows p"], y: Float[Array, " n *shape"], *active: int) -> Sample:
    """The first rows of `x` are labeled by `y`, and the rest are the unlabeled sample."""
    n = len(y)
    mask = jnp.asarray(np.isin(np.arange(x.shape[1]), active))
    return Sample(x[:n], y, mask, x[n:] if len(x) > n else None)


def _rows(n: int, n_unlabeled: int | None) -> int:
    extra = 4 * n if n_unlabeled is None else check_count("n_unlabeled", n_unlabeled, 0)
    return check_count("n", n) + extra


def example1(key: PRNGKeyArray, n: int = 100, n_unlabeled: int | None = None) -> Sample:
    """A linear model: Y = (X₁ + X₂ + X₃ + X₄) / √2 + 0.5 ε.

    The predictors are normal, with correlation 0.3^|r − s|.

    Args:
        key: A PRNG key.
        n: The number of rows with a response.
        n_unlabeled: The number without one; 4 n by default.

    Returns:
        A `Sample` of 20 predictors.

    Examples:
        >>> sample = example1(jax.random.key(0), n=50)
        >>> sample.x.shape, sample.x_unlabeled.shape
        ((50, 20), (200, 20))
    """
    x_key, noise_key = jax.random.split(key)
    x = correlated_normal(x_key, _rows(n, n_unlabeled), 0.3)
    return make_sample(x, x[:n, :4].sum(1) / math.sqrt(2) + 0.5 * normal(noise_key, n), 0, 1, 2, 3)


def example2(key: PRNGKeyArray, n: int = 100, n_unlabeled: int | None = None) -> Sample:
    """A ratio: Y = (X₁ + X₂) / (0.5 + (1.5 + X₃ + X₄)²) + 0.1 ε.

    The predictors are normal and nearly independent. X₃ and X₄ have no linear effect.

    Args:
        key: A PRNG key.
        n: The number of rows with a response.
        n_unlabeled: The number without one; 4 n by default.

    Returns:
        A `Sample` of 20 predictors.

    Examples:
        >>> example2(jax.random.key(0), n=50).active.nonzero()[0].tolist()
        [0, 1, 2, 3]
    """
    x_key, noise_key = jax.random.split(key)
    x = correlated_normal(x_key, _rows(n, n_unlabeled), 0.01)
    ratio = (x[:n, 0] + x[:n, 1]) / (0.5 + (1.5 + x[:n, 2] + x[:n, 3]) ** 2)
    return make_sample(x, ratio + 0.1 * normal(noise_key, n), 0, 1, 2, 3)


def example3(
    key: PRNGKeyArray, n: int = 100, n_unlabeled: int | None = None, quantiles: int = 100
) -> Sample:
    """Normal distributions, as quantiles: `space="wasserstein"`.

    The mean is r log r + 0.1 ε, with r = √(X₁² + X₂²). The standard deviation is
    |sin(π (X₄ + X₅) / 2) + X₄²|. The predictors are uniform and independent.

    Args:
        key: A PRNG key.
        n: The number of rows with a response.
        n_unlabeled: The number without one; 4 n by default.
        quantiles: The number of quantiles of each distribution.

    Returns:
        A `Sample` of 20 predictors.

    Examples:
        >>> example3(jax.random.key(0), n=50, quantiles=20).y.shape
        (50, 20)
    """
    x_key, noise_key = jax.random.split(key)
    x = jax.random.uniform(x_key, (_rows(n, n_unlabeled), PREDICTORS), jnp.float32)
    radius = jnp.hypot(x[:n, 0], x[:n, 1])
    mean = radius * jnp.log(radius) + 0.1 * normal(noise_key, n)
    deviation = jnp.abs(jnp.sin(jnp.pi / 2 * (x[:n, 3] + x[:n, 4])) + x[:n, 3] ** 2)
    grid = (jnp.arange(quantiles, dtype=jnp.float32) + 0.5) / quantiles
    return make_sample(x, mean[:, None] + deviation[:, None] * ndtri(grid), 0, 1, 3, 4)


def example4(key: PRNGKeyArray, n: int = 100, n_unlabeled: int | None = None) -> Sample:
    """2 × 2 positive definite matrices: `space="log_cholesky"`.

    log Y has 1 on its diagonal and 3 sin X₁ + 3 sin X₂ off it, plus symmetric normal noise. The
    predictors are 2 Φ(Z), for normal Z with correlation 0.9^|r − s|.

    Args:
        key: A PRNG key.
        n: The number of rows with a response.
        n_unlabeled: The number without one; 4 n by default.

    Returns:
        A `Sample` of 20 predictors.

    Examples:
        >>> example4(jax.random.key(0), n=50).y.shape
        (50, 2, 2)
    """
    x_key, noise_key = jax.random.split(key)
    x = 2 * ndtr(correlated_normal(x_key, _rows(n, n_unlabeled), 0.9))
    first, second, between = 0.2 * normal(noise_key, 3, n)
    off = 3 * jnp.sin(x[:n, 0]) + 3 * jnp.sin(x[:n, 1]) + between / math.sqrt(2)
    # exp(cI + A) = exp(c) (cosh(r) I + sinh(r) A / r), for A of trace 0 with eigenvalues ±r.
    half_gap = (first - second) / 2
    radius = jnp.hypot(half_gap, off)
    even, odd = jnp.cosh(radius), jnp.sinh(radius) / radius
    entries = jnp.stack([even + odd * half_gap, odd * off, odd * off, even - odd * half_gap], 1)
    y = jnp.exp(1 + (first + second) / 2)[:, None] * entries
    return make_sample(x, y.reshape(n, 2, 2), 0, 1)


def example5(key: PRNGKeyArray, n: int = 100, n_unlabeled: int | None = None) -> Sample:
    """Directions in three dimensions: `space="sphere"`.

    The polar angle is X₁ + X₂ + 0.2 ε, and the azimuth X₁₉ + X₂₀ + 0.2 ε′. The predictors are Φ(Z),
    for normal Z with correlation 0.5^|r − s|.

    Args:
        key: A PRNG key.
        n: The number of rows with a response.
        n_unlabeled: The number without one; 4 n by default.

    Returns:
        A `Sample` of 20 predictors.

    Examples:
        >>> round(float(jnp.linalg.norm(example5(jax.random.key(0), n=50).y[0])), 3)
        1.0
    """
    x_key, noise_key = jax.random.split(key)
    x = ndtr(correlated_normal(x_key, _rows(n, n_unlabeled), 0.5))
    noise = 0.2 * normal(noise_key, 2, n)
    polar, azimuth = x[:n, 0] + x[:n, 1] + noise[0], x[:n, 18] + x[:n, 19] + noise[1]
    y = [jnp.sin(polar) * jnp.sin(azimuth), jnp.sin(polar) * jnp.cos(azimuth), jnp.cos(polar)]
    return make_sample(x, jnp.stack(y, axis=1), 0, 1, 18, 19)


def example6(key: PRNGKeyArray, n: int = 100, n_unlabeled: int | None = None) -> Sample:
    """An additive model with a heavy tail: Y = 5 sin X₁ + 5 sin X₂₀ + exp(−2 X₃) + 0.1 ε.

    The predictors are normal, with correlation 0.5^|r − s|.

    Args:
        key: A PRNG key.
        n: The number of rows with a response.
        n_unlabeled: The number without one; 4 n by default.

    Returns:
        A `Sample` of 20 predictors.

    Examples:
        >>> example6(jax.random.key(0), n=50).active.nonzero()[0].tolist()
        [0, 2, 19]
    """
    x_key, noise_key = jax.random.split(key)
    x = correlated_normal(x_key, _rows(n, n_unlabeled), 0.5)
    y = 5 * jnp.sin(x[:n, 0]) + 5 * jnp.sin(x[:n, 19]) + jnp.exp(-2 * x[:n, 2])
    return make_sample(x, y + 0.1 * normal(noise_key, n), 0, 2, 19)


EXAMPLES = {1: example1, 2: example2, 3: example3, 4: example4, 5: example5, 6: example6}
EXAMPLE_SPACES = {
    1: "euclidean",
    2: "euclidean",
    3: "wasserstein",
    4: "log_cholesky",
    5: "sphere",
    6: "euclidean",
}
