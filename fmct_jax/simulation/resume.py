"""A sweep's folder: it takes new cells, and continues old ones if they would come out again."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np
from filelock import FileLock

from fmct_jax.simulation import store
from fmct_jax.simulation.cells import CellPlan
from fmct_jax.simulation.fingerprint import agrees, describe, toolchain

_RECOMPUTED = 16


class Folder:
    def __init__(self, path: Path, plans: Sequence[CellPlan]) -> None:
        """Refuse a folder whose results would mix with others. Nothing is written yet."""
        self.path = path
        x64 = bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)
        self._shared = {"key": describe(plans[0].key), "x64": x64}
        # Settings that hold functions can have one description, and then go by their order.
        seen: Counter[str] = Counter()
        self._repeat = {}
        for plan in plans:
            self._repeat[plan] = seen[str(plan)]
            seen[str(plan)] += 1
        self._saving: dict[CellPlan, int] = {}
        self._cells = self._read()["cells"]
        filled = [k for k in range(len(self._cells)) if any(path.glob(f"cell-{k:04d}-*.npz"))]
        self._stored: dict[CellPlan, int] = {}
        verified = set()
        for plan in sorted(plans, key=lambda plan: self._place(plan) not in filled):
            label, place = plan.procedure.label, self._place(plan)
            kin = [k for k in filled if self._cells[k]["method"] == label]
            self._check_description(plan, kin, filled)
            if place in filled:
                self._check_computation(plan, place)
                self._stored[plan] = place
            elif kin and label not in verified:
                self._check_at_stored_setting(plan, kin[0])
            verified.add(label)

    def runs(self, plan: CellPlan) -> list[store.Run]:
        return store.load_runs(self.path, self._stored[plan]) if plan in self._stored else []

    def save(self, plan: CellPlan, start: int, run: store.Run) -> None:
        """A cell enters the manifest with its first results, so a mistake claims no place."""
        if plan not in self._saving:
            self.path.mkdir(parents=True, exist_ok=True)
            # Another process may be adding other cells.
            with FileLock(self.path / ".lock"):
                manifest = self._read()
                self._cells = manifest["cells"]
                place = self._saving[plan] = self._place(plan)
                if not store.load_runs(self.path, place):
                    self._cells[place : place + 1] = [self._description(plan)]
                store.write_manifest(self.path, manifest)
        store.save_run(self.path, self._saving[plan], start, run)

    def _read(self) -> dict[str, Any]:
        if not (self.path / store.MANIFEST).exists():
            if any(self.path.glob("cell-*.npz")):
                raise ValueError(
                    f"{self.path} holds results but no {store.MANIFEST}; use another folder"
                )
            return self._shared | {"cells": []}
        manifest = store.read_manifest(self.path)
        self._compare(manifest, self._shared)
        return self._shared | manifest

    def _place(self, plan: CellPlan) -> int:
        """Of its cell in the manifest; for a new one, after the last."""
        own = describe(plan.draw.setting), plan.procedure.label
        alike = [k for k, c in enumerate(self._cells) if (c["setting"], c["method"]) == own]
        return next(iter(alike[self._repeat[plan] :]), len(self._cells))

    def _check_description(self, plan: CellPlan, kin: list[int], filled: list[int]) -> None:
        """One label means one method, at every setting, and one setting means one sample."""
        for cell in (self._cells[k] for k in kin):
            self._compare(cell, {"options": plan.procedure.given, "space": plan.procedure.space})
            parts = sorted(plan.trace.parts)
            if old := [k for k in parts if cell["revisions"].get(k, 1) != store.REVISIONS[k]]:
                earlier = " and ".join(old).replace("_", " ")
                raise ValueError(
                    f"{self.path} was computed with an earlier {earlier}, and results of the two "
                    "must not mix. Use another label or folder; fmct.simulation.load_sweep still "
                    "reads this one"
                )
        now = self._description(plan)
        for k in filled:
            cell = self._cells[k]
            same = all(cell.get(name) == now[name] for name in ("setting", "repeat", "toolchain"))
            if same and cell["sample"] != now["sample"]:
                self._refuse(f"its generator computed something else for {plan}")

    def _check_computation(self, plan: CellPlan, place: int) -> None:
        """Under the same toolchain, the traced program shows a change in any closure or global.

        Where a trace cannot tell, the first replications are computed again.
        """
        cell = self._cells[place]
        comparable = cell.get("toolchain") == toolchain()
        changed = comparable and cell["program"] != plan.trace.digest
        if not changed and (not comparable or plan.trace.calls_host):
            changed = not _recomputes(store.load_runs(self.path, place), plan)
        if changed:
            self._refuse(f"its generator or methods computed something else for {plan}")

    def _check_at_stored_setting(self, plan: CellPlan, place: int) -> None:
        """For a call that shares no setting with the folder. JSON keeps only plain values whole."""
        setting, witness = self._cells[place]["setting"], None
        if all(isinstance(value, int | float | str) for value in setting.values()):
            with suppress(Exception):
                draw = replace(plan.draw, setting=setting)
                witness = replace(plan, draw=draw, shapes=draw.checked(plan.key)[0], padding=None)
        if witness is not None:
            self._check_computation(witness, place)

    def _compare(self, stored: dict[str, Any], now: dict[str, Any]) -> None:
        for name in now.keys() & stored.keys():
            if not agrees(stored[name], now[name]):
                self._refuse(f"its {name} is {stored[name]}, and now it is {describe(now[name])}")

    def _refuse(self, difference: str) -> NoReturn:
        raise ValueError(
            f"{self.path} holds a sweep with other settings: {difference}. Restore them, or use "
            "another folder"
        )

    def _description(self, plan: CellPlan) -> dict[str, Any]:
        return {
            "setting": describe(plan.draw.setting),
            "repeat": self._repeat[plan],
            "method": plan.procedure.label,
            "generator": describe(plan.draw.generator),
            "options": describe(plan.procedure.given),
            "space": describe(plan.procedure.space),
            "sample": plan.sample_digest,
            "program": plan.trace.digest,
            "toolchain": toolchain(),
            "revisions": store.REVISIONS,
        }


def _recomputes(runs: list[store.Run], plan: CellPlan) -> bool:
    """Whether the first stored replications come out again, but for rounding."""
    if not runs:
        return True
    old, was_active, _ = store.joined(runs, _RECOMPUTED)
    new, active, _ = store.joined([run for _, run in plan.compute(0, len(old))])
    if (old.shape, old.dtype) != (new.shape, new.dtype) or not np.array_equal(active, was_active):
        return False
    close = np.isclose(new.astype(float), old, rtol=0.01, atol=1e-30, equal_nan=True)
    # Rounding can tip a draw or a selected term, but only now and then.
    allowed = 0 if old.dtype == bool else len(old) // 8
    return bool(((~close).sum(0) <= allowed).all())
