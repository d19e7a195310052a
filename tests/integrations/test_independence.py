"""`independence_test`, and the adapters that are built on it."""

import jax
import numpy as np
import pandas as pd
import pytest
from causallearn.search.ConstraintBased.FCI import fci
from causallearn.search.ConstraintBased.PC import pc
from causallearn.utils.cit import CIT
from sklearn.datasets import load_breast_cancer
from sklearn.utils.estimator_checks import parametrize_with_checks

import fmct_jax as fmct
from fmct_jax.integrations.causal_learn import register
from fmct_jax.integrations.sklearn import FMCTSelector
from helpers import in_numpy, response_in


def fork(n=300):
    """Columns 0 and 2 follow curves of column 1, and column 3 follows both of them."""
    data = np.random.default_rng(0).normal(size=(n, 4))
    data[:, 0] += data[:, 1] ** 2
    data[:, 2] += 2 * np.abs(data[:, 1])
    data[:, 3] += 0.4 * (data[:, 0] + data[:, 2])
    return data


@pytest.mark.parametrize("n", [15, 300])
@pytest.mark.parametrize("space", ["euclidean", "sphere"])
def test_it_is_the_default_test_and_compiles_nothing(n, space, caplog):
    x = fork(n)
    y = response_in(space, 0.2 * x[:, 0], np.random.default_rng(1))
    with jax.log_compiles():
        found = fmct.independence_test(0, x[:, 0], y, x[:, 1:3], space=space)
    assert "Compiling" not in caplog.text
    expected = in_numpy(x[:, :3], y, space=space, coordinates=[0])
    assert found.status == fmct.Status.OK
    assert np.log(found.pvalue) == pytest.approx(np.log(expected.pvalue[0]), rel=1e-6)
    assert found.pvalue < 0.99


def test_labels_on_each_side():
    rng = np.random.default_rng(2)
    site = pd.Series(rng.choice(["north", "south", "west"], 200))
    level = (site == "south") + 0.5 * rng.normal(size=200)
    kind = pd.Series(np.where((site == "south") + 0.5 * rng.normal(size=200) > 0.5, "u", "v"))
    assert fmct.independence_test(0, site, level).pvalue < 1e-9
    assert fmct.independence_test(0, level, kind).pvalue < 1e-4
    assert fmct.independence_test(0, level, kind, site).pvalue > 0.05
    gap = fmct.independence_test(0, site.mask(site.index == 3), level)
    assert gap.status == fmct.Status.NONFINITE_PREDICTOR and np.isnan(gap.pvalue)
    with pytest.raises(ValueError, match="different indexes"):
        fmct.independence_test(0, site, level[::-1])


@pytest.mark.filterwarnings("ignore")
def test_causal_searches_find_the_graph_whatever_the_columns_order():
    register()
    data, expected = fork(), [[0, 1], [0, 3], [1, 2], [2, 3]]
    graphs = (
        pc(data, 0.05, "fmct", show_progress=False).G,
        fci(data, "fmct", show_progress=False)[0],
    )
    for graph in graphs:
        assert np.argwhere(np.triu(graph.graph != 0)).tolist() == expected
    assert CIT(data, "fmct")(0, 2, [1]) == CIT(data[:, ::-1], "fmct")(3, 1, [2])
    assert CIT(np.column_stack([data, data[:, [0, 3]]]), "fmct")(0, 3, [4, 5]) == 1


@parametrize_with_checks([FMCTSelector()])
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_integer_classes_have_no_order():
    rng = np.random.default_rng(3)
    classes, x = rng.integers(3, size=150), rng.normal(size=(150, 3))
    x[:, 1] += 1.5 * (classes == 1)
    coded, named = (FMCTSelector().fit(x, y) for y in (classes, np.array(["c", "a", "b"])[classes]))
    np.testing.assert_allclose(coded.pvalues_, named.pvalues_, rtol=1e-6)
    assert coded.get_support().tolist() == [False, True, False]
    as_numbers = fmct.independence_test(0, x[:, 1], classes, x[:, [0, 2]]).pvalue
    found = FMCTSelector(target="numbers").fit(x, classes).pvalues_[1]
    assert np.log(found) == pytest.approx(np.log(as_numbers)) != np.log(coded.pvalues_[1])


def test_collinear_features_that_hide_one_another_are_named():
    x, y = load_breast_cancer(return_X_y=True, as_frame=True)
    size = ["mean radius", "mean perimeter", "mean area"]
    rng = np.random.default_rng(4)
    idle = rng.normal(size=(150, 1)) + 0.1 * rng.normal(size=(150, 2))
    x = x[[*size, "worst texture"]][::3][:150].assign(u=idle[:, 0], v=idle[:, 1])
    x["mean area"] = x["mean radius"] + 0.05 * rng.normal(size=150)
    x["mean perimeter"] = x["mean radius"] + 0.05 * rng.normal(size=150)
    with pytest.warns(UserWarning, match="mean radius, mean perimeter, mean area"):
        selector = FMCTSelector().fit(x, y[::3][:150])
    assert selector.hidden_groups_ == [size]
    assert selector.get_feature_names_out().tolist() == ["worst texture"]
