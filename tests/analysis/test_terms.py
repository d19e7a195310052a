"""Interactions: their tests, contrasts, effects and plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fmct_jax as fmct

SHIFT = np.array([1.0, -1, 1, 0])


def table(x, y, **options):
    return fmct.analyze(0, x, y, **options).to_frame()


@pytest.fixture(scope="module")
def study():
    """Only the diet `c` changes the response over the days."""
    rng = np.random.default_rng(0)
    diet, day, _ = np.indices((3, 4, 6)).reshape(3, -1)
    x = pd.DataFrame(
        {"diet": np.array(list("abc"))[diet], "day": 7 * day, "age": rng.normal(size=72)}
    )
    y = (
        rng.normal(size=(3, 4))[diet]
        + np.outer((diet == 2) * day, SHIFT)
        + rng.normal(size=(72, 4))
    )
    return x, pd.DataFrame(y, columns=["w", "$x$", "y", "z"])


@pytest.fixture(scope="module")
def report(study):
    return fmct.analyze(0, *study, formula="diet * day + age")


def test_a_factor_is_tested_without_its_interaction(study, report):
    crossed, additive = report.to_frame(), table(*study)
    assert crossed.loc["diet:day", "pvalue"] < 1e-5
    assert crossed.loc["diet:day", "kind"] == "interaction"
    figures = ["pvalue", "r2", "permanova"]
    pd.testing.assert_frame_equal(crossed[figures][:2], additive[figures][:2])


@pytest.mark.parametrize("term", ["diet:day", "diet:day:age"])
def test_an_interaction_alone_is_tested_given_its_margins(study, term):
    alone, crossed = (table(*study, formula=each) for each in (term, term.replace(":", "*")))
    for figure in ("pvalue", "r2"):
        assert alone.loc[term, figure] == pytest.approx(crossed.loc[term, figure], 1e-3, 0)


def test_order_and_coding_change_nothing(study, report):
    x, y = study
    x = x.assign(diet=x["diet"].map({"a": "z", "b": "y", "c": "x"}), day=2000 - x["day"] / 7)
    again = table(x, y, formula="age + day:diet + day + diet").rename({"day:diet": "diet:day"})
    pvalues = report.to_frame()["pvalue"]
    np.testing.assert_allclose(np.log(again["pvalue"][pvalues.index]), np.log(pvalues), 0.01)
    assert pvalues.min() < 0.01


def test_the_pseudo_f_is_that_of_least_squares(study):
    x, y = study[0], study[1].to_numpy()
    diets = pd.get_dummies(x["diet"], dtype=float).to_numpy()
    slopes = diets * x[["day"]].to_numpy()
    full, additive, flat = (
        np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)
        for design in (np.hstack([diets, slopes]), np.hstack([diets, x[["day"]]]), diets)
    )
    for formula, reduced, rank in [("diet * day", additive, 2), ("diet / day", flat, 3)]:
        row = table(x, y, formula=formula, method="permanova").loc["diet:day"]
        assert row["statistic"] == pytest.approx((reduced - full) / rank / (full / 66))


@pytest.mark.parametrize("rows", [16, 48])
def test_a_product_column_is_the_interaction(rows):
    a, b = np.arange(rows) % 2, np.arange(rows) // 2 % 2
    y = np.outer(3 * a * b, SHIFT) + np.random.default_rng(1).normal(size=(rows, 4))
    x = pd.DataFrame({"a": a, "b": b})
    found, expected = table(x.assign(ab=a * b), y), table(x, y, formula="a * b")
    np.testing.assert_allclose(found["pvalue"], expected["pvalue"])
    assert found["pvalue"].max() < 0.05


def test_curved_effects_of_related_factors_are_no_interaction():
    def pvalue(rng):
        a, b = rng.normal(size=(2, 100)) + rng.normal(size=100)
        found = table(
            pd.DataFrame({"a": a, "b": b}), a**2 + b + rng.normal(size=100), formula="a:b"
        )
        return found.loc["a:b", ["pvalue", "permanova"]].to_numpy(float)

    ours, permanova = np.sum([pvalue(np.random.default_rng(k)) <= 0.05 for k in range(10)], axis=0)
    assert ours <= 2 and permanova >= 9


def test_empty_cells_and_fixed_terms_are_named(study):
    x, y = study[0].assign(late=study[0]["day"] > 7), study[1]
    kept = ~((x["diet"] == "c") & x["late"])
    notes = table(x[kept], y[kept], formula="diet * late")["note"]
    assert notes["diet:late"].endswith("one cell is empty: no row has diet = c with late = 1")
    kept &= x["diet"] != "a"
    row = table(x[kept], y[kept], formula="diet * late").loc["diet:late"]
    assert np.isnan(row["pvalue"]) and "is empty" in row["note"]
    notes = table(x, y, formula="late + C(day) + age")["note"]
    assert "determined by the other predictors (C(day))" in notes["late"]


def test_contrasts_say_whose_course_differs(report):
    pairs = report.contrasts("diet:day").set_index(["factor", "first", "second"])
    assert (pairs["adjusted"] < 0.001).to_dict() == {
        ("diet", "a", "b"): False,
        ("diet", "a", "c"): True,
        ("diet", "b", "c"): True,
    }
    assert len(report.contrasts("diet")) == 3
    assert report.overall["pvalue"] < 1e-5


def test_the_effect_is_each_levels_own_line(study):
    x, y = study
    effect = fmct.analyze(0, x, y, formula="day * diet").effect("day:diet")
    assert effect.index.names == ["diet", "day"]
    for diet, rows in x.groupby("diet"):
        slope, height = np.polyfit(rows["day"], y.loc[rows.index], 1)
        expected = height + np.outer([0, 7, 14, 21], slope)
        np.testing.assert_allclose(effect.loc[diet], expected, atol=1e-4)


def test_plots_page_and_stored_forms(report):
    figure = report.plot_effect("diet:day")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "b", "c"]
    titles = {axes.get_title() for axes in figure.axes if len(axes.lines) == 3}
    entries = report.entries("diet:day")
    assert titles & set(entries.index) == set(entries.index[entries["selected"]]) >= {"$x$"}
    assert isinstance(report.plot_response("diet:day"), Figure)
    page = report.to_html()
    assert "The trajectories of diet:day" in page and "given its factors" in page
    stored = fmct.Report.from_json(report.to_json())
    pd.testing.assert_frame_equal(stored.to_frame(), report.to_frame(), check_index_type=False)
    assert pickle.loads(pickle.dumps(report)).effect("diet:day").shape == (12, 4)
