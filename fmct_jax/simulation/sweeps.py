"""Simulation sweeps: methods on a grid of settings, vmapped over replications, saved as they go."""

import inspect
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.checks import check_choice, check_count, check_fraction, check_key
from fmct_jax._runtime.progress import show_progress
from fmct_jax.methods import Method, coordinate_test
from fmct_jax.methods.options import as_given, label_of
from fmct_jax.selection import RULES
from fmct_jax.simulation.cells import CellPlan, Draw, Generator, Samplers
from fmct_jax.simulation.padding import with_shared_programs
from fmct_jax.simulation.procedures import Procedure
from fmct_jax.simulation.resume import Folder
from fmct_jax.simulation.store import Cell, Run, joined
from fmct_jax.simulation.summary import COLUMNS, summarize
from fmct_jax.spaces import Space

if TYPE_CHECKING:
    import pandas as pd

Methods = Sequence[str | Method] | Mapping[str, Any]
Grid = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None
# Their samplers compile while the first test is traced, which keeps only one core busy.
_CELLS_AHEAD = 8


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
        key: A PRNG key.
        generator: `generator(key, **setting)`, a pure function that returns a `Sample`.
        grid: Lists of values by name, to be crossed; or a list of settings.
        methods: Methods or their names; or by label, a method, options of `coordinate_test`, or a
            function `(key, sample)` that returns a p-value, or a boolean, for each predictor.
        replications: The samples at each setting.
        space: The space of the generator's responses.
        level: The level at which a p-value counts as a rejection.
        alpha: The error rate of the selection.
        rule: How to select: `"by"` (Benjamini–Yekutieli), `"bh"`, `"holm"` or `"paper"`, as in
            `select`.
        out: A folder for results. It takes more replications, settings and methods later, and only
            what it lacks is computed.
        batch_size: Replications at once on each device; by default chosen from the shapes.
        mesh: The devices to use; by default those of `jax.set_mesh`, or else all.
        progress: Whether work of more than a few seconds shows its progress.

    Returns:
        A tidy table: the settings, `method`, `quantity`, `hypothesis`, `value`, `standard_error`
        and `replications`.

    Examples:
        >>> def design(key, n):
        ...     x = jax.random.normal(key, (n, 2))
        ...     return fmct.simulation.Sample(x, x[:, 0], jax.numpy.array([True, False]))
        >>> def correlated(key, sample):
        ...     return abs(sample.y @ sample.x) > len(sample.y) / 2
        >>> methods = {"mine": correlated}
        >>> table = sweep(jax.random.key(0), design, {"n": [200]}, methods, replications=8)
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
) -> list[Cell]:
    """The raw results behind `sweep`. Progress is shown under `title`, if there is one."""
    check_key(key)
    check_count("replications", replications)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    if mesh is None and not jax.sharding.get_mesh().empty:
        mesh = jax.sharding.get_mesh()
    elif mesh is None and jax.device_count() > 1:
        mesh = Mesh(np.array(jax.devices()), ("replications",))
    procedures, plans = _procedures(methods, space), []
    for draw in (Draw(generator, setting) for setting in _settings(grid)):
        sample = draw.checked(key)
        plans += [CellPlan(key, draw, each, *sample, batch_size, mesh) for each in procedures]
    plans = with_shared_programs(plans, replications)
    # Only the first process touches the folder, which the others may not see.
    folder, alone = None, jax.process_count() == 1
    if out is not None and jax.process_index() == 0:
        plans_here = plans if alone else [replace(plan, mesh=None) for plan in plans]
        folder, here = Folder(Path(out), plans_here), dict(zip(plans, plans_here, strict=True))

    runs = {plan: [] if folder is None else folder.runs(here[plan]) for plan in plans}
    if not alone:
        for plan in plans:
            runs[plan] = _share(runs[plan], jax.eval_shape(plan.procedure, (key, plan.shapes)))
    done = {plan: min(sum(len(run.outcomes) for run in runs[plan]), replications) for plan in plans}
    unfinished = [plan for plan in plans if done[plan] < replications]
    samplers: Samplers = {}
    with show_progress(title or "", len(plans) * replications, title is not None) as advance:
        advance(sum(done.values()))
        for k, plan in enumerate(unfinished):
            ahead = unfinished[k : k + _CELLS_AHEAD]
            samplers = {each.draw: samplers.get(each.draw, {}) for each in ahead}
            for each in ahead:
                each.sampler(replications, samplers)
            for start, run in plan.compute(done[plan], replications, samplers):
                if folder is not None:
                    folder.save(here[plan], start, run)
                runs[plan].append(run)
                advance(len(run.outcomes))
    return [
        Cell(plan.draw.setting, plan.procedure.label, *joined(runs[plan], replications))
        for plan in plans
    ]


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


def _procedures(methods: Any, space: str | Space) -> list[Procedure]:
    if not isinstance(methods, Mapping):
        listed = [methods] if _is_method(methods) else list(methods)
        if not all(map(_is_method, listed)):
            raise ValueError("methods must be methods or their names, or a dict from labels")
        methods = {label_of(method): method for method in listed}
        if len(methods) < len(set(map(id, listed))):
            raise ValueError("two methods have one name; give a dict from labels to methods")
    if not methods:
        raise ValueError("there are no methods")
    known = set(inspect.signature(coordinate_test).parameters) - {"key", "x", "y", "mesh"}
    procedures = []
    for label, given in methods.items():
        given = {"method": as_given(given)} if _is_method(given) else given
        if not callable(given) and (not isinstance(given, Mapping) or set(given) - known):
            raise ValueError(
                f"method {label!r} must be a method, a function, or options among {sorted(known)}"
            )
        procedures.append(Procedure(label, given, space))
    return procedures


def _is_method(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "test")


def _share(runs: list[Run], shapes: Run) -> list[Run]:
    """Give every process the replications that the first one has stored."""
    done = sum(len(run.outcomes) for run in runs)
    if not (done := int(multihost_utils.broadcast_one_to_all(np.int32(done)))):
        return []
    own = joined(runs) if runs else Run(*(np.zeros((done, *s.shape), s.dtype) for s in shapes))
    own = Run(*(np.asarray(part, s.dtype) for part, s in zip(own, shapes, strict=True)))
    shared = multihost_utils.broadcast_one_to_all(own)
    return [Run(*(np.asarray(part, s.dtype) for part, s in zip(shared, shapes, strict=True)))]
