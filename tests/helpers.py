"""Data and float64 oracles. Most tests use one shape, and so one compiled program."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="../shared/data is not present")

N, P = 120, 5
KEY = jax.random.key(0)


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
        "wasserstein": lambda: v[:, :1] + np.exp(v[:, 1:2]) * np.linspace(-1, 1, 7),
        "log_cholesky": lambda: scipy.linalg.expm(symmetric),
        "log_euclidean": lambda: scipy.linalg.expm(symmetric),
        "frobenius": lambda: symmetric,
        "sphere": lambda: v / np.linalg.norm(v, axis=1, keepdims=True),
        "composition": lambda: np.exp(v) / np.exp(v).sum(1, keepdims=True),
        "precomputed": lambda: cdist(v, v, "cityblock"),
    }[space]()


def distances64(space, y):
    y = np.asarray(y, float)
    if space == "precomputed":
        return y
    if space in ("sphere", "composition"):
        v = np.sqrt(y) if space == "composition" else y
        v = v / np.linalg.norm(v, axis=1, keepdims=True)
        return np.arccos(np.clip(v @ v.T, -1, 1)) * (1 - np.eye(len(y)))
    if space == "log_cholesky":
        y = np.array([np.tril(c, -1) + np.diag(np.log(np.diag(c))) for c in np.linalg.cholesky(y)])
    if space == "log_euclidean":
        y = np.array([scipy.linalg.logm(matrix).real for matrix in y])
    flat = y.reshape(len(y), -1)
    return cdist(flat, flat) / (np.sqrt(flat.shape[1]) if space == "wasserstein" else 1)


def kernel64(x, y, j, space="euclidean"):
    width = np.shape(y)[1] if np.ndim(y) > 1 else 1
    dimension = {"log_cholesky": width * (width + 1) // 2, "sphere": width - 1}.get(space, width)
    others = np.delete(np.asarray(x, float), j, axis=1)
    s = distances64(space, y) * (np.sqrt(width) if space == "wasserstein" else 1)
    s = s + dimension / x.shape[1] * cdist(others, others, "sqeuclidean")
    return np.exp(-s / np.median(s[np.triu_indices(len(s), 1)]))


def u_center64(matrix):
    n = len(matrix)
    a = matrix * (1 - np.eye(n))
    rows = a.sum(1) / (n - 2)
    return (a - rows[:, None] - rows + a.sum() / ((n - 1) * (n - 2))) * (1 - np.eye(n))


def summands64(v, kernel, centered=False):
    n = len(v)
    v = np.asarray(v, float).reshape(n, -1)
    if centered:
        return u_center64(kernel) * u_center64(v @ v.T) / (n - 3)
    return v @ v.T * kernel * (1 - np.eye(n)) / (n - 1)


def start_python(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **environment},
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
