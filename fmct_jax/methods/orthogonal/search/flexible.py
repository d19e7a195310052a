"""The flexible step: fit whatever the predictor shares with the response, and size up the rest."""

from functools import partial
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import eigh, orthonormalize, restrict, solve_positive
from fmct_jax._math.numerics import (
    column_sums,
    divide,
    evenly_spaced,
    free_share,
    identity_like,
    matmul,
    normalized,
    project_off,
    subsample,
)
from fmct_jax._math.observed import Observed
from fmct_jax._runtime.batching import batch_size_for
from fmct_jax._runtime.branching import rare_cond
from fmct_jax.methods.orthogonal.design.adjust import span
from fmct_jax.methods.orthogonal.design.inputs import Inputs
from fmct_jax.methods.orthogonal.response import whiten
from fmct_jax.methods.orthogonal.search.kernel import learn_geometry
from fmct_jax.methods.orthogonal.search.pursuit import Searched, pursue, pursuit_budget
from fmct_jax.methods.orthogonal.search.screen import screen
from fmct_jax.methods.orthogonal.search.spectrum import (
    Amplitudes,
    Spectrum,
    fit_amplitudes,
    kernel_spectrum,
)
from fmct_jax.methods.orthogonal.tuning import Tuning
from fmct_jax.scores.strata import Strata

# Of the hypotheses that are screened, on linear data.
_SUSPECTED_SHARE = 1 / 8


class Misfit(NamedTuple):
    bias: Float[Array, ""]
    """What a shared cause could still add to the association, in standard errors."""
    association: Float[Array, ""]
    """All that is left between the two sides, in the same units."""


class Extension(NamedTuple):
    terms: Float[Array, "e n"]
    """Orthonormal or 0, and orthogonal to the design."""
    used: Bool[Array, ""]
    rank: Float[Array, ""]
    """Their number, or NaN if they failed."""
    misfit: Misfit


class Sample(NamedTuple):
    """What the search sees."""

    inputs: Inputs
    own: Float[Array, "g n"]
    """The predictor's side of the look that made the finding."""
    response: Float[Array, "w n"]
    design: Float[Array, "d n"]
    rows: Int[Array, " n"]
    """In the order that subsamples spread over."""
    strata: Strata
    observed: Observed
    tuning: Tuning
    observations: Int[Array, ""] | None = None
    """If given, only this many first rows are observations, and the others repeat them."""

    def spread(self, size: int) -> Int[Array, " picked"]:
        """The rows of a subsample."""
        return evenly_spaced(self.rows, size, self.observed.count(len(self.rows)))

    def distinct(self, among: int) -> Any:
        """How many observations a subsample of this size holds."""
        if self.observations is None:
            return self.observed.count(among)
        return namespace(self.observations).minimum(self.observations, among).astype(self.own.dtype)


def extend(sample: Sample, ridge: Float[Array, ""]) -> Extension:
    """More terms for the design, if the screen calls for them.

    The response is whitened up to the `ridge`, unless that is infinite.
    """
    xp, inputs, strata, observed = namespace(ridge), sample.inputs, sample.strata, sample.observed
    values, tuning, n = strata.center(inputs.values), sample.tuning, len(sample.rows)
    linear, count = span(observed, observed.unit(values)), observed.count(n)
    predictor, sides = _associated_sides(sample, ridge, linear)
    gram = matmul(values, values.T) / count
    slopes = solve_positive(gram + 0.01 * identity_like(gram), matmul(values, predictor) / count)
    slopes = divide(slopes, xp.sqrt(observed.mean(observed.centered(matmul(slopes, values)) ** 2)))
    # The sides are correlated, so their sum shows a shared cause through less noise.
    pooled = observed.standard(sides[:1] + sides[1])[0]
    if sample.observations is not None:
        pooled = pooled * (xp.arange(n) < sample.observations)
    ranks = _with_index(sample, slopes)
    landmarks = sample.spread(tuning.screen_landmarks)
    suspected, scales = screen(
        pooled, inputs, ranks, linear, landmarks, sample.distinct(n), observed, tuning
    )
    # Few rows show even a dominant cause faintly, and searching them takes little time.
    strong = matmul(sides[0], sides[1]) > tuning.strong_correlation
    suspected = suspected | (strong & (sample.distinct(n) < tuning.ample_rows))

    def nothing(sample: Sample, *_: Any) -> Extension:
        return no_extension(sample.inputs, tuning)

    operands = sample, scales, slopes, strata.unit(sides), linear
    return rare_cond(suspected, _fit, nothing, *operands, share=_SUSPECTED_SHARE)


