"""Speed, as ratios to baselines timed in the same run. Run it on an idle machine.

    python benchmarks/speed.py [--kci-columns 20]

Baselines get their better thread setting. Our times are medians of warm calls from NumPy input.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import fmct_jax as fmct
from fmct_jax.simulation import example1
from peers import sklearn_and_kci as baselines

KEY = jax.random.key(7)
FIRST_CALL = """
import time, numpy as np
x = np.random.default_rng(0).normal(size=(1000, 20))
start = time.perf_counter()
import jax, fmct_jax as fmct
test = fmct.coordinate_test
imported = time.perf_counter()
test(jax.random.key(0), x[:200], x[:200, 0], x_unlabeled=x[200:], method="paper").pvalue.tolist()
print(imported - start, time.perf_counter() - imported)
"""


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - start, result


def warm(work: Callable[[], Any]) -> tuple[float, float, Any]:
    """The warm time, the first call's excess over it, and the result."""
    (first, result), times = timed(work), []
    # As long as a baseline takes: a shared machine changes its pace within seconds.
    while len(times) < 9 or sum(times) < 3:
        times.append(timed(work)[0])
    seconds = float(np.median(times))
    return seconds, first - seconds, result


def best_baseline(work: Callable[[], Any]) -> tuple[float, Any]:
    runs = []
    for threads in sorted({1, os.cpu_count() or 1}):
        with threadpool_limits(threads):
            runs.append(timed(work))
    return min(runs, key=lambda run: run[0])


def data(n: int) -> list[np.ndarray]:
    sample = example1(KEY, n)
    return [np.asarray(part, float) for part in (sample.x, sample.y, sample.x_unlabeled)]


def report(work: str, baseline: float, ours: float, compiling: float, bar: int) -> None:
    cells = f"{baseline:.2f} s | {1e3 * ours:.1f} ms | {baseline / ours:.0f} | {bar}"
    print(f"| {work} | {cells} | {compiling:.1f} s |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kci-columns", type=int, default=20, help="at n = 2,000; scaled to 20")
    kci_columns = parser.parse_args().kci_columns
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| work | baseline | ours | ratio | bar | compiling |\n" + "| --- " * 6 + "|")

    x, y, unlabeled = data(200)
    plain, notes = {}, []
    for name, model, bar in [("lasso", baselines.lasso, 200), ("mlp", baselines.mlp, 10)]:
        plain[name], (_, theirs) = best_baseline(
            partial(baselines.paper_test, model, x, y, unlabeled)
        )
        test = partial(fmct.coordinate_test, KEY, x, y, x_unlabeled=unlabeled, method="paper")
        seconds, compiling, result = warm(partial(test, nuisance=name))
        report(f'`"paper"`, {name}, 200 + 800 rows', plain[name], seconds, compiling, bar)
        errors = f"{np.mean(result.residuals**2):.3f} against {np.mean(theirs**2):.3f}"
        notes.append(f"Held-out mean squared error with the {name}: {errors} for scikit-learn.")

    for n, columns, bar in [(200, 20, 15), (2000, kci_columns, 500)]:
        x, y, _ = data(n)
        baseline = (
            best_baseline(partial(baselines.kci_test, x, y, range(columns)))[0] * 20 / columns
        )
        report(
            f"default, {n:,} rows",
            baseline,
            *warm(partial(fmct.coordinate_test, KEY, x, y))[:2],
            bar,
        )

    baseline = best_baseline(partial(baselines.paper_test, baselines.lasso, *data(100)))[0]
    sweep = partial(fmct.sweep, KEY, example1, {"n": [100]}, ["paper"], progress=False)
    short, whole = (timed(partial(sweep, replications=count))[0] for count in (10, 500))
    report(
        "sweep, for each of 500 replications, compiling included", baseline, whole / 500, short, 100
    )

    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment)
    imports, call = map(float, output.split())
    notes.append(
        f"First call in a new process: {call:.1f} s after {imports:.1f} s of imports, together "
        f"{(call + imports) / plain['lasso']:.2f} of the first baseline (bar: 2)."
    )

    square, n, draws = jnp.ones((2000, 2000)), 2000, 500
    peak = 2 * n**3 / warm(partial(jax.jit(jnp.matmul), square, square))[0]
    multipliers = fmct.bootstrap.draw_multipliers(KEY, n, draws)
    rate = 2 * n * n * draws / warm(partial(fmct.bootstrap.null_draws, square, multipliers))[0]
    notes.append(
        f"Dense bootstrap at n = 2,000: {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of the "
        f"{peak / 1e9:.0f} of a square matrix product."
    )
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
