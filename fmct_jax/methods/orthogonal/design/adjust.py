"""The design of one hypothesis: the functions of the other predictors that both sides lose."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import orthonormalize
from fmct_jax._math.numerics import effective_rank, matmul, project_off
from fmct_jax._math.observed import Observed
from fmct_jax.methods.orthogonal.design.basis import Basis
from fmct_jax.methods.orthogonal.design.forward import ForwardFit, forward_select, term_budget
from fmct_jax.methods.orthogonal.response import ResponseCoordinates
from fmct_jax.methods.problem import Hypothesis


class Adjustment(NamedTuple):
    design: Float[Array, "d n"]
    """Rows that are orthonormal or 0."""
    fitted_response: Float[Array, " n"]
    active: Bool[Array, " p"]
    """The predictors that either side's selection uses."""
    residuals: Float[Array, "g n"]
    """Of the columns under test, for the user."""


class PredictorFit(NamedTuple):
    hypothesis: Hypothesis
    outside: Float[Array, "g n"] | None
    """A learner's fit of the columns under test."""
    selection: ForwardFit | None = None


def select_for_predictor(
    basis: Basis, fit: PredictorFit, clusters: Int[Array, " n"] | None
) -> PredictorFit:
    """With the unlabeled rows too. After an outside fit, selection picks up what that missed."""
    xp, (p, n) = namespace(basis.z), basis.ranks.shape
    terms, target = basis.pooled, fit.hypothesis.take(basis.z)
    if fit.outside is not None:
        terms, target = basis.labeled, target[:, :n] - fit.outside
    rows = target.shape[1]
    if clusters is not None:
        # An unlabeled row is a cluster by itself.
        clusters = xp.concatenate([clusters, xp.arange(n, rows, dtype=clusters.dtype)])
    visible, tuning = fit.hypothesis.visible(p), basis.setup.tuning
    selection = forward_select(terms, basis.strata.center(target), visible, tuning, clusters)
    return fit._replace(selection=selection)


def adjust(
    basis: Basis, response: ResponseCoordinates, from_all: ForwardFit, fit: PredictorFit
) -> Adjustment:
    """Span the terms selected for the response, those for the predictor, and the linear ones.

    `from_all` is the response's selection with no column hidden. Hiding the tested ones would let
    terms that mimic them be chosen for their effect.
    """
    xp, (hypothesis, outside, for_predictor) = namespace(basis.z), fit
    assert for_predictor is not None
    (p, n), leading, center = basis.ranks.shape, response.leading, basis.strata.center
    visible, own = hypothesis.visible(p), hypothesis.take(basis.z)
    for_response = xp.where(
        visible[basis.labeled.parents[:, from_all.chosen]].all(0), from_all.chosen, -1
    )
    residuals = for_predictor.residuals[:, :n]
    fitted = own[:, :n] - residuals

    # A large unlabeled sample can select more terms than n rows afford; the fit stands for them.
    observed, budget = basis.observed, partial(term_budget, tuning=basis.setup.tuning)
    chosen = xp.concatenate([for_response, observed.within(budget, n, for_predictor.chosen, -1)])
    selected = xp.where(chosen[:, None] >= 0, basis.labeled.functions[chosen], 0)
    z = center(basis.z[:, :n]) * visible[:, None]
    dense = observed.unit(z if basis.loadings is None else matmul(basis.loadings, z))
    design = span(observed, selected, observed.unit(center(fitted)), dense)

    def are_costly(rows: int) -> bool:
        return len(dense) > max(rows // 10, 12) and not basis.setup.model.all_linear

    if observed.may_hold(are_costly, n):
        needed = _are_needed(design, len(dense), [leading, center(own[:, :n])], basis)
        kept = xp.where(observed.by_count(are_costly, n), needed, True)
        design = xp.concatenate([design[: -len(dense)], design[-len(dense) :] * kept])

    either = xp.concatenate([for_response, for_predictor.chosen])
    parents = xp.where(either >= 0, basis.labeled.parents[:, either], -1)
    responsive = design[: 1 + len(for_response)]
    return Adjustment(
        design=design,
        fitted_response=matmul(matmul(responsive, leading[0]), responsive),
        active=xp.any(parents[..., None] == xp.arange(p), axis=(0, 1)),
        residuals=residuals if outside is None else center(own[:, :n] - outside),
    )


def span(observed: Observed, *blocks: Float[Array, "_ n"]) -> Float[Array, "d n"]:
    """Gram–Schmidt on the constant and these centered terms."""
    xp = namespace(blocks)
    n = blocks[0].shape[1]
    constant = observed.only(xp.full((1, n), observed.count(n) ** -0.5, blocks[0].dtype))
    return orthonormalize(xp.concatenate([constant, *blocks]))


def _are_needed(
    design: Float[Array, "d n"], count: int, sides: list[Float[Array, "_ n"]], basis: Basis
) -> Bool[Array, ""]:
    """Whether the last `count` terms explain a side well beyond chance.

    They cost a small sample dearly, but selection misses many small effects that add up.

    The comparison is an F test, pooled over a side's directions: the log of the explained over the
    chance sum of squares has a variance of about 2 (1 / rank + 1 / freedom) for each direction.
    """
    xp = namespace(design)
    block, needed = design[-count:], xp.array(False)
    rows = basis.observed.count(design.shape[1]) - basis.strata.absorbed
    rank, freedom = xp.sum(block**2), xp.maximum(rows - xp.sum(design**2), 1)
    for side in sides:
        left = project_off(side, design)
        error = xp.sqrt(2 * (1 / rank + 1 / freedom) / effective_rank(left))
        chance = xp.sum(left**2) * rank / freedom
        explained = xp.sum(matmul(block, side.T) ** 2)
        needed = needed | (explained > chance * xp.exp(basis.setup.tuning.dense_deviate * error))
    return needed
