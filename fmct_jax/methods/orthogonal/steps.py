"""The steps of one hypothesis on one set of rows: adjust, look, and search for a shared cause."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import orthonormalize
from fmct_jax._math.numerics import column_sums, normalized, project_off
from fmct_jax._math.observed import EVERY_ROW, Observed
from fmct_jax._runtime.branching import rare_cond
from fmct_jax.methods.orthogonal.design.adjust import (
    Adjustment,
    PredictorFit,
    adjust,
    select_for_predictor,
)
from fmct_jax.methods.orthogonal.design.basis import (
    Basis,
    build_basis,
    lists_all_pairs,
    promising_pairs,
)
from fmct_jax.methods.orthogonal.design.correlation import (
    Correlation,
    Dependence,
    carrying_units,
    fit_correlation,
)
from fmct_jax.methods.orthogonal.design.forward import ForwardFit, forward_select
from fmct_jax.methods.orthogonal.design.inputs import (
    Inputs,
    choose_columns,
    follows_one_input,
    inputs_of,
)
from fmct_jax.methods.orthogonal.features import (
    moderator_shapes,
    predictor_sides,
    response_features,
)
from fmct_jax.methods.orthogonal.looks import Combined, Evidence, combine
from fmct_jax.methods.orthogonal.response import ResponseCoordinates
from fmct_jax.methods.orthogonal.search.flexible import Extension, Sample, no_extension
from fmct_jax.methods.orthogonal.search.unit_means import extend_on_units
from fmct_jax.methods.orthogonal.tuning import LOOKS, Setup
from fmct_jax.methods.orthogonal.verdict import Verdict, worth_a_search
from fmct_jax.methods.problem import DETERMINED_SHARE
from fmct_jax.scores.autoregression import periodograms
from fmct_jax.scores.blocks import Blocks
from fmct_jax.scores.exposure import Exposure, find_exposure, foretell, smearing
from fmct_jax.scores.sandwich import tally_looks
from fmct_jax.scores.units import Units

# A fifth of the nulls, and the effects.
_SEARCHED_SHARE = 1 / 3


class Shared(NamedTuple):
    """What all hypotheses have in common."""

    basis: Basis
    response: ResponseCoordinates
    selection: ForwardFit
    """For the response, among all predictors."""
    rows: Int[Array, " n"]
    """Sorted by their content, so that subsamples do not depend on their order."""
    units: Units
    dependence: Dependence


class Adjusted(NamedTuple):
    sides: Blocks
    adjustment: Adjustment
    moderators: Float[Array, "2 m n"]
    """As `moderator_shapes` gives them."""
    searched: Inputs
    copies: Bool[Array, ""]
    """The column is a function of one other."""
    correlation: Correlation | None
    """None for independent rows."""
    carrying: Int[Array, " n"] | None
    """With clusters, the `carrying_units` of the columns under test."""


class _Attempt(NamedTuple):
    look_again: Bool[Array, ""]
    may_search: Bool[Array, ""]
    extension: Extension
    combined: Combined


def judge(shared: Shared, predictor: PredictorFit) -> Verdict:
    """Steps 2 to 7 on rows that are held at once. `stream.judge` does the same by chunks."""
    xp, setup, fit = namespace(shared.rows), shared.basis.setup, adjusted(shared, predictor)

    @ops.traced_once
    def look(extension: Extension) -> Combined:
        return combine(examine(shared, fit, extension), shared.units, setup)

    def attempt(last: _Attempt) -> _Attempt:
        """Look once, and again if the search added terms. A loop compiles the looks once."""
        combined = look(last.extension)
        wanted = last.may_search & worth_a_search(combined, setup)
        extension = search_if(wanted, combined.strongest, shared, fit, last.extension)
        return _Attempt(last.may_search & extension.used, xp.array(False), extension, combined)

    nothing, yes = no_extension(fit.searched, setup.tuning), xp.array(True)
    has_others = predictor.hypothesis.visible(len(shared.basis.z)).any()
    start = _Attempt(yes, has_others, nothing, ops.placeholder(look, nothing))
    end = ops.while_loop(lambda state: state.look_again, attempt, start)
    left = freedom(shared, fit, end.extension)
    return Verdict(end.combined, fit.copies, left, end.extension.misfit, fit.adjustment.residuals)


def share(
    z: Float[Array, "p rows"],
    basis: Basis | None,
    response: ResponseCoordinates,
    dependence: Dependence,
    units: Units,
    setup: Setup,
    observed: Observed = EVERY_ROW,
) -> Shared:
    """The candidate terms, unless the `basis` has them, and the response's selection among them."""
    xp, p, n, tuning = namespace(z), len(z), response.leading.shape[1], setup.tuning
    if basis is None:
        pairs = None
        if not lists_all_pairs(p, tuning):
            pairs = promising_pairs(z[:, :n], response.leading[:3], tuning.pairs)
        basis = build_basis(z, n, dependence.strata, observed, setup, pairs)
    basis, every = basis.oriented(response.leading), xp.ones(p, bool)
    selection = forward_select(basis.labeled, response.leading, every, tuning, dependence.clusters)
    rows = xp.argsort(basis.observed.only(content(z, response), xp.inf), stable=True)
    return Shared(basis, response, selection, rows, units, dependence)


