"""The wild bootstrap: multipliers, null draws and p-values."""

import math
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from fmct_jax._math.numerics import as_float, einsum, library_matmul
from fmct_jax._runtime.checks import check_choice, check_count
from fmct_jax._runtime.meshes import portable

__all__ = ["bootstrap_pvalue", "draw_multipliers", "null_draws"]

MULTIPLIERS = ("normal", "rademacher", "mammen")


@partial(jax.jit, static_argnames=("n", "num_bootstrap", "kind"))
@portable
def draw_multipliers(
    key: PRNGKeyArray,
    n: int,
    num_bootstrap: int,
    kind: str = "normal",
    units: Int[Array, " n"] | None = None,
) -> Float[Array, "n num_bootstrap"]:
    """The wild bootstrap's multipliers, of mean 0 and variance 1.

    Args:
        key: A PRNG key.
        n: The number of rows.
        num_bootstrap: The number of draws.
        kind: `"normal"` is the paper's (Algorithm 1). `"rademacher"` is ±1, and `"mammen"` takes
            the two values (1 ± √5) / 2, which gives it a third moment of 1 (Mammen, 1993).
        units: Labels from 0 to n − 1. Rows with one label share their multipliers.

    Returns:
        A column for each draw, in float32 whatever the x64 setting.

    Examples:
        >>> signs = draw_multipliers(jax.random.key(0), 3, 8, "rademacher")
        >>> signs.shape, bool((abs(signs) == 1).all())
        ((3, 8), True)
    """
    check_choice("multipliers", kind, MULTIPLIERS)
    shape = (check_count("n", n), check_count("num_bootstrap", num_bootstrap))
    if kind == "rademacher":
        words = jax.random.bits(key, (n, math.ceil(num_bootstrap / 32), 1), jnp.uint32)
        bits = ((words >> jnp.arange(32, dtype=jnp.uint32)) & 1).reshape(n, -1)
        draws = 2 * bits[:, :num_bootstrap].astype(jnp.float32) - 1
    elif kind == "mammen":
        draws = _mammen(jax.random.uniform(key, shape, jnp.float32))
    else:
        draws = jax.random.normal(key, shape, jnp.float32)
    return draws if units is None else draws[units]


def host_multipliers(
    rng: np.random.Generator, shape: tuple[int, ...], kind: str
) -> Float[np.ndarray, "*shape"]:
    if kind == "normal":
        return rng.normal(size=shape)
    return _mammen(rng.random(shape)) if kind == "mammen" else rng.choice([-1.0, 1.0], shape)


def _mammen(uniform: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    root = math.sqrt(5)
    return (1 - root) / 2 + root * (uniform < (root - 1) / (2 * root)).astype(uniform.dtype)


def bilinear_forms(
    matrix: Float[Array, "a b"], left: Float[Array, "a draws"], right: Float[Array, "b draws"]
) -> Float[Array, " draws"]:
    return einsum("ad,ad->d", library_matmul(matrix, right), left)


@jax.jit
@portable
def null_draws(
    summands: Float[Array, "n n"], multipliers: Float[Array, "n draws"]
) -> Float[Array, " draws"]:
    """Σ ξ_k ξ_l M_kl for each column ξ of the multipliers, with M symmetric (Algorithm 1).

    Args:
        summands: M, as from `statistics.kcmd_summands`.
        multipliers: A column for each draw, as from `draw_multipliers`.

    Returns:
        The statistic of each draw.

    Examples:
        >>> null_draws(jnp.ones((2, 2)), jnp.array([[1.0, 1.0], [1.0, -1.0]])).tolist()
        [4.0, 0.0]
    """
    summands = as_float(summands)
    n, draws = len(summands), jnp.zeros((), summands.dtype)
    # Folding the upper triangle onto the lower, in four bands, saves 3/8 of the products.
    folded = jnp.tril(summands) + jnp.tril(summands.T, -1)
    for start, stop in pairwise(sorted({n * band // 4 for band in range(5)})):
        band = folded[start:stop, :stop]
        draws += bilinear_forms(band, multipliers[start:stop], multipliers[:stop])
    return draws


@jax.jit
@portable
def bootstrap_pvalue(
    statistic: Float[Array, ""], draws: Float[Array, " draws"]
) -> Float[Array, ""]:
    """The share of draws at or above the statistic.

    Args:
        statistic: The observed one.
        draws: Its draws under the null hypothesis.

    Returns:
        The p-value. It can be 0, and is NaN if anything is.

    Examples:
        >>> float(bootstrap_pvalue(3.0, jnp.array([1.0, 2.0, 3.0, 4.0])))
        0.5
    """
    share = jnp.mean(draws >= statistic, dtype=as_float(draws).dtype)
    return jnp.where(jnp.isfinite(statistic) & jnp.isfinite(draws).all(), share, jnp.nan)
