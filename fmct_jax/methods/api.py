"""`coordinate_test`: check the arguments, then hand over to compiled code."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray, Shaped

from fmct_jax._math import ops
from fmct_jax._math.numerics import as_real, host_center
from fmct_jax._runtime.checks import check_choice, check_count, check_key
from fmct_jax._runtime.programs import call_compiled, call_in_threads, can_use_threads
from fmct_jax._runtime.threads import usable_cores
from fmct_jax._runtime.ticks import is_heard
from fmct_jax.bootstrap import MULTIPLIERS
from fmct_jax.methods.driver import Data, padded, run, run_in_numpy
from fmct_jax.methods.problem import CoordinateTest, Interaction, Settings
from fmct_jax.nuisance import MLP, Learner, resolve_learner
from fmct_jax.spaces import Space, resolve_space
from fmct_jax.spaces.base import Embedded, embed_on_host
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.spaces.sphere import GeodesicSpace
from fmct_jax.transforms import Family, resolve_family

METHODS = ("orthogonal", "centered", "paper", "permanova")
KERNEL_METHODS = ("centered", "paper")
MIN_ROWS = 10
MIN_PERMUTED_ROWS = 6
# With fewer independent rows or units than this, the default test permutes where it can.
SMALL_STUDY = 20
_THREADED_INPUT = 2**16

_PAPER_DEFAULTS: dict[str, Any] = {
    "nuisance": "lasso",
    "transforms": "identity",
    "num_bootstrap": 500,
    "multipliers": "normal",
}
DEFAULTS: dict[str, dict[str, Any]] = {
    "orthogonal": {
        "nuisance": None,
        "transforms": None,
        "num_bootstrap": 999,
        "multipliers": "rademacher",
    },
    "centered": _PAPER_DEFAULTS,
    "paper": _PAPER_DEFAULTS,
    "permanova": {"nuisance": None, "transforms": None, "num_bootstrap": 999, "multipliers": None},
}


def coordinate_test(
    key: PRNGKeyArray,
    x: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n *shape"] | Embedded,
    *,
    space: str | Space = "euclidean",
    x_unlabeled: Float[ArrayLike, "m p"] | None = None,
    method: str = "orthogonal",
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
        space: The response's space: a name, a `Metric` or a `spaces.Precomputed`.
        x_unlabeled: More rows of predictors, from the same population, without a response.
        method: `"orthogonal"`, `"centered"`, `"paper"` or `"permanova"`. The first, the default,
            permutes a study of under 20 rows wherever that is exact.
        nuisance: `"lasso"`, `"mlp"` or a `nuisance.Learner`, to regress Xⱼ on the others.
        transforms: `"identity"`, `"polynomial"`, `"slices"`, `"fourier"`, `"bspline"` or a family.
        coordinates: The columns to test; all by default.
        groups: Instead of `coordinates`: tuples of columns, each tested as one hypothesis.
        num_bootstrap: 500 for the paper's two methods, else 999. PERMANOVA's permutations.
        multipliers: `"rademacher"` for `"orthogonal"`, else `"normal"`; or `"mammen"`.
        block_length: Rows are in time order, and dependent over about this many rows. The
            default test also filters the series, so a length that is too short does no harm.
        clusters: Integer labels. Rows with one label are dependent.
        strata: Integer labels of 8 or more subjects, pairs or blocks, each with a level of its
            own. Rows are compared only within one. `clusters` must then hold whole strata.
            PERMANOVA takes any number, and permutes rows within each.
        time: For the default test: each row's time, of which only the order counts. The rows are
            one series, or one in each cluster or stratum. With shape (n, 2), a row holds the
            label of its series and then its time.
        residuals: Instead of `nuisance`: held-out residuals from any outside model, in the
            units of `x`, one row for each hypothesis.
        batch_size: Hypotheses computed at once; by default chosen from the shapes.
        mesh: Devices to spread the hypotheses over.

    >>> x = np.random.default_rng(0).normal(size=(120, 5))
    >>> result = coordinate_test(jax.random.key(1), x, np.sin(x[:, 0]))
    >>> bool(result.pvalue[0] < 1e-4)
    True
    """
    check_key(key)
    check_choice("method", method, METHODS)
    space, responses = resolve_space(space), y if isinstance(y, Embedded) else as_real("y", y)
    labeled, unlabeled = _predictors(x, x_unlabeled)
    n, p = labeled.shape
    dimension = space.dimension(responses.shape)
    if responses.shape[0] != n:
        raise ValueError(f"x has {n} rows but y has {responses.shape[0]}")
    clustered = clusters is not None or strata is not None
    if method != "orthogonal" and (time is not None or (block_length is not None and clustered)):
        raise ValueError(
            "only the default method takes time, or block_length together with clusters or strata"
        )
    if strata is not None and unlabeled is not None:
        raise ValueError("strata cannot be combined with x_unlabeled")
    if residuals is not None and nuisance is not None:
        raise ValueError("give residuals or nuisance, not both")
    if residuals is not None and transforms is not None and method != "orthogonal":
        raise ValueError(
            f"with method={method!r}, give the residuals of each transformation as a column of "
            "residuals, and leave transforms out"
        )
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh; got {mesh!r}")

    def chosen(name: str, value: Any) -> Any:
        return DEFAULTS[method][name] if value is None else value

    fitted = {"nuisance": nuisance, "transforms": transforms, "residuals": residuals}
    check_permanova(method, fitted | {"multipliers": multipliers})
    planned_small = isinstance(y, Embedded) and y.small
    permuted = not planned_small and permutes(method, n, p, [*fitted.values(), block_length, time])
    small = permuted or planned_small
    _check_rows(method, n, p, small)
    if method == "orthogonal" and block_length is not None and time is None:
        time = np.arange(n)
    nuisance, transforms = chosen("nuisance", nuisance), chosen("transforms", transforms)
    if method != "permanova":
        check_choice("multipliers", chosen("multipliers", multipliers), MULTIPLIERS)
    related = None
    if isinstance(groups, Interaction):
        related, groups = groups.related, [groups.columns]
    settings = Settings(
        method=method,
        space=space,
        dimension=dimension,
        learner=None if nuisance is None or residuals is not None else resolve_learner(nuisance),
        family=None if transforms is None else resolve_family(transforms),
        num_bootstrap=check_count("num_bootstrap", chosen("num_bootstrap", num_bootstrap), 19),
        multipliers=chosen("multipliers", multipliers),
        block_length=None if block_length is None else _block_length(block_length, n),
        batch_size=None if batch_size is None else check_count("batch_size", batch_size),
        mesh=mesh,
        heard=is_heard(),
        permutes=permuted,
        small=small,
        clustered=clustered,
        related=related,
        all_linear=small or related is not None or (isinstance(y, Embedded) and y.all_linear),
    )
    hypotheses = resolve_hypotheses(coordinates, groups, p)
    data = Data(
        labeled,
        embed_on_host(space, responses),
        unlabeled,
        None if clusters is None else _labels("clusters", clusters, n),
        None if residuals is None else _residuals(residuals, hypotheses, n, method),
        None if strata is None else _labels("strata", strata, n),
        None if time is None else _times(time, n),
    )
    sizes, members = tuple(map(len, hypotheses)), padded(hypotheses)
    if isinstance(y, Embedded) and y.in_numpy:
        return run_in_numpy(sizes, settings, members, key, data)
    arrays = key, data
    if residuals is None and (threads := _threads(sizes, settings, arrays)) > 1:
        return call_in_threads(
            run, lambda count: (sizes[:count], settings), members, arrays, threads
        )
    return call_compiled(run, (sizes, settings), members, *arrays, mesh=mesh)


