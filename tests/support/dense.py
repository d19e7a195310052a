"""What the float64 transcriptions have in common. Observations are rows."""

import numpy as np
from scipy.linalg import orth


def standard(a):
    a = a - a.mean(0)
    return a / np.where(a.std(0) > 1e-9, a.std(0), np.inf)


def annihilator(*columns):
    basis = orth(np.column_stack([np.ones(len(columns[0])), *columns]), 1e-8)
    return np.eye(len(basis)) - basis @ basis.T


def squared_lengths(a):
    return np.sum(a**2, axis=1, keepdims=True)


def whitened(a, ridge):
    gram = a.T @ a
    root = np.linalg.cholesky(gram + (ridge + 2e-6 * np.trace(gram)) * np.eye(len(gram)))
    return np.linalg.solve(root, a.T).T
