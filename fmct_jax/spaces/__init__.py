"""Response spaces: from responses to distances."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from fmct_jax import catalog
from fmct_jax._math.numerics import as_real
from fmct_jax._runtime.checks import check_choice, check_object
from fmct_jax._runtime.meshes import portable
from fmct_jax._runtime.stand_ins import watched
from fmct_jax.spaces.base import Points, Space, distance_block, embed_on_host, on_device
from fmct_jax.spaces.curves import Curve
from fmct_jax.spaces.custom import Metric, Precomputed
from fmct_jax.spaces.unifrac import UniFrac

__all__ = ["Curve", "Metric", "Precomputed", "Space", "UniFrac", "pairwise_distances"]

_WIDE, _STRIP = 4096, 16
NAMED: dict[str, Space] = catalog.instances(catalog.SPACES)
# Those for which the name is enough.
SPACES = {name: space for name, space in NAMED.items() if not space.needs_tree}


def resolve_space(space: str | Space) -> Space:
    if isinstance(space, str):
        check_choice("space", space, NAMED)
        if NAMED[space].needs_tree:
            raise ValueError(f"{space!r} needs its tree: give space=fmct.spaces.UniFrac(...)")
        return NAMED[space]
    if callable(space) and not isinstance(space, type) and not hasattr(space, "distance"):
        raise ValueError("wrap a distance function as space=fmct.Metric(function)")
    check_object("space", space, ("dimension", "embed", "distance"), SPACES)
    return watched(space, Space)


def pairwise_distances(
    y: Float[ArrayLike, " n *shape"], *, space: str | Space = "euclidean"
) -> Float[Array, "n n"]:
    """All distances between the rows of `y`.

    Args:
        y: The responses, with a row for each observation, in the shape that the `space` asks for.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.

    Returns:
        A symmetric (n, n) matrix, with an exactly zero diagonal. A row that is not a point of the
        space is at distance NaN from the others.

    Examples:
        >>> pairwise_distances(jnp.array([[0.0, 0.0], [3.0, 4.0]])).tolist()
        [[0.0, 5.0], [5.0, 0.0]]
    """
    space, responses = resolve_space(space), as_real("y", y)
    space.dimension(responses.shape)
    return _pairwise_distances(embed_on_host(space, responses), space)


@partial(jax.jit, static_argnums=1)
@portable
def _pairwise_distances(y: Any, space: Space) -> Float[Array, "n n"]:
    points = on_device(space, y)
    rows = jnp.arange(len(points.valid))
    wide = points.coordinates[0].size > _WIDE and not isinstance(space, Precomputed)
    unscaled = _in_strips(space, points) if wide else distance_block(space, points, rows, rows)
    distances = points.unit * unscaled
    distances = jnp.where(points.valid[:, None] & points.valid, distances, jnp.nan)
    return jnp.where(rows[:, None] == rows, 0, distances)


def _in_strips(space: Space, points: Points) -> Float[Array, "n n"]:
    """Each row against a few columns at a time, which then stay in the processor's cache."""
    n = len(points.valid)
    strips = jnp.minimum(jnp.arange(n + -n % _STRIP), n - 1).reshape(-1, _STRIP)

    def strip(columns: Array) -> Float[Array, "n strip"]:
        return jax.lax.map(
            lambda row: space.distance(points.coordinates, row, columns), jnp.arange(n)
        )

    return jnp.concatenate(jax.lax.map(strip, strips), axis=1)[:, :n]
