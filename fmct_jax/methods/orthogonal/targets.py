"""The functions of a predictor's residual that the looks examine."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._numerics import divide, spread_indices, standardize
from fmct_jax.methods.orthogonal.basis import Terms
from fmct_jax.transforms import Family, apply_family

_NEIGHBOUR_ROWS = 256


def residual_targets(
    residuals: Float[Array, "g rows"], many_valued: Bool[Array, " g"], n: int, family: Family | None
) -> tuple[Float[Array, "g rows"], Float[Array, "q rows"]]:
    """The clipped residuals, and functions of their shape, all standardized.

    A family transforms the residual, not the predictor: the conditional mean of g(Xⱼ) can be
    far harder to fit than that of Xⱼ. A two-valued column has nothing beyond its mean.
    """
    scaled = divide(residuals, jnp.mean(jnp.abs(residuals), axis=1, keepdims=True))
    # Clipping buys power under heavy tails, at a bias that must vanish as n grows.
    bound = 4 * max(n / 200, 1) ** 0.25
    main = standardize(jnp.where(many_valued[:, None], scaled.clip(-bound, bound), scaled), 1)[0]
    if family is None:
        shape = (scaled**2 / (2 + scaled**2))[:, None]
    else:
        shape = jax.vmap(lambda row: apply_family(family, row).T)(main)
    shape = standardize(shape * many_valued[:, None, None], axis=2)[0]
    return main, shape.reshape(-1, residuals.shape[1])


def follows_one_predictor(
    residual: Float[Array, " used"], z: Float[Array, "p rows"], terms: Terms, term: Int[Array, ""]
) -> Bool[Array, ""]:
    """Whether the residual is only misfit: a function of the first predictor that was selected.

    Noise differs between rows that are neighbours in that predictor, and misfit hardly does.
    This catches a logarithm or a binned copy, which no finite basis reproduces.
    """
    rows = spread_indices(len(residual), _NEIGHBOUR_ROWS)
    driver = terms.parents[0, term]
    order = jnp.argsort(z[:, rows], axis=1)[driver]
    apart = jnp.diff(z[driver, rows][order]) > 0
    sample = residual[rows][order]
    steps = jnp.sum(jnp.abs(jnp.diff(sample)) * apart) / apart.sum()
    # For noise the ratio is about √2.
    return (term >= 0) & (apart.sum() >= 30) & (steps < 0.45 * jnp.mean(jnp.abs(sample)))
