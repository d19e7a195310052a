"""Forward selection of terms."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import (
    LEAST_FREE,
    column_sums,
    divide,
    effective_rank,
    free_share,
    matmul,
    project_off,
)
from fmct_jax.methods.orthogonal.design.basis import Terms
from fmct_jax.methods.orthogonal.tuning import Tuning


class ForwardFit(NamedTuple):
    chosen: Int[Array, " steps"]
    """Indices of terms, in the order of entry; −1 for steps not taken."""
    residuals: Float[Array, "q rows"]


class _State(NamedTuple):
    step: Int[Array, ""]
    going: Bool[Array, ""]
    fit: ForwardFit
    basis: Float[Array, "steps rows"]
    remaining: Float[Array, " terms"]
    """Each term's squared norm outside the fit, but for its newest row."""


def term_budget(rows: int, tuning: Tuning) -> int:
    """It grows as the cube root of the rows, so that most freedom is left for the test."""
    return max(min(rows // tuning.rows_per_term, round(2 * rows ** (1 / 3)), tuning.terms), 1)


def forward_select(
    terms: Terms,
    targets: Float[Array, "q rows"],
    visible: Bool[Array, " p"],
    tuning: Tuning,
    clusters: Int[Array, " rows"] | None = None,
) -> ForwardFit:
    """Add the term that best explains the `targets`, while it passes its threshold.

    It must pass both by the usual variance and by the sandwich (HC3), which one row cannot fool.
    With `clusters`, the sandwich sums over each.
    """
    xp = namespace(targets)
    functions, observed, rows = terms.functions, terms.observed, targets.shape[1]
    budget = partial(term_budget, tuning=tuning)
    steps, afforded = budget(rows), observed.by_count(budget, rows)
    targets = observed.centered(targets)
    exact = 1e-9 * xp.sum(targets**2)

    def advance(state: _State) -> _State:
        step, basis, residuals = state.step, state.basis, state.fit.residuals
        cross = matmul(functions, xp.concatenate([basis[step - 1, None], residuals]).T)
        remaining = state.remaining - cross[:, 0] ** 2
        # A term with less of its norm outside the fit is rounding error in float32.
        gain = xp.where(remaining > 2e-4, xp.sum(cross[:, 1:] ** 2, axis=1) / remaining, 0)
        # Several targets average out, so the same evidence shows as a smaller ratio.
        total, spread = xp.sum(residuals**2), 1 / effective_rank(residuals)
        merit = gain / (1 + (terms.threshold - 1) * (xp.sqrt(spread) + spread) / 2)
        best = xp.argmax(merit).astype(xp.int32)
        new = project_off(functions[best, None], basis)
        new = divide(new, xp.linalg.norm(new))
        basis, left = ops.put_rows(basis, step, new), project_off(residuals, new)
        # Two estimates of the gain that noise alone would give the new term.
        usual = total / (observed.count(rows) - step - 1)
        sandwich = _sandwich(left, new, basis, clusters)
        going = (merit[best] > xp.maximum(usual, sandwich)) & (total > exact)
        chosen = ops.put_rows(state.fit.chosen, step, xp.where(going, best, -1)[None])
        fit = ForwardFit(chosen, xp.where(going, left, residuals))
        return _State(step + 1, going, fit, basis, remaining)

    start = _State(
        step=xp.int32(0),
        going=xp.array(True),
        fit=ForwardFit(xp.full(steps, -1, xp.int32), targets),
        basis=xp.zeros((steps, rows), targets.dtype),
        remaining=visible[terms.parents].all(0).astype(targets.dtype),
    )
    return ops.while_loop(lambda state: state.going & (state.step < afforded), advance, start).fit


def _sandwich(
    left: Float[Array, "q rows"],
    new: Float[Array, "1 rows"],
    basis: Float[Array, "steps rows"],
    clusters: Int[Array, " rows"] | None,
) -> Float[Array, ""]:
    xp = namespace(left)
    if clusters is None:
        return xp.sum(column_sums(left**2) * (new[0] / free_share(basis)) ** 2)
    products = xp.concatenate([new, basis, left]) * new
    sums = ops.segment_sum(products.T, clusters, len(clusters)).T
    mass, fitted, scores = xp.split(sums, [1, 1 + len(basis)])
    free = xp.maximum(1 - divide(column_sums(fitted**2), mass[0]), LEAST_FREE)
    return xp.sum(column_sums(scores**2) / free**2)
