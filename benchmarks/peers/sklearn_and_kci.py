"""The plain ways to run these tests: scikit-learn with NumPy, and causal-learn's KCI."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from causallearn.utils.cit import CIT
from scipy.spatial.distance import pdist, squareform
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV
from sklearn.neural_network import MLPRegressor

warnings.simplefilter("ignore", ConvergenceWarning)


def lasso() -> LassoCV:
    return LassoCV(cv=10)


def mlp() -> MLPRegressor:
    return MLPRegressor(hidden_layer_sizes=(50, 50, 50), early_stopping=True, random_state=0)


def paper_test(
    model: Callable[[], Any], x: np.ndarray, y: np.ndarray, unlabeled: np.ndarray, draws: int = 500
) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 1 for a scalar response: the p-values and the residuals."""
    n, p = x.shape
    mean, scale = unlabeled.mean(0), unlabeled.std(0)
    train, test = (unlabeled - mean) / scale, (x - mean) / scale
    xi, response = np.random.default_rng(0).normal(size=(n, draws)), pdist(y[:, None])
    pvalues, residuals = np.empty(p), np.empty((p, n))
    for j in range(p):
        fit = model().fit(np.delete(train, j, 1), train[:, j])
        residuals[j] = scale[j] * (test[:, j] - fit.predict(np.delete(test, j, 1)))
        s = response + pdist(np.delete(x, j, 1), "sqeuclidean") / p
        summands = squareform(np.exp(-s / np.median(s))) * np.outer(residuals[j], residuals[j])
        pvalues[j] = np.mean(np.sum(xi * (summands @ xi), axis=0) >= summands.sum())
    return pvalues, residuals


def kci_test(x: np.ndarray, y: np.ndarray, columns: Any) -> list[float]:
    p = x.shape[1]
    test = CIT(np.column_stack([x, y]).astype(float), "kci")
    return [test(j, p, [k for k in range(p) if k != j]) for j in columns]
