"""From distances to the paper's product-space kernel, or to features of the response."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math.linalg import eigh
from fmct_jax._math.median import positive_median
from fmct_jax._math.numerics import (
    as_float,
    as_real,
    centered_on_host,
    divide,
    length,
    matmul,
    safe_sqrt,
    spread_indices,
    standardize,
)
from fmct_jax._runtime.batching import batch_size_for, map_batches
from fmct_jax._runtime.meshes import portable
from fmct_jax.spaces import Space, resolve_space
from fmct_jax.spaces.base import Points, distance_block, embed_on_host, on_device

__all__ = ["median_bandwidth", "product_kernel", "response_features"]

LANDMARKS = 96
NUM_FEATURES = 8
# Wider than the median, the leading features are nearer to linear and need fewer terms to fit.
BANDWIDTH_FACTOR = 1.4


def squared_product_distances(
    response_distances: Float[Array, "a b"],
    x_rows: Float[Array, "a p"],
    x_columns: Float[Array, "b p"],
    visible: Bool[Array, " p"],
    dimension: int,
) -> Float[Array, "a b"]:
    """S = d_Y + (dim Y / p) ‖x − x′‖², over the visible predictors."""
    weights = visible.astype(x_rows.dtype) * (dimension / len(visible))
    # A masked sum: subtracting column j from the total would cancel when its scale dominates.
    squares = (x_rows.T[:, :, None] - x_columns.T[:, None, :]) ** 2
    gaps = matmul(weights, squares.reshape(len(visible), -1))
    return response_distances + gaps.reshape(response_distances.shape)


@jax.jit
@portable
def median_bandwidth(squared_distances: Float[Array, "n n"]) -> Float[Array, ""]:
    """The median over pairs k < l; over the positive pairs where that median would be 0.

    Args:
        squared_distances: A symmetric matrix, such as the paper's S.

    Returns:
        The median, which is 0 only if all distances are.

    Examples:
        >>> float(median_bandwidth(jnp.array([[0.0, 1.0, 9.0], [1.0, 0.0, 4.0], [9.0, 4.0, 0.0]])))
        4.0
    """
    n = len(squared_distances)
    # Pairing each row with those 1, 2, ... places on, cyclically, lists every pair once.
    pair = jnp.arange(n * (n - 1) // 2, dtype=jnp.int32)
    return positive_median(as_float(squared_distances)[pair % n, (pair + pair // n + 1) % n])


@jax.tree_util.register_static
@dataclass(frozen=True)
class Exponential:
    """exp(−s), which of squared distances is the Gaussian kernel."""

    def __call__(self, scaled: Float[Array, "a b"]) -> Float[Array, "a b"]:
        return jnp.exp(-scaled)


def apply_kernel(
    kernel: Callable[[Array], Array], squared: Float[Array, "a b"], bandwidth: Float[Array, ""]
) -> Float[Array, "a b"]:
    values = kernel(squared * divide(1, bandwidth))
    if jnp.shape(values) != squared.shape:
        raise ValueError(f"a kernel must act on each entry; it returned shape {jnp.shape(values)}")
    return values.astype(squared.dtype)


def product_kernel(
    x: Float[Array, "n p"],
    y: Float[Array, " n *shape"],
    coordinate: int | Int[Array, ""],
    *,
    space: str | Space = "euclidean",
) -> Float[Array, "n n"]:
    """The kernel K = exp(−S / median S) on (Y, X₋ⱼ) of the paper's Section 5.

    Args:
        x: The predictors, with a row for each observation.
        y: The responses, with a row for each observation, in the shape that the `space` asks for.
        coordinate: The column j, which the kernel leaves out.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.

    Returns:
        K, which is NaN if a response is invalid or `coordinate` is not a column.

    Examples:
        >>> x = jnp.arange(6.0).reshape(3, 2)
        >>> product_kernel(x, x[:, 0], 0).diagonal().tolist()
        [1.0, 1.0, 1.0]
    """
    space, responses, x = resolve_space(space), as_real("y", y), centered_on_host("x", x)
    dimension = space.dimension(responses.shape)
    if x.ndim != 2 or len(x) != len(responses):
        raise ValueError(f"x must have shape ({len(responses)}, p); got {x.shape}")
    return _product_kernel(x, embed_on_host(space, responses), coordinate, space, dimension)


@partial(jax.jit, static_argnums=(3, 4))
@portable
def _product_kernel(
    x: Array, y: Any, coordinate: Array, space: Space, dimension: int
) -> Float[Array, "n n"]:
    x, points, rows = as_float(x), on_device(space, y), jnp.arange(len(x))
    distances = space.paper_unit(points) * distance_block(space, points, rows, rows)
    visible = jnp.arange(x.shape[1]) != coordinate
    squared = squared_product_distances(distances, x, x, visible, dimension)
    kernel = apply_kernel(Exponential(), squared, median_bandwidth(squared))
    return jnp.where(points.valid.all() & ~visible.all(), kernel, jnp.nan)


def response_features(
    y: Float[Array, " n *shape"], *, space: str | Space = "euclidean"
) -> Float[Array, "n features"]:
    """The top 8 principal components of the kernel exp(−(d / h)² / 2) on the responses.

    h is 1.4 times the median distance. The components come from 96 landmark rows, so no (n, n)
    matrix is formed.

    Args:
        y: The responses, with a row for each observation, in the shape that the `space` asks for.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.

    Returns:
        A column for each component. Their variances sum to 1.

    Examples:
        >>> features = response_features(jnp.arange(20.0))
        >>> features.shape, round(float(features.var(0).sum()), 3)
        ((20, 8), 1.0)
    """
    space, responses = resolve_space(space), as_real("y", y)
    space.dimension(responses.shape)
    return _response_features(embed_on_host(space, responses), space)


@partial(jax.jit, static_argnums=1)
@portable
def _response_features(y: Any, space: Space) -> Float[Array, "n features"]:
    points = on_device(space, y)
    return jnp.where(points.valid.all(), landmark_features(space, points).T, jnp.nan)


def landmark_features(space: Space, points: Points) -> Float[Array, "features n"]:
    """`response_features` of embedded points, transposed. All 0 for a constant response."""
    n = len(points.valid)
    rows, landmarks = jnp.arange(n), jnp.asarray(spread_indices(n, LANDMARKS))
    if n > LANDMARKS:
        # If nearly all responses are tied, one that differs must still be a landmark.
        from_first = distance_block(space, points, rows, landmarks[:1])[:, 0]
        all_tied = from_first[landmarks].max() == 0
        farthest = from_first.argmax().astype(landmarks.dtype)
        landmarks = landmarks.at[-1].set(jnp.where(all_tied, farthest, landmarks[-1]))
    among = distance_block(space, points, landmarks, landmarks)
    bandwidth = BANDWIDTH_FACTOR * median_bandwidth(among)

    def kernel(distances: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.expm1(-0.5 * divide(distances, bandwidth) ** 2)

    gram = kernel(among)
    gram = gram - gram.mean(0) - gram.mean(1, keepdims=True) + gram.mean()
    values, vectors = eigh(gram)
    values, vectors = values[::-1][:NUM_FEATURES], vectors[:, ::-1][:, :NUM_FEATURES]
    kept = values > 1e-4 * values[0]
    loadings = divide(vectors - vectors.mean(0), safe_sqrt(jnp.where(kept, values, 0)))
    features = map_batches(
        lambda row: matmul(kernel(space.distance(points.coordinates, row, landmarks)), loadings),
        rows,
        batch_size_for(4 * LANDMARKS * points.coordinates[0].size),
    )
    features, scale = standardize(features.T, axis=1)
    features = features * divide(scale, length(scale))[:, None]
    return jnp.where(jnp.isfinite(among).all(), features, jnp.nan)
