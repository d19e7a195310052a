from dataclasses import dataclass, replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import KFold

import fmct_jax as fmct
from fmct_jax.nuisance.crossfit import assign_folds
from fmct_jax.nuisance.lasso import TaperedLasso
from fmct_jax.simulation.fingerprint import trace
from helpers import KEY, linear, predictors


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
        model = linear_model.LassoCV(cv=10, max_iter=10_000).fit(others[100:], x[100:, j])
        expected = x[:100, j] - model.predict(others[:100])
        assert np.linalg.norm(found[j] - expected) < 0.05 * np.linalg.norm(expected)


def tapered64(x, y, folds):
    """`TaperedLasso` on standardized columns, one weighted Lasso of scikit-learn's at a time."""
    levels = np.abs(x.T @ (y - y.mean())).max() / len(x) * np.geomspace(1, 1e-3, 34)

    def path(rows):
        slopes = np.zeros(x.shape[1])
        for level in levels:
            relief = 1 + np.abs(slopes) / level
            model = linear_model.Lasso(level, tol=1e-8).fit(x[rows] * relief, y[rows])
            slopes = model.coef_ * relief
            yield slopes, model.intercept_

    errors = sum(
        np.array([np.mean((y[held] - x[held] @ b - a) ** 2) for b, a in path(kept)])
        for kept, held in KFold(folds).split(x)
    )
    return list(path(slice(None)))[np.argmax(errors <= errors.min() * (1 + 2 / len(x)))][0]


def gap_from_scikit_learn(learner, folds, seed):
    x, rng = predictors(seed, 100, 8)
    x = (x - x.mean(0)) / x.std(0)
    y = x[:, 0] - 0.4 * x[:, 3] + rng.normal(size=100)
    found = fit(learner, x, y[:, None], np.ones(100)).coefficients[:, 0]
    return np.abs(found - tapered64(x, y, folds)).max()


def test_tapered_lasso_against_scikit_learn():
    assert all(gap_from_scikit_learn(TaperedLasso(), 10, seed) <= 0.015 for seed in range(3))
    gaps = [gap_from_scikit_learn(TaperedLasso(folds=4), 4, seed) for seed in range(6)]
    # A fixed number of steps lags where a coefficient is just escaping its penalty.
    assert np.median(gaps) < 0.01 and max(gaps) < 0.05


@partial(jax.jit, static_argnums=0)
def fit(learner, x, y, weight):
    return learner.fit(KEY, x, y, weight)


def misfits(learner, truth, seeds):
    """The mean squared error of two targets' fits, from 800 rows of 19 columns."""
    errors = []
    for seed in range(seeds):
        x, rng = predictors(seed, 1800, 19)
        signal = np.column_stack(truth(x.T))
        y = signal + 0.5 * rng.normal(size=signal.shape)
        fitted = fit(learner, x[:800], (y - y.mean(0))[:800] / y.std(0), np.ones(800))
        predicted = np.asarray(learner.predict(fitted, x[800:])) * y.std(0) + y.mean(0)
        errors.append(np.mean((predicted - signal[800:]) ** 2, axis=0))
    return np.mean(errors, axis=0)


def test_mlp_fits_a_curve_and_costs_a_line_nothing():
    def truth(x):
        return x[0] ** 2, 0.4 * x[3] + 0.4 * x[4]

    mlp, plain, lasso = (
        misfits(learner, truth, 4) for learner in (fmct.MLP(), fmct.MLP(plain=True), fmct.Lasso())
    )
    assert mlp[0] < 0.1 < plain[0] < 0.3 * lasso[0]
    assert mlp[1] < lasso[1] < 0.2 * plain[1]


def test_the_network_is_dropped_on_noise():
    def kept(seed):
        x, rng = predictors(seed, 800, 19)
        variables = fit(fmct.MLP(), x, rng.normal(size=(800, 2)), np.ones(800))
        return np.any(variables["params"]["layers_6"]["kernel"], axis=0)

    assert np.mean([kept(seed) for seed in range(20)]) <= 0.1


@pytest.mark.parametrize(
    ("learner", "name", "value"),
    [
        *((fmct.Lasso(), *s) for s in [("folds", 3), ("penalties", 9), ("smallest_ratio", 0.1)]),
        *(
            (fmct.MLP(depth=1, plain=True), *setting)
            for setting in {
                "depth": 2,
                "width": 9,
                "learning_rate": 0.1,
                "weight_decay": 0.1,
                "batch_size": 8,
                "max_epochs": 9,
                "patience": 9,
                "held_out": 0.4,
            }.items()
        ),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_each_setting_changes_the_program(learner, name, value):
    assert program(replace(learner, **{name: value})) != program(learner)


@cache
def program(learner):
    return trace(learner.fit, KEY, jnp.ones((40, 2)), jnp.ones((40, 1)), jnp.ones(40)).digest


def test_a_lasso_follows_a_shift_of_its_data():
    x, rng = predictors(0, 800, 19)
    y = x[:, :2] + 5 + rng.normal(size=(800, 2))
    predicted = fmct.Lasso().predict(fit(fmct.Lasso(), x + 3, y, np.ones(800)), x + 3)
    np.testing.assert_allclose(predicted.mean(0), y.mean(0), atol=1e-3)


def test_mlp_waits_for_a_curve_that_shows_late():
    assert misfits(fmct.MLP(), lambda x: [np.sin(2 * x[0])] * 2, 4).max() < 0.15


@pytest.mark.parametrize("learner", [fmct.MLP(), fmct.MLP(plain=True), fmct.Lasso()], ids=str)
def test_rows_of_weight_0_have_no_say(learner):
    x, rng = predictors(0, 800, 19)
    y, weight = x[:, :2] ** 2 + x[:, 2:4] + rng.normal(size=(800, 2)), 1.0 * (x[:, 5] < 1)
    first, second = (fit(learner, x, each, weight) for each in (y, y * weight[:, None]))
    np.testing.assert_allclose(learner.predict(first, x), learner.predict(second, x), atol=1e-4)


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


class Census:
    """Predicts the number of rows that it was fitted on, in units of the target's deviation."""

    def fit(self, key, x, y, weight):
        return weight.sum()

    def predict(self, fit, x):
        return jnp.full((len(x), 1), fit)


@pytest.mark.parametrize(("unlabeled", "rows"), [(50, 96 + 50), (120, 120)])
def test_which_rows_train_the_learner(unlabeled, rows):
    x, _ = linear(n=120 + unlabeled)
    found = residuals(x[:120], x[120:], Census())
    np.testing.assert_allclose(-found.mean(1) / x.std(0), rows, atol=0.3)


def test_cross_fitting_recalls_no_cluster():
    x = np.repeat(linear()[0][:30], 4, axis=0)
    options = {"method": "paper", "nuisance": NearestNeighbour(), "clusters": np.arange(120) // 4}
    assert fmct.coordinate_test(KEY, x, x[:, 0], **options).residuals.var(1).min() > 0.3


def test_folds_keep_clusters_whole_and_balanced():
    folds = np.asarray(assign_folds(jax.random.key(3), 100, jnp.arange(100) // 4))
    assert (folds.reshape(25, 4) == folds[::4, None]).all()
    assert np.bincount(folds).tolist() == [20] * 5
