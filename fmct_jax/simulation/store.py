"""A sweep on disk: `sweep.json`, and one `.npz` file for each finished run of replications.

Files appear whole or not at all, and none is ever changed. Each is named by the replications that
it holds, so a resumed sweep neither loses nor repeats one.
"""

import io
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from fmct_jax._files import write_atomically

FORMAT, VERSION = "fmct-sweep", 1
MANIFEST = "sweep.json"
# Raise this whenever the default test's p-values change.
DEFAULT_TEST = 2


class Cell(NamedTuple):
    """The raw results of one method at one setting, one row for each replication."""

    setting: dict[str, Any]
    method: str
    outcomes: Shaped[np.ndarray, "replications h"]
    """P-values; or booleans, from a method that only selects."""
    active: Bool[np.ndarray, "replications h"]


def open_store(folder: Path, description: dict[str, Any], may_use_default: bool) -> None:
    """Start a sweep in `folder`, or check that the one there has the same settings."""
    manifest = json.loads(json.dumps({"format": FORMAT, "version": VERSION, **description}))
    if not (folder / MANIFEST).exists():
        if any(folder.glob("cell-*.npz")):
            raise ValueError(f"{folder} holds results but no {MANIFEST}; use another folder")
        folder.mkdir(parents=True, exist_ok=True)
        manifest["default_test"] = DEFAULT_TEST
        write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1))
        return
    stored = _read_manifest(folder)
    for name, value in manifest.items():
        if stored.get(name) != value:
            raise ValueError(
                f"{folder} holds a sweep with other settings: its {name} is {stored.get(name)}, "
                f"and now it is {value}. Restore them, or use another folder"
            )
    if may_use_default and stored.get("default_test", 1) != DEFAULT_TEST:
        warnings.warn(
            f"{folder} was started by a release with another default test. Any results of that "
            "test are kept, and mix with new ones; use another folder to compute them again",
            stacklevel=4,
        )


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
    """The p-values that a sweep has stored so far, finished or not."""
    manifest = _read_manifest(Path(folder))
    cells = [(setting, method) for setting in manifest["grid"] for method in manifest["methods"]]
    stored = ((cell, load_runs(Path(folder), index)) for index, cell in enumerate(cells))
    return [join_runs(*cell, runs) for cell, runs in stored if runs]


def join_runs(
    setting: dict[str, Any], method: str, runs: list[Any], limit: int | None = None
) -> Cell:
    outcomes, active = (np.concatenate(parts)[:limit] for parts in zip(*runs, strict=True))
    return Cell(setting, method, outcomes, active)


def _read_manifest(folder: Path) -> dict[str, Any]:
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
