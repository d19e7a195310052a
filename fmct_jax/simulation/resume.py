"""Start a sweep's folder, or make sure that what it holds is what this call would compute."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from fmct_jax.simulation import store
from fmct_jax.simulation.fingerprint import Trace, agrees, describe, toolchain

_RECOMPUTED = 16


class CellPlan(NamedTuple):
    """One method at one setting."""

    name: str
    trace: Trace
    compute: Callable[[int], tuple[np.ndarray, np.ndarray]]
    """The outcomes and `active` of this many first replications."""


def open_folder(folder: Path, settings: dict[str, Any], plans: Sequence[CellPlan]) -> None:
    """Write the manifest of a new folder, or refuse one whose results this call would not give.

    The stored settings must agree. Under the same toolchain, so must each cell's traced program,
    which shows a change in any closure or global. Where a trace cannot tell, the first replications
    are computed again. What an earlier revision of a method computed is never continued.
    """
    programs = [plan.trace.digest for plan in plans]
    x64 = bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)
    computed = {"x64": x64, "toolchain": toolchain(), "programs": programs}
    if not (folder / store.MANIFEST).exists():
        store.start(folder, {**describe(settings), **computed})
        return
    stored = store.read_manifest(folder)
    for name, value in {**settings, "x64": x64}.items():
        if name == "generator" or name not in stored:
            continue
        if not agrees(stored[name], value):
            _refuse(folder, f"its {name} is {stored[name]}, and now it is {describe(value)}")
    comparable = stored.get("toolchain") == toolchain()
    revised = {part for part, number in store.REVISIONS.items() if stored.get(part, 1) != number}
    if used := sorted({part for plan in plans for part in revised & plan.trace.parts}):
        raise ValueError(
            f"{folder} was computed with an earlier {' and '.join(used).replace('_', ' ')}, and "
            "results of the two must not mix. Use another folder; fmct.simulation.load_sweep "
            "still reads this one"
        )
    for cell, plan in enumerate(plans):
        changed = f"its generator or methods computed something else for {plan.name}"
        if comparable and stored["programs"][cell] != plan.trace.digest:
            _refuse(folder, changed)
        unseen = not comparable or plan.trace.calls_host
        if unseen and not _recomputes(store.load_runs(folder, cell), plan):
            _refuse(folder, changed)


def _refuse(folder: Path, difference: str) -> None:
    raise ValueError(
        f"{folder} holds a sweep with other settings: {difference}. Restore them, or use another "
        "folder"
    )


def _recomputes(runs: list[Any], plan: CellPlan) -> bool:
    """Whether the first stored replications come out again, but for rounding."""
    if not runs:
        return True
    _, _, old, was_active = store.join_runs({}, "", runs, _RECOMPUTED)
    new, active = plan.compute(len(old))
    if (old.shape, old.dtype) != (new.shape, new.dtype) or not np.array_equal(active, was_active):
        return False
    close = np.isclose(new.astype(float), old, rtol=0.01, atol=1e-30, equal_nan=True)
    # Rounding can tip a draw or a selected term, but only now and then.
    allowed = 0 if old.dtype == bool else len(old) // 8
    return bool(((~close).sum(0) <= allowed).all())
