"""Time and peak memory on large problems, each in a process of its own.

python benchmarks/scale.py [--all-spaces]
"""

import argparse
import resource
import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np

import fmct_jax as fmct

OTHER_SPACES = ("euclidean", "log_cholesky", "log_euclidean", "sphere", "frobenius", "composition")
SIGNALS = 5


def response(space: str, signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    v = np.column_stack([signal, rng.normal(size=(len(signal), 2)) / 2])
    if space == "wasserstein":
        return v[:, :1] + np.exp(v[:, 1:2]) * np.linspace(-1, 1, 100)
    if space in ("log_cholesky", "log_euclidean", "frobenius"):
        return (v[:, :, None] + 1) * (v[:, None] + 1) + np.eye(3)
    if space == "composition":
        return np.exp(v) / np.exp(v).sum(1, keepdims=True)
    return v / np.linalg.norm(v, axis=1, keepdims=True) if space == "sphere" else v


def measure(method: str, space: str, n: int, p: int) -> None:
    rng = np.random.default_rng(11)
    x = rng.normal(size=(n, p))
    y = response(space, (x[:, :SIGNALS].sum(1) + rng.normal(size=n)) / 2, rng)
    test = partial(fmct.coordinate_test, jax.random.key(0), x, y, space=space, method=method)
    seconds = []
    for _ in range(2 if method == "orthogonal" else 1):
        start = time.perf_counter()
        pvalue = np.asarray(test().pvalue)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    times = f"{seconds[0]:.0f} s | " + (f"{seconds[1]:.2f} s" if seconds[1:] else "")
    found = int(fmct.select(pvalue, 0.1).selected[:SIGNALS].sum())
    verdicts = f"{found} of {SIGNALS} | {np.sum(pvalue[SIGNALS:] <= 0.05)} of {p - SIGNALS}"
    print(f"| {method} | {space} | {n:,} | {p:,} | {times} | {peak:.2f} GiB | {verdicts} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all-spaces", action="store_true")
    parser.add_argument("--case", nargs=4, metavar=("METHOD", "SPACE", "N", "P"), help="just this")
    args = parser.parse_args()
    if args.case:
        measure(*args.case[:2], *map(int, args.case[2:]))
        return
    spaces = ("wasserstein", *(OTHER_SPACES if args.all_spaces else ()))
    cases = [("orthogonal", space, n, 20) for space in spaces for n in (10_000, 100_000)]
    cases += [("orthogonal", "euclidean", 500, 1000)]
    cases += [(method, "euclidean", 20_000, 20) for method in ("paper", "centered")]
    print(
        "| method | space | n | p | first call | warm | peak memory | selected | nulls rejected |"
    )
    print("| --- " * 9 + "|", flush=True)
    for case in cases:
        subprocess.run([sys.executable, __file__, "--case", *map(str, case)], check=True)


if __name__ == "__main__":
    main()
