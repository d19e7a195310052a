"""One study in each form that `analyze_many` takes, and its report."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import fmct_jax as fmct
from fmct_jax.analysis.many import survey
from fmct_jax.cli import main
from helpers import ROOT, response_in

N, NAMES = 40, ["a", "b", "c", "d"]
_rng = np.random.default_rng(0)
IDS = pd.Index([f"m{k}" for k in _rng.permutation(N)], name="mouse")
X = pd.DataFrame(
    {"diet": _rng.choice(["chow", "fat", "fiber"], N), "age": _rng.normal(size=N)}, IDS
)
YS = _rng.normal(size=(4, N, 2))
YS[1] += 2.5 * (X[["diet"]] == "fat").to_numpy()
WIDE = pd.DataFrame(np.hstack(YS), IDS, [name + k for name in NAMES for k in "12"])
SETS = {name: [name + "1", name + "2"] for name in NAMES}


@pytest.fixture(scope="module")
def report():
    return fmct.analyze_many(0, X, dict(zip(NAMES, YS, strict=True)))


def assert_same(found, expected):
    columns = ["pvalue", "adjusted", "familywise", "r2"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-4, atol=1e-9)


def test_the_table(report):
    table = report.to_frame()
    assert table[["response", "predictor"]].to_numpy().tolist()[:3] == [
        ["a", "diet"],
        ["a", "age"],
        ["b", "diet"],
    ]
    assert report.selected == {"diet": ["b"], "age": []}
    for _, rows in table.groupby("predictor"):
        expected = fmct.select(rows["pvalue"].to_numpy(), 0.1).adjusted
        np.testing.assert_allclose(rows["adjusted"], expected, rtol=1e-5)
    for name, y in zip(NAMES, YS, strict=True):
        alone = fmct.analyze(0, X, y).to_frame()
        pd.testing.assert_frame_equal(report.analyze(name).to_frame(), alone)
        np.testing.assert_allclose(table["r2"][table["response"] == name], alone["r2"], atol=1e-9)


SHUFFLED = WIDE.sample(frac=1, random_state=0)
FORMS = {
    "array": (X, YS, {}),
    "list": (X, list(YS), {}),
    "xarray": (X, xr.DataArray(YS, {"r": NAMES, "mouse": IDS}, ["r", "mouse", "k"]), {}),
    "frames in their own orders": (
        X,
        {name: WIDE[SETS[name]].sample(frac=1, random_state=k) for k, name in enumerate(NAMES)},
        {},
    ),
    "sets": (X, SHUFFLED, {"sets": SETS}),
    "the set of each column": (X, SHUFFLED, {"sets": {column: column[0] for column in WIDE}}),
    "samples in columns": (X, SHUFFLED.T, {"sets": SETS}),
    "a header of two levels": (
        X,
        SHUFFLED.set_axis(pd.MultiIndex.from_tuples(map(tuple, WIDE)), axis=1),
        {},
    ),
    "one table": (X.join(WIDE), None, {"sets": SETS}),
    "in parts": (X, YS, {"batch_size": 3}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same(form, report):
    x, responses, options = FORMS[form]
    found = fmct.analyze_many(0, x, responses, **options)
    assert_same(found.to_frame(), report.to_frame())
    (name,) = found.selected["diet"]
    assert found.analyze(name).to_frame().loc["diet", "pvalue"] == pytest.approx(
        report.analyze("b").to_frame().loc["diet", "pvalue"]
    )


def test_columns_and_sparse_rows_are_scalar_responses():
    expected = fmct.analyze_many(0, X, WIDE)
    assert set(expected.selected["diet"]) == {"b1", "b2"}
    found = fmct.analyze_many(0, X, sparse.csr_array(WIDE.T.to_numpy()))
    assert_same(found.to_frame(), expected.to_frame())


def test_compiled_as_in_numpy(monkeypatch):
    """Three responses fill the second part of a program for four."""
    ys, options = np.concatenate([YS, YS[:3] ** 2]), {"test": "age", "adjust": "diet"}
    expected = fmct.analyze_many(0, X, ys, **options).to_frame()
    monkeypatch.setattr(survey, "_WORTH_COMPILING", 0)
    monkeypatch.setattr("fmct_jax.analysis.many.cohorts.Run.in_numpy", None)
    found = fmct.analyze_many(0, X, ys, batch_size=4, **options).to_frame()
    for column in ("pvalue", "familywise"):
        np.testing.assert_allclose(found[column], expected[column], rtol=0.02)
    assert found["pvalue"].nunique() > 4


def test_a_bad_response_gets_a_note_and_stops_no_other(report):
    partly = np.where(np.arange(2 * N).reshape(N, 2) == 5, np.inf, YS[0])
    bad = {
        "flat": np.ones((N, 2)),
        "partly": partly,
        "short": YS[0, :9],
        "empty": np.full(N, np.nan),
        "none": None,
    }
    table = fmct.analyze_many(0, X, bad | dict(zip(NAMES, YS, strict=True))).to_frame()
    assert_same(table[10:], report.to_frame())
    assert table["pvalue"][:10].isna().all() and not table["selected"][:10].any()
    for note, cause in zip(
        table["note"][:10:2], ["same in every", "row m", "has 9", "empty", "one entry"], strict=True
    ):
        assert note.startswith("not tested") and cause in note
    with pytest.raises(ValueError, match=r"no response can be tested\. The first is 'flat'"):
        fmct.analyze_many(0, X, bad)


def test_a_response_with_gaps_is_tested_in_its_own_rows():
    ys = YS.copy()
    ys[1, :7], ys[2, 3:] = np.nan, np.nan
    table = fmct.analyze_many(0, X, ys, test="diet", adjust="age").to_frame()
    complete = fmct.analyze_many(0, X[7:], YS[:, 7:], test="diet", adjust="age").to_frame()
    assert table["pvalue"][1] == pytest.approx(complete["pvalue"][1], rel=0.05)
    assert "the 33 rows" in table["note"][1] and "too few rows" in table["note"][2]
    assert table["selected"][1]


@pytest.mark.parametrize("space", list(fmct.spaces.SPACES))
def test_every_space(space):
    rng = np.random.default_rng(1)
    ys = [response_in(space, size * X["age"].to_numpy(), rng) for size in (0, 2, 0)]
    assert fmct.analyze_many(0, X, ys, space=space, test="age", alpha=0.01).selected == {"age": [1]}


def test_formulas_and_groups():
    rng = np.random.default_rng(2)
    x = pd.DataFrame(
        {"arm": rng.choice(["a", "b"], 90), "u": rng.normal(size=90), "v": rng.normal(size=90)}
    )
    ys = rng.normal(size=(3, 90))
    ys[2] += 2 * x["u"] * (x["arm"] == "b")
    assert fmct.analyze_many(0, x, ys, formula="arm * u", alpha=0.01).selected["arm:u"] == [2]
    assert fmct.analyze_many(0, x, ys, groups=[("u", "v")], alpha=0.01).selected["u, v"] == [2]


@pytest.mark.parametrize(
    ("responses", "options", "message"),
    [
        (YS.swapaxes(0, 1), {}, "move the axis of the responses first"),
        (YS, {"method": "paper"}, "takes no other method"),
        (YS, {"nuisance": "lasso"}, "takes no nuisance"),
        (YS, {"sets": SETS}, "no table"),
        (WIDE, {"sets": ["a1"]}, "sets must map"),
        (WIDE, {"sets": {"a": ["a1", "z9"]}}, "no one column named z9"),
        (YS, {"test": "weight"}, "no such column"),
        (None, {}, "give the responses"),
        ({}, {}, "no responses"),
    ],
)
def test_wrong_arguments(responses, options, message):
    with pytest.raises(ValueError, match=message):
        fmct.analyze_many(0, X, responses, **options)


def test_names_stay_text():
    name = "=<script>$\\x$\x1b[0m"
    report = fmct.analyze_many(0, X, {name: YS[1], "other": YS[0]})
    for page in (report.to_html(), report._repr_html_()):
        assert "<script>" not in page and "&lt;script&gt;" in page
    assert "\x1b" not in str(report) and report.to_csv().splitlines()[1].startswith("'=")
    assert report.to_html().count("<img") == 2


def test_the_stored_form(report):
    """`many-1.json` is what the first release of this format wrote, and may not change."""
    again = fmct.ManyReport.from_json(report.to_json())
    pd.testing.assert_frame_equal(again.to_frame(), report.to_frame())
    path = ROOT / "tests" / "formats" / "many-1.json"
    stored = fmct.ManyReport.from_json(path)
    assert json.loads(stored.to_json()) == json.loads(path.read_text())
    assert stored.selected == {"diet": ["b"], "age": []} and "<img" in stored.to_html()
    with pytest.raises(ValueError, match="holds no data"):
        stored.analyze("b")
    with pytest.raises(ValueError, match=r"ManyReport\.from_json"):
        fmct.Report.from_json(path)
    with pytest.raises(ValueError, match="upgrade"):
        fmct.ManyReport.from_json(json.dumps({"format": "fmct-many", "version": 2}))


def test_the_command(report, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X.to_csv("x.csv")
    SHUFFLED.to_csv("y.csv")
    np.save("y.npy", YS)
    pd.DataFrame({"column": WIDE.columns, "set": np.repeat(NAMES, 2)}).to_csv("s.csv", index=False)
    turned = {"set": np.repeat(NAMES, 2), "column": WIDE.columns.str.upper()}
    pd.DataFrame(turned).to_csv("t.csv", index=False)
    for words in ["y.csv --sets s.csv --report r.html", "y.csv --sets t.csv", "y.npy"]:
        assert main(f"many x.csv {words} --space euclidean --out all.csv".split()) == 0
        assert_same(pd.read_csv("all.csv"), report.to_frame())
    assert "diet: of 4 responses, 1 selected" in capsys.readouterr().out
    assert (tmp_path / "r.html").read_text("utf-8").count("<img") == 2
    assert main(["many", "x.csv", "y.csv", "--space", "euclidean", "--out", "y.csv"]) == 2
    assert "would write over the input" in capsys.readouterr().err


def test_a_response_that_the_others_determine_tests_no_further_predictor():
    x = X.assign(dose=_rng.uniform(1, 9, N))
    responses = {"exact": (3 * x["age"] + x["diet"].eq("fat") / 7).round(7), "noisy": YS[0, :, 0]}
    table = fmct.analyze_many(0, x, responses).to_frame().set_index(["response", "predictor"])
    alone = fmct.analyze(0, x, responses["exact"]).to_frame()
    assert table.loc[("exact", "dose"), "note"] == alone.loc["dose", "note"] != ""
    assert table["pvalue"].isna().tolist() == [False, False, True, False, False, False]
    assert table.loc[("exact", "age"), "selected"]
