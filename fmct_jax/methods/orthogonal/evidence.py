"""The steps of one hypothesis on one set of rows: adjust, look, and search for a shared cause."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._engines import ops, xp
from fmct_jax._linalg import orthonormalize
from fmct_jax._numerics import column_sums, project_off, unit_rows
from fmct_jax.methods.orthogonal.adjust import Adjustment, adjust
from fmct_jax.methods.orthogonal.basis import Basis, build_basis
from fmct_jax.methods.orthogonal.carriers import find_carriers, foretell, smearing
from fmct_jax.methods.orthogonal.features import predictor_sides, response_features
from fmct_jax.methods.orthogonal.flexible import Extension, extend
from fmct_jax.methods.orthogonal.forward import Fit, forward_select, term_budget
from fmct_jax.methods.orthogonal.inputs import Inputs, choose_inputs, follows_one_input
from fmct_jax.methods.orthogonal.looks import LOOKS, SIDES, Evidence
from fmct_jax.methods.orthogonal.response import Response
from fmct_jax.methods.orthogonal.scores import tally_look
from fmct_jax.methods.orthogonal.tuning import TUNING
from fmct_jax.methods.orthogonal.units import Units
from fmct_jax.methods.problem import DETERMINED_SHARE, Hypothesis, Settings
from fmct_jax.methods.strata import Strata


class Shared(NamedTuple):
    """What all hypotheses have in common."""

    basis: Basis
    response: Response
    selection: Fit
    """For the response, among all predictors."""
    rows: Int[Array, " n"]
    """Sorted by their content, so that subsamples do not depend on their order."""
    units: Units


class Adjusted(NamedTuple):
    sides: list[Float[Array, "_ n"]]
    adjustment: Adjustment
    moderators: Inputs
    searched: Inputs
    copies: Bool[Array, ""]
    """The column is a function of one other."""


def share(
    z: Float[Array, "p rows"],
    response: Response,
    strata: Strata,
    units: Units,
    related: tuple[int, ...] | None = None,
) -> Shared:
    basis = build_basis(z, response.leading, strata, related)
    every, budget = xp.ones(len(z), bool), term_budget(basis.ranks.shape[1])
    selection = forward_select(basis.labeled, response.leading, every, budget)
    return Shared(basis, response, selection, xp.argsort(content(z, response), stable=True), units)


def content(z: Float[Array, "p rows"], response: Response) -> Float[Array, " n"]:
    """A positive number for each row, which no order, unit or sign of the columns changes."""
    labeled = z[:, : response.coordinates.shape[1]]
    return column_sums(labeled**2) + column_sums(response.coordinates**2)


def adjusted(
    shared: Shared,
    hypothesis: Hypothesis,
    outside: Float[Array, "g n"] | None,
    settings: Settings,
) -> Adjusted:
    basis, response = shared.basis, shared.response
    interaction = settings.related is not None
    adjustment = adjust(basis, response, shared.selection, hypothesis, outside, interaction)
    inputs, few = choose_inputs(basis, response.leading, hypothesis, adjustment)
    sides = predictor_sides(basis, hypothesis, settings.family)
    return Adjusted(sides, adjustment, inputs, few, follows_one_input(basis, hypothesis, inputs))


def search_if(
    wanted: Bool[Array, ""],
    look: Int[Array, ""],
    shared: Shared,
    fit: Adjusted,
    otherwise: Extension,
) -> Extension:
    """The flexible step, on the two sides of this `look`."""

    def search(wanted: Array, otherwise: Extension, *arguments: Any) -> Extension:
        return ops.cond(wanted, lambda: extend(*arguments), lambda: otherwise)

    most = max(map(len, fit.sides))
    sides = xp.stack([xp.pad(side, [(0, most - len(side)), (0, 0)]) for side in fit.sides])
    own, whitened = sides[xp.asarray(SIDES)[look]], look == LOOKS.index("whitened")
    given = fit.searched, own, shared.response, whitened, fit.adjustment.design
    # Under a plain `vmap`, the condition would compute both branches.
    return ops.sequential_vmap(search)(wanted, otherwise, *given, shared.rows, shared.basis.strata)


def freedom(shared: Shared, fit: Adjusted, extension: Extension) -> Float[Array, ""]:
    rank = xp.sum(fit.adjustment.design**2) + extension.rank
    return len(shared.rows) - shared.basis.strata.absorbed - rank


def examine(shared: Shared, fit: Adjusted, extension: Extension, settings: Settings) -> Evidence:
    """The looks' sums, off the design and whatever the search added."""
    design, units, others = fit.adjustment.design, shared.units, fit.moderators.ranks

    def with_design(function: Callable[[Array], Any]) -> Any:
        """Linear data does not pay for the rows of zeros that a search would fill."""
        whole = partial(xp.concatenate, [design, extension.terms])
        return ops.cond(extension.used, lambda: function(whole()), lambda: function(design))

    def off_design(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return with_design(partial(project_off, shared.basis.strata.center(rows)))

    sides = _residuals(fit.sides, off_design)
    foretold = [foretell(side, others) for side in sides]
    smeared, carriers = with_design(
        lambda design: (
            smearing(sides[0], design),
            [find_carriers(e, design, f, units) for e, f in zip(sides, foretold, strict=True)],
        )
    )
    # A group already multiplies the number of scores by its size.
    directions = TUNING.interacting if len(sides[0]) == 1 else 1
    fitted = fit.adjustment.fitted_response
    features = response_features(
        shared.response, others, fitted, off_design, directions, settings.family
    )
    weights = features.weights
    if settings.related is not None:
        weights = weights * np.isin(LOOKS, ("location", "whitened"))
    # The shapes are spread over all rows, so smearing does nothing to their looks.
    tallies = [
        tally_look(rows, sides[side], smeared if side == 0 else None, units)
        for rows, side in zip(features.by_look, SIDES, strict=True)
    ]
    return Evidence(tallies, carriers, weights, features.moderators)


def _residuals(
    sides: list[Float[Array, "_ n"]], off_design: Callable[[Array], Array]
) -> list[Float[Array, "_ n"]]:
    """Orthonormal residuals of the columns and of their shapes; 0 where the others fix them."""
    ends = [len(sides[0]), len(sides[0]) + len(sides[1])]
    own, *shapes = xp.split(off_design(xp.concatenate(sides)), ends)
    kept = [own.var(1) > DETERMINED_SHARE, *(e.var(1) > TUNING.shape_share for e in shapes)]
    return [
        orthonormalize(unit_rows(e * rows[:, None]))
        for e, rows in zip([own, *shapes], kept, strict=True)
    ]
