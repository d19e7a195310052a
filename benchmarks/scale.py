"""Time and peak memory on large problems, each in a process of its own.

python benchmarks/scale.py [--all-spaces] [--largest] [--growing]
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tempfile
import time
import zlib
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import fmct_jax as fmct
from fmct_jax.inputs.limits import study_bytes

OTHER_SPACES = ("euclidean", "log_cholesky", "log_euclidean", "sphere", "frobenius", "composition")
SIGNALS = 5
_PER_GIB = 2**30 if sys.platform == "darwin" else 2**20


def response(space: str, signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    v = np.column_stack([signal, rng.normal(size=(len(signal), 2)) / 2])
    if space == "wasserstein":
        return v[:, :1] + np.exp(v[:, 1:2]) * np.linspace(-1, 1, 100)
    if space in ("log_cholesky", "log_euclidean", "frobenius"):
        return (v[:, :, None] + 1) * (v[:, None] + 1) + np.eye(3)
    if space == "composition":
        return np.exp(v) / np.exp(v).sum(1, keepdims=True)
    return v / np.linalg.norm(v, axis=1, keepdims=True) if space == "sphere" else v


def child(door: str, method: str, space: str, n: int, p: int, folder: Path) -> None:
    """Print the p-values; for the command, only write its files."""
    rng = np.random.default_rng([zlib.crc32(door.encode()), n])
    x = rng.normal(size=(n, p))
    y = response(space, (x[:, :SIGNALS].sum(1) + rng.normal(size=n)) / 2, rng)
    if door == "command":
        for name, values in [("x", x), ("y", y.reshape(n, -1))]:
            table = pd.DataFrame(values).add_prefix(name)
            table.to_csv(folder / f"{name}.csv", index_label="id", float_format="%.7g")
    elif door == "analyze":
        print(fmct.analyze(0, x, y, space=space, method=method).to_frame().to_csv())
    else:
        test = partial(fmct.coordinate_test, space=space, method=method)
        result = (jax.jit(test) if door == "jit" else test)(jax.random.key(0), x, y)
        print("pvalue", *result.pvalue.tolist(), sep="\n")


def one_size_after_another() -> None:
    """What the first size leaves behind must not add to the second's peak."""
    for n in (10_000, 100_000):
        x, y = fmct.simulation.example5(jax.random.key(0), n=n)[:2]
        fmct.coordinate_test(jax.random.key(1), x, y, space="sphere").pvalue.block_until_ready()


def watched(*arguments: object, cache: str) -> tuple[float, float, str]:
    """Seconds, peak GiB and output of a Python process."""
    start, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)
    output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed")
    peak = usage.ru_maxrss / _PER_GIB
    return time.perf_counter() - start, peak, output


def measure(door: str, method: str, space: str, n: int, p: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = watched(__file__, "--child", door, method, space, n, p, folder, cache=folder)
        if door == "command":
            words = f"{folder}/x.csv", f"{folder}/y.csv", f"--space={space}", f"--method={method}"
            run = watched("-m", "fmct_jax", "test", *words, "--format=csv", cache=folder)
    seconds, peak, pvalue = *run[:2], pd.read_csv(io.StringIO(run[2]))["pvalue"].to_numpy()
    cells = n * response(space, np.zeros(1), np.random.default_rng(0)).size
    estimate = (
        "" if door in ("coordinate_test", "jit") else f"{study_bytes(n, p, cells) / 2**30:.1f} GiB"
    )
    found = int(fmct.select(pvalue, 0.1).selected[:SIGNALS].sum())
    verdicts = f"{found} of {SIGNALS} | {np.sum(pvalue[SIGNALS:] <= 0.05)} of {p - SIGNALS}"
    costs = f"{seconds:.0f} s | {peak:.2f} GiB | {estimate}"
    print(f"| {door} | {method} | {space} | {n:,} | {p:,} | {costs} | {verdicts} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all-spaces", action="store_true")
    parser.add_argument("--largest", action="store_true", help="add 2,000,000 rows by 48")
    parser.add_argument("--growing", action="store_true", help="only two sizes in one process")
    parser.add_argument("--case", nargs=5, metavar=("DOOR", "METHOD", "SPACE", "N", "P"))
    parser.add_argument("--child", nargs=6, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.growing:
        one_size_after_another()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _PER_GIB
        print(f"Example 5 at 10,000 and then 100,000 rows peaks at {peak:.2f} GiB")
        return
    if args.child:
        child(*args.child[:3], *map(int, args.child[3:5]), Path(args.child[5]))
        return
    spaces = ("wasserstein", *(OTHER_SPACES if args.all_spaces else ()))
    cases = [("coordinate_test", "orthogonal", space, 100_000, 20) for space in spaces]
    doors = ("coordinate_test", "jit", "analyze", "command")
    cases += [(door, "orthogonal", "euclidean", 1_000_000, 20) for door in doors]
    cases += [("analyze", "orthogonal", "euclidean", *size) for size in [(10_000, 20), (500, 1000)]]
    cases += [("analyze", "centered", "euclidean", 10_000, 20)]
    if args.largest:
        cases.append(("analyze", "orthogonal", "euclidean", 2_000_000, 48))
    print("| through | method | space | n | p | time | peak | estimate | found | nulls rejected |")
    print("| --- " * 10 + "|", flush=True)
    for case in [(*args.case[:3], *map(int, args.case[3:]))] if args.case else cases:
        measure(*case)


if __name__ == "__main__":
    main()
