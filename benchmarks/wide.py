"""A first `analyze` of a wide response, beside SciPy computing its distances.

    python benchmarks/wide.py [--only frobenius,bray_curtis]

Each run is a new process, timed once JAX, pandas and SciPy are imported and the data is made.
SciPy gets its better thread setting.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import jax  # noqa: F401
import numpy as np
import pandas  # noqa: F401
from scipy import linalg
from scipy.spatial.distance import pdist

import fmct_jax as fmct

# Where each pair needs a factorization, SciPy is timed on this many pairs, and scaled up.
SAMPLED_PAIRS = 2000


def of_eigenvalues(function: Callable[..., np.ndarray], matrix: np.ndarray) -> np.ndarray:
    values, vectors = linalg.eigh(matrix, driver="evd")
    return vectors * function(values) @ vectors.T


def log_cholesky(matrix: np.ndarray) -> np.ndarray:
    factor = linalg.cholesky(matrix, lower=True)
    return np.append(factor[np.tril_indices_from(factor, -1)], np.log(factor.diagonal()))


def log_ratios(counts: np.ndarray) -> np.ndarray:
    return np.log(counts + 0.5) - np.log(counts + 0.5).mean(1, keepdims=True)


OF_MATRICES = {
    "frobenius": lambda y: pdist(y.reshape(len(y), -1)),
    "log_cholesky": lambda y: pdist([log_cholesky(matrix) for matrix in y]),
    "log_euclidean": lambda y: pdist([of_eigenvalues(np.log, matrix).ravel() for matrix in y]),
}
# The eigenvalues behind each distance; the rest costs nothing.
OF_PAIRS = {
    "affine_invariant": linalg.eigvalsh,
    "bures_wasserstein": partial(linalg.eigvalsh, type=2),
}
OF_COUNTS = {
    "bray_curtis": lambda y: pdist(y, "braycurtis"),
    "jaccard": lambda y: pdist(y > 0, "jaccard"),
    "aitchison": lambda y: pdist(log_ratios(y)),
}


def study(space: str) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(5)
    n, taxa = {"small": (70, 35)}.get(space, (500, 20_000) if space in OF_COUNTS else (400, 0))
    x = rng.normal(size=(n, 5))
    if taxa:
        rates = rng.normal(-1, 1.5, taxa) + x[:, :1] * rng.normal(0, 0.1, taxa)
        return x, rng.poisson(np.exp(rates)).astype(float)
    series = rng.normal(size=(n, 100, 300))
    series[:, :10] *= np.exp(0.1 * x[:, :1, None])
    return x, series @ series.mT / 300


def measure(space: str, side: str) -> float:
    (x, y), scale, start = study(space), 1.0, time.perf_counter()
    if side == "ours":
        name = "bray_curtis" if space == "small" else space
        assert fmct.analyze(0, x, y, space=name, progress=False).to_frame()["pvalue"].notna().all()
    elif space in OF_PAIRS:
        scale = len(y) * (len(y) - 1) / 2 / SAMPLED_PAIRS
        for k in range(SAMPLED_PAIRS):
            OF_PAIRS[space](y[k % 200], y[200 + k // 200])
    else:
        (OF_MATRICES | OF_COUNTS)[space](y)
    return scale * (time.perf_counter() - start)


def median_of(space: str, side: str, threads: str = "") -> float:
    command = [sys.executable, __file__, "--case", space, side]
    repeats = 1 if space in OF_PAIRS else 3
    environment = os.environ | ({"OPENBLAS_NUM_THREADS": threads} if threads else {})
    runs = [subprocess.check_output(command, env=environment) for _ in range(repeats)]
    return float(np.median(np.array(runs, float)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default=",".join([*OF_COUNTS, *OF_MATRICES, *OF_PAIRS]))
    parser.add_argument("--case", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        print(measure(*args.case))
        return
    first = median_of("small", "ours")
    print(f"The bar is twice SciPy's time, plus {first:.2f} s for a first answer on 70 rows.\n")
    print("| response | space | SciPy | `analyze` | bar |\n" + "| --- " * 5 + "|")
    for space in args.only.split(","):
        theirs = min(median_of(space, "scipy", threads) for threads in ("", "1"))
        ours = median_of(space, "ours")
        shape = "500 × 20,000 taxa" if space in OF_COUNTS else "400 matrices of 100 × 100"
        cells = " | ".join(f"{value:.2f} s" for value in (theirs, ours, 2 * theirs + first))
        print(f'| {shape} | `"{space}"` | {cells} |', flush=True)


if __name__ == "__main__":
    main()
