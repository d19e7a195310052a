"""`coordinate_test`: check the arguments, then hand over to compiled code."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, Shaped

from fmct_jax._math.numerics import as_real
from fmct_jax._runtime.checks import check_key
from fmct_jax._runtime.programs import call_compiled, call_in_threads, can_use_threads, interleave
from fmct_jax._runtime.threads import usable_cores
from fmct_jax._runtime.ticks import is_heard
from fmct_jax.methods.data import Data, Hypotheses, resolve_hypotheses
from fmct_jax.methods.driver import run
from fmct_jax.methods.options import Options, check_taken
from fmct_jax.methods.problem import CoordinateTest, Model
from fmct_jax.methods.protocol import Method
from fmct_jax.nuisance import Learner
from fmct_jax.scores.units import SMALL_STUDY
from fmct_jax.spaces import Space, resolve_space
from fmct_jax.spaces.base import embed_on_host
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.spaces.sphere import GeodesicSpace
from fmct_jax.transforms import Family

MIN_ROWS = 10
MIN_PERMUTED_ROWS = 6
_THREADED_INPUT = 2**16


def coordinate_test(
    key: PRNGKeyArray,
    x: Float[ArrayLike, " n *p"],
    y: Float[ArrayLike, " n *shape"],
    *,
    space: str | Space = "euclidean",
    x_unlabeled: Float[ArrayLike, "m p"] | None = None,
    method: str | Method = "orthogonal",
    nuisance: str | Learner | None = None,
    transforms: str | Family | None = None,
    coordinates: Sequence[int] | None = None,
    groups: Sequence[Sequence[int]] | None = None,
    num_bootstrap: int | None = None,
    multipliers: str | None = None,
    block_length: int | None = None,
    clusters: Int[ArrayLike, " n"] | None = None,
    strata: Int[ArrayLike, " n"] | None = None,
    time: Shaped[ArrayLike, " n *series"] | None = None,
    residuals: Float[ArrayLike, "h n *q"] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> CoordinateTest:
    """Test, for each column j of `x`, whether Y is independent of Xⱼ given the other columns.

    This is the Fréchet marginal coordinate test of Chen, Qiu, Wang and Yu. It is a pure
    function, and works under `jit` and `vmap`. A wrong shape or option raises `ValueError`; a
    wrong value sets `status` and gives a NaN p-value, as does a possible shared cause.

    Args:
        key: A PRNG key. The same key gives the same result.
        x: The predictors, of shape (n, p), or (n,) for one. The plain default and PERMANOVA need 6
            rows, and all else 10.
        y: The responses, with a row for each observation, in the shape that the `space` asks for.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.
        x_unlabeled: More rows of predictors, from the same population, without a response.
        method: `Orthogonal`, `Centered`, `Paper` or `Permanova` of `fmct.methods`, one of their
            names in lower case, or your own `Method`. The first, the default, permutes a study of
            under 20 rows wherever that is exact.
        nuisance: `"lasso"`, `"mlp"` or a `nuisance.Learner`, to regress Xⱼ on the others.
            The paper's two methods default to `"lasso"`, and the default test needs none.
        transforms: `"identity"`, `"polynomial"`, `"slices"`, `"fourier"`, `"bspline"` or a family:
            the functions of Xⱼ to test. The paper's two methods default to `"identity"`.
        coordinates: The columns to test, from 0; all by default. No result depends on the others.
        groups: Instead of `coordinates`: tuples of columns, each tested as one hypothesis.
        num_bootstrap: The draws, or PERMANOVA's permutations: 500 for the paper's two methods, else
            999. The default test's p-value does not use them.
        multipliers: `"rademacher"` for `"orthogonal"`, else `"normal"`; or `"mammen"`.
        block_length: Rows are in time order, and dependent over about this many rows. The default
            test also filters the series, so a length that is too short does no harm.
        clusters: Integer labels. Rows with one label are dependent.
        strata: Integer labels of 8 or more subjects, pairs or blocks, each with a level of its own.
            Rows are compared only within one. `clusters` must then hold whole strata. PERMANOVA
            takes any number, and permutes rows within each. Not with `x_unlabeled`.
        time: For the default test: each row's time, of which only the order counts. The rows are
            one series, or one in each cluster or stratum. With shape (n, 2), a row holds the label
            of its series and then its time.
        residuals: Instead of `nuisance`: held-out residuals from any outside model, in the units of
            `x`, one row for each hypothesis, with a third axis for groups.
        batch_size: Hypotheses computed at once; by default chosen from the shapes.
        mesh: Devices to spread the hypotheses over.

    Returns:
        A `CoordinateTest`, with a row for each hypothesis.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(120, 5))
        >>> result = coordinate_test(jax.random.key(1), x, np.sin(x[:, 0]))
        >>> bool(result.pvalue[0] < 1e-4)
        True
    """
    check_key(key)
    if residuals is not None and nuisance is not None:
        raise ValueError("give residuals or nuisance, not both")
    options = Options.of(
        method,
        nuisance=nuisance,
        transforms=transforms,
        num_bootstrap=num_bootstrap,
        multipliers=multipliers,
        block_length=block_length,
        batch_size=batch_size,
        mesh=mesh,
        fitted_outside=residuals is not None,
    )
    if residuals is not None and transforms is not None and not options.method.is_invariant:
        raise ValueError(
            f"with method={options.method.name!r}, give the residuals of each transformation as a "
            "column of residuals, and leave transforms out"
        )
    space, responses = resolve_space(space), as_real("y", y)
    dimension, embedded = space.dimension(responses.shape), embed_on_host(space, responses)
    data = Data(x, embedded, space, dimension, x_unlabeled, clusters, strata, time).checked()
    tested = resolve_hypotheses(coordinates, groups, data.x.shape[1])
    if residuals is not None:
        residuals = _residuals(residuals, tested, len(data.x), options.method)
    model = model_for(data, options, plain=residuals is None)
    data = suited(data, options, model)
    return run_compiled(Hypotheses.of(tested, residuals), key, data, options, model)


def model_for(data: Data, options: Options, plain: bool = True) -> Model:
    """The default permutes a small study, unless a linear fit would leave too little of it."""
    n, p = data.x.shape
    affordable = n < SMALL_STUDY and (n < MIN_ROWS or p < n - 4)
    small = affordable and plain and options.may_permute and data.time is None
    permutes = small or options.method.always_permutes
    return Model(permutes=permutes, small=permutes, all_linear=permutes)


def suited(data: Data, options: Options, model: Model) -> Data:
    """Refuse data that these options cannot test. Blocks are a series in the rows' order."""
    (n, p), method, length = data.x.shape, options.method, options.fitting.block_length
    if n < (least := MIN_PERMUTED_ROWS if model.small else MIN_ROWS):
        how = "" if model.small else f" for method {method.name!r} with these options"
        raise ValueError(f"x must have shape (n, p) with at least {least} rows{how}; got {(n, p)}")
    if length is not None and length > n:
        raise ValueError(f"block_length is {length}, but there are only {n} rows")
    clustered = data.clusters is not None or data.strata is not None
    if "time" not in method.takes and (data.time is not None or (length and clustered)):
        raise ValueError(
            "only the default method takes time, or block_length together with clusters or strata"
        )
    check_taken(method, clusters=data.clusters, strata=data.strata)
    in_order = "time" in method.takes and length is not None and data.time is None
    return replace(data, time=np.arange(n)) if in_order else data


