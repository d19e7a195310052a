"""The looks at one hypothesis, taken off its design and whatever the flexible step added."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from fmct_jax._linalg import orthonormalize
from fmct_jax._numerics import project_off, standard_rows, unit_rows
from fmct_jax.methods.orthogonal import looks
from fmct_jax.methods.orthogonal.adjust import Adjustment
from fmct_jax.methods.orthogonal.flexible import Extension
from fmct_jax.methods.orthogonal.response import Response
from fmct_jax.methods.orthogonal.scores import Noise, Units, estimate_noise
from fmct_jax.methods.problem import DETERMINED_SHARE
from fmct_jax.methods.strata import Strata
from fmct_jax.transforms import Family


class Verdict(NamedTuple):
    logs: Float[Array, " 1+draws"]
    """The log p-value of the data, and then of each draw."""
    effect_size: Float[Array, ""]
    determined: Bool[Array, ""]


def judge(
    own: Float[Array, "g n"],
    response: Response,
    adjustment: Adjustment,
    extension: Extension,
    ranks: Float[Array, "q n"],
    units: Units,
    strata: Strata,
    plan: looks.Resampling,
    family: Family | None,
) -> Verdict:
    """Test the columns `own`. `ranks` are those of the other predictors, which may moderate."""
    whole = jnp.concatenate([adjustment.design, extension.terms])

    def with_design(function: Callable[[Array, Array], Any], rows: Array) -> Any:
        """Linear data does not pay for the extension's rows of zeros."""
        wide, narrow = (partial(function, rows, design) for design in (whole, adjustment.design))
        return lax.cond(extension.used, wide, narrow)

    def noise(residuals: Float[Array, "q n"]) -> Noise:
        if units.labels is None:
            return with_design(partial(estimate_noise, units=units), residuals)
        return estimate_noise(residuals, whole, units)

    def off_design(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return with_design(project_off, strata.center(rows))

    main, shape = map(noise, _residuals(own, adjustment.shape, off_design))
    moderators = looks.moderators(ranks, adjustment.fitted_response)
    # A group already multiplies the number of scores by its size.
    directions = 3 if len(own) == 1 else 1
    features = looks.response_features(response, moderators, off_design, directions, family)
    logs, effect_size = looks.combine(features, main, shape, units, plan)
    return Verdict(logs, effect_size, jnp.all(main.residuals == 0))


def _residuals(
    own: Float[Array, "g n"], shape: Float[Array, "q n"], off_design: Callable[[Array], Array]
) -> list[Float[Array, "_ n"]]:
    """Orthonormal residuals of the columns and of their shapes; 0 where the others fix them."""
    main, shape = jnp.split(off_design(jnp.concatenate([standard_rows(own), shape])), [len(own)])
    free = main.var(1) > DETERMINED_SHARE
    # A shape that the other predictors explain this well is mostly misfit.
    shaped = (shape.var(1) > 0.1) & jnp.repeat(free, len(shape) // len(own))
    return [
        orthonormalize(unit_rows(e * kept[:, None])) for e, kept in [(main, free), (shape, shaped)]
    ]
