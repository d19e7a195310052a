"""The functions of a predictor's residual that the looks examine."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._numerics import divide, spread_sample, standardize
from fmct_jax.methods.orthogonal.basis import Terms
from fmct_jax.transforms import Family, apply_family

_NEIGHBOUR_ROWS = 256
# The squared size, in mean absolute residuals, at which the shape function is half its bound.
_SHAPE_KNEE = 3


def residual_targets(
    residuals: Float[Array, "g rows"],
    fitted: Float[Array, "g rows"],
    many_valued: Bool[Array, " g"],
    n: int,
    family: Family | None,
) -> Float[Array, "q rows"]:
    """The g clipped residuals, then functions of their shape, all standardized.

    The shape is that of the predictor itself while the others explain little of it, which has
    more power. Otherwise it is that of the residual, as the conditional mean of g(Xⱼ) is then
    far harder to fit than that of Xⱼ. A two-valued column has nothing beyond its mean.
    """
    explained = divide(fitted.var(1), fitted.var(1) + residuals.var(1))
    restored = jnp.clip((0.6 - explained) / 0.25, 0, 1)[:, None]
    both = jnp.stack([residuals, residuals + restored * (fitted - fitted.mean(1, keepdims=True))])
    scaled = divide(both, jnp.mean(jnp.abs(both), axis=2, keepdims=True))
    # Clipping buys power under heavy tails, at a bias that must vanish as n grows.
    bound = jnp.where(many_valued, 4 * max(n / 200, 1) ** 0.25, jnp.inf)[:, None]
    main, base = standardize(scaled.clip(-bound, bound), axis=2)[0]
    if family is None:
        shape = (scaled[1] ** 2 / (_SHAPE_KNEE + scaled[1] ** 2))[:, None]
    else:
        shape = jax.vmap(lambda row: apply_family(family, row).T)(base)
    shape = standardize(shape * many_valued[:, None, None], axis=2)[0]
    return jnp.concatenate([main, shape.reshape(-1, residuals.shape[1])])


def follows_one_predictor(
    residual: Float[Array, " used"], z: Float[Array, "p rows"], terms: Terms, term: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the residual is only misfit: a function of the first predictor that was selected.

    Noise differs between rows that are neighbours in that predictor, and misfit hardly does.
    This catches a logarithm or a binned copy, which no finite basis reproduces.
    """
    z = spread_sample(z[:, : len(residual)], _NEIGHBOUR_ROWS)
    driver = terms.parents[0, term]
    order = jnp.argsort(z, axis=1)[driver]
    apart = jnp.diff(z[driver, order]) > 0
    sample = spread_sample(residual, _NEIGHBOUR_ROWS)[order]
    steps = jnp.sum(jnp.abs(jnp.diff(sample)) * apart) / apart.sum()
    # For noise the ratio is about √2.
    return (term >= 0) & (apart.sum() >= 30) & (steps < 0.45 * jnp.mean(jnp.abs(sample)))