def run_compiled(
    hypotheses: Hypotheses, key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> CoordinateTest:
    given, count = (key, data, options, model), len(hypotheses.sizes)
    if (threads := _threads(hypotheses, key, data, options, model)) > 1:
        size = -(-count // threads)
        # Dealt in turn, since neighbours tend to be equally slow. Copies of the last fill the gaps.
        places = np.minimum(np.arange(size * threads), count - 1).reshape(size, -1).T
        shares = [Hypotheses(jax.device_put(hypotheses.members[k]), (1,) * size) for k in places]
        return interleave(call_in_threads(run, (), shares, *given), count)
    if options.mesh is None:
        # Explicitly, for a caller who forbids implicit transfers.
        hypotheses = replace(hypotheses, members=jax.device_put(hypotheses.members))
    program = _run_and_tell if is_heard() else run
    return call_compiled(program, (), hypotheses, *given, mesh=options.mesh)


def _run_and_tell(*arguments: Any) -> CoordinateTest:
    """Traced while a listener is there, it reports its progress, and so is another program."""
    return run(*arguments)


def _threads(
    hypotheses: Hypotheses, key: PRNGKeyArray, data: Data, options: Options, model: Model
) -> int:
    """Each thread prepares the data again, and holds a copy, so only small problems gain."""
    gains = options.method.gains_from_threads(options.fitting.learner)
    alike = max(hypotheses.sizes) == 1 and hypotheses.residuals is None
    chosen = options.batch_size or options.mesh or is_heard() or model.permutes
    cheap = isinstance(data.space, FlatSpace | GeodesicSpace)
    small = sum(leaf.size for leaf in jax.tree.leaves(data)) <= _THREADED_INPUT
    if not (gains and alike and cheap and small) or chosen:
        return 1
    usable = can_use_threads((key, data, options))
    return min(usable_cores(), len(hypotheses.sizes) // 4) if usable else 1


def _residuals(residuals: Any, hypotheses: Sequence[Sequence[int]], n: int, method: Method) -> Any:
    residuals = as_real("residuals", residuals)
    leading, widest = (len(hypotheses), n), max(map(len, hypotheses))
    if residuals.ndim not in (2, 3) or residuals.shape[:2] != leading or not residuals.size:
        raise ValueError(f"residuals must have shape {leading}; got {residuals.shape}")
    residuals = residuals.reshape(*leading, -1)
    if method.is_invariant and residuals.shape[2] != widest:
        raise ValueError(
            f"residuals must have shape {(*leading, widest)}, one column for each member of a "
            f"group; got {residuals.shape}"
        )
    return residuals