def content(z: Float[Array, "p rows"], response: ResponseCoordinates) -> Float[Array, " n"]:
    """A positive number for each row, which no order, unit or sign of the columns changes."""
    labeled = z[:, : response.coordinates.shape[1]]
    return column_sums(labeled**2) + column_sums(response.coordinates**2)


def adjusted(shared: Shared, predictor: PredictorFit) -> Adjusted:
    """Step 2: the design of one hypothesis, and the inputs that later steps may search."""
    basis, response, hypothesis = shared.basis, shared.response, predictor.hypothesis
    tuning = basis.setup.tuning
    if predictor.selection is None:
        predictor = select_for_predictor(basis, predictor, shared.dependence.clusters)
    adjustment = adjust(basis, response, shared.selection, predictor)
    columns = choose_columns(basis, response.leading, hypothesis, adjustment)
    inputs = inputs_of(basis, hypothesis, adjustment, columns)
    copies = follows_one_input(basis, hypothesis, columns)
    moderators = moderator_shapes(inputs.ranks, adjustment.fitted_response, basis.observed)
    correlation, carrying = None, None
    if not shared.dependence.is_absent:
        correlation = fit_correlation(
            response.leading, adjustment.design, shared.dependence, tuning
        )
    if correlation is not None and shared.dependence.clusters is not None:
        own = basis.strata.center(hypothesis.take(basis.z)[:, : len(shared.rows)])
        carrying = carrying_units(project_off(own, adjustment.design), correlation)
    sides = predictor_sides(basis, hypothesis, carrying)
    searched = inputs.affordable(basis.observed, tuning)
    return Adjusted(sides, adjustment, moderators, searched, copies, correlation, carrying)


def search_if(
    wanted: Bool[Array, ""],
    look: Int[Array, ""],
    shared: Shared,
    fit: Adjusted,
    otherwise: Extension,
) -> Extension:
    """The flexible step, on the two sides of this `look`."""
    xp = namespace(shared.rows)

    def search(_: Extension, *arguments: Any) -> Extension:
        return extend_on_units(*arguments)

    taken = fit.sides.owners == xp.asarray(shared.basis.setup.sides)[look]
    sample = Sample(
        inputs=fit.searched,
        own=fit.sides.rows * taken[:, None],
        response=shared.response.tamed,
        design=fit.adjustment.design,
        rows=shared.rows,
        strata=shared.basis.strata,
        observed=shared.basis.observed,
        tuning=shared.basis.setup.tuning,
    )
    ridge = xp.where(look == LOOKS.index("whitened"), shared.response.ridge, xp.inf)
    operands = otherwise, sample, ridge, fit.carrying
    return rare_cond(wanted, search, lambda kept, *_: kept, *operands, share=_SEARCHED_SHARE)


