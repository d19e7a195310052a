"""The design of one hypothesis: the functions of the other predictors that both sides lose."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from fmct_jax._engines import ops, xp
from fmct_jax._linalg import orthonormalize
from fmct_jax._numerics import divide, effective_rank, matmul, project_off, standard_rows, unit_rows
from fmct_jax.methods.orthogonal.basis import Basis
from fmct_jax.methods.orthogonal.forward import Fit, forward_select, term_budget
from fmct_jax.methods.orthogonal.response import Response
from fmct_jax.methods.problem import Hypothesis
from fmct_jax.transforms import Family, apply_family


class Adjustment(NamedTuple):
    design: Float[Array, "d n"]
    """Rows that are orthonormal or 0."""
    crowded: Bool[Array, ""]
    """Whether any of its last `spare_rows(n)` rows is in use."""
    shape: Float[Array, "q n"]
    """Standardized functions of the columns under test, for the shape look."""
    fitted_response: Float[Array, " n"]
    active: Bool[Array, " p"]
    """The predictors that either side's selection uses."""
    residuals: Float[Array, "g n"]
    """Of the columns under test, for the user."""


def adjust(
    basis: Basis,
    response: Response,
    from_all: Fit,
    hypothesis: Hypothesis,
    outside: Float[Array, "g n"] | None,
    family: Family | None,
) -> Adjustment:
    """Select terms for the response, for the predictor and for its shape, and span their union.

    `from_all` is the response's selection with no column hidden. `outside` is a learner's fit of
    the predictor, and selection then picks up what it missed.
    """
    (p, n), leading = basis.ranks.shape, response.leading
    visible, own, budget = hypothesis.visible(p), hypothesis.take(basis.z), term_budget(n)
    center = basis.strata.center
    # Hiding columns that the selection from all of them never used would change none of its steps.
    hidden = ~visible[basis.labeled.parents[:, from_all.chosen]] & (from_all.chosen >= 0)
    again = partial(forward_select, basis.labeled, leading, visible, budget)
    for_response = ops.cond(hidden.any(), again, lambda: from_all)

    terms, target = (
        (basis.pooled, own) if outside is None else (basis.labeled, own[:, :n] - outside)
    )
    target, rows = center(target), target.shape[1]
    for_predictor = forward_select(terms, target, visible, term_budget(rows))
    fitted = own[:, :rows] - for_predictor.residuals
    shape = _shape(for_predictor.residuals, fitted, hypothesis.take(basis.many_valued), family)
    shape = center(shape)
    for_shape = forward_select(terms, shape, visible, max(budget // 2, 1))

    # A large unlabeled sample can select more terms than n rows afford; the fit stands for them.
    chosen = xp.concatenate([for_response.chosen, for_predictor.chosen[:budget], for_shape.chosen])
    z = center(basis.z[:, :n]) * visible[:, None]
    dense = unit_rows(z if basis.loadings is None else matmul(basis.loadings, z))
    fits, spare = unit_rows(center(fitted[:, :n])), spare_rows(n)
    taken = chosen[xp.argsort(chosen < 0, stable=True)]

    def span_first(count: int) -> Float[Array, "d n"]:
        selected = xp.where(taken[:count, None] >= 0, basis.labeled.functions[taken[:count]], 0)
        design = span(selected, fits, dense)
        if len(dense) > max(n // 10, 12):
            design = _drop_unless_needed(design, len(dense), [leading, center(own[:, :n])], basis)
        return xp.pad(design, [(0, len(taken) - count), (0, 0)])

    crowded = taken[-spare] >= 0
    design = ops.cond(crowded, *(partial(span_first, len(taken) - less) for less in (0, spare)))

    either = xp.concatenate([for_response.chosen, for_predictor.chosen])
    parents = xp.where(either >= 0, basis.labeled.parents[:, either], -1)
    return Adjustment(
        design=design,
        crowded=crowded,
        shape=shape[:, :n],
        fitted_response=leading[0] - for_response.residuals[0],
        active=xp.any(parents[..., None] == xp.arange(p), axis=(0, 1)),
        residuals=for_predictor.residuals[:, :n] if outside is None else target,
    )


def spare_rows(n: int) -> int:
    """The three selections seldom take more terms together than one of them may."""
    return term_budget(n) + max(term_budget(n) // 2, 1)


def span(*blocks: Float[Array, "_ n"]) -> Float[Array, "d n"]:
    """Gram–Schmidt on the constant and these centered terms."""
    constant = xp.full_like(blocks[0][:1], blocks[0].shape[1] ** -0.5)
    return orthonormalize(xp.concatenate([constant, *blocks]))


def _drop_unless_needed(
    design: Float[Array, "d n"], count: int, sides: list[Float[Array, "_ n"]], basis: Basis
) -> Float[Array, "d n"]:
    """Keep the last `count` terms if they explain a side three standard errors beyond chance.

    They cost a small sample dearly, but selection misses many small effects that add up.
    """
    block, needed = design[-count:], xp.array(False)
    rows = design.shape[1] - basis.strata.absorbed
    rank, freedom = xp.sum(block**2), xp.maximum(rows - xp.sum(design**2), 1)
    for side in sides:
        left = project_off(side, design)
        error = xp.sqrt(2 * (1 / rank + 1 / freedom) / effective_rank(left))
        chance = xp.sum(left**2) * rank / freedom
        needed = needed | (xp.sum(matmul(block, side.T) ** 2) > chance * xp.exp(3 * error))
    return xp.concatenate([design[:-count], block * needed])


def _shape(
    residuals: Float[Array, "g rows"],
    fitted: Float[Array, "g rows"],
    many_valued: Bool[Array, " g"],
    family: Family | None,
) -> Float[Array, "q rows"]:
    """A bounded square of each column, or the user's family. Two values have no shape.

    It is taken of the predictor itself while the others explain little of it, which has more
    power. Otherwise it is taken of the residual, whose conditional law is far easier to fit.
    """
    explained = divide(fitted.var(1), fitted.var(1) + residuals.var(1))
    restored = xp.clip((0.6 - explained) / 0.25, 0, 1)[:, None]
    base = standard_rows((residuals + restored * fitted) * many_valued[:, None])
    if family is None:
        shape = base**2 / (3 * xp.mean(xp.abs(base), axis=1, keepdims=True) ** 2 + base**2 + 1e-9)
    else:
        shape = ops.vmap(lambda row: apply_family(family, row).T)(base)
    return standard_rows(shape.reshape(-1, base.shape[1]))
