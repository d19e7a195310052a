"""A small clean study, which the tests of the front door spoil in many ways."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

N = 48
_rng = np.random.default_rng(7)
X = pd.DataFrame(_rng.normal(size=(N, 3)).round(3), columns=["ph", "depth", "light"])
Y = pd.DataFrame(_rng.normal(size=(N, 3)).round(3), columns=["moss", "fern", "grass"])
D = cdist(Y, Y).round(4)
IDS = np.array([f"plot-{k:02}" for k in range(N)])
MIX = _rng.permutation(N)


def keyed(table, **key):
    return pd.concat([pd.DataFrame(key), table], axis=1)


def mixed(table):
    return table.iloc[MIX].reset_index(drop=True)


def assert_clean(study, rows=slice(None), x=X, y=Y):
    assert list(study.columns) == list(x)
    np.testing.assert_allclose(study.x, np.asarray(x, float)[rows], rtol=1e-12)
    np.testing.assert_allclose(study.response, np.asarray(y, float)[rows], rtol=1e-12)
