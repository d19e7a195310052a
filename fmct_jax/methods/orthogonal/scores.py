"""One look: are these features of the response correlated with these residuals?"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from fmct_jax._numerics import column_sums, divide, free_share, matmul
from fmct_jax.methods.orthogonal.tail import SignedForm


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

    def paired(self, features: Float[Array, "f n"], pairs: Float[Array, "k 2 n"]) -> Array:
        """The sum, over pairs (a, b) and units, of the inner product of Fᵀa and Fᵀb."""
        if self.labels is None:
            return matmul(column_sums(features**2), column_sums(pairs[:, 0] * pairs[:, 1]))

        def one(pair: Float[Array, "2 n"]) -> Float[Array, ""]:
            return self.sums(features * pair[:, None]).prod(0).sum()

        nothing = jnp.zeros((), features.dtype)
        return lax.map(lambda a: lax.cond(jnp.any(a != 0), one, lambda _: nothing, a), pairs).sum()


class Noise(NamedTuple):
    residuals: Float[Array, "q n"]
    """e, orthonormal and off the design."""
    free: Float[Array, " n"]
    """1 less the leverage. u = e / √free stands for the independent noise."""
    again: Float[Array, "k 2 n"]
    """Pairs whose products sum, within units, to the covariance of flipped u off the design."""


class Look(NamedTuple):
    excess: Float[Array, ""]
    """The statistic, on the scale of `form`."""
    form: SignedForm
    scores: Float[Array, "d units"]
    effect: Float[Array, ""]
    """The share of the features' variance that the residuals explain, less what noise would."""


def estimate_noise(residuals: Float[Array, "q n"], design: Array, units: Units) -> Noise:
    free = free_share(design)
    noise = residuals / jnp.sqrt(free)
    if units.labels is None:
        squares = column_sums(noise**2)
        spilled = column_sums(design * matmul(matmul(design * squares, design.T), design))
        variance = jnp.maximum((2 * free - 1) * squares + spilled, 0)
        return Noise(residuals, free, jnp.stack([variance, jnp.ones_like(free)])[None])
    loadings = units.sums(noise[:, None] * design)
    kept = noise - 2 * jnp.sum(loadings[..., units.labels] * design, axis=1)
    spilled = matmul(matmul(loadings, loadings.mT).sum(0), design)
    pairs = jnp.stack([jnp.concatenate([noise, design]), jnp.concatenate([kept, spilled])], axis=1)
    return Noise(residuals, free, pairs)


def take_look(features: Float[Array, "f n"], noise: Noise, units: Units) -> Look:
    """The statistic ‖Fᵀe‖² against flips of its scores' signs."""
    residuals, free, n = noise.residuals, noise.free, len(noise.free)
    features = divide(features, jnp.linalg.norm(features))
    statistic = jnp.sum(matmul(features, residuals.T) ** 2)
    products = features[:, None] * residuals
    scores = units.sums((products / jnp.sqrt(free)).reshape(-1, n))
    form = SignedForm.of(scores)
    # Projecting shrinks the noise and moves it between rows. Projecting again measures how much.
    shrinkage = divide(units.paired(features, noise.again), jnp.sum(units.sums(products) ** 2))
    mean = divide(jnp.sum(scores**2), shrinkage)

    # A wide response has a heavy diagonal, which projecting smears over the other entries.
    # Flipped signs would take that for variance.
    diagonal, squares = column_sums(features**2), jnp.sum(matmul(features, features.T) ** 2)
    real = divide(squares - jnp.sum(diagonal**2 / free), squares - jnp.sum(diagonal**2))

    # The variance under independence steadies an estimate that rests on a few rows. As a floor,
    # it keeps two rare events that never coincide from looking strongly related.
    independent, scale = jnp.sum(residuals**2) / free.sum(), mean
    if units.labels is None:
        weights = column_sums(residuals**2)
        rows = divide(weights.sum() ** 2, jnp.sum(weights**2))
        scale = (rows * mean + 3 * independent) / (rows + 3)
    scale = jnp.maximum(scale, 0.7 * independent) * form.deviation * jnp.sqrt(real.clip(0.05, 1))
    return Look(divide(statistic - mean, scale), form, scores, statistic - mean)
