"""Fréchet means, and global Fréchet regression."""

import multiprocessing
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import eigh
from fmct_jax._math.numerics import as_float, as_real, divide, matmul, standardize
from fmct_jax._runtime.batching import batch_size_for, map_batches
from fmct_jax._runtime.meshes import portable
from fmct_jax.spaces import Precomputed, Space, resolve_space
from fmct_jax.spaces.base import Points

# Of a column's standard deviation. However coarsely it is stored, it is more than its rounding.
_COARSEST = 0.01
# Up to so many steps, NumPy is done before XLA has compiled.
_EAGER_WORK = 50_000_000


def frechet_mean(
    y: Float[ArrayLike, " n *shape"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    space: str | Space = "euclidean",
) -> Float[Array, "*shape"]:
    """The object ω that minimizes Σ wᵢ d(yᵢ, ω)².

    For a `Metric` it is the best of the rows of `y`.

    Args:
        y: The responses, with a row for each observation, in the shape that the `space` asks for.
        weights: One for each row; equal by default. They may be negative, but their sum must be
            positive.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.

    Returns:
        The mean, shaped like a row of `y`. It is NaN if the weights' sum is not positive, or a row
        is not a point of the space.

    Examples:
        >>> [round(share, 3) for share in frechet_mean(jnp.eye(2), space="composition").tolist()]
        [0.5, 0.5]
    """
    space, responses = _checked(y, space)
    n = len(responses)
    given = np.ones(n) if weights is None else as_real("weights", weights)
    if given.shape != (n,):
        raise ValueError(f"weights must have shape ({n},), one for each row; got {given.shape}")
    return weighted_means(responses, given[None], space)[0]


def frechet_regression(
    x: Float[ArrayLike, " n *p"],
    y: Float[ArrayLike, " n *shape"],
    x_new: Float[ArrayLike, " k *p"],
    *,
    space: str | Space = "euclidean",
) -> Float[Array, " k *shape"]:
    """Global Fréchet regression (Petersen and Müller, 2019): an object for each row of `x_new`.

    It is the Fréchet mean with weights 1 + (xᵢ − x̄)ᵀ Σ⁻¹ (x_new − x̄), which in Euclidean space is
    least squares. Columns that the others determine are allowed.

    Args:
        x: The predictors, with a row for each observation.
        y: The responses, with a row for each observation, in the shape that the `space` asks for.
        x_new: The values of the predictors to predict at, with the columns of `x`.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.

    Returns:
        An object of the space for each row of `x_new`; NaN if a row of `y` is not one.

    Examples:
        >>> x = jnp.arange(5.0)
        >>> round(float(frechet_regression(x, 2 * x + 1, jnp.array([10.0]))[0]), 3)
        21.0
    """
    space, responses = _checked(y, space)
    seen, new = (as_real(name, value) for name, value in [("x", x), ("x_new", x_new)])
    if seen.ndim not in (1, 2) or len(seen) != len(responses) or not seen.size:
        raise ValueError(f"x must have shape ({len(responses)}, p), as y has; got {seen.shape}")
    seen = seen.reshape(len(seen), -1)
    new = new[:, None] if new.ndim == 1 and seen.shape[1] == 1 else new
    if new.ndim != 2 or new.shape[1] != seen.shape[1] or not len(new):
        raise ValueError(f"x_new must have shape (k, {seen.shape[1]}); got {new.shape}")
    if isinstance(seen, np.ndarray) and isinstance(new, np.ndarray):
        # In float64, before a cast to float32 drops the digits that tell columns apart.
        with np.errstate(all="ignore"):
            whitened = _whitened(seen.astype(float), new.astype(float), seen.dtype)
    else:
        whitened = _whitened_in_jax(seen, new)
    return _regression(*whitened, responses, space)


def _checked(y: Any, space: str | Space) -> tuple[Space, Any]:
    space, responses = resolve_space(space), as_real("y", y)
    if isinstance(space, Precomputed):
        raise ValueError("distances alone have no mean: give the objects, and name their space")
    space.dimension(responses.shape)
    return space, responses


@jax.jit
@portable
def _whitened_in_jax(x: Array, x_new: Array) -> tuple[Float[Array, "n p"], Float[Array, "k p"]]:
    given = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else as_float(x).dtype
    return _whitened(as_float(x), as_float(x_new), given)


def _whitened(
    x: Float[Any, "n p"], x_new: Float[Any, "k p"], given: Any
) -> tuple[Float[Array, "n p"], Float[Array, "k p"]]:
    """Both in coordinates where `x` is centered and orthonormal.

    A direction is dropped only where rounding x to its `given` type could account for it.
    """
    xp = namespace(x)
    z, scale = standardize(x)
    z_new = divide(x_new - x[0], scale) + z[0]
    floor = 4 * xp.finfo(z.dtype).eps
    errors = max(float(xp.finfo(given).eps), 1e-12) * (1 + divide(xp.abs(x).max(0), scale))

    # zᵀz cannot show a faint direction, so first magnify those.
    values, vectors = eigh(matmul(z.T, z))
    turn = divide(vectors, xp.sqrt(xp.maximum(values, floor * values[-1])))
    z, z_new = matmul(z, turn), matmul(z_new, turn)
    rounding = len(z) ** 0.5 * xp.minimum(errors, _COARSEST)[:, None] * turn

    values, vectors = eigh(matmul(z.T, z) - matmul(rounding.T, rounding))
    turn = divide(vectors * (values > floor), xp.linalg.norm(matmul(z, vectors), axis=0))
    z, z_new = matmul(z, turn), matmul(z_new, turn)
    z, z_new = z - z.mean(0), z_new - z.mean(0)

    # The last pass restores the digits that correlated columns cost the others.
    values, vectors = eigh(matmul(z.T, z))
    turn = divide(vectors, xp.sqrt(xp.where(values > floor * values[-1], values, 0)))
    return matmul(z, turn), matmul(z_new, turn)


@partial(jax.jit, static_argnums=3)
@portable
def _regression(z: Array, z_new: Array, y: Array, space: Space) -> Float[Array, " k *shape"]:
    return _means(y, lambda row: 1 / len(z) + matmul(z, row), z_new, space)


@partial(jax.jit, static_argnums=2)
@portable
def weighted_means(y: Array, weights: Float[Array, "k n"], space: Space) -> Array:
    return _means(y, as_float, weights, space)


def means_on_host(
    y: Float[np.ndarray, " n *shape"], weights: Float[np.ndarray, "k n"], space: Space
) -> Float[np.ndarray, " k *shape"]:
    """Of a study's valid responses, for weights that sum to 1. An ordinary one compiles nothing."""
    work = space.mean_work(y) * len(weights)
    # In a forked worker, XLA would wait forever for threads that stayed with the parent.
    at_once = work <= _EAGER_WORK or multiprocessing.parent_process() is not None
    if not (at_once and space.in_numpy):
        return np.asarray(weighted_means(y, weights, space), float)
    with np.errstate(all="ignore"):
        return np.stack([space.mean(y, own) for own in weights])  # type: ignore[attr-defined]


def _means(y: Array, weigh: Any, items: Array, space: Space) -> Float[Array, " k *shape"]:
    """A mean for each item, under `weigh(item)`. A space without a `mean` gives its best row."""
    y = as_float(y)
    points = space.embed(y)

    def one(item: Array) -> Float[Array, "*shape"]:
        weights = weigh(item).astype(y.dtype)
        fine = points.valid.all() & (weights.sum() > 0) & jnp.isfinite(weights).all()
        weights = weights / weights.sum()
        own = getattr(space, "mean", None)
        mean = own(y, weights) if own else y[_medoid(space, points, weights)]
        return jnp.where(fine, mean, jnp.nan)

    return map_batches(one, items, batch_size_for(8 * points.coordinates.size))


def _medoid(space: Space, points: Points, weights: Float[Array, " n"]) -> Array:
    rows = jnp.arange(len(weights))
    costs = map_batches(
        lambda row: matmul(weights, space.distance(points.coordinates, row, rows) ** 2),
        rows,
        batch_size_for(4 * points.coordinates.size),
    )
    return costs.argmin()
