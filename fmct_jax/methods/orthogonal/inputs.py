"""The other predictors that one hypothesis searches among, and whether one of them copies it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._numerics import matmul, unit_rows
from fmct_jax.methods.orthogonal.adjust import Adjustment
from fmct_jax.methods.orthogonal.basis import TERMS_EACH, Basis
from fmct_jax.methods.problem import Hypothesis

MAX_INPUTS = 24


class Inputs(NamedTuple):
    """A column under test is a row of zeros."""

    values: Float[Array, "q n"]
    ranks: Float[Array, "q n"]
    order: Int[Array, "q n"]
    active: Bool[Array, " q"]


def choose_inputs(
    basis: Basis, leading: Float[Array, "k n"], hypothesis: Hypothesis, adjustment: Adjustment
) -> tuple[Inputs, Inputs]:
    """The moderators, and the first of them that the rows afford the flexible step.

    Of too many, those in a fit come first, then those that either side follows most.
    """
    p, n = basis.ranks.shape
    visible, active = hypothesis.visible(p), adjustment.active
    columns, affordable = jnp.arange(p), max(n // 5, 1)
    if p > min(MAX_INPUTS, affordable):
        sides = unit_rows(jnp.concatenate([hypothesis.take(basis.z)[:, :n], leading[:1]]))
        squares = matmul(basis.labeled.functions[: TERMS_EACH * p], sides.T) ** 2
        merit = squares.sum(1).reshape(TERMS_EACH, p).max(0) + active * len(sides)
        columns = lax.top_k(jnp.where(visible, merit, -1), min(p, MAX_INPUTS))[1]
    values, ranks = (rows[columns, :n] * visible[columns, None] for rows in (basis.z, basis.ranks))
    parts = values, ranks, basis.order[columns], active[columns]
    return Inputs(*parts), Inputs(*(part[:affordable] for part in parts))


def follows_one_input(own: Float[Array, "g n"], inputs: Inputs) -> Bool[Array, ""]:
    """Whether the column is a monotone or smooth function of another, such as a log or a bin.

    No finite design reproduces one. But in the other's order it hardly turns, and noise does.
    """
    if len(own) > 1 or own.shape[1] < 30:
        return jnp.array(False)
    steps = jnp.sign(jnp.diff(own[0][inputs.order]))
    tied = jnp.diff(jnp.take_along_axis(inputs.values, inputs.order, axis=1)) == 0
    turns, runs = (jnp.sum(steps[:, 1:] * steps[:, :-1] == sign, axis=1) for sign in (-1, 1))
    monotone = steps.max(1) - steps.min(1) < 2
    return jnp.any((monotone | (runs > 20 + 10 * turns)) & ~jnp.any(tied & (steps != 0), axis=1))