def check_permanova(method: str, options: Mapping[str, Any]) -> None:
    if method == "permanova" and (given := [k for k, v in options.items() if v is not None]):
        raise ValueError(f"method 'permanova' fits straight lines and permutes, so omit {given[0]}")


def permutes(method: str, rows: int, columns: int, large_sample_options: Iterable[Any]) -> bool:
    """The default permutes a small study, unless a linear fit would leave too little of it."""
    if method != "orthogonal":
        return method == "permanova"
    affordable = rows < MIN_ROWS or columns < rows - 4
    plain = all(option is None for option in large_sample_options)
    return rows < SMALL_STUDY and affordable and plain


def _check_rows(method: str, n: int, p: int, permuted: bool) -> None:
    if n < (least := MIN_PERMUTED_ROWS if permuted else MIN_ROWS):
        how = "" if permuted else f" for method {method!r} with these options"
        raise ValueError(f"x must have shape (n, p) with at least {least} rows{how}; got {(n, p)}")


def _threads(sizes: tuple[int, ...], settings: Settings, data: tuple[Any, ...]) -> int:
    """Each thread prepares the data again, and holds a copy, so only small problems gain."""
    default = settings.method == "orthogonal" and settings.learner is None
    alike = (default or isinstance(settings.learner, MLP)) and max(sizes) == 1
    chosen = settings.batch_size or settings.mesh or settings.heard or settings.permutes
    cheap = isinstance(settings.space, FlatSpace | GeodesicSpace)
    small = sum(leaf.size for leaf in jax.tree.leaves(data)) <= _THREADED_INPUT
    if not (alike and cheap and small) or chosen or not can_use_threads(data):
        return 1
    return min(usable_cores(), len(sizes) // 4)


def resolve_hypotheses(coordinates: Any, groups: Any, p: int) -> tuple[tuple[int, ...], ...]:
    """The columns of each hypothesis, from whichever of the two options was given."""
    if coordinates is not None and groups is not None:
        raise ValueError("give coordinates or groups, not both: a group can be a single column")
    name = "coordinates" if groups is None else "groups"
    try:
        if groups is None:
            groups = [(j,) for j in (range(p) if coordinates is None else coordinates)]
        members = [np.asarray(list(group)) for group in groups]
    except (TypeError, ValueError):
        expected = "column numbers" if name == "coordinates" else "tuples of column numbers"
        raise ValueError(f"{name} must be a static sequence of {expected}") from None
    if not members:
        raise ValueError(f"{name} is empty")
    for group in members:
        if group.ndim != 1 or group.dtype.kind not in "iu" or group.min() < 0 or group.max() >= p:
            raise ValueError(f"{name} must hold integers from 0 to {p - 1}; got {group.tolist()}")
        if len(set(group.tolist())) < len(group):
            raise ValueError(f"the group {group.tolist()} repeats a column")
    return tuple(tuple(group.tolist()) for group in members)


def _predictors(x: Any, x_unlabeled: Any) -> tuple[Any, Any]:
    """Checked. NumPy input is centered in float64, before a cast can drop its last digits."""
    x = as_real("x", x)
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"x must have shape (n, p), with neither 0; got {x.shape}")
    if x_unlabeled is not None:
        x_unlabeled = as_real("x_unlabeled", x_unlabeled)
        if x_unlabeled.ndim != 2 or x_unlabeled.shape[1] != x.shape[1]:
            raise ValueError(
                f"x_unlabeled must have shape (m, {x.shape[1]}); got {x_unlabeled.shape}"
            )
        x_unlabeled = x_unlabeled if len(x_unlabeled) else None
    if isinstance(x, np.ndarray) and not isinstance(x_unlabeled, jax.Array):
        center = host_center(x)
        return x - center, None if x_unlabeled is None else x_unlabeled - center
    return x, x_unlabeled


