"""PERMANOVA's marginal test as vegan's `adonis2(by = "margin")` makes it: by permuting whole rows.

Moving the rows of all predictors together is the same as moving the responses (Manly, 1997).
"""

import math

from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import matmul
from fmct_jax._runtime.batching import batch_size_for
from fmct_jax.methods.permutation import arrangements
from fmct_jax.methods.permutation.forms import quadratic_forms
from fmct_jax.methods.permutation.gram import Gram, basis_of
from fmct_jax.methods.permutation.reference import Reference


def permute_rows(
    key: PRNGKeyArray,
    gram: Gram,
    z: Float[Array, "p n"],
    residuals: Float[Array, "h g n"],
    blocks: Int[Array, " n"],
    draws: int,
) -> Reference:
    """With a leading axis of hypotheses, whose `residuals` are off the other columns of `z`.

    Each term's space lies within the whole model's, so one product with G serves them all.
    """
    xp = namespace(z)
    (p, n), (h, g, _) = z.shape, residuals.shape
    basis, plan = basis_of(z), arrangements.plan_shuffles(z, blocks, draws)
    draw, forms = arrangements.crossed_draws(key, plan), quadratic_forms(gram)
    terms = matmul(ops.map(basis_of, residuals).reshape(-1, n), basis.T)

    def sums_of_squares(numbers: Int[Array, " b"]) -> Float[Array, "b 1+h"]:
        """The whole model's, and then each term's."""
        inner = forms(basis.T[arrangements.shuffles(draw, plan, numbers).T].mT)
        each = xp.sum((matmul(terms, inner) * terms).reshape(len(numbers), h, -1), axis=2)
        return xp.concatenate([xp.trace(inner, axis1=1, axis2=2)[:, None], each], axis=1)

    numbers = arrangements.numbers_for(plan.census)
    steps = math.ceil(len(numbers) / batch_size_for(8 * (p + 2) * (n + p)))
    batches = xp.resize(numbers, (steps, math.ceil(len(numbers) / steps)))
    sums = ops.map(sums_of_squares, batches).reshape(-1, 1 + h)[: len(numbers)].T
    return Reference(
        explained=sums[1:],
        residual=xp.broadcast_to(gram.total - sums[0], sums[1:].shape),
        counted=xp.broadcast_to(plan.census.counted(numbers), sums[1:].shape),
        rank=xp.round(xp.sum(terms.reshape(h, g * p) ** 2, axis=1)),
        freedom=xp.full(h, n - 1 - xp.round(xp.sum(basis**2))),
    )
