"""`fmct device`: run each method on JAX's default device, and compare it with the CPU."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from fmct_jax._runtime.progress import show_progress
from fmct_jax.methods import CoordinateTest, coordinate_test
from fmct_jax.methods.data import Data, Hypotheses
from fmct_jax.methods.driver import run_in_numpy
from fmct_jax.methods.options import Options
from fmct_jax.methods.problem import Model
from fmct_jax.report.tables import Row, Table
from fmct_jax.spaces import resolve_space
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.spaces.measured import Measured
from fmct_jax.status import Status

PREDICTORS = 20
# Rounding can tip one of the default test's choices, or one that ends a network's training.
MAY_DIFFER = 1
Results = dict[str, Any]


class Case(NamedTuple):
    method: str
    space: str
    rows: int
    nuisance: str | None = None


CASES = (
    Case("orthogonal", "sphere", 200),
    Case("orthogonal", "euclidean", 5000),
    Case("paper", "log_cholesky", 1000, "lasso"),
    Case("centered", "wasserstein", 200, "mlp"),
    Case("permanova", "sphere", 1000),
)


def run(_: argparse.Namespace) -> int:
    alone, rows, failed = _only_cpu(), [], False
    with show_progress("Compiling and running", len(CASES)) as advance:
        for case in CASES:
            found = measure(case)
            cpu = found if alone else _on_cpu(case)
            # NumPy's float64 shares no compiler with the device, so it is the stronger reference.
            reference = in_float64(case) if case.method == "orthogonal" else None if alone else cpu
            verdict = "not compared"
            if reference is not None:
                same = int(agreement(case, found, reference).sum())
                verdict = f"{same} of {PREDICTORS}"
                if same < PREDICTORS - MAY_DIFFER:
                    verdict, failed = f"{verdict}: FAILED", True
            times = [f"{found['first']:.1f} s", f"{1e3 * found['warm']:.1f} ms"]
            ratio = "" if alone else f"{cpu['warm'] / found['warm']:.1f}"
            rows.append([case.method, case.nuisance or "", case.space, str(case.rows)])
            rows[-1] += [*times, ratio, verdict]
            advance(1)
    header = ["method", "nuisance", "space", "rows", "first call", "warm", "times the CPU", "agree"]
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    print(Table(header, list(map(Row, rows))))
    if alone:
        print("\nJAX sees no GPU or TPU. Only the default test is compared, with NumPy in float64.")
    return int(failed)


def agreement(case: Case, found: Results, reference: Results) -> Bool[np.ndarray, " predictors"]:
    """For each predictor. A NaN agrees only where a status explains it."""
    ours, theirs = np.array(found["residuals"]), np.array(reference["residuals"])
    gap = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)
    logs = np.log(found["pvalue"]), np.log(reference["pvalue"])
    # An accelerator trains the networks in reduced precision.
    room = 10 if case.nuisance == "mlp" else 1
    close = np.abs(logs[0] - logs[1]) <= 0.05 * room * np.maximum(-logs[1], 1)
    close |= np.not_equal(reference["status"], Status.OK) & np.isnan(logs).all(0)
    return close & (gap <= 0.01 * room) & np.equal(found["status"], reference["status"])


def measure(case: Case) -> Results:
    test, seconds = _test(case), []
    for _ in range(4):
        start = time.perf_counter()
        result = jax.block_until_ready(test())
        seconds.append(time.perf_counter() - start)
    return _plain(result) | {"first": seconds[0], "warm": float(np.median(seconds[1:]))}


def in_float64(case: Case) -> Results:
    test, space = _test(case), resolve_space(case.space)
    key, x, y = test.args
    points, options = space.embed(y), Options.of(case.method)
    measured = space if isinstance(space, FlatSpace) else Measured(space, points)
    data = Data(x, points, measured, space.dimension(y.shape)).checked()
    hypotheses = Hypotheses.of([(j,) for j in range(PREDICTORS)])
    return _plain(run_in_numpy(hypotheses, key, data, options, Model()))


def _only_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _on_cpu(case: Case) -> Results:
    """In a process of its own, since the package shapes its programs for the default backend."""
    command = [sys.executable, "-m", __name__, json.dumps(case)]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"the run on the CPU failed: {done.stderr.strip()[-300:]}")
    return json.loads(done.stdout.splitlines()[-1])


def _test(case: Case) -> "partial[CoordinateTest]":
    """Two predictors act, and a third shares a wave with the response: every step has work."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(case.rows, PREDICTORS))
    wave = np.sin(3 * x[:, 3])
    x[:, 2] += wave
    v = rng.normal(size=(case.rows, 3)) / 2 + [0, 0, 2]
    v[:, 0] += (x[:, 0] + x[:, 1]) * 3 / case.rows**0.5 + wave / 2
    responses: dict[str, Callable[[], np.ndarray]] = {
        "euclidean": lambda: v,
        "sphere": lambda: v / np.linalg.norm(v, axis=1, keepdims=True),
        "log_cholesky": lambda: v[:, :, None] * v[:, None] + np.eye(3),
        "wasserstein": lambda: v[:, :1] + np.exp(v[:, 1:2]) * np.linspace(-1, 1, 20),
    }
    options: dict[str, Any] = {
        "space": case.space,
        "method": case.method,
        "nuisance": case.nuisance,
    }
    return partial(coordinate_test, jax.random.key(0), x, responses[case.space](), **options)


def _plain(result: CoordinateTest) -> Results:
    return {name: getattr(result, name).tolist() for name in ("pvalue", "status", "residuals")}


if __name__ == "__main__":
    print(json.dumps(measure(Case(*json.loads(sys.argv[1])))))