def _block_length(block_length: int, n: int) -> int:
    if check_count("block_length", block_length) > n:
        raise ValueError(f"block_length is {block_length}, but there are only {n} rows")
    return int(block_length)


def _labels(name: str, given: Any, n: int) -> Any:
    labels = given if isinstance(given, jax.Array) else np.asarray(given)
    if labels.shape != (n,) or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(
            f"{name} must be {n} integer labels; got {labels.dtype} of shape {labels.shape}"
        )
    # Renumbered here, since a cast to int32 could merge large labels.
    return np.unique(labels, return_inverse=True)[1] if isinstance(labels, np.ndarray) else labels


def _times(given: Any, n: int) -> Any:
    time = given if isinstance(given, jax.Array) else np.asarray(given)
    if time.shape not in [(n,), (n, 2)] or time.dtype.kind not in "iufMm":
        raise ValueError(
            f"time must be {n} numbers or dates, or have shape ({n}, 2); got {time.dtype} of shape "
            f"{time.shape}"
        )
    if isinstance(time, jax.Array):
        return time
    if np.isnan(time).any():
        raise ValueError("time must be known in every row")
    # Ranked here, since a cast to float32 would merge timestamps.
    return np.apply_along_axis(ops.renumber, 0, time)


def _residuals(residuals: Any, hypotheses: Sequence[Sequence[int]], n: int, method: str) -> Any:
    residuals = as_real("residuals", residuals)
    leading, widest = (len(hypotheses), n), max(map(len, hypotheses))
    if residuals.ndim not in (2, 3) or residuals.shape[:2] != leading or not residuals.size:
        raise ValueError(f"residuals must have shape {leading}; got {residuals.shape}")
    residuals = residuals.reshape(*leading, -1)
    if method == "orthogonal" and residuals.shape[2] != widest:
        raise ValueError(
            f"residuals must have shape {(*leading, widest)}, one column for each member of a "
            f"group; got {residuals.shape}"
        )
    return residuals
