"""Simulation sweeps: methods on a grid of settings, vmapped over replications, saved as they go."""

import inspect
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from fmct_jax._runtime.batching import batch_size_for, map_batches
from fmct_jax._runtime.checks import check_choice, check_count, check_fraction, check_key
from fmct_jax._runtime.programs import call_compiled
from fmct_jax._runtime.progress import show_progress
from fmct_jax.methods.api import coordinate_test, resolve_hypotheses
from fmct_jax.selection import RULES
from fmct_jax.simulation import resume, store
from fmct_jax.simulation.designs import Sample
from fmct_jax.simulation.fingerprint import describe, trace
from fmct_jax.simulation.summary import COLUMNS, summarize
from fmct_jax.spaces import Space

if TYPE_CHECKING:
    import pandas as pd

Generator = Callable[..., Sample]
Procedure = Mapping[str, Any] | Callable[[Array, Sample], Any]
Methods = Sequence[str] | Mapping[str, Procedure]
Grid = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None

_SECONDS_BETWEEN_SAVES = 1.0


def sweep(
    key: PRNGKeyArray,
    generator: Generator,
    grid: Grid = None,
    methods: Methods = ("orthogonal",),
    *,
    replications: int = 500,
    space: str | Space = "euclidean",
    level: float = 0.05,
    alpha: float = 0.1,
    rule: str = "by",
    out: str | Path | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> "pd.DataFrame":
    """Estimate level, power and false discovery rate by simulation.

    Replication i draws its sample from `split(fold_in(key, i))[0]` at every setting and for every
    method, whatever the batch size or the number of devices.

    Args:
        generator: `generator(key, **setting)`, a pure function that returns a `Sample`.
        grid: Lists of values by name, to be crossed; or a list of settings.
        methods: Names of methods; or by label, either options of `coordinate_test` or a function
            `(key, sample)` that returns a p-value, or a boolean selection, for each predictor.
        level: For level and power. `alpha` and `rule` are for the selection.
        out: A folder for results. The same call resumes from it, also with more replications.
        batch_size: Replications at once on each device; by default chosen from the shapes.
        mesh: The devices to use; by default those of `jax.set_mesh`, or else all.

    Returns:
        A tidy table: the settings, `method`, `quantity`, `hypothesis`, `value`,
        `standard_error` and `replications`.

    >>> def design(key, n):
    ...     x = jax.random.normal(key, (n, 2))
    ...     return fmct.simulation.Sample(x, x[:, 0], jax.numpy.array([True, False]))
    >>> def correlated(key, sample):
    ...     return abs(sample.y @ sample.x) > len(sample.y) / 2
    >>> table = sweep(jax.random.key(0), design, {"n": [200]}, {"mine": correlated}, replications=8)
    >>> table.query("quantity == 'selection_power'")["value"].tolist()
    [1.0]
    """
    import pandas as pd

    check_fraction("level", level)
    check_fraction("alpha", alpha)
    check_choice("rule", rule, RULES)
    cells = simulate(
        key,
        generator,
        grid,
        methods,
        replications=replications,
        space=space,
        out=out,
        batch_size=batch_size,
        mesh=mesh,
        title="Replications" if progress else None,
    )
    rows = [row for cell in cells for row in summarize(cell, level, alpha, rule)]
    return pd.DataFrame(rows).astype({"hypothesis": "Int64"})


def simulate(
    key: PRNGKeyArray,
    generator: Generator,
    grid: Grid,
    methods: Methods,
    *,
    replications: int,
    space: str | Space = "euclidean",
    out: str | Path | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    title: str | None = None,
) -> list[store.Cell]:
    """The raw results behind `sweep`. Progress is shown under `title`, if there is one."""
    check_key(key)
    check_count("replications", replications)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if mesh is None and not jax.sharding.get_mesh().empty:
        mesh = jax.sharding.get_mesh()
    elif mesh is None and jax.device_count() > 1:
        mesh = Mesh(np.array(jax.devices()), ("replications",))
    settings, procedures = _settings(grid), _procedures(methods)
    # Samples and tests compile apart, so that settings of one shape share the costly program.
    tests = {label: partial(_apply, procedure, space) for label, procedure in procedures.items()}
    shapes = [_sample_shapes(key, generator, setting) for setting in settings]
    # Only the first process touches the folder, which the others may not see.
    folder = Path(out) if out is not None and jax.process_index() == 0 else None
    if folder is not None:
        local = mesh if jax.process_count() == 1 else None
        # Every method is traced before anything is stored, so a mistake does not claim the folder.
        plans = [
            _plan(key, generator, setting, label, test, batch_size or _batch_size(shape), local)
            for setting, shape in zip(settings, shapes, strict=True)
            for label, test in tests.items()
        ]
        inputs = {"key": key, "generator": generator, "grid": settings, "space": space}
        inputs |= {"methods": list(procedures), "options": list(procedures.values())}
        resume.open_folder(folder, inputs, plans)

    cells: list[store.Cell] = []
    total = len(settings) * len(tests) * replications
    with show_progress(title or "", total, title is not None) as advance:
        for setting, shape in zip(settings, shapes, strict=True):
            draw = partial(_draw, partial(generator, **setting))
            for label, test in tests.items():
                runs = [] if folder is None else store.load_runs(folder, len(cells))
                if jax.process_count() > 1:
                    runs = _share(runs, jax.eval_shape(test, None, (key, shape)))
                done = sum(len(outcomes) for outcomes, _ in runs)
                advance(min(done, replications))
                size = batch_size or _batch_size(shape)
                for start, run in _compute(key, draw, test, done, replications, size, mesh):
                    if folder is not None:
                        store.save_run(folder, len(cells), start, *run)
                    runs.append(run)
                    advance(len(run[0]))
                cells.append(store.join_runs(setting, label, runs, replications))
    return cells


def _plan(
    key: PRNGKeyArray,
    generator: Generator,
    setting: dict[str, Any],
    label: str,
    test: Callable[..., Any],
    size: int,
    mesh: Mesh | None,
) -> resume.CellPlan:
    """What `resume` needs to check the stored results of one cell."""
    draw = partial(_draw, partial(generator, **setting))

    def compute(count: int) -> tuple[np.ndarray, np.ndarray]:
        runs = [run for _, run in _compute(key, draw, test, 0, count, size, mesh)]
        return store.join_runs(setting, label, runs)[2:]

    traced = trace(lambda key, index: test(None, draw(key, index)), key, np.int32(0))
    return resume.CellPlan(f"method {label!r} at {describe(setting)}", traced, compute)


def _mapped(
    function: Callable[..., Any], size: int, mesh: Mesh | None, shared: Any, items: Any
) -> Any:
    return map_batches(partial(function, shared), items, size, mesh)


def _compute(
    key: PRNGKeyArray,
    draw: Callable[..., Any],
    test: Callable[..., Any],
    start: int,
    stop: int,
    size: int,
    mesh: Mesh | None,
) -> Iterator[tuple[int, Any]]:
    """Yield the first index and the results of each second's worth of replications."""
    devices = 1 if mesh is None else mesh.size
    size = min(size, math.ceil(stop / devices))
    pending, saved = [], time.monotonic()
    for first in range(start, stop, size * devices):
        indices = np.arange(first, first + size * devices, dtype=np.int32)
        drawn = call_compiled(_mapped, (draw, size, mesh), key, indices, mesh=mesh)
        results = call_compiled(_mapped, (test, size, mesh), None, drawn, mesh=mesh)
        pending.append([np.asarray(part)[: stop - first] for part in results])
        if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES or indices[-1] + 1 >= stop:
            run = tuple(np.concatenate(parts) for parts in zip(*pending, strict=True))
            yield start, run
            start, pending, saved = start + len(run[0]), [], time.monotonic()


def _draw(generate: Generator, key: PRNGKeyArray, index: Int[Array, ""]) -> tuple[Array, Sample]:
    sample_key, method_key = jax.random.split(jax.random.fold_in(key, index))
    return method_key, generate(sample_key)


def _apply(
    procedure: Procedure, space: str | Space, _: None, drawn: tuple[Array, Sample]
) -> tuple[Array, Array]:
    """One method on one sample: its outcomes, and which of its hypotheses are false."""
    method_key, sample = drawn
    active = jnp.asarray(sample.active, bool)
    if callable(procedure):
        outcome = procedure(method_key, sample)
        if type(outcome) is tuple:  # with its own `active`, as for the paper's tables
            return outcome
        if getattr(outcome, "shape", None) != active.shape:
            raise ValueError(f"a method must return shape {active.shape}, one entry a predictor")
        return outcome, active
    defaults = {"space": space, "x_unlabeled": sample.x_unlabeled, "clusters": sample.clusters}
    options: dict[str, Any] = {**defaults, **procedure}
    result = coordinate_test(method_key, sample.x, sample.y, **options)
    hypotheses = resolve_hypotheses(options.get("coordinates"), options.get("groups"), len(active))
    members = np.array([np.isin(np.arange(len(active)), group) for group in hypotheses])
    return result.pvalue, jnp.any(active & members, axis=1)


def _settings(grid: Grid) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        for name, values in grid.items():
            if isinstance(values, str) or not hasattr(values, "__len__"):
                raise ValueError(f"grid[{name!r}] must be a list of values; got {values!r}")
        grid = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
    settings = [dict(setting) for setting in ([{}] if grid is None else grid)]
    if not settings:
        raise ValueError("the grid is empty")
    if taken := {name for setting in settings for name in setting} & set(COLUMNS):
        raise ValueError(f"the table has its own column {min(taken)!r}; rename that setting")
    return settings


def _procedures(methods: Methods) -> dict[str, Procedure]:
    """The `methods` option, checked, as options or a function for each label."""
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else methods
        if not all(isinstance(name, str) for name in names):
            raise ValueError("methods must be names, or a dict from labels to options or functions")
        methods = {name: {"method": name} for name in names}
    if not methods:
        raise ValueError("there are no methods")
    known = set(inspect.signature(coordinate_test).parameters) - {"key", "x", "y", "mesh"}
    for label, procedure in methods.items():
        if not callable(procedure) and (
            not isinstance(procedure, Mapping) or set(procedure) - known
        ):
            raise ValueError(
                f"method {label!r} must be a function, or options among {sorted(known)}"
            )
    return dict(methods)


def _sample_shapes(key: PRNGKeyArray, generator: Generator, setting: dict[str, Any]) -> Sample:
    sample = jax.eval_shape(partial(generator, **setting), key)
    if not isinstance(sample, Sample) or sample.active.shape != sample.x.shape[1:]:
        raise ValueError(
            "a generator must return fmct.simulation.Sample(x, y, active), with one entry of "
            "active for each column of x"
        )
    return sample


def _batch_size(sample: Sample) -> int:
    n, p = sample.x.shape
    rows = n + (0 if sample.x_unlabeled is None else len(sample.x_unlabeled))
    floats = p * (n * max(n, 1000) + 200 * rows + 100_000)
    # A CPU is fastest on what fits its cache; an accelerator needs wide batches.
    return batch_size_for(floats if jax.default_backend() == "cpu" else floats // 16)


def _share(runs: list[Any], shapes: Any) -> list[Any]:
    """Give every process the replications that the first one has stored."""
    done = int(multihost_utils.broadcast_one_to_all(np.int32(sum(len(run[0]) for run in runs))))
    if not done:
        return []
    parts = [
        np.concatenate([run[k] for run in runs]) if runs else np.zeros((done, *s.shape), s.dtype)
        for k, s in enumerate(shapes)
    ]
    shared = multihost_utils.broadcast_one_to_all(parts)
    return [tuple(np.asarray(part, s.dtype) for part, s in zip(shared, shapes, strict=True))]
