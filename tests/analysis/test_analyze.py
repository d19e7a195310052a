import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor

import fmct_jax as fmct
from fmct_jax.analysis.notes.methods import method_cautions
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.methods.options import Options
from helpers import KEY, N, linear, response_in


@pytest.fixture
def data():
    x, y = linear()
    index = pd.Index([f"s{k}" for k in range(N)], name="subject")
    return pd.DataFrame(x, index, list("abcde")), pd.Series(y, index)


def statistics(x, y, **options):
    return fmct.analyze(0, x, y, **options).to_frame()["statistic"].dropna().to_numpy()


def test_computes_through_the_pure_layer(data):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        report = fmct.analyze(0, *data)
    pure = fmct.coordinate_test(KEY, *linear())
    np.testing.assert_allclose(report.to_frame()["pvalue"], pure.pvalue, rtol=1e-2)
    np.testing.assert_allclose(
        report.to_frame()["adjusted"], fmct.select(pure.pvalue, 0.1).adjusted, 1e-2
    )
    assert report.selected == ["a", "b"]


def test_rows_are_matched_by_index(data):
    x, y = data
    assert (statistics(x, y.sample(frac=1, random_state=0)) == statistics(x, y)).all()
    assert "by position" in str(fmct.analyze(0, x, y.to_numpy()))


def test_offsets_integer_types_and_dates_equal_centered_floats(data):
    x, y = data
    whole = (x * 30).round().clip(-127, 127)
    odd = whole.assign(
        a=whole["a"] + 1e11,
        b=whole["b"].astype(np.int8),
        c=whole["c"].astype(np.int64) + 2**62,
        d=pd.Timestamp("2020-01-01") + pd.to_timedelta(whole["d"], "D"),
        e=(whole["e"] + 128).astype("UInt8"),
    )
    np.testing.assert_allclose(statistics(odd, 300 * y + 1e11), statistics(whole, y), atol=5e-3)


def test_booleans_and_two_categories_equal_zeros_and_ones(data):
    x, y = data
    flags = x["a"] > 0
    expected = statistics(x.assign(a=flags * 1.0), y)
    for column in (flags, flags.map({True: "up", False: "down"}), flags.astype("boolean")):
        np.testing.assert_allclose(statistics(x.assign(a=column), y), expected, atol=1e-3)


