from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, linear, predictors
from sklearn.linear_model import LassoCV

import fmct_jax as fmct
from fmct_jax.nuisance.crossfit import assign_folds


def residuals(x, unlabeled, nuisance="lasso"):
    options = {"method": "paper", "nuisance": nuisance, "x_unlabeled": unlabeled}
    return np.asarray(fmct.coordinate_test(KEY, x, x[:, 0], **options).residuals)


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9, 0.99])
def test_lasso_matches_scikit_learn(correlation):
    x, _ = predictors(1, 500, 12, correlation)
    x = x * np.geomspace(0.01, 100, 12) + 7
    found, z = residuals(x[:100], x[100:]), (x - x[100:].mean(0)) / x[100:].std(0)
    for j in (0, 5, 11):
        others = np.delete(z, j, axis=1)
        model = LassoCV(cv=10, max_iter=10_000).fit(others[100:], x[100:, j])
        expected = x[:100, j] - model.predict(others[:100])
        assert np.linalg.norm(found[j] - expected) < 0.05 * np.linalg.norm(expected)


def test_mlp_beats_the_lasso_on_a_curve():
    x, rng = predictors(2, 700)
    x[:, 4] = x[:, 0] ** 2 + 0.3 * rng.normal(size=700)
    mlp, lasso = (residuals(x[:120], x[120:], name)[4].var() for name in ("mlp", "lasso"))
    assert mlp < 0.2 * lasso


@dataclass(frozen=True)
class NearestNeighbour:
    """It would reproduce any row that it had seen, and it ignores the weights."""

    def fit(self, key, x, y, weight):
        return x, y

    def predict(self, fit, x):
        return fit[1][jnp.sum((x[:, None] - fit[0]) ** 2, -1).argmin(1)]


def test_cross_fitting_overfits_no_row():
    x, _ = linear()
    assert (residuals(x, None, NearestNeighbour()).var(1) > 0.5).all()


def test_folds_keep_clusters_whole_and_balanced():
    folds = np.asarray(assign_folds(jax.random.key(3), 100, jnp.arange(100) // 4))
    assert (folds.reshape(25, 4) == folds[::4, None]).all()
    assert np.bincount(folds).tolist() == [20] * 5
