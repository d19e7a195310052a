"""scikit-learn models as the nuisance regression."""

import warnings
from typing import ClassVar

import numpy as np
import pytest
from scipy.stats import zscore
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

import fmct_jax as fmct
from fmct_jax.analysis.running import testing
from helpers import N, in_numpy, linear


class Noisy(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        self.slopes_ = np.random.normal(size=x.shape[1]) / 5
        return self

    def predict(self, x):
        return x @ self.slopes_


class Spy(RegressorMixin, BaseEstimator):
    calls: ClassVar[list] = []

    def fit(self, x, y):
        self.seen_ = set(x[:, -1])
        return self

    def predict(self, x):
        self.calls.append((self.seen_, set(x[:, -1])))
        return np.zeros(len(x))


def statistic(model, **options):
    report = fmct.analyze(0, *linear(), nuisance=model, coordinates=[2], **options)
    return report.to_frame()["statistic"].iloc[2]


@pytest.mark.parametrize(
    "model",
    [
        LassoCV(cv=KFold(2, shuffle=True)),
        GridSearchCV(
            make_pipeline(LinearRegression()), {"linearregression": [ExtraTreesRegressor(2)]}, cv=2
        ),
        Noisy(),
    ],
)
def test_one_seed_gives_one_result_and_nothing_of_the_users_changes(model):
    written, results = repr(model), []
    for seed in (1, 2):
        np.random.seed(seed)
        results.append(statistic(model))
        assert np.random.random() == np.random.RandomState(seed).random()
    assert results[0] == results[1] != statistic(None)
    assert repr(model) == written


@pytest.mark.parametrize("columns", [[0, 3], ["a"], slice(1, 3)])
def test_named_columns_are_refused(columns):
    def model(columns):
        return make_pipeline(ColumnTransformer([("t", "passthrough", columns)]), LinearRegression())

    with pytest.raises(ValueError, match="step 't' picks the columns"):
        statistic(model(columns))
    assert statistic(model(slice(0, None))) == pytest.approx(statistic(LinearRegression()))


@pytest.mark.parametrize(("unlabeled", "fits"), [(0, 5), (N - 1, 5), (N, 1)])
def test_no_model_predicts_a_row_that_it_saw(unlabeled, fits):
    Spy.calls.clear()
    statistic(Spy(), x_unlabeled=linear(1, unlabeled)[0] if unlabeled else None)
    assert len(Spy.calls) == fits
    assert sum(len(predicted) for _, predicted in Spy.calls) == N
    assert not any(seen & predicted for seen, predicted in Spy.calls)


@pytest.mark.parametrize("options", [{"clusters": np.arange(N) // 4}, {"block_length": 4}])
def test_no_model_predicts_a_unit_that_it_saw(options):
    Spy.calls.clear()
    x, y = linear()
    x[:, -1] = np.repeat(x[:30, -1], 4)
    fmct.analyze(0, x, y, nuisance=Spy(), coordinates=[2], **options)
    assert len(Spy.calls) == 5
    assert not any(seen & predicted for seen, predicted in Spy.calls)


def least_squares(x, targets, hidden):
    """Residuals of the first N rows, from a fit on the rest."""
    others = np.delete(x, hidden, axis=1)
    return targets[:N] - LinearRegression().fit(others[N:], targets[N:]).predict(others[:N])


def test_a_group_is_hidden_whole_and_keeps_its_units():
    x, y = linear(n=2 * N)
    x *= [1, 7, 0.2, 1, 1]
    report = fmct.analyze(
        0, x[:N], y[:N], x_unlabeled=x[N:], nuisance=LinearRegression(), groups=[("x1", "x2")]
    )
    residuals = least_squares(x, x[:, 1:3], [1, 2])[None]
    expected = in_numpy(x[:N], y[:N], x_unlabeled=x[N:], residuals=residuals, groups=[(1, 2)])
    assert report.to_frame()["statistic"].iloc[1] == pytest.approx(expected.statistic[0], 1e-4)


@pytest.mark.parametrize(("method", "transforms"), [("paper", "polynomial"), ("orthogonal", None)])
def test_the_residuals_that_reach_the_test(monkeypatch, method, transforms):
    def stop(_, hypotheses, *__):
        raise InterruptedError(hypotheses.residuals)

    monkeypatch.setattr(testing, "_execute", stop)
    x, y = linear(n=2 * N)
    x[:, 2] = 0.9 * x[:, 2] / np.ptp(x[:, 2])
    options = {"method": method, "transforms": transforms, "x_unlabeled": x[N:], "coordinates": [2]}
    with pytest.raises(InterruptedError) as stopped, warnings.catch_warnings(action="ignore"):
        fmct.analyze(0, x[:N], y[:N], nuisance=LinearRegression(), **options)
    targets = zscore(zscore(x[:, 2:3]) ** [1, 2, 3]) if transforms else x[:, 2:3]
    np.testing.assert_allclose(stopped.value.args[0][0], least_squares(x, targets, 2), atol=1e-4)
