"""scikit-learn models as the nuisance regression."""

from typing import ClassVar

import numpy as np
import pytest
from helpers import N, linear
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

import fmct_jax as fmct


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
