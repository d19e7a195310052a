"""Forward selection of basis functions, on their Gram matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._numerics import divide, matmul
from fmct_jax.methods.orthogonal.basis import Dictionary, Terms

# A candidate with less of its norm outside the fit is rounding error in float32.
_INDEPENDENT_SHARE = 2e-4


class Fit(NamedTuple):
    chosen: Int[Array, " steps"]
    """Indices into the basis, in the order of entry; −1 for steps not taken."""
    active: Bool[Array, " p"]
    """The predictors that this fit or an earlier one uses."""
    gains: Float[Array, " steps"]
    """Each step's fall in the sum of squares, over the sum that is left at the end."""
    fitted: Float[Array, "q rows"]
    firm: Float[Array, "q rows"]
    """The fit without the last terms, which entered only by heredity and are mostly noise."""


class _Search(NamedTuple):
    step: Array
    going: Array
    firm_steps: Array
    chosen: Array
    active: Array
    factor: Array  # rows of the Cholesky factor: each candidate's loading on each step
    loadings: Array  # the targets' loading on each step
    cross: Array  # inner products of the candidates with the targets' residuals
    remaining: Array  # squared norms of the candidates outside the fit
    covariance: Array  # of the targets' residuals


def chosen_functions(dictionary: Dictionary, chosen: Int[Array, " k"]) -> Float[Array, "k rows"]:
    return jnp.where(chosen[:, None] >= 0, dictionary.functions[chosen], 0)


def forward_select(
    dictionary: Dictionary,
    terms: Terms,
    targets: Float[Array, "q rows"],
    visible: Bool[Array, " p"],
    active: Bool[Array, " p"],
    steps: int,
) -> Fit:
    """Add the function that best explains the centered `targets`, while it passes its threshold.

    Functions of predictors that are already `active` pass more easily: a term that the response
    needs is the one whose omission from the predictor's fit would bias the test.
    """
    size, rows = dictionary.functions.shape
    allowed = visible[terms.parents].all(0)
    covariance = matmul(targets, targets.T)
    exact = 1e-6 * jnp.trace(covariance)

    def advance(state: _Search) -> _Search:
        residual = jnp.trace(state.covariance)
        # Several targets average out, so the same evidence shows as a smaller ratio.
        spread = jnp.clip(jnp.sum(state.covariance**2) / residual**2, 0, 1)
        inherited = state.active[terms.parents].all(0)
        full, lowered = (
            1 + (threshold - 1) * (jnp.sqrt(spread) + spread) / 2
            for threshold in (terms.threshold, terms.hereditary_threshold)
        )
        threshold = jnp.where(inherited, lowered, full)
        gain = jnp.sum(state.cross**2, axis=0) / state.remaining
        usable = allowed & (state.remaining > _INDEPENDENT_SHARE)
        merit = jnp.where(usable, gain / threshold, 0)
        best = jnp.argmax(merit).astype(jnp.int32)
        ratio = gain[best] * (rows - state.step - 1) / residual
        going = usable[best] & (ratio > threshold[best]) & (residual > exact)

        norm = jnp.where(going, lax.rsqrt(state.remaining[best]), 0)
        row = (dictionary.inner_products(best) - matmul(state.factor[:, best], state.factor)) * norm
        loading = state.cross[:, best] * norm
        entered = jnp.any(jnp.arange(len(active)) == terms.parents[:, best, None], axis=0)
        return _Search(
            state.step + 1,
            going,
            jnp.where(going & (ratio > full[best]), state.step + 1, state.firm_steps),
            state.chosen.at[state.step].set(jnp.where(going, best, -1)),
            state.active | (entered & going),
            state.factor.at[state.step].set(row),
            state.loadings.at[state.step].set(loading),
            state.cross - loading[:, None] * row,
            state.remaining - row**2,
            state.covariance - loading[:, None] * loading,
        )

    dtype = targets.dtype
    end = lax.while_loop(
        lambda state: state.going & (state.step < steps),
        advance,
        _Search(
            jnp.int32(0),
            jnp.array(True),
            jnp.int32(0),
            jnp.full(steps, -1, jnp.int32),
            active,
            jnp.zeros((steps, size), dtype),
            jnp.zeros((steps, len(targets)), dtype),
            matmul(dictionary.functions, targets.T).T,
            jnp.ones(size, dtype),
            covariance,
        ),
    )
    triangle = jnp.where(end.chosen >= 0, end.factor[:, end.chosen], jnp.eye(steps, dtype=dtype))
    firm = end.loadings * (jnp.arange(steps) < end.firm_steps)[:, None]
    loadings = jnp.concatenate([end.loadings, firm], axis=1)
    slopes = jax.custom_batching.sequential_vmap(
        lambda a, b: lax.linalg.triangular_solve(a, b, left_side=True, lower=False)
    )(triangle, loadings)
    fits = matmul(slopes.T, chosen_functions(dictionary, end.chosen))
    gains = divide(jnp.sum(end.loadings**2, axis=1), jnp.maximum(jnp.trace(end.covariance), exact))
    return Fit(end.chosen, end.active, gains, *jnp.split(fits, 2))