def no_extension(inputs: Inputs, tuning: Tuning) -> Extension:
    """Rows of zeros, in the shape of those that a search would add."""
    xp = namespace(inputs.values)
    (q, n), dtype = inputs.values.shape, inputs.values.dtype
    no, zero = xp.array(False), xp.zeros((), dtype)
    terms = xp.zeros((1 + q + pursuit_budget(n, tuning) + _eigenvector_budget(n, tuning), n), dtype)
    return Extension(terms, no, zero, Misfit(zero, zero))


def _associated_sides(
    sample: Sample, ridge: Float[Array, ""], linear: Float[Array, "l n"]
) -> tuple[Float[Array, " n"], Float[Array, "2 n"]]:
    """The combination of columns most tied to the response; its residual, and the response's.

    The response's is its prediction of the first. Each row is predicted from the other rows,
    since a wide response would otherwise just copy it.
    """
    xp, own = namespace(ridge), sample.strata.center(sample.own)
    residuals = orthonormalize(normalized(project_off(own, linear)))
    plain = project_off(sample.response, linear)
    features = ops.cond(xp.isfinite(ridge), lambda: whiten(plain, ridge), lambda: plain)
    predictions = matmul(matmul(residuals, features.T), features)
    if len(features) > 1:
        copies = sample.observed.count(len(sample.rows)) / sample.distinct(len(sample.rows))
        free = free_share(linear * copies**0.5)
        predictions = predictions - residuals * column_sums(features**2) * copies / free
    predictions = divide(predictions, xp.linalg.norm(predictions))
    # Adding the residuals themselves puts the rows of zeros last among the eigenvectors.
    weights = eigh(matmul(residuals, (predictions + 2 * residuals).T))[1][:, -1]
    sides = xp.stack([matmul(weights, residuals), matmul(weights, predictions)])
    sides = sample.observed.standard(sides)
    sides = xp.where(xp.sum(sides[1] ** 3) < 0, -sides, sides)  # an eigenvector has no sign
    predictor = matmul(matmul(own, sides[0]) / own.shape[1], own)
    return predictor, normalized(project_off(sides, linear))


def _input_prior(
    sample: Sample, sides: Float[Array, "2 n"], linear: Float[Array, "l n"]
) -> Float[Array, " q+1"]:
    """The chance that a cause involves each input, or the index. Most have a linear part too.

    The sides lie off the linear terms, so their slopes are evidence that the search has not used.
    """
    xp = namespace(sides)
    values = sample.observed.unit(sample.strata.center(sample.inputs.values))
    gram = matmul(values, values.T)
    duals = normalized(solve_positive(gram + 1e-3 * identity_like(gram), values), least=1e-30)
    # Each side as it was before the linear fit, on the scale of what that fit leaves.
    whole = []
    for side, rows in zip(sides, (sample.own, sample.response), strict=True):
        left = project_off(rows, linear)
        weights = matmul(left, side)
        whole.append(divide(matmul(weights, rows), xp.linalg.norm(matmul(weights, left))))
    pooled = (whole[0] + whole[1]) / xp.sqrt(2 + 2 * matmul(sides[0], sides[1]).clip(0))
    freedom = sample.distinct(len(pooled)) - sample.inputs.is_input.sum(dtype=values.dtype)
    squares = matmul(duals, pooled) ** 2 * xp.maximum(freedom, 1)
    odds = (1 + xp.minimum(squares, sample.tuning.linear_evidence)) * values.any(1)
    odds = xp.append(odds, odds.max() / 2)
    return divide(odds, odds.sum())


def _with_index(sample: Sample, slopes: Float[Array, " q"]) -> Float[Array, "q+1 n"]:
    """The inputs' ranks, and what the index's would be if it were normal."""
    xp, inputs = namespace(slopes), sample.inputs
    index = sample.observed.standard(matmul(slopes[None], inputs.values))
    return xp.concatenate([inputs.ranks, xp.tanh(0.85 * index)])


def _landmark_count(n: int, tuning: Tuning) -> int:
    return min(n, tuning.landmarks, max(batch_size_for(4 * n), 128))


def _affordable_share(n: int, tuning: Tuning) -> float:
    """Of the degrees of freedom. A small sample that spent more would lose its clearest effects."""
    least, most = tuning.kernel_share
    return min(max(n / tuning.rows_per_share, least), most)


