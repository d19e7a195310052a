"""The steps of one hypothesis on one set of rows: adjust, search for a shared cause, and look."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._engines import ops, xp
from fmct_jax._linalg import orthonormalize
from fmct_jax._numerics import column_sums, project_off, standard_rows, unit_rows
from fmct_jax.methods.orthogonal import looks
from fmct_jax.methods.orthogonal.adjust import Adjustment, adjust, spare_rows
from fmct_jax.methods.orthogonal.basis import Basis, build_basis
from fmct_jax.methods.orthogonal.flexible import Extension, extend
from fmct_jax.methods.orthogonal.forward import Fit, forward_select, term_budget
from fmct_jax.methods.orthogonal.inputs import Inputs, choose_inputs, follows_one_input
from fmct_jax.methods.orthogonal.response import Response
from fmct_jax.methods.orthogonal.scores import Noise, Units, estimate_noise
from fmct_jax.methods.problem import DETERMINED_SHARE, Hypothesis
from fmct_jax.methods.strata import Strata
from fmct_jax.transforms import Family


class Shared(NamedTuple):
    """What all hypotheses have in common."""

    basis: Basis
    response: Response
    selection: Fit
    """For the response, among all predictors."""
    rows: Int[Array, " n"]
    """Sorted by their content, so that subsamples do not depend on their order."""
    units: Int[Array, " n"] | None


class Adjusted(NamedTuple):
    own: Float[Array, "g n"]
    """The columns under test."""
    adjustment: Adjustment
    moderators: Inputs
    searched: Inputs
    copies: Bool[Array, ""]
    """The column is a function of one other."""


def share(
    z: Float[Array, "p rows"], response: Response, strata: Strata, units: Int[Array, " n"] | None
) -> Shared:
    basis = build_basis(z, response.leading, strata)
    every, budget = xp.ones(len(z), bool), term_budget(basis.ranks.shape[1])
    selection = forward_select(basis.labeled, response.leading, every, budget)
    return Shared(basis, response, selection, content_order(z, response), units)


def content_order(z: Float[Array, "p rows"], response: Response) -> Int[Array, " n"]:
    labeled = z[:, : response.coordinates.shape[1]]
    lengths = xp.sum(labeled**2, axis=0) + column_sums(response.coordinates**2)
    return xp.argsort(lengths, stable=True)


def adjusted(
    shared: Shared,
    hypothesis: Hypothesis,
    outside: Float[Array, "g n"] | None,
    family: Family | None,
) -> Adjusted:
    basis, response = shared.basis, shared.response
    adjustment = adjust(basis, response, shared.selection, hypothesis, outside, family)
    inputs, few = choose_inputs(basis, response.leading, hypothesis, adjustment)
    own = hypothesis.take(basis.z)[:, : len(shared.rows)]
    return Adjusted(own, adjustment, inputs, few, follows_one_input(basis, hypothesis, inputs))


def search_if(
    wanted: Bool[Array, ""], shared: Shared, fit: Adjusted, otherwise: Extension
) -> Extension:
    def search(wanted: Array, otherwise: Extension, *arguments: Any) -> Extension:
        return ops.cond(wanted, lambda: extend(*arguments), lambda: otherwise)

    sides = fit.searched, fit.own, shared.response, fit.adjustment.design
    # Under a plain `vmap`, the condition would compute both branches.
    return ops.sequential_vmap(search)(wanted, otherwise, *sides, shared.rows, shared.basis.strata)


def freedom(shared: Shared, fit: Adjusted, extension: Extension) -> Float[Array, ""]:
    rank = xp.sum(fit.adjustment.design**2) + extension.rank
    return len(shared.rows) - shared.basis.strata.absorbed - rank


def examine(
    shared: Shared, fit: Adjusted, extension: Extension, unit_bound: int, family: Family | None
) -> looks.Evidence:
    """The looks, taken off the design and whatever the search added."""
    adjustment, units = fit.adjustment, Units(shared.units, unit_bound)
    design = adjustment.design

    def with_design(function: Callable[[Array, Array], Any], rows: Array) -> Any:
        """Linear data does not pay for the rows of zeros that nonlinear data would fill."""
        return ops.cond(
            extension.used | adjustment.crowded,
            lambda: function(rows, xp.concatenate([design, extension.terms])),
            lambda: function(rows, design[: -spare_rows(design.shape[1])]),
        )

    def noise(residuals: Float[Array, "q n"]) -> Noise:
        if units.labels is None:
            return with_design(partial(estimate_noise, units=units), residuals)
        return estimate_noise(residuals, xp.concatenate([design, extension.terms]), units)

    def off_design(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return with_design(project_off, shared.basis.strata.center(rows))

    main, shape = map(noise, _residuals(fit.own, adjustment.shape, off_design))
    moderators = looks.moderators(fit.moderators.ranks, adjustment.fitted_response)
    # A group already multiplies the number of scores by its size.
    directions = 3 if len(fit.own) == 1 else 1
    features = looks.response_features(shared.response, moderators, off_design, directions, family)
    return looks.gather(features, main, shape, units)


def _residuals(
    own: Float[Array, "g n"], shape: Float[Array, "q n"], off_design: Callable[[Array], Array]
) -> list[Float[Array, "_ n"]]:
    """Orthonormal residuals of the columns and of their shapes; 0 where the others fix them."""
    main, shape = xp.split(off_design(xp.concatenate([standard_rows(own), shape])), [len(own)])
    free = main.var(1) > DETERMINED_SHARE
    # A shape that the other predictors explain this well is mostly misfit.
    shaped = (shape.var(1) > 0.1) & xp.repeat(free, len(shape) // len(own))
    return [
        orthonormalize(unit_rows(e * kept[:, None])) for e, kept in [(main, free), (shape, shaped)]
    ]
