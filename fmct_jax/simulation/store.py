"""A sweep on disk: `sweep.json`, and one `.npz` file for each finished run of replications.

Files appear whole or not at all, and no run is ever changed. Each is named by the replications that
it holds, so a resumed sweep neither loses nor repeats one.
"""

import io
import itertools
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from fmct_jax._runtime.atomic_write import write_atomically

FORMAT, VERSION = "fmct-sweep", 2
MANIFEST = "sweep.json"
# Raise a part's number whenever its results change. A cell that lacks one has revision 1.
REVISIONS = {"default_test": 11, "network": 2}


class Run(NamedTuple):
    """Some replications of one cell."""

    outcomes: Any
    active: Any
    statistics: Any


class Cell(NamedTuple):
    """The raw results of one method at one setting, one row for each replication."""

    setting: dict[str, Any]
    """The generator's arguments."""
    method: str
    """Its label."""
    outcomes: Shaped[np.ndarray, "replications h"]
    """P-values; or booleans, from a method that only selects."""
    active: Bool[np.ndarray, "replications h"]
    """Which hypotheses are false."""
    statistics: Float[np.ndarray, "replications h"] | None = None
    """NaN where a function gave none, or version 1 of the format did not keep it."""


def save_run(folder: Path, cell: int, start: int, run: Run) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **run._asdict())
    name = f"cell-{cell:04d}-{start:09d}-{start + len(run.outcomes):09d}.npz"
    write_atomically(folder / name, buffer.getvalue())


def load_runs(folder: Path, cell: int) -> list[Run]:
    """The stored replications of a cell, from the first on, without gap or overlap."""
    runs, done = [], 0
    for path in sorted(folder.glob(f"cell-{cell:04d}-*-*.npz")):
        try:
            start, stop = map(int, path.stem.split("-")[2:])
            if start <= done < stop:
                with np.load(path, allow_pickle=False) as file:
                    unknown = np.full(file["outcomes"].shape, np.nan, np.float32)
                    parts = file["outcomes"], file["active"], file.get("statistics", unknown)
                runs.append(Run(*(part[done - start :] for part in parts)))
                done = stop
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged ({error}); delete it to recompute it") from None
    return runs


def joined(runs: list[Run], limit: int | None = None) -> Run:
    return Run(*(np.concatenate(parts)[:limit] for parts in zip(*runs, strict=True)))


def load_sweep(folder: str | Path) -> list[Cell]:
    """The p-values and statistics that a sweep has stored so far, finished or not.

    Args:
        folder: The `out` of a sweep, whichever release wrote it.

    Returns:
        A `Cell` for each setting and method.

    Examples:
        >>> import jax, tempfile
        >>> methods = {"uniform": lambda key, sample: jax.random.uniform(key, (20,))}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     arguments = jax.random.key(0), fmct.simulation.example1, {"n": [10]}, methods
        ...     table = fmct.sweep(*arguments, replications=3, out=folder)
        ...     (cell,) = load_sweep(folder)
        >>> cell.method, cell.outcomes.shape
        ('uniform', (3, 20))
    """
    cells = enumerate(read_manifest(Path(folder))["cells"])
    stored = ((cell, load_runs(Path(folder), place)) for place, cell in cells)
    return [Cell(cell["setting"], cell["method"], *joined(runs)) for cell, runs in stored if runs]


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, **manifest}
    write_atomically(folder / MANIFEST, json.dumps(document, indent=1, allow_nan=False))


def read_manifest(folder: Path) -> dict[str, Any]:
    """In the present version, whichever was stored."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read the sweep in {folder}: {error}") from None
    if not isinstance(manifest, dict) or manifest.pop("format", None) != FORMAT:
        raise ValueError(f"{folder / MANIFEST} does not describe a sweep")
    if (version := manifest.pop("version", None)) not in (1, VERSION):
        raise ValueError(
            f"{folder} has sweep format {version}, and this release reads up to {VERSION}; "
            "upgrade fmct-jax"
        )
    return _from_version_1(manifest) if version == 1 else manifest


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """There, the cells count through the methods within each setting, and share all else."""
    options = dict(zip(old["methods"], old.get("options", ()), strict=False))
    common = {name: v for name, v in old.items() if name in ("generator", "space", "toolchain")}
    common["revisions"] = {part: old[part] for part in REVISIONS if part in old}
    cells: list[dict[str, Any]] = []
    for setting, method in itertools.product(old["grid"], old["methods"]):
        cell = {"setting": setting, "method": method, **common}
        cell |= {"options": options[method]} if options else {}
        cell |= {"program": old["programs"][len(cells)]} if "programs" in old else {}
        cells.append(cell)
    return {name: v for name, v in old.items() if name in ("key", "x64")} | {"cells": cells}
