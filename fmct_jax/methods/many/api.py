"""`multi_response_test`: check the arguments, and stream the responses through compiled code."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, Shaped

from fmct_jax._math.numerics import as_float, as_real
from fmct_jax._runtime.batching import (
    batch_size_for,
    even_size,
)
from fmct_jax._runtime.checks import check_key
from fmct_jax._runtime.programs import call_compiled, is_outermost
from fmct_jax.methods.api import suited
from fmct_jax.methods.data import Data, Hypotheses, resolve_hypotheses
from fmct_jax.methods.driver import scope_of
from fmct_jax.methods.many.batches import MultiResponseTest, with_familywise
from fmct_jax.methods.many.design import DRAWS, METHOD, Design, pool, pooled_sample, prepare
from fmct_jax.methods.many.stream import on_device_each, stream
from fmct_jax.methods.options import Options
from fmct_jax.methods.orthogonal.stream import CHUNK_ROWS
from fmct_jax.methods.problem import Model
from fmct_jax.scores.units import SMALL_STUDY
from fmct_jax.spaces import Space, resolve_space
from fmct_jax.spaces.base import Points, embed_on_host


def multi_response_test(
    key: PRNGKeyArray,
    x: Float[ArrayLike, " n *p"],
    ys: Float[ArrayLike, "responses n *shape"],
    *,
    space: str | Space = "euclidean",
    coordinates: Sequence[int] | None = None,
    groups: Sequence[Sequence[int]] | None = None,
    clusters: Int[ArrayLike, " n"] | None = None,
    strata: Int[ArrayLike, " n"] | None = None,
    time: Shaped[ArrayLike, " n *series"] | None = None,
    num_bootstrap: int | None = None,
    mesh: Mesh | None = None,
) -> MultiResponseTest:
    """Test each column of `x`, given the others, against each of many responses.

    This is the default test with four of its six looks, and with one adjustment for all responses.
    It is a pure function, and works under `jit` and `vmap`. A response that is constant or invalid
    gets a `status`, and does not count in the family.

    Args:
        key: A PRNG key.
        x: The predictors, with a row for each observation.
        ys: The responses along a first axis. Outside `jit`, a NumPy array or memory map goes to the
            device a part at a time.
        space: The space of every response.
        coordinates: The columns to test; all by default.
        groups: Instead of `coordinates`: tuples of columns, each tested as one hypothesis.
        clusters: Integer labels. Rows with one label are dependent.
        strata: Integer labels of 8 or more subjects, pairs or blocks to compare within.
        time: Each row's time, as in `coordinate_test`.
        num_bootstrap: The draws behind `familywise`; 499 by default.
        mesh: Devices to spread the responses over.

    Returns:
        A `MultiResponseTest`, with a row for each response and a column for each hypothesis.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> x, ys = rng.normal(size=(60, 2)), rng.normal(size=(40, 60, 3))
        >>> ys[7] += x[:, :1]
        >>> result = multi_response_test(jax.random.key(0), x, ys)
        >>> np.argwhere(result.familywise < 0.01).tolist()
        [[7, 0]]
    """
    check_key(key)
    draws = DRAWS if num_bootstrap is None else num_bootstrap
    options, space = Options.of(METHOD, num_bootstrap=draws, mesh=mesh), resolve_space(space)
    # A cast of the whole array would copy it.
    ys = ys if isinstance(ys, np.ndarray) and ys.ndim and len(ys) else as_real("ys", ys)
    if ys.ndim < 2 or not len(ys):
        raise ValueError(f"ys must have shape (responses, n, ...); got {ys.shape}")
    if np.ndim(x) and len(x) != ys.shape[1]:  # type: ignore[arg-type]
        raise ValueError(
            f"x has shape {np.shape(x)}, so ys must have shape (responses, {np.shape(x)[0]}, ...); "
            f"got {ys.shape}"
        )
    if ys.shape[1] > CHUNK_ROWS:
        raise ValueError(
            f"many responses can have at most {CHUNK_ROWS:,} rows; use coordinate_test"
        )
    dimension = space.dimension(ys.shape[1:])
    data = Data(x, np.empty(ys.shape[1]), space, dimension, None, clusters, strata, time).checked()
    small = len(data.x) < SMALL_STUDY
    model = Model(small=small, all_linear=small)
    data = replace(suited(data, options, model), y=None)
    hypotheses = Hypotheses.of(resolve_hypotheses(coordinates, groups, data.x.shape[1]))
    if mesh is None:
        hypotheses = replace(hypotheses, members=jax.device_put(hypotheses.members))
    problem = hypotheses, key, data, options, model
    if isinstance(ys, np.ndarray) and is_outermost(jax.tree.leaves(problem)):
        return _from_host(ys, *problem)
    return call_compiled(_run, (), _embedded(space, ys), *problem, mesh=mesh)


def _embedded(space: Space, ys: Any) -> Any:
    """NumPy's responses become `Points`, before a cast can drop their last digits."""
    if not isinstance(ys, np.ndarray):
        return ys
    each = [embed_on_host(space, y) for y in as_real("ys", ys)]
    return Points(*map(np.stack, zip(*each, strict=True)))


def _prepare(
    sample: Any,
    hypotheses: Hypotheses,
    key: PRNGKeyArray,
    data: Data,
    options: Options,
    model: Model,
) -> Design:
    hypotheses, data = jax.tree.map(jnp.asarray, (hypotheses, data))
    data = replace(data, x=as_float(data.x), y=pool(on_device_each(data, sample)))
    return prepare(hypotheses, key, data, options, model)


def _run(
    ys: Any, hypotheses: Hypotheses, key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> MultiResponseTest:
    whole = jax.tree.leaves(ys)[0]
    picked = pooled_sample(len(whole), whole[0].size)
    with jax.named_scope(scope_of(METHOD)):
        sample = jax.tree.map(lambda leaf: leaf[picked], ys)
        design = _prepare(sample, hypotheses, key, data, options, model)
        return with_familywise(*stream(options.mesh, design, data, ys, None))


def _from_host(
    ys: np.ndarray,
    hypotheses: Hypotheses,
    key: PRNGKeyArray,
    data: Data,
    options: Options,
    model: Model,
) -> MultiResponseTest:
    """`_run`, with one part of the responses in memory at a time."""
    count, mesh = len(ys), options.mesh
    sample = _embedded(data.space, ys[pooled_sample(count, ys[0].size)])
    design = call_compiled(_prepare, (), sample, hypotheses, key, data, options, model, mesh=mesh)
    size, parts, draws = even_size(count, batch_size_for(8 * ys[0].size)), [], None
    for start in range(0, count, size):
        places = np.arange(start, start + size)
        points = _embedded(data.space, ys[np.minimum(places, count - 1)])
        points = points._replace(valid=points.valid & (places < count)[:, None])
        tests, new = jax.device_get(
            call_compiled(stream, (mesh,), design, data, points, None, mesh=mesh)
        )
        parts.append(tests)
        draws = new if draws is None else draws.merged(new)
    assert draws is not None
    tests = jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
    with np.errstate(all="ignore"):
        return jax.tree.map(partial(jnp.asarray), with_familywise(tests, draws))
