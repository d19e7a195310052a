"""A sweep on disk: `sweep.json`, and one `.npz` file for each finished run of replications.

Files appear whole or not at all, and none is ever changed. Each is named by the replications that
it holds, so a resumed sweep neither loses nor repeats one.
"""

import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from fmct_jax._runtime.atomic_write import write_atomically

FORMAT, VERSION = "fmct-sweep", 1
MANIFEST = "sweep.json"
# Raise a part's number whenever its results change. A manifest that lacks one has revision 1.
REVISIONS = {"default_test": 10, "network": 2}


class Cell(NamedTuple):
    """The raw results of one method at one setting, one row for each replication."""

    setting: dict[str, Any]
    method: str
    outcomes: Shaped[np.ndarray, "replications h"]
    """P-values; or booleans, from a method that only selects."""
    active: Bool[np.ndarray, "replications h"]


def start(folder: Path, description: dict[str, Any]) -> None:
    if any(folder.glob("cell-*.npz")):
        raise ValueError(f"{folder} holds results but no {MANIFEST}; use another folder")
    manifest = {"format": FORMAT, "version": VERSION, **description, **REVISIONS}
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))


def save_run(folder: Path, cell: int, start: int, outcomes: np.ndarray, active: np.ndarray) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, outcomes=outcomes, active=active)
    name = f"cell-{cell:04d}-{start:09d}-{start + len(outcomes):09d}.npz"
    write_atomically(folder / name, buffer.getvalue())


def load_runs(folder: Path, cell: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The stored replications of a cell, from the first on, without gap or overlap."""
    runs, done = [], 0
    for path in sorted(folder.glob(f"cell-{cell:04d}-*-*.npz")):
        try:
            start, stop = map(int, path.stem.split("-")[2:])
            if start <= done < stop:
                with np.load(path, allow_pickle=False) as file:
                    runs.append((file["outcomes"][done - start :], file["active"][done - start :]))
                done = stop
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged ({error}); delete it to recompute it") from None
    return runs


def load_sweep(folder: str | Path) -> list[Cell]:
    """The p-values that a sweep has stored so far, finished or not.

    >>> import jax, tempfile
    >>> methods = {"uniform": lambda key, sample: jax.random.uniform(key, (20,))}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     arguments = jax.random.key(0), fmct.simulation.example1, {"n": [10]}, methods
    ...     table = fmct.sweep(*arguments, replications=3, out=folder)
    ...     (cell,) = load_sweep(folder)
    >>> cell.method, cell.outcomes.shape
    ('uniform', (3, 20))
    """
    manifest = read_manifest(Path(folder))
    cells = [(setting, method) for setting in manifest["grid"] for method in manifest["methods"]]
    stored = ((cell, load_runs(Path(folder), index)) for index, cell in enumerate(cells))
    return [join_runs(*cell, runs) for cell, runs in stored if runs]


def join_runs(
    setting: dict[str, Any], method: str, runs: list[Any], limit: int | None = None
) -> Cell:
    outcomes, active = (np.concatenate(parts)[:limit] for parts in zip(*runs, strict=True))
    return Cell(setting, method, outcomes, active)


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text("utf-8"))
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read the sweep in {folder}: {error}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"{folder / MANIFEST} does not describe a sweep")
    if manifest.get("version") != VERSION:
        raise ValueError(
            f"{folder} has sweep format {manifest.get('version')}, and this release reads "
            f"{VERSION}; upgrade fmct-jax"
        )
    return manifest
