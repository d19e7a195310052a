"""The default test under the caller's `jit`, beside an earlier commit. Needs an idle machine.

    python benchmarks/compiling.py [--only sweep|results] [--repeats 3] [--release COMMIT]

It times 200 rows and 20 predictors in new processes without a cache, and the two sides
take turns. `--only sweep` times a sweep over four sizes. `--only results` compares p-values on
fixed samples, for a change that should move none.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import fmct_jax as fmct
from support.paths import ROOT
from support.processes import timed, unpack

KEY_SEED, SAMPLES = 0, 30
STAGES = ("tracing", "lowering", "compiling", "first call", "warm", "fusions")


def stages() -> list[float]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 20))
    y = 0.4 * x[:, :3] + rng.normal(size=(200, 3))
    given = jax.random.key(KEY_SEED), *jax.device_put([x, y])
    clock = [time.perf_counter()]
    program = jax.jit(fmct.coordinate_test).trace(*given)
    for stage in ("lower", "compile"):
        clock.append(time.perf_counter())
        program = getattr(program, stage)()
    for _ in range(50):
        clock.append(time.perf_counter())
        jax.block_until_ready(program(*given))
    seconds = np.diff(clock)
    fusions = program.as_text().count("kind=kLoop")
    return [*seconds[:3], seconds[:4].sum(), 1e3 * np.median(seconds[4:]), fusions]


def sweep_seconds() -> float:
    def design(key: jax.Array, n: int, effect: float) -> fmct.simulation.Sample:
        x_key, noise_key = jax.random.split(key)
        x = jax.random.normal(x_key, (n, 20))
        y = effect * x[:, :1] + jax.random.normal(noise_key, (n, 3))
        return fmct.simulation.Sample(x, y, (np.arange(20) == 0) & (effect > 0))

    grid, start = {"n": [60, 80, 100, 120], "effect": [0.0, 0.3]}, time.perf_counter()
    fmct.sweep(jax.random.key(KEY_SEED), design, grid, replications=50, progress=False)
    return time.perf_counter() - start


def samples(rows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Column 0 acts. Column 3 shares a line, a wave or a box with the response."""
    for seed in range(SAMPLES):
        rng = np.random.default_rng([rows, seed])
        x = rng.normal(size=(rows, 8))
        cause = [x[:, 2], 1.4 * np.sin(4 * x[:, 2]), 2 * (x[:, 2] > 0) * (x[:, 4] > 0)][seed % 3]
        x[:, 1], x[:, 3] = x[:, 1] > 0, cause + 0.6 * x[:, 3]
        signal = np.outer(0.2 * x[:, 0] + cause, rng.normal(size=3))
        yield x, signal + rng.standard_t(5, (rows, 3))


def log_pvalues() -> dict[str, list[float]]:
    designs: dict[str, tuple[int, dict[str, Any]]] = {
        "60 rows": (60, {}),
        "200 rows": (200, {}),
        "600 rows in clusters, with a group": (
            600,
            {"clusters": np.arange(600) // 2, "groups": [(0, 1), (3, 5)]},
        ),
    }
    found = {}
    for name, (rows, options) in designs.items():
        test = jax.jit(partial(fmct.coordinate_test, jax.random.key(KEY_SEED), **options))
        found[name] = np.log([test(x, y).pvalue for x, y in samples(rows)]).ravel().tolist()
    return found


def in_process(task: str, work: Path, source: Path) -> Any:
    return json.loads(timed([sys.executable, __file__, "--child", task], work, source)[1])


def compare_time(work: Path, release: str, repeats: int) -> None:
    runs = [[in_process("time", work, source) for source in (work, ROOT)] for _ in range(repeats)]
    print(f"JAX {jax.__version__}; seconds, but milliseconds when warm\n")
    print("| | " + " | ".join(STAGES) + " |\n" + "| --- " * 7 + "|")
    for name, row in zip([release, "now"], np.median(runs, axis=0), strict=True):
        print(f"| {name} | " + " | ".join(f"{value:.1f}" for value in row) + " |")
    ratios = np.divide(*np.swapaxes(runs, 0, 1))
    for name, row in [("ratio", np.median(ratios, 0)), ("least", ratios.min(0))]:
        print(f"| {name} | " + " | ".join(f"{value:.2f}" for value in row) + " |")


def compare_sweep(work: Path, release: str, repeats: int) -> None:
    print(f"| {release} | now | ratio |\n" + "| --- " * 3 + "|")
    for _ in range(repeats):
        before, after = (in_process("sweep", work, source) for source in (work, ROOT))
        print(f"| {before:.0f} s | {after:.0f} s | {before / after:.2f} |", flush=True)


def compare_results(work: Path) -> None:
    before, after = (in_process("results", work, source) for source in (work, ROOT))
    print("\n| design | p-values | median change in log p | largest | over 0.01 |")
    print("| --- " * 5 + "|")
    for name in before:
        gaps = np.abs(np.subtract(before[name], after[name]))
        cells = f"{np.median(gaps):.0e} | {gaps.max():.0e} | {np.sum(~(gaps <= 0.01))}"
        print(f"| {name} | {len(gaps)} | {cells} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["time", "sweep", "results"], default="time")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--release", default="0251664")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        tasks = {"time": stages, "sweep": sweep_seconds, "results": log_pvalues}
        print(json.dumps(tasks[args.child]()))
        return
    with tempfile.TemporaryDirectory() as folder:
        unpack(args.release, work := Path(folder))
        if args.only == "time":
            compare_time(work, args.release, args.repeats)
        elif args.only == "sweep":
            compare_sweep(work, args.release, args.repeats)
        else:
            compare_results(work)


if __name__ == "__main__":
    main()
