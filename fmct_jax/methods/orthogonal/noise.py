"""The residuals that the bootstrap flips: they must have the variance of the true noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from fmct_jax._linalg import orthonormalize
from fmct_jax._numerics import divide
from fmct_jax.methods.orthogonal.adjust import Adjusted, Residuals

_LEVERAGE_TERMS = 6


class Units(NamedTuple):
    """The independent units: rows, blocks or clusters."""

    labels: Int[Array, " n"] | None
    size: int
    """A static bound on their number."""

    def sums(self, values: Float[Array, "*lead n"]) -> Float[Array, "*lead size"]:
        if self.labels is None:
            return values
        sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), self.labels, self.size)
        return jnp.moveaxis(sums, 0, -1)


class Noise(NamedTuple):
    """Whitened residuals e for the statistic, and u for its null draws."""

    residuals: Float[Array, "q n"]
    unshrunk: Float[Array, "q n"]


def estimate_noise(residuals: Residuals, adjusted: Adjusted, units: Units) -> Noise:
    """Both kinds of residual give one statistic, since the features are orthogonal to the design.

    The light ones are nearer to the independent noise, so flipping their signs is nearly exact.
    They serve unless the rest of the design explains more of them than chance would.
    """
    design, usable = adjusted.design, residuals.usable[:, None]
    projected, light = residuals.projected * usable, residuals.light * usable
    if units.labels is not None:
        whitened = _whiten(projected)
        return Noise(whitened, _undo_shrinkage_within(whitened, design, units))

    n, leverage = design.shape[1], jnp.sum(design**2, axis=0)
    freedom = n - leverage.sum()
    extra = jnp.maximum(leverage.sum() - n * adjusted.light_leverage, 1)
    by_chance = (extra + 2 * jnp.sqrt(2 * extra * n / freedom)) / freedom
    use_light = jnp.sum(light**2) < (1 + by_chance) * jnp.sum(projected**2)
    whitened = _whiten(jnp.where(use_light, light, projected))
    shrinkage = 1 - jnp.where(use_light, adjusted.light_leverage, leverage)
    return Noise(whitened, whitened * lax.rsqrt(jnp.maximum(shrinkage, 0.02)))


def _whiten(rows: Float[Array, "q n"]) -> Float[Array, "q n"]:
    """Give each direction within a group the same weight, however its columns are coded."""
    rows = divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
    return rows if len(rows) == 1 else orthonormalize(rows)


def _undo_shrinkage_within(
    residuals: Float[Array, "q n"], design: Float[Array, "d n"], units: Units
) -> Float[Array, "q n"]:
    """(I − H)^(−1/2) e within each unit, by its power series: Bell and McCaffrey's correction."""

    def add_term(state: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        total, term = state
        loadings = units.sums(term[:, None] * design)[..., units.labels]
        term = jnp.sum(loadings * design, axis=1) * (order - 0.5) / order
        return (total + term, term), None

    orders = jnp.arange(1, _LEVERAGE_TERMS + 1, dtype=residuals.dtype)
    return lax.scan(add_term, (residuals, residuals), orders)[0][0]