def test_categories_and_groups_are_one_hypothesis(data):
    x, y = data
    kind = pd.cut(x["a"], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"]).astype(str)
    report = fmct.analyze(0, x.assign(a=kind).drop(columns="e"), y)
    assert list(report.to_frame().index) == list("abcd")
    assert report.selected == ["a", "b"]
    twins = fmct.analyze(0, x.assign(b=2 * x["a"]), y, groups=[("a", "b")])
    assert (twins.selected[:2], twins.hypotheses) == (["a", "b"], 4)


def test_untestable_columns_get_notes(data):
    x, y = data
    x = x.assign(c=7, e=-2 * x["d"], customer_id=np.arange(N) * 3, name=x.index, empty=np.nan)
    table = fmct.analyze(0, x, y).to_frame()
    notes = {"c": "constant", "d": "collinear with e", "e": "group", "customer_id": "identifier"}
    for name, note in (notes | {"name": "identifier", "empty": "empty"}).items():
        assert note in table.loc[name, "note"]
        assert np.isnan(table.loc[name, "pvalue"]) and not table.loc[name, "selected"]
    assert table["selected"][["a", "b"]].all()


def test_a_gross_outlier_is_pointed_out(data):
    x, y = data
    x.iloc[3, 2] = 99999
    with pytest.warns(UserWarning, match="code for missing"):
        assert fmct.analyze(0, x, y).to_frame()["pvalue"].isna().tolist() == [0, 0, 1, 0, 0]
    notes = fmct.analyze(0, x, y, missing=[]).to_frame()["note"]
    assert notes.str.contains("extreme value").tolist() == [False, False, True, False, False]


def test_missing_predictors_are_left_out_and_counted(data):
    x, y = data
    bad = pd.DataFrame([[np.nan, 0, 0, 0, 0], [0, np.inf, 0, 0, 0]], ["u", "v"], x.columns)
    report = fmct.analyze(0, pd.concat([bad, x]), pd.concat([y, pd.Series(1.0, ["u", "v"])]))
    assert report.rows["left_out"] == ["u", "v"]
    assert "2 rows were left out" in str(report)
    assert (report.to_frame()["statistic"] == statistics(x, y)).all()


def test_rows_without_a_response_are_unlabeled(data):
    x, y = data
    options = {"method": "centered"}
    expected = statistics(x[:50], y[:50], x_unlabeled=x[50:][x.columns[::-1]], **options)
    assert (statistics(x, y[:50], **options) == expected).all()
    assert (statistics(x, y.where(np.arange(N) < 50), **options) == expected).all()


@pytest.mark.parametrize("method", ["orthogonal", "centered"])
def test_a_mostly_tied_response(method):
    reports = (
        fmct.analyze(k, x, y > 1, method=method) for k, (x, y) in enumerate(map(linear, range(12)))
    )
    pvalues = np.array([report.to_frame()["pvalue"] for report in reports])
    assert np.isfinite(pvalues).all()
    assert (pvalues[:, :2] <= 0.05).mean() > 0.6
    assert (pvalues[:, 2:] <= 0.05).mean() < 0.16


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
def test_a_random_forest_as_the_learner(data, method):
    forest = RandomForestRegressor(10, min_samples_leaf=5)
    first, again = (fmct.analyze(0, *data, nuisance=forest, method=method) for _ in range(2))
    pd.testing.assert_frame_equal(first.to_frame(), again.to_frame())
    pvalues = first.to_frame()["pvalue"]
    assert pvalues[["a", "b"]].max() < pvalues.drop(["a", "b"]).min()
    assert any("learner" in text for text in first.warnings) == (method == "paper")
    assert not hasattr(forest, "estimators_")


def test_the_caution_on_the_network_is_for_curves_unless_it_is_plain():
    learners = [None, "lasso", "mlp", fmct.MLP(width=9), fmct.MLP(plain=True)]
    procedures = (Procedure(0, Options.of("paper", nuisance=k), None, 0, 0, 0) for k in learners)
    cautions = [
        ["confounding" in text for text in method_cautions(each, [])] for each in procedures
    ]
    assert cautions == [[], [], [True], [True], [False]]


@pytest.mark.filterwarnings("ignore:Method 'centered' relies")
@pytest.mark.parametrize("nuisance", ["forest", np.zeros((5, N))])
def test_what_is_no_learner_is_refused_by_name(data, nuisance):
    with pytest.raises(ValueError, match="nuisance must be one of"):
        fmct.analyze(0, *data, method="centered", nuisance=nuisance)


def test_a_report_reruns_exactly(data):
    report = fmct.Report.from_json(fmct.analyze(jax.random.key(5), *data, alpha=0.2).to_json())
    assert fmct.analyze(report.seed, *data, **report.settings).to_json() == report.to_json()


@pytest.mark.parametrize(
    ("space", "bad", "message"),
    [
        ("log_cholesky", [[1, 2], [2, 1]], "row 7 is indefinite"),
        ("log_euclidean", [[1, 1], [1, 1]], "row 7 is singular.*shrinkage"),
        ("log_cholesky", [[1, 0.5], [0, 1]], "row 7 is not symmetric"),
        ("wasserstein", np.linspace(1, 0, 7), "row 7 has decreasing quantiles"),
        ("sphere", [2, 0, 0], "row 7 is far from unit length"),
        ("composition", [-1, 1, 1], "row 7 has a negative"),
        ("euclidean", [np.nan, 0, 0], "row 7 is partly missing"),
    ],
)
def test_invalid_responses_name_the_row(space, bad, message):
    x, signal = linear()
    y = response_in(space, signal, np.random.default_rng(0))
    y[7] = bad
    with pytest.raises(ValueError, match=message):
        fmct.analyze(0, x, y, space=space)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[:5], y[:5], {}), "5 of 5"),
        (lambda x, y: (x.to_numpy(), y.to_numpy()[:-1], {}), "120 rows.*119"),
        (lambda x, y: (x[40:], y[:60], {}), "40 of the response's 60 keys"),
        (lambda x, y: (pd.concat([x, x[:1]]), y, {}), "s0 repeats"),
        (lambda x, y: (x, y * 0, {}), "same in every row"),
        (lambda x, y: (x, y, {"block_length": 40}), "only 3 blocks"),
        (lambda x, y: (x, y, {"groups": [("a", "z")]}), "'z'"),
        (lambda x, y: (x.assign(a=[*x["a"][1:], "oops"]), y, {}), "row s119: 'oops'"),
        (lambda x, y: (np.broadcast_to(0.0, (10**9, 50)), y, {}), "above the limit"),
    ],
)
def test_unusable_input(data, change, message):
    x, y, options = change(*data)
    with pytest.raises(ValueError, match=message):
        fmct.analyze(0, x, y, **options)
