"""The response as Euclidean coordinates: all of it, since summaries wait until it is adjusted."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import cholesky, eigh, orthonormalize
from fmct_jax._math.numerics import (
    column_sums,
    divide,
    evenly_spaced,
    identity_like,
    matmul,
    project_off,
    standardize,
    trace,
)
from fmct_jax._math.observed import Observed
from fmct_jax._runtime.batching import batch_size_for
from fmct_jax.methods.orthogonal.tuning import Tuning
from fmct_jax.methods.problem import Response
from fmct_jax.scores.strata import Strata
from fmct_jax.spaces import Space
from fmct_jax.spaces.base import Points, distance_block
from fmct_jax.spaces.flat import FlatSpace


class ResponseCoordinates(NamedTuple):
    coordinates: Float[Array, "w n"]
    """Centered, with variances that sum to 1; all 0 for a constant response."""
    tamed: Float[Array, "w n"]
    """The same with gross outliers pulled in, since one of them can spoil a least-squares fit."""
    leading: Float[Array, "k n"]
    """Along the directions in which a linear fit leaves most. They guide the selection."""
    ridge: Float[Array, ""]
    """Whitening leaves alone the directions whose sum of squares is well below this."""
    size: Float[Array, ""]
    """The largest coordinate: 0 for a constant response, and not finite for an invalid one."""


def _most_coordinates(n: int, tuning: Tuning) -> int:
    return min(n, tuning.coordinates, max(batch_size_for(4 * n), 32))


def coordinate_count(space: Space, points: Points, tuning: Tuning) -> int:
    """A curved space of few dimensions has a long tail of tiny coordinates, which is cut off."""
    entries = points.coordinates[0].size
    width = entries if isinstance(space, FlatSpace) else max(4 * entries, 32)
    return min(width, _most_coordinates(len(points.valid), tuning))


def coordinates_of(
    response: Response, strata: Strata, observed: Observed, tuning: Tuning
) -> Float[Array, "w n"]:
    """Centered, with variances that sum to 1."""
    xp, space, points = namespace(response.points), response.space, response.points
    most = _most_coordinates(len(points.valid), tuning)
    if isinstance(space, FlatSpace) and points.coordinates.shape[1] <= most:
        directions, scale = observed.standardize(points.coordinates.T, axis=1)
    else:
        directions, scale = _principal_coordinates(space, points, most, observed, tuning)
    if strata.labels is not None:
        directions, share = standardize(strata.center(directions), axis=1)
        scale = scale * share
    scale = divide(scale, scale.max())
    return directions * divide(scale, xp.linalg.norm(scale))[:, None]


def prepare_response(
    response: Response, z: Float[Array, "p n"], strata: Strata, observed: Observed, tuning: Tuning
) -> ResponseCoordinates:
    """Step 1. Any functions of the response give a valid test, so these choices cost only power."""
    xp, n = namespace(z), z.shape[1]
    coordinates = coordinates_of(response, strata, observed, tuning)

    def affords_lines(rows: int) -> bool:
        return len(z) <= min(rows // 3, tuning.coordinates)

    left = tamed = strata.center(_tame(coordinates, tuning.outlier_reach, observed))
    if affords_lines(n):
        lines = orthonormalize(observed.unit(strata.center(z)))
        left = project_off(tamed, lines * observed.by_count(affords_lines, n))
    values, vectors = eigh(matmul(left, left.T))
    rank = xp.sum(values > 1e-5 * values[-1])
    leading = matmul(vectors[:, ::-1][:, : tuning.leading].T, tamed)
    # With nearly as many directions as rows, the small eigenvalues are sampling error.
    crowding = (rank.astype(tamed.dtype) / observed.count(n)) ** 2
    ridge = values[-1 - rank // 2] * (tuning.ridge + tuning.crowded_ridge * crowding)
    return ResponseCoordinates(coordinates, tamed, leading, ridge, xp.abs(coordinates).max())


def _principal_coordinates(
    space: Space, points: Points, most: int, observed: Observed, tuning: Tuning
) -> tuple[Float[Array, "w n"], Float[Array, " w"]]:
    """Classical scaling, standardized, and its scales. Negative eigenvalues are dropped."""
    xp = namespace(points.coordinates)
    flat = points.coordinates.reshape(len(points.valid), -1)
    # Landmarks are picked by their content, so that the order of the rows does not matter.
    lengths = observed.only(xp.sum(observed.centered(flat.T) ** 2, axis=0), xp.inf)
    landmarks = evenly_spaced(xp.argsort(lengths, stable=True), most, observed.count(len(flat)))
    inner = _inner_products(space, points, landmarks)
    # A landmark that is not observed takes no part in the centering, or in the eigenvectors.
    marks = observed if observed.present is None else Observed.of(observed.present[landmarks])
    if marks.present is not None:
        inner = marks.centered(inner.T).T
    values, vectors = eigh(marks.centered(inner[:, landmarks]))
    width = coordinate_count(space, points, tuning)
    values, vectors = values[::-1][:width], vectors[:, ::-1][:, :width]
    scale = xp.sqrt(xp.where(values < 2e-6 * values[0], 0, values))
    return observed.standardize(matmul(vectors.T, inner), axis=1)[0], scale


def _inner_products(
    space: Space, points: Points, landmarks: Int[Array, " m"]
) -> Float[Array, "m n"]:
    """Of the landmarks, about their mean, with all rows; up to a factor and each row's offset."""
    xp = namespace(landmarks)
    if isinstance(space, FlatSpace):
        moved = points.coordinates - points.coordinates[landmarks[0]]
        moved = moved * divide(xp.ones((), moved.dtype), xp.maximum(moved.max(), -moved.min()))
        if len(landmarks) == len(moved):
            moved = moved - moved.mean(0)
            return matmul(moved, moved.T)[landmarks]
        moved = moved - moved[landmarks].mean(0)
        return matmul(moved[landmarks], moved.T)
    distances = distance_block(space, points, landmarks, xp.arange(len(points.valid)))
    inner = -(divide(distances, distances.max()) ** 2)
    return inner - inner.mean(0)


def typical(squares: Float[Array, " n"], observed: Observed) -> Float[Array, " 1"]:
    """Near the median of squared lengths, without a sort, and positive if any is."""
    return observed.mean(squares**0.25) ** 4


def _tame(
    coordinates: Float[Array, "w n"], reach: float, observed: Observed
) -> Float[Array, "w n"]:
    """No row stays many times farther from the center than a typical one."""
    xp = namespace(coordinates)

    def pull_in(_: int, tamed: Float[Array, "w n"]) -> Float[Array, "w n"]:
        squares = column_sums(tamed**2)
        farthest = reach**2 * typical(squares, observed)
        return observed.centered(tamed * xp.sqrt(xp.minimum(divide(farthest, squares), 1)))

    return ops.fori_loop(0, 3, pull_in, coordinates)


def whiten(residuals: Float[Array, "w n"], ridge: Float[Array, ""]) -> Float[Array, "w n"]:
    """Give every direction the same variance, up to the `ridge`."""
    gram = matmul(residuals, residuals.T)
    ridge = ridge + 2e-6 * trace(gram) + 1e-12
    return matmul(cholesky(gram + ridge * identity_like(gram))[1], residuals)