def freedom(shared: Shared, fit: Adjusted, extension: Extension) -> Float[Array, ""]:
    """The rows, less the ranks of the strata, the design and any further terms."""
    xp = namespace(shared.rows)
    rank = xp.sum(fit.adjustment.design**2) + extension.rank
    return shared.basis.observed.count(len(shared.rows)) - shared.basis.strata.absorbed - rank


def examine(shared: Shared, fit: Adjusted, extension: Extension) -> Evidence:
    """The looks' sums, off the design and whatever the search added."""
    xp, setup = namespace(shared.rows), shared.basis.setup
    if fit.correlation is not None:
        shared, fit, extension = _decorrelated(fit.correlation, shared, fit, extension)
    design, shapes, units = fit.adjustment.design, fit.moderators, shared.units
    series, observed = shared.dependence.series, shared.basis.observed

    # Under these conditions, linear data does not pay for the rows of zeros that a search fills.
    def off_design(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        left = project_off(shared.basis.strata.center(rows), design)
        return ops.cond(extension.used, lambda: project_off(left, extension.terms), lambda: left)

    def leverages(whole: Float[Array, "d n"]) -> tuple[Float[Array, "2 n"], Exposure, Any]:
        in_time = None if series is None else (series, periodograms(Blocks.of([whole]), series)[0])
        exposure = find_exposure(sides, whole, foretold, units)
        return smearing(sides.split()[0], whole), exposure, in_time

    sides = _residuals(fit.sides.holding(off_design(fit.sides.rows)), observed)
    foretold = foretell(sides, shapes[:, :-1].reshape(-1, shapes.shape[2]), observed)
    smeared, exposure, in_time = ops.cond(
        extension.used,
        lambda: leverages(xp.concatenate([design, extension.terms])),
        lambda: leverages(design),
    )
    # A group already multiplies the number of scores by its size.
    directions = setup.tuning.interacting if sides.sizes[0] == 1 else 1
    features = response_features(shared.response, shapes, off_design, directions, observed, setup)
    tally = tally_looks(
        features.by_look, sides, setup.sides, smeared, units, in_time, setup.block_length
    )
    return Evidence(tally, exposure, features.weights, features.moderators)


def _decorrelated(
    correlation: Correlation, shared: Shared, fit: Adjusted, extension: Extension
) -> tuple[Shared, Adjusted, Extension]:
    """With both sides, and all that they are adjusted for, as if the rows were independent."""
    response, design = shared.response, correlation.basis(fit.adjustment.design)
    both = Blocks.of([fit.sides.rows, response.coordinates, response.tamed, response.leading])
    sides, coordinates, tamed, leading = both.holding(correlation.decorrelate(both.rows)).split()
    response = response._replace(coordinates=coordinates, tamed=tamed, leading=leading)
    fit = fit._replace(
        sides=fit.sides.holding(normalized(sides) * sides.shape[1] ** 0.5),
        adjustment=fit.adjustment._replace(design=design),
    )

    def further() -> Float[Array, "e n"]:
        terms = project_off(correlation.basis(extension.terms), design)
        return project_off(orthonormalize(terms), design)

    terms = ops.cond(extension.used, further, lambda: extension.terms)
    return shared._replace(response=response), fit, extension._replace(terms=terms)


def _residuals(left: Blocks, observed: Observed) -> Blocks:
    """What the design has `left` of each side, orthonormal; 0 where the others fix a row."""
    n = left.rows.shape[1]
    least = DETERMINED_SHARE * observed.count(n) / n
    return left.holding(orthonormalize(normalized(left.rows, least), left.owners))
