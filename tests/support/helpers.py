"""Data and float64 oracles. Most tests use one shape, and so one compiled program."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import braycurtis, cdist, cosine, jaccard, squareform

from support.eager import eager_test

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared" / "data"
needs_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="it concerns only the CPU")
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="../shared/data is not present")

N, P = 120, 5
KEY = jax.random.key(0)


def in_numpy(x, y, **options):
    """The default test without compiling. A test holds the compiled one to it."""
    return eager_test(KEY, x, y, **options)


def optimized(function):
    """`jit`, for dozens of calls. They repay an optimized program, which other tests go without."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 1})


def predictors(seed=0, n=N, p=P, correlation=0.5):
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(correlation**lags).T, rng


def linear(seed=0, n=N):
    """Columns 0 and 1 matter."""
    x, rng = predictors(seed, n)
    return x, x[:, 0] + x[:, 1] + 0.5 * rng.normal(size=n)


def response_in(space, signal, rng):
    """Responses in the space that move with `signal`."""
    n = len(signal)
    v = np.column_stack([signal, np.zeros(n), np.ones(n)]) + 0.3 * rng.normal(size=(n, 3))
    symmetric = v[:, [0, 1, 1, 2]].reshape(n, 2, 2) / 2
    return {
        "euclidean": lambda: v,
        "curve": lambda: v @ np.cos(np.outer([0, 3, 6], np.linspace(0, 1, 7))),
        "cosine": lambda: v * np.exp(rng.normal(size=(n, 1))),
        "wasserstein": lambda: v[:, :1] + np.exp(v[:, 1:2]) * np.linspace(-1, 1, 7),
        "log_cholesky": lambda: scipy.linalg.expm(symmetric),
        "log_euclidean": lambda: scipy.linalg.expm(symmetric),
        "frobenius": lambda: symmetric,
        "sphere": lambda: v / np.linalg.norm(v, axis=1, keepdims=True),
        "composition": lambda: np.exp(v) / np.exp(v).sum(1, keepdims=True),
        "precomputed": lambda: cdist(v, v, "cityblock"),
        "bray_curtis": lambda: np.exp(v),
        "jaccard": lambda: 3.0 * (v[:, :1] * np.linspace(-2, 2, 9) > rng.normal(size=(n, 9))),
        "aitchison": lambda: np.exp(v) / np.exp(v).sum(1, keepdims=True),
        "affine_invariant": lambda: scipy.linalg.expm(symmetric),
        "bures_wasserstein": lambda: scipy.linalg.expm(symmetric),
        "sliced_wasserstein": lambda: v[:, None, :2] + rng.normal(size=(n, 5, 2)) / 2,
    }[space]()


def _log_cholesky(matrix):
    factor = np.linalg.cholesky(matrix)
    return np.tril(factor, -1) + np.diag(np.log(np.diag(factor)))


def _of_eigenvalues(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values.clip(1e-300)) @ vectors.T


def _bures(a, b):
    root = _of_eigenvalues(np.sqrt, a)
    return np.sqrt(abs(np.trace(a + b - 2 * _of_eigenvalues(np.sqrt, root @ b @ root))))


def _sliced(a, b, count=64):
    """Of clouds in the plane."""
    angles = np.linspace(0, np.pi, count, endpoint=False)
    lines = np.stack([np.cos(angles), np.sin(angles)])
    return np.sqrt(np.mean((np.sort(a @ lines, axis=0) - np.sort(b @ lines, axis=0)) ** 2))


def distance64(space, a, b):
    norm = np.linalg.norm
    return {
        "euclidean": lambda: norm(a - b),
        "frobenius": lambda: norm(a - b),
        "curve": lambda: norm(a - b) / np.sqrt(len(a)),
        "cosine": lambda: np.sqrt(2 * max(cosine(a, b), 0)),
        "wasserstein": lambda: norm(a - b) / np.sqrt(len(a)),
        "sphere": lambda: np.arccos(min(a @ b / norm(a) / norm(b), 1)),
        "composition": lambda: distance64("sphere", np.sqrt(a), np.sqrt(b)),
        "log_cholesky": lambda: norm(_log_cholesky(a) - _log_cholesky(b)),
        "log_euclidean": lambda: norm(_of_eigenvalues(np.log, a) - _of_eigenvalues(np.log, b)),
        "bray_curtis": lambda: braycurtis(a, b),
        "jaccard": lambda: jaccard(a > 0, b > 0),
        "aitchison": lambda: np.log(a / b).std() * np.sqrt(len(a)),
        "affine_invariant": lambda: norm(np.log(scipy.linalg.eigvalsh(a, b))),
        "bures_wasserstein": lambda: _bures(a, b),
        "sliced_wasserstein": lambda: _sliced(a, b),
    }[space]()


def distances64(space, y):
    y = np.asarray(y, float)
    if space == "precomputed":
        return y
    return squareform([distance64(space, a, b) for a, b in itertools.combinations(y, 2)])


def kernel64(x, y, j, space="euclidean"):
    width = np.shape(y)[1] if np.ndim(y) > 1 else 1
    dimension = {"log_cholesky": width * (width + 1) // 2, "sphere": width - 1}.get(space, width)
    others = np.delete(np.asarray(x, float), j, axis=1)
    s = distances64(space, y) * (np.sqrt(width) if space == "wasserstein" else 1)
    s = s + dimension / x.shape[1] * cdist(others, others, "sqeuclidean")
    return np.exp(-s / np.median(s[np.triu_indices(len(s), 1)]))


def u_center64(matrix):
    n = len(matrix)
    a = np.asarray(matrix) * (1 - np.eye(n))
    rows = a.sum(1) / (n - 2)
    return (a - rows[:, None] - rows + a.sum() / ((n - 1) * (n - 2))) * (1 - np.eye(n))


def summands64(v, kernel, centered=False):
    n = len(v)
    v = np.asarray(v, float).reshape(n, -1)
    if centered:
        return u_center64(kernel) * u_center64(v @ v.T) / (n - 3)
    return v @ v.T * kernel * (1 - np.eye(n)) / (n - 1)


def start_python(*arguments, **environment):
    """A process that can import what the tests can."""
    folders = ROOT / "tests" / "support", ROOT / "benchmarks", os.environ.get("PYTHONPATH")
    path = os.pathsep.join(str(folder) for folder in folders if folder)
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": path, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
