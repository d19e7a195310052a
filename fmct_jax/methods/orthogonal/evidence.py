"""The steps of one hypothesis on one set of rows: adjust, look, and search for a shared cause."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import orthonormalize
from fmct_jax._math.numerics import column_sums, normalized, project_off
from fmct_jax.methods.orthogonal.adjust import Adjustment, adjust
from fmct_jax.methods.orthogonal.basis import Basis, build_basis
from fmct_jax.methods.orthogonal.blocks import Blocks
from fmct_jax.methods.orthogonal.carriers import Carriers, find_carriers, foretell, smearing
from fmct_jax.methods.orthogonal.features import (
    moderator_shapes,
    predictor_sides,
    response_features,
)
from fmct_jax.methods.orthogonal.flexible import Extension, extend
from fmct_jax.methods.orthogonal.forward import ForwardFit, forward_select, term_budget
from fmct_jax.methods.orthogonal.inputs import Inputs, choose_columns, follows_one_input, inputs_of
from fmct_jax.methods.orthogonal.looks import LOOKS, SIDES, Evidence
from fmct_jax.methods.orthogonal.response import ResponseCoordinates
from fmct_jax.methods.orthogonal.scores import tally_looks
from fmct_jax.methods.orthogonal.tuning import TUNING
from fmct_jax.methods.orthogonal.units import Units
from fmct_jax.methods.problem import DETERMINED_SHARE, Hypothesis, Settings
from fmct_jax.methods.strata import Strata


class Shared(NamedTuple):
    """What all hypotheses have in common."""

    basis: Basis
    response: ResponseCoordinates
    selection: ForwardFit
    """For the response, among all predictors."""
    rows: Int[Array, " n"]
    """Sorted by their content, so that subsamples do not depend on their order."""
    units: Units


class Adjusted(NamedTuple):
    sides: Blocks
    adjustment: Adjustment
    moderators: Float[Array, "2 m n"]
    """As `moderator_shapes` gives them."""
    searched: Inputs
    copies: Bool[Array, ""]
    """The column is a function of one other."""


def share(
    z: Float[Array, "p rows"],
    response: ResponseCoordinates,
    strata: Strata,
    units: Units,
    related: tuple[int, ...] | None = None,
) -> Shared:
    """The candidate terms, and the selection among them for the response."""
    xp = namespace(z)
    basis = build_basis(z, response.leading, strata, related)
    every, budget = xp.ones(len(z), bool), term_budget(basis.ranks.shape[1])
    selection = forward_select(basis.labeled, response.leading, every, budget)
    return Shared(basis, response, selection, xp.argsort(content(z, response), stable=True), units)


def content(z: Float[Array, "p rows"], response: ResponseCoordinates) -> Float[Array, " n"]:
    """A positive number for each row, which no order, unit or sign of the columns changes."""
    labeled = z[:, : response.coordinates.shape[1]]
    return column_sums(labeled**2) + column_sums(response.coordinates**2)


def adjusted(
    shared: Shared,
    hypothesis: Hypothesis,
    outside: Float[Array, "g n"] | None,
    settings: Settings,
) -> Adjusted:
    """Step 2: the design of one hypothesis, and the inputs that later steps may search."""
    basis, response = shared.basis, shared.response
    interaction = settings.related is not None
    adjustment = adjust(basis, response, shared.selection, hypothesis, outside, interaction)
    columns = choose_columns(basis, response.leading, hypothesis, adjustment)
    inputs = inputs_of(basis, hypothesis, adjustment, columns)
    copies = follows_one_input(basis, hypothesis, columns)
    moderators = moderator_shapes(inputs.ranks, adjustment.fitted_response)
    sides = predictor_sides(basis, hypothesis, settings.family)
    return Adjusted(sides, adjustment, moderators, inputs.affordable(), copies)


def search_if(
    wanted: Bool[Array, ""],
    look: Int[Array, ""],
    shared: Shared,
    fit: Adjusted,
    otherwise: Extension,
) -> Extension:
    """The flexible step, on the two sides of this `look`."""
    xp = namespace(shared.rows)

    def search(wanted: Array, otherwise: Extension, *arguments: Any) -> Extension:
        return ops.cond(wanted, lambda: extend(*arguments), lambda: otherwise)

    taken = fit.sides.owners == xp.asarray(SIDES)[look]
    own, whitened = fit.sides.rows * taken[:, None], look == LOOKS.index("whitened")
    given = fit.searched, own, shared.response, whitened, fit.adjustment.design
    # Under a plain `vmap`, the condition would compute both branches.
    return ops.sequential_vmap(search)(wanted, otherwise, *given, shared.rows, shared.basis.strata)


def freedom(shared: Shared, fit: Adjusted, extension: Extension) -> Float[Array, ""]:
    """The rows, less the ranks of the strata, the design and any further terms."""
    xp = namespace(shared.rows)
    rank = xp.sum(fit.adjustment.design**2) + extension.rank
    return len(shared.rows) - shared.basis.strata.absorbed - rank


def examine(shared: Shared, fit: Adjusted, extension: Extension, settings: Settings) -> Evidence:
    """The looks' sums, off the design and whatever the search added."""
    xp = namespace(shared.rows)
    design, shapes, units = fit.adjustment.design, fit.moderators, shared.units

    # Under these conditions, linear data does not pay for the rows of zeros that a search fills.
    def off_design(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        left = project_off(shared.basis.strata.center(rows), design)
        return ops.cond(extension.used, lambda: project_off(left, extension.terms), lambda: left)

    def leverages(whole: Float[Array, "d n"]) -> tuple[Float[Array, "2 n"], Carriers]:
        return smearing(sides.split()[0], whole), find_carriers(sides, whole, foretold, units)

    sides = _residuals(fit.sides.holding(off_design(fit.sides.rows)))
    foretold = foretell(sides, shapes[:, :-1].reshape(-1, shapes.shape[2]))
    smeared, carriers = ops.cond(
        extension.used,
        lambda: leverages(xp.concatenate([design, extension.terms])),
        lambda: leverages(design),
    )
    # A group already multiplies the number of scores by its size.
    directions = TUNING.interacting if sides.sizes[0] == 1 else 1
    features = response_features(shared.response, shapes, off_design, directions, settings.family)
    weights = features.weights
    if settings.related is not None:
        weights = weights * np.isin(LOOKS, ("location", "whitened"))
    tally = tally_looks(features.by_look, sides, SIDES, smeared, units)
    return Evidence(tally, carriers, weights, features.moderators)


def _residuals(left: Blocks) -> Blocks:
    """What the design has `left` of each side, orthonormal; 0 where the others fix a row."""
    xp = namespace(left.rows)
    least = np.where(left.owners == 0, DETERMINED_SHARE, TUNING.shape_share)[:, None]
    kept = normalized(left.rows, xp.asarray(least, left.rows.dtype))
    return left.holding(orthonormalize(kept, left.owners))