def _eigenvector_budget(n: int, tuning: Tuning) -> int:
    return min(round(_affordable_share(n, tuning) * n), 4 * _landmark_count(n, tuning) // 5)


def _fit(
    sample: Sample,
    scales: Float[Array, " q+1"],
    slopes: Float[Array, " q"],
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
) -> Extension:
    """Step 7: learn the kernel on a subsample, and add terms if the sides share something under it.

    The bias of step 3 is a product of both sides' misfits. So terms are added where the predictor
    bends, or where the two bend together, and never for the response alone.
    """
    xp, inputs, rows, strata = namespace(scales), sample.inputs, sample.rows, sample.strata
    observed, tuning = sample.observed, sample.tuning
    n, few = len(rows), sample.spread(tuning.learning_rows)
    freedom, among = sample.distinct(n) - strata.absorbed, observed.at(few)
    values, some = subsample(inputs.values, few), among.standard(subsample(sides, few))
    lines, distinct = restrict(linear, few, observed.count(n)), sample.distinct(len(few))
    geometry = learn_geometry(scales, slopes, values, some, lines, distinct, among, tuning)
    landmarks = sample.spread(_landmark_count(n, tuning))
    spectrum = kernel_spectrum(geometry, inputs.values, landmarks, linear, strata, observed)
    fit = fit_amplitudes(sides, spectrum, freedom - xp.sum(linear**2))

    # A response that bends alone is no threat to the level, and correlated sides overfit together.
    bends = fit.gains[0] > tuning.gain
    chance = 1 + tuning.overfit * fit.correlation**2
    coupled = fit.deviate > tuning.coupling_deviate * chance
    # A fit that failed goes on too, so that its NaN reaches the status.
    used = bends | coupled & (fit.gains.sum() > tuning.gain * chance) | xp.isnan(fit.gains.sum())
    ranks, picked = _with_index(sample, geometry.slopes), sample.spread(tuning.box_rows)

    values, prior = geometry.with_index(inputs.values), _input_prior(sample, sides, linear)
    searched = Searched(ranks, values, prior, xp.append(inputs.is_input, True))
    found = pursue(searched, sides, linear, picked, sample.distinct(len(picked)), observed, tuning)
    threat = coupled | (bends & (tuning.unseen_share > 0))
    boxes = strata.unit(found.terms * (found.explanatory | (found.clear & threat))[:, None])
    extension = partial(_add_terms, sample, spectrum, fit, boxes, sides, linear, freedom)
    return ops.cond(used | found.explanatory[0], extension, partial(no_extension, inputs, tuning))


def _add_terms(
    sample: Sample,
    spectrum: Spectrum,
    fit: Amplitudes,
    boxes: Float[Array, "b n"],
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
    freedom: Int[Array, ""],
) -> Extension:
    """Take the kernel's eigenvectors and the boxes into the design, and size the bias that is left.

    If each side is a Gaussian process plus noise, their product off the design has the mean
    c tr(R K), with c the multiple of K in their covariance. Step 8 takes that off the association.
    """
    xp, design, tuning = namespace(boxes), sample.design, sample.tuning
    (values, loadings, features, unresolved), n = spectrum, design.shape[1]
    # Undersmooth what is shared: there a misfit is a bias, and not only noise.
    shared = xp.maximum(fit.shared, tuning.unseen_share * fit.own)
    wanted = shared * values > tuning.shared_signal_to_noise
    spare = freedom - xp.sum(design**2)
    share = sample.observed.by_count(partial(_affordable_share, tuning=tuning), n)
    taken = loadings * (wanted & (xp.arange(len(values)) < share * spare))[:, None]
    taken = sample.observed.within(partial(_eigenvector_budget, tuning=tuning), n, taken)
    eigenvectors = matmul(taken, features)
    terms = project_off(xp.concatenate([linear, eigenvectors, boxes]), design)
    # Projecting again removes the rounding error that normalizing has magnified.
    terms = project_off(orthonormalize(terms), design)
    whole = xp.concatenate([design, terms])

    # The kernel's trace outside the terms, times its multiples, is what it still adds to the sides'
    # sums of squares and products. The part that a true slope carries over is no bias.
    missed = matmul(values, 1 - column_sums(spectrum.along(whole) ** 2)) + unresolved
    predictor, response = project_off(sides, whole)
    squares, association = xp.sum(predictor**2), matmul(predictor, response)
    slope = divide(association, squares)
    bias = (fit.multiples[1] - slope * fit.multiples[0]) * missed.clip(0) * xp.sign(association)
    noise = xp.sum((response - slope * predictor) ** 2) / (freedom - xp.sum(whole**2))
    deviates = divide(xp.stack([bias.clip(0), xp.abs(association)]), xp.sqrt(squares * noise))
    return Extension(terms, xp.array(True), xp.sum(terms**2), Misfit(*deviates))
