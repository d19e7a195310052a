"""Remove what the other predictors explain, from the response features and from the predictor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from fmct_jax._numerics import project_off
from fmct_jax.methods.orthogonal.basis import Basis
from fmct_jax.methods.orthogonal.design import (
    adjustment_basis,
    dense_terms,
    index_terms,
    local_terms,
)
from fmct_jax.methods.orthogonal.forward import chosen_functions, forward_select
from fmct_jax.methods.orthogonal.targets import follows_one_predictor, residual_targets
from fmct_jax.methods.problem import DETERMINED_SHARE, Hypothesis
from fmct_jax.transforms import Family

# A function of the residual that the other predictors explain better than this is mostly misfit.
_SHAPE_SHARE = 0.1
# Smaller samples cannot afford these blocks.
_RESPONSE_INDEX_ROWS = 80
_LOCAL_ROWS = 100


class Shared(NamedTuple):
    """What all hypotheses have in common."""

    z: Float[Array, "p rows"]
    features: Float[Array, "k n"]
    basis: Basis
    loadings: Float[Array, "factors p"] | None
    many_valued: Bool[Array, " p"]


class Residuals(NamedTuple):
    """Functions of the predictor, with the others' part removed in two ways."""

    projected: Float[Array, "q n"]
    """Off the whole design."""
    light: Float[Array, "q n"]
    """Off the predictor's own terms only, fitted on unlabeled rows too."""
    usable: Bool[Array, " q"]


class Adjusted(NamedTuple):
    design: Float[Array, "d n"]
    features: Float[Array, "k n"]
    main: Residuals
    shape: Residuals
    light_leverage: Float[Array, ""]
    """The mean leverage of the fit behind the light residuals."""
    active: Bool[Array, " p"]
    """The predictors in the response's fit."""
    plain: Float[Array, "g n"]
    """The predictor's own residual, for the user."""
    determined: Bool[Array, ""]


def term_budget(rows: int) -> int:
    return max(min(rows // 5, round(2 * rows ** (1 / 3)), 32), 1)


def adjust(
    shared: Shared,
    hypothesis: Hypothesis,
    outside: Float[Array, "g n"] | None,
    family: Family | None,
) -> Adjusted:
    """Select for the response, for the predictor and for its shape; project off the union.

    `outside` is a learner's fit of the predictor. Selection then picks up what it missed.
    """
    z, features, basis = shared.z, shared.features, shared.basis
    p, n, g = len(z), features.shape[1], len(hypothesis.members)
    visible, own, budget = hypothesis.visible(p), hypothesis.take(z), term_budget(n)
    response = forward_select(
        basis.labeled, basis.terms, features, visible, jnp.zeros(p, bool), budget
    )

    dictionary = basis.pooled if outside is None else basis.labeled
    target = own if outside is None else own[:, :n] - outside
    rows, centered = target.shape[1], _centered(target)
    first = forward_select(
        dictionary, basis.terms, centered, visible, response.active, term_budget(rows)
    )
    residual = centered - first.firm
    varied = hypothesis.take(shared.many_valued) > 0
    targets = residual_targets(residual, own[:, :rows] - residual, varied, n, family)
    second = forward_select(
        dictionary, basis.terms, targets, visible, first.active, max(budget // 2, 1)
    )

    # A large unlabeled sample can select more terms than n rows afford; the fit stands for them.
    chosen = jnp.concatenate([response.chosen, first.chosen[:budget], second.chosen])
    fitted = first.fitted[:, :n] if outside is None else first.fitted + outside
    required = [chosen_functions(basis.labeled, chosen), fitted]
    if outside is not None:
        required.append(outside)
    blocks = [
        index_terms(fitted, min(3 + n // 200, 7) if g == 1 else 3),
        dense_terms(z[:, :n], shared.loadings, visible),
    ]
    if n >= _RESPONSE_INDEX_ROWS:
        blocks.append(index_terms(response.fitted[:2], 3))
    if n >= _LOCAL_ROWS and p > 1:
        blocks.append(local_terms(basis, first))
    labeled = _centered(targets[:, :n])
    design = adjustment_basis(
        jnp.concatenate(required), blocks, [features, labeled[:g], labeled[g:]]
    )

    left, unexplained, projected = jnp.split(
        project_off(jnp.concatenate([features, _centered(own[:, :n]), labeled]), design),
        [len(features), len(features) + g],
    )
    free = unexplained.var(1) > DETERMINED_SHARE * own[:, :n].var(1)
    free &= own[:, :n].min(1) < own[:, :n].max(1)
    shaped = projected[g:].var(1) > _SHAPE_SHARE * labeled[g:].var(1)
    light = (targets - second.fitted)[:, :n]
    determined = ~free.any()
    if g == 1:
        determined |= follows_one_predictor(residual[0], z, basis.terms, first.chosen[0])
    own_terms = 1 + jnp.sum(jnp.concatenate([first.chosen, second.chosen]) >= 0, dtype=z.dtype)
    return Adjusted(
        design=design,
        features=left,
        main=Residuals(projected[:g], light[:g], free),
        shape=Residuals(projected[g:], light[g:], shaped & jnp.repeat(free, len(shaped) // g)),
        light_leverage=own_terms / rows,
        active=response.active,
        plain=residual[:, :n] if outside is None else target,
        determined=determined,
    )


def _centered(rows: Float[Array, "q n"]) -> Float[Array, "q n"]:
    return rows - rows.mean(1, keepdims=True)
