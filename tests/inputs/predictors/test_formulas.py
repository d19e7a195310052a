"""What a formula may say, and the terms that it makes."""

import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    arm, day, site = np.indices((2, 4, 6)).reshape(3, -1)
    x = pd.DataFrame({"arm": np.where(arm, "trt", "ctl"), "day": day, "site": site % 3})
    x = x.assign(dose=rng.uniform(1, 9, 48), **{"body mass": rng.uniform(1, 9, 48), "class": site})
    return x, rng.normal(size=(48, 3))


@pytest.mark.parametrize(
    ("formula", "tested", "adjusted"),
    [
        ("arm * day + C(site) + log(dose)", "arm;day;C(site);log(dose);arm:day", ""),
        ("~ arm:day", "arm:day", "arm;day"),
        ("(arm + day + dose)^2 - day:dose", "arm;day;dose;arm:day;arm:dose", ""),
        (
            "sqrt(abs(`body mass`)) + as.factor( class )",
            "sqrt(abs(body mass));as.factor(class)",
            "",
        ),
        ("(arm + log(dose)):day + 1", "arm:day;log(dose):day", "arm;day;log(dose)"),
        (". - class - `body mass`", "arm;day;site;dose", ""),
        ("arm / day", "arm;arm:day", "day"),
        (". - CLASS - `Body Mass` - Site", "arm;day;dose", ""),
        ("arm / day + arm:dose", "arm;arm:day;arm:dose", "day;dose"),
        ("dose + day %in% arm", "dose;day:arm", "day;arm"),
        ("dose * day %in% arm", "dose;day:arm;dose:day:arm", "day;arm;dose:arm"),
    ],
)
def test_each_term_is_a_row(call, data, formula, tested, adjusted):
    pvalues = call(*data, formula=formula).report.to_frame()["pvalue"]
    assert ";".join(pvalues.dropna().index) == tested
    assert set(pvalues.index[pvalues.isna()]) == set(filter(None, adjusted.split(";")))


def test_a_slash_leaves_the_other_terms_their_margins(call, data):
    seen = call(*data, formula="arm + arm:dose + C(site) / day")
    assert (seen.adjusted, seen.nested) == (["dose", "day"], ["day"])
    assert not seen.terms["arm:dose"].enclosing


def test_functions_and_factors_make_their_columns(call, data):
    seen = call(*data, formula="log2(dose) + C(site) * arm", adjust="dose")
    np.testing.assert_allclose(seen.x[:, seen.columns["log2(dose)"][0]], np.log2(data[0]["dose"]))
    assert (len(seen.columns["C(site)"]), seen.adjusted) == (2, ["dose"])
    assert np.linalg.matrix_rank(seen.x[:, seen.columns["C(site):arm"]]) == 2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("arm * dya", "names 'dya'.*no such column"),
        (". - dya", "names 'dya'.*no such column"),
        ("day %in% (arm + site)", "one term"),
        ("y ~ arm", "no left side"),
        ("arm + (1 | site)", "units"),
        ("arm - 1", "intercept"),
        ("arm +", "cannot be read"),
        ("2:arm", "backticks"),
        ("", "no term"),
        (["arm"], "is text"),
        ("log(day)", "undefined in 12 of the rows"),
        ("log(arm)", "needs numbers"),
        ("log(dose + 1)", "cannot run"),
        ("C(dose)", "cannot use 'C\\(dose\\)'"),
        ("(.^9)^9", "too many terms"),
        ("*".join(f"x{k}" for k in range(30)), "too many terms"),
    ],
)
def test_a_fault_is_named(call, data, formula, message):
    with pytest.raises(ValueError, match=message):
        call(*data, formula=formula)


@pytest.mark.parametrize(
    "code", ["open('{}', 'w')", "{{open('{}', 'w')}}", "log(open('{}', 'w'))", "C(arm, open('{}'))"]
)
def test_no_code_runs_even_from_a_stored_report(call, data, code, tmp_path):
    stored = fmct.Report.from_json(call(*data, formula="arm * day").report.to_json())
    assert stored.settings["formula"] == "arm * day"
    settings = stored.settings | {"formula": "arm + " + code.format(tmp_path / "ran")}
    with pytest.raises(ValueError, match="cannot run"):
        fmct.analyze(stored.seed, *data, **settings)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "arm", "test": "day"}, "leave --test out"),
        ({"formula": "arm + site", "units": "site"}, "names the units"),
        ({"formula": "arm * day", "method": "paper"}, "cannot test an interaction"),
        ({"test": "arm:day"}, "goes in --formula"),
        ({"units": "site", "clusters": "class"}, "without clusters"),
    ],
)
def test_options_that_do_not_go_together(call, data, options, message):
    with pytest.raises(ValueError, match=message):
        call(*data, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: (x["arm"] == "trt") * x["dose"],
        lambda x: ((x["dose"] - 5) * np.where(x["arm"] == "trt", 1, -1) / 3).round(4),
        lambda x: x["arm"] + "_" + x["site"].astype(str),
    ],
)
def test_a_product_is_recognized_however_it_is_coded(call, data, make):
    x = data[0][["arm", "dose", "site"]].assign(both=make(data[0]))
    seen = call(x, data[1], categorical=["site"])
    assert "'both' is the product of 'arm' and" in seen.text
    noisy = x.assign(both=x["dose"] * x["site"] + 0.3 * data[1][:, 0])
    assert not call(noisy, data[1]).terms


def test_the_command_takes_a_formula_units_and_several_clusters(command, data):
    x, y = data
    x = x.assign(y=y[:, 0])
    assert command(x, options="--value y --test dose --clusters day,class").clusters.max() == 23
    text = command(x, options="--value y --formula arm*dose --units day,class").text
    assert "arm:dose" in text and "Units: 6 of class" in text
