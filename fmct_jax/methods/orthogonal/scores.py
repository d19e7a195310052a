"""One look: are these features of the response correlated with these residuals?"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._engines import ops, xp
from fmct_jax._numerics import column_sums, divide, free_share, matmul
from fmct_jax.methods.orthogonal.tail import SignedForm

# Up to this many rows, matrices of all pairs are quicker than sums within units.
_DENSE_ROWS = 512


class Units(NamedTuple):
    """The independent units: rows, blocks or clusters."""

    labels: Int[Array, " n"] | None
    size: int
    """A static bound on their number."""

    def sums(self, values: Float[Array, "*lead n"]) -> Float[Array, "*lead size"]:
        if self.labels is None:
            return values
        sums = ops.segment_sum(xp.moveaxis(values, -1, 0), self.labels, self.size)
        return xp.moveaxis(sums, 0, -1)

    def paired(self, features: Float[Array, "f n"], pairs: Float[Array, "k 2 n"]) -> Array:
        """The sum, over pairs (a, b) and units, of the inner product of Fᵀa and Fᵀb."""
        if self.labels is None:
            return matmul(column_sums(features**2), column_sums(pairs[:, 0] * pairs[:, 1]))

        if len(self.labels) <= _DENSE_ROWS:
            together = self.labels[:, None] == self.labels
            return xp.sum(
                matmul(features.T, features) * matmul(pairs[:, 0].T, pairs[:, 1]) * together
            )

        def one(pair: Float[Array, "2 n"]) -> Float[Array, ""]:
            return self.sums(features * pair[:, None]).prod(0).sum()

        def one_if_used(pair: Float[Array, "2 n"]) -> Float[Array, ""]:
            return ops.cond(xp.any(pair != 0), lambda: one(pair), lambda: xp.zeros((), pair.dtype))

        return ops.map(one_if_used, pairs).sum()


class Noise(NamedTuple):
    residuals: Float[Array, "q n"]
    """e, orthonormal and off the design."""
    free: Float[Array, " n"]
    """1 less the leverage. u = e / √free stands for the independent noise."""
    again: Float[Array, "k 2 n"]
    """Pairs whose products sum, within units, to the covariance of flipped u off the design."""


class Tally(NamedTuple):
    """The evidence of one look. Each field adds up over separate sets of rows."""

    cross: Float[Array, "f q"]
    """Fᵀe, for F of norm 1."""
    scores: Float[Array, "d units"]
    shrinkage: Float[Array, " 2"]
    """This and `real` are a numerator and a denominator."""
    real: Float[Array, " 2"]
    independent: Float[Array, ""]
    """The statistic's mean if F and e were independent."""
    weights: Float[Array, " 2"] | None
    """The sums of e² and of its square. None where the rows are dependent."""


class Look(NamedTuple):
    excess: Float[Array, ""]
    """The statistic, on the scale of `form`."""
    form: SignedForm
    effect: Float[Array, ""]
    """The share of the features' variance that the residuals explain, less what noise would."""


def estimate_noise(residuals: Float[Array, "q n"], design: Array, units: Units) -> Noise:
    free = free_share(design)
    noise = residuals / xp.sqrt(free)
    if units.labels is None:
        squares = column_sums(noise**2)
        spilled = column_sums(design * matmul(matmul(design * squares, design.T), design))
        variance = xp.maximum((2 * free - 1) * squares + spilled, 0)
        return Noise(residuals, free, xp.stack([variance, xp.ones_like(free)])[None])
    loadings = units.sums(noise[:, None] * design)
    kept = noise - 2 * xp.sum(loadings[..., units.labels] * design, axis=1)
    spilled = matmul(matmul(loadings, loadings.mT).sum(0), design)
    pairs = xp.stack([xp.concatenate([noise, design]), xp.concatenate([kept, spilled])], axis=1)
    return Noise(residuals, free, pairs)


def tally_look(features: Float[Array, "f n"], noise: Noise, units: Units) -> Tally:
    residuals, free, n = noise.residuals, noise.free, len(noise.free)
    features = divide(features, xp.linalg.norm(features))
    products = features[:, None] * residuals
    # Projecting shrinks the noise and moves it between rows. Projecting again measures how much.
    shrinkage = [units.paired(features, noise.again), xp.sum(units.sums(products) ** 2)]
    # A wide response has a heavy diagonal, which projecting smears over the other entries.
    # Flipped signs would take that for variance.
    diagonal, squares = column_sums(features**2), xp.sum(matmul(features, features.T) ** 2)
    real = [squares - xp.sum(diagonal**2 / free), squares - xp.sum(diagonal**2)]
    weights = column_sums(residuals**2)
    return Tally(
        cross=matmul(features, residuals.T),
        scores=units.sums((products / xp.sqrt(free)).reshape(-1, n)),
        shrinkage=xp.stack(shrinkage),
        real=xp.stack(real),
        independent=weights.sum() / free.sum(),
        weights=xp.stack([weights.sum(), xp.sum(weights**2)]) if units.labels is None else None,
    )


def take_look(tally: Tally) -> Look:
    """The statistic ‖Fᵀe‖² against flips of its scores' signs."""
    statistic, form = xp.sum(tally.cross**2), SignedForm.of(tally.scores)
    scale = mean = divide(xp.sum(tally.scores**2), divide(*tally.shrinkage))
    # The variance under independence steadies an estimate that rests on a few rows. As a floor,
    # it keeps two rare events that never coincide from looking strongly related.
    if tally.weights is not None:
        rows = divide(tally.weights[0] ** 2, tally.weights[1])
        scale = (rows * mean + 3 * tally.independent) / (rows + 3)
    real = divide(*tally.real).clip(0.05, 1)
    scale = xp.maximum(scale, 0.7 * tally.independent) * form.deviation * xp.sqrt(real)
    return Look(divide(statistic - mean, scale), form, statistic - mean)
