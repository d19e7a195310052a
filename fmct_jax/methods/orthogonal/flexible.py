"""The flexible step: fit whatever the predictor shares with the response, and size up the rest."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._batching import batch_size_for
from fmct_jax._engines import ops, xp
from fmct_jax._linalg import eigh, orthonormalize, restrict, solve_positive
from fmct_jax._numerics import (
    column_sums,
    divide,
    evenly_spaced,
    free_share,
    matmul,
    project_off,
    standard_rows,
    unit_rows,
)
from fmct_jax.methods.orthogonal.adjust import span
from fmct_jax.methods.orthogonal.boxes import box_budget, grow_boxes, still_needed
from fmct_jax.methods.orthogonal.inputs import Inputs
from fmct_jax.methods.orthogonal.kernel import Geometry, learn_geometry
from fmct_jax.methods.orthogonal.response import Response, whiten
from fmct_jax.methods.orthogonal.screen import screen
from fmct_jax.methods.orthogonal.spectrum import (
    Amplitudes,
    Spectrum,
    fit_amplitudes,
    kernel_spectrum,
)
from fmct_jax.methods.strata import Strata

# Learning the scales on noise gains less log likelihood than this.
MIN_GAIN = 10


class Extension(NamedTuple):
    terms: Float[Array, "e n"]
    """Orthonormal or 0, and orthogonal to the design."""
    used: Bool[Array, ""]
    rank: Float[Array, ""]
    """Their number, or NaN if they failed."""
    interpolates: Bool[Array, ""]
    """The terms would leave nothing of the predictor, so they are not used."""
    bias: Float[Array, ""]
    """What a shared cause could still add to the association, in standard errors."""
    association: Float[Array, ""]
    """All that is left between the two sides, in the same units."""


def extend(
    inputs: Inputs,
    own: Float[Array, "g n"],
    response: Response,
    design: Float[Array, "d n"],
    rows: Int[Array, " n"],
    strata: Strata,
) -> Extension:
    """More terms for the design, if the screen calls for them. Subsamples spread over `rows`."""
    values, own, n = strata.center(inputs.values), strata.center(own), own.shape[1]
    freedom = n - strata.absorbed
    linear = span(unit_rows(values))
    predictor, sides = _associated_sides(own, response, linear)
    gram = matmul(values, values.T) / n + 0.01 * xp.eye(len(values), dtype=own.dtype)
    slopes = solve_positive(gram, matmul(values, predictor) / n)
    explained = matmul(slopes, values).var()
    # An index that chance could have fitted follows the predictor's outliers, and nothing else.
    real = freedom * explained > (2 * len(values) + 8) * predictor.var()
    slopes = xp.where(real, slopes * ops.rsqrt(explained), 0)
    # Where the two sides are correlated, their sum shows a shared cause through less noise.
    deviate = sides.prod(0).sum() * xp.sqrt(freedom - xp.sum(linear**2))
    pooled = standard_rows(sides[:1] + xp.clip((deviate - 1) / 2, 0, 1) * sides[1])[0]
    ranks, landmarks = _with_index(inputs, slopes), evenly_spaced(rows, 64)
    suspected, scales = screen(pooled, inputs.values, ranks, inputs.active, linear, landmarks)
    start = Geometry(xp.log(scales), slopes)
    fit = partial(_fit, inputs, start, strata.unit(sides), linear, design, rows, strata)
    return ops.cond(suspected, fit, partial(no_extension, inputs))


def no_extension(inputs: Inputs) -> Extension:
    (q, n), dtype = inputs.values.shape, inputs.values.dtype
    no, zero = xp.array(False), xp.zeros((), dtype)
    terms = xp.zeros((1 + q + box_budget(n) + _eigenvector_budget(n), n), dtype)
    return Extension(terms, no, zero, no, zero, zero)


def _associated_sides(
    own: Float[Array, "g n"], response: Response, linear: Float[Array, "l n"]
) -> tuple[Float[Array, " n"], Float[Array, "2 n"]]:
    """The combination of columns most tied to the response; its residual, and the response's.

    The response's is its prediction of the first. Each row is predicted from the other rows,
    since a wide response would otherwise just copy it.
    """
    residuals = orthonormalize(unit_rows(project_off(own, linear)))
    plain = project_off(response.tamed, linear)
    free = free_share(linear)
    predictions = xp.zeros_like(residuals)
    for features in (plain, whiten(plain, response.ridge)):
        predicted = matmul(matmul(residuals, features.T), features)
        if len(features) > 1:
            predicted = predicted - residuals * column_sums(features**2) / free
        predicted = divide(predicted, xp.linalg.norm(predicted))
        predictions = predictions + predicted * xp.maximum(xp.sum(predicted * residuals), 0.02)
    weights = eigh(matmul(residuals, predictions.T))[1][:, -1]
    sides = standard_rows(matmul(weights, xp.stack([residuals, predictions])))
    predictor = matmul(matmul(own, sides[0]) / own.shape[1], own)
    return predictor, unit_rows(project_off(sides.clip(-3, 3), linear))


def _with_index(inputs: Inputs, slopes: Float[Array, " q"]) -> Float[Array, "q+1 n"]:
    """The inputs' ranks, and what the index's would be if it were normal."""
    index = standard_rows(matmul(slopes[None], inputs.values))
    return xp.concatenate([inputs.ranks, xp.tanh(0.85 * index)])


def _landmark_count(n: int) -> int:
    return min(n, 384, max(batch_size_for(4 * n), 128))


def _affordable_share(n: int) -> float:
    """Of the degrees of freedom. A small sample that spent more would lose its clearest effects."""
    return min(max(n / 500, 0.2), 0.35)


def _eigenvector_budget(n: int) -> int:
    return min(round(_affordable_share(n) * n), 4 * _landmark_count(n) // 5)


def _fit(
    inputs: Inputs,
    start: Geometry,
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
    design: Float[Array, "d n"],
    rows: Int[Array, " n"],
    strata: Strata,
) -> Extension:
    n, few = len(rows), evenly_spaced(rows, 256)
    freedom = n - strata.absorbed
    subsample = standard_rows(sides[:, few])
    geometry = learn_geometry(start, inputs.values[:, few], subsample, restrict(linear, few))
    landmarks = evenly_spaced(rows, _landmark_count(n))
    spectrum = kernel_spectrum(geometry.place(inputs.values), landmarks, linear, strata)
    fit = fit_amplitudes(sides, spectrum, freedom - xp.sum(linear**2))

    # A response that bends alone is no threat to the level, and correlated sides overfit together.
    bends = fit.gains[0] > MIN_GAIN
    chance = 1 + 3 * fit.correlation**2
    coupled = fit.deviate > 1.5 * chance
    # A fit that failed goes on too, so that its NaN reaches the status.
    used = bends | coupled & (fit.gains.sum() > MIN_GAIN * chance) | xp.isnan(fit.gains.sum())
    ranks, sample = _with_index(inputs, geometry.slopes), evenly_spaced(rows, 1024)

    def extension() -> Extension:
        boxes = ops.cond(
            coupled,
            lambda: strata.unit(grow_boxes(ranks, sides, linear, sample)),
            lambda: xp.zeros((box_budget(n), n), sides.dtype),
        )
        return _add_terms(spectrum, fit, coupled, boxes, sides, linear, design, freedom)

    return ops.cond(used, extension, partial(no_extension, inputs))


def _add_terms(
    spectrum: Spectrum,
    fit: Amplitudes,
    coupled: Bool[Array, ""],
    boxes: Float[Array, "b n"],
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
    design: Float[Array, "d n"],
    freedom: Int[Array, ""],
) -> Extension:
    (values, loadings, features, unresolved), n = spectrum, design.shape[1]
    # Undersmooth what is shared: there a misfit is a bias, and not only noise.
    shared = xp.minimum(fit.shared, xp.sqrt(fit.ratios.prod()))
    wanted = coupled & (shared * values > 0.4) | (
        fit.ratios.max() * values > xp.where(coupled, 1.5, 4)
    )
    afforded = xp.arange(len(values)) < _affordable_share(n) * (freedom - xp.sum(design**2))
    eigenvectors = matmul(
        (loadings * (wanted & afforded)[:, None])[: _eigenvector_budget(n)], features
    )
    terms = project_off(xp.concatenate([linear, eigenvectors, boxes]), design)
    # Projecting again removes the rounding error that normalizing has magnified.
    terms = project_off(orthonormalize(terms), design)
    smooth, boxes = xp.concatenate([design, terms[: -len(boxes)]]), terms[-len(boxes) :]
    whole = xp.concatenate([smooth, boxes * still_needed(boxes, sides, smooth)])
    terms = whole[len(design) :]

    missed = matmul(values, 1 - column_sums(spectrum.along(whole) ** 2)) + unresolved
    left, bias = project_off(sides, whole), shared * xp.sqrt(fit.noise.prod()) * missed.clip(0)
    covariances = xp.stack([bias, xp.abs(left.prod(0).sum())])
    error = xp.linalg.norm(left, axis=1).prod() / xp.sqrt(freedom - xp.sum(whole**2))
    # Readings that are repeated on many rows, such as a day's weather, identify one another.
    interpolates = xp.sum(left[0] ** 2) < 1e-3
    used = ~interpolates
    terms, covariances = terms * used, divide(covariances * used, error)
    return Extension(terms, used, xp.sum(terms**2), interpolates, *covariances)
