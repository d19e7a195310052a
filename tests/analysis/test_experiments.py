"""Units, small studies, and the columns `permanova` and `spread`."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmct_jax as fmct
from fmct_jax.analysis.planning.plans import Planner
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.analysis.running import permanova
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.request import Request
from fmct_jax.methods.options import Options

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(x, y, **options):
    return fmct.analyze(0, x, y, **options).to_frame()


def effects(rng, labels, size=1.0):
    return size * rng.normal(size=(np.max(labels) + 1, 5))[labels]


def caged(cages, seed=0):
    """Nothing has an effect, but cages and mice differ, and each cage has its own slopes."""
    rng = np.random.default_rng(seed)
    cage, mouse, day = np.indices((cages, 4, 3)).reshape(3, -1)
    x = pd.DataFrame({"cage": cage, "mouse": mouse, "arm": cage % 2, "gene": mouse % 2, "day": day})
    y = effects(rng, cage) + effects(rng, 4 * cage + mouse) + rng.normal(size=(len(x), 5))
    return x, y + effects(rng, cage) * day[:, None] + effects(rng, cage) * (mouse % 2)[:, None]


def summaries(x, y, name=None):
    weights = np.ones(len(x)) if name is None else x[name] - x[name].mean()
    return pd.DataFrame(y).mul(weights, axis=0).groupby(x["cage"]).sum().to_numpy()


def by_shuffling(values):
    m, values = len(values), values - values.mean(0)
    every = [np.sum(values[list(arm)].sum(0) ** 2) for arm in combinations(range(m), m // 2)]
    return np.mean(np.array(every) >= np.sum(values[::2].sum(0) ** 2) * (1 - 1e-9))


def by_flipping(values):
    every = np.sum((np.array(list(product([1, -1], repeat=len(values)))) @ values) ** 2, axis=1)
    return np.mean(every >= every[0] * (1 - 1e-9))


def test_few_cages_get_the_exact_test_on_one_summary_each():
    x, y = caged(6)
    report = fmct.analyze(0, x, y, formula="arm * day + gene", units=["mouse", "cage"])
    found = report.to_frame()
    expected = {
        "arm": by_shuffling(summaries(x, y)),
        "arm:day": by_shuffling(summaries(x, y, "day")),
        "gene": by_flipping(summaries(x, y, "gene")),
        "day": by_flipping(summaries(x, y, "day")),
    }
    for column in ("pvalue", "permanova"):
        assert found[column].dropna().to_dict() == pytest.approx(expected)
    assert found.loc["arm", "note"] == (
        "tested between 6 units of cage by exact permutation; the smallest p-value possible is 0.1"
    )
    assert found.loc["gene", "note"].startswith(
        "varies between 24 units of mouse, and tested within"
    )
    assert "The 6 units of cage were taken as independent" in report.to_html()


def test_only_a_balanced_factor_is_flipped_in_a_dozen_units():
    x, y = caged(12)
    x = x.assign(midway=x["day"] == 1)
    found = table(x, y, formula="gene + day + midway", units=["cage", "mouse"])
    assert found.loc["gene", "pvalue"] == pytest.approx(by_flipping(summaries(x, y, "gene")))
    # A curve over the days could pass for it, though a straight line cannot.
    assert "permutation" not in found.loc["midway", "note"]


@pytest.mark.parametrize("cages", [12, 20])
def test_cages_hold_the_level_that_rows_lose(cages):
    options = {"formula": "arm * day + gene", "units": ["cage", "mouse"]}
    pvalues = pd.concat(table(*caged(cages, seed), **options)["pvalue"] for seed in range(5))
    assert pvalues.count() == 20 and (pvalues <= 0.05).sum() <= 3
    x, y = caged(cages)
    assert table(x, y, formula="arm * day")["pvalue"].min() > 0.05
    assert table(x, y, formula="arm * day", independent=True)["pvalue"].min() < 0.01


def test_labels_may_restart_and_come_in_any_order():
    x, y = caged(8)
    unique = x.assign(
        mouse=[f"m{cage}.{mouse}" for cage, mouse in zip(x.cage, x.mouse, strict=True)]
    )
    found = [
        table(each, y, formula="arm + gene", units=units)[["pvalue", "note"]]
        for each, units in [(x, ["cage", "mouse"]), (x, ["mouse", "cage"]), (unique, "mouse,cage")]
    ]
    assert found[0].equals(found[1]) and found[0].equals(found[2])
    assert found[0]["pvalue"].nunique() == 2


def test_the_outer_units_may_have_the_fewer_labels():
    rng = np.random.default_rng(0)
    tank, fish, _ = np.indices((6, 10, 2)).reshape(3, -1)
    x = pd.DataFrame({"tank": tank, "fish": fish, "heat": tank % 2})
    y = effects(rng, 10 * tank + fish) + rng.normal(size=(120, 5))
    assert "between 6 units of tank" in table(x, y, units=["fish", "tank"]).loc["heat", "note"]


def test_crossed_units_are_refused_with_a_remedy_that_works():
    rng = np.random.default_rng(0)
    subject, rater = np.indices((12, 5)).reshape(2, -1)
    x = pd.DataFrame({"subject": subject, "rater": rater, "arm": subject % 2})
    y = effects(rng, subject) + effects(rng, rater) + rng.normal(size=(60, 5))
    with pytest.raises(ValueError, match=r"crossed.*as strata"):
        table(x, y, units=["subject", "rater"])
    pvalue = table(x, y, units="subject", strata="rater").loc["arm", "pvalue"]
    assert pvalue == pytest.approx(by_shuffling(y.reshape(12, 5, 5).sum(1)))


def test_what_went_to_two_units_is_not_tested():
    x, y = caged(2)
    options = {"formula": "arm * day + gene", "units": ["cage", "mouse"]}
    assert np.isnan(table(x, y, **options).loc["arm", "pvalue"])
    found = table(x.assign(mouse=4 * x["cage"] + x["mouse"]), y, **options)
    assert found["pvalue"].dropna().index.tolist() == ["day", "gene"]
    assert "only between the 2 units of cage, too few" in found.loc["arm:day", "note"]
    assert "between 8 units of mouse" in found.loc["gene", "note"]


def test_whole_plots_trade_places_in_few_blocks():
    rng = np.random.default_rng(0)
    block, plot, side = np.indices((4, 3, 2)).reshape(3, -1)
    x = pd.DataFrame({"block": block, "plot": 3 * block + plot, "water": plot, "side": side})
    y = effects(rng, block, 3) + effects(rng, plot, 9) + rng.normal(size=(24, 5))
    found = table(x, y, formula="C(water) + side", units=["block", "plot"])
    assert found.loc["C(water)", "pvalue"] == pytest.approx(1 / 6**3)
    assert found.loc["side", "note"].endswith("the smallest p-value possible is 0.12")


def replicated(subjects, seed):
    """Before and after, each specimen three times, and each subject with its own change."""
    rng = np.random.default_rng(seed)
    subject, after, _ = np.indices((subjects, 2, 3)).reshape(3, -1)
    y = (
        effects(rng, subject)
        + effects(rng, 2 * subject + after)
        + 0.5 * rng.normal(size=(len(after), 5))
    )
    return pd.DataFrame({"subject": subject, "after": after}), y


@pytest.mark.parametrize("subjects", [6, 8, 12, 20])
def test_replicates_within_strata_hold_the_level(subjects):
    rows = pd.DataFrame(
        table(*replicated(subjects, k), strata="subject").loc["after"] for k in range(8)
    )
    assert (rows["pvalue"] <= 0.05).sum() <= 2 and (rows["permanova"] <= 0.05).sum() >= 4
    assert rows["note"].str.contains("which replicates are not").any()


def test_replicates_in_few_strata_count_once():
    row = table(*replicated(4, 0), strata="subject").loc["after"]
    assert "8 units of one subject and one level" in row["note"]
    assert 0.05 < row["pvalue"] < 1


def test_an_interaction_with_what_went_to_the_strata():
    x, y = replicated(6, 0)
    x = x.assign(arm=x["subject"] % 2, cage=x["subject"])
    found = table(x, y, formula="arm * after", strata="subject")
    assert found.loc["arm:after", "pvalue"] == pytest.approx(by_shuffling(summaries(x, y, "after")))
    assert "does not vary within strata" in found.loc["arm", "note"]


@pytest.mark.parametrize("labels", [lambda k: f"L{k}", int])
def test_units_larger_than_the_clusters_are_found_although_unread(labels):
    rng, pig = np.random.default_rng(0), np.repeat(np.arange(42), 3)
    x = pd.DataFrame({"pig": pig, "brood": map(labels, pig // 3), "diet": pig // 3 % 2})
    y = effects(rng, pig // 3) + rng.normal(size=(126, 5))
    found = table(x, y, test="diet", clusters="pig").loc["diet"]
    declared = table(x, y, test="diet", units=["pig", "brood"]).loc["diet"]
    assert "14 units of brood" in found["note"] and found["pvalue"] == declared["pvalue"]


def test_other_names_for_a_predictor_are_no_units():
    rng, (a, b, _) = np.random.default_rng(0), np.indices((2, 3, 10)).reshape(3, -1)
    age = rng.integers(20, 30, 60)
    x = pd.DataFrame({"a": a, "b": pd.Categorical(b), "age": age, "old": age > 24})
    x = x.assign(
        cell=[f"{i}{j}x" for i, j in zip(a, b, strict=True)], name_of_b=x["b"].astype(str) + "x"
    )
    y = effects(rng, a, 2) + effects(rng, b, 2) + rng.normal(size=(60, 5)) + x[["old"]].to_numpy()
    assert not fmct.analyze(0, x, y, test=["a", "b", "old"]).warnings


def test_two_columns_name_a_cluster():
    x, y = caged(6)
    options = {"test": "gene", "clusters": ["cage", "mouse"], "independent": True}
    report = fmct.analyze(0, x, y, **options)
    expected = table(x[["gene"]], y, clusters=4 * x["cage"] + x["mouse"])
    assert report.to_frame().loc["gene", "pvalue"] == expected.loc["gene", "pvalue"]
    assert report.settings["clusters"] == ["cage", "mouse"]


@pytest.mark.parametrize(
    ("groups", "size", "smallest"), [(2, 3, 0.1), (3, 2, 1 / 15), (3, 6, 1e-5)]
)
def test_a_small_study_reaches_its_smallest_pvalue(groups, size, smallest):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    y = effects(rng, group, 9) + rng.normal(size=(len(group), 5))
    report = fmct.analyze(0, pd.DataFrame({"group": pd.Categorical(group)}), y)
    row = report.to_frame().loc["group"]
    assert row["pvalue"] == pytest.approx(smallest)
    assert "exact permutation" in row["note"]
    assert (f"possible is {smallest:.2g}" in row["note"]) == (smallest > 0.01)
    if size == 6:
        np.testing.assert_allclose(report.contrasts("group")["pvalue"], 2 / 924)


def test_a_formula_claims_no_more_than_three_cages_against_three_can_show():
    x, y = caged(6)
    x["weight"] = np.random.default_rng(0).normal(size=len(x))
    row = table(x, y + 50 * x[["arm"]].to_numpy(), test="arm", adjust="weight", units="cage")
    assert row.loc["arm", "pvalue"] == pytest.approx(0.1)
    assert row.loc["arm", "note"].startswith(
        "tested between 6 units of cage; the smallest p-value possible is 0.1"
    )


def test_the_floor_of_a_small_design_spares_numbers():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(18, 3)), columns=list("abc"))
    y = rng.normal(size=(18, 4)) + 9 * x[["a"]].to_numpy()
    assert table(x, y, groups=[("a", "b")]).loc["a", "pvalue"] < 0.01


def test_too_little_is_refused():
    x, y = caged(3)
    with pytest.raises(ValueError, match="too few rows: 5"):
        table(x[["day"]][:5], y[:5])
    with pytest.raises(ValueError, match="only 3 clusters, and the test needs 4"):
        table(x, y, test="day", clusters="cage")
    with pytest.raises(ValueError, match="these options need 20"):
        table(x[["day"]][:12], y[:12], method="paper")


def test_cells_are_counted_for_each_donor():
    rng = np.random.default_rng(0)
    donor = rng.permutation(np.repeat(np.arange(12), 50))
    cells = pd.DataFrame(
        {"donor": donor, "case": donor % 2, "kind": rng.choice(["T", "B", "NK"], 600)}
    )
    found = fmct.analyze(0, cells, space="composition", value="kind", on="donor")
    counts = pd.crosstab(cells["donor"], cells["kind"])
    expected = table(
        pd.DataFrame({"case": counts.index % 2}, counts.index), counts, space="composition"
    )
    assert len(found.rows["used"]) == 12
    assert found.to_frame().loc["case", "statistic"] == pytest.approx(expected["statistic"].item())


def grouped(seed, ratio, shift=3):
    rng, group = np.random.default_rng(seed), np.arange(60) < 20
    x = pd.DataFrame({"group": group, "size": group + rng.normal(size=60)})
    noise = rng.normal(size=(60, 10)) * np.where(group, ratio, 1)[:, None]
    return x, noise + (shift * group + x["size"]).to_numpy()[:, None]


def test_the_permanova_column_is_that_method(monkeypatch):
    x, y = grouped(0, 1, shift=0.2)
    theirs = table(x, y, method="permanova")
    assert 0.01 < theirs.loc["group", "pvalue"] < 0.9
    assert table(x, y)["permanova"].equals(theirs["pvalue"].rename("permanova"))
    monkeypatch.setattr(permanova, "_SHUFFLED_ROW", 1)
    report = fmct.analyze(0, x, y)
    assert report.to_frame()["permanova"].isna().all() and permanova.TOO_SLOW in report.remarks


def test_permanova_is_not_run_beside_a_long_test():
    rng = np.random.default_rng(0)
    study = build_study(rng.normal(size=(200_000, 5)), rng.normal(size=200_000), None, Request())
    procedure = Procedure(0, Options.of("orthogonal"), None, True, False, False)
    plans = [Planner(study, procedure).plan((name,)) for name in study.columns]
    assert permanova.permanova_beside(study, plans, procedure) is None


def test_the_note_says_what_permanova_missed():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(80, 2))
    note = table(x, np.abs(x[:, 0]) + 0.5 * rng.normal(size=80))["note"].iloc[0]
    assert note.startswith("PERMANOVA (p = ") and note.endswith(
        "only for a linear effect on the mean"
    )


def test_a_shift_neither_moves_nor_hides_the_spread():
    near, far = (table(*grouped(0, 1.5, shift))["spread"] for shift in (0, 30))
    np.testing.assert_allclose(near, far, 1e-6)
    assert near["group"] < 1e-4 and near["size"] > 0.05


def test_the_spread_is_near_levenes_test():
    group = np.arange(200) % 2
    y = np.random.default_rng(2).normal(size=200) * (1 + 0.25 * group)
    levene = stats.levene(y[::2], y[1::2], center="mean").pvalue
    assert 0.001 < levene < 0.1
    assert 0.7 < table(group[:, None], y)["spread"].item() / levene < 1.4


def test_the_spread_is_empty_where_residuals_mirror_each_other():
    rng, rows = np.random.default_rng(0), np.arange(24)
    x, y = pd.DataFrame({"after": rows % 2, "pair": rows // 2}), rng.normal(size=(24, 3))
    assert table(x, y, strata="pair")["spread"].isna().all()
    assert table(x[["pair"]][:8], y[:8], categorical=["pair"])["spread"].isna().all()


@pytest.mark.parametrize(
    ("cages", "missing", "unaided", "claim"),
    [(24, [3, 20], "day", "adjustment, except for day."), (6, range(0, 72, 12), "arm, day", None)],
)
def test_a_report_says_where_unlabeled_rows_went_unused(cages, missing, unaided, claim):
    x, y = caged(cages)
    y[missing] = np.nan
    report = fmct.analyze(0, x, y, formula="arm + day", units="cage")
    assert f"without a response were not used for {unaided}:" in " ".join(report.remarks)
    page = fmct.Report.from_json(report.to_json()).to_html()
    assert claim in page if claim else "helped in the adjustment" not in page


def test_the_note_says_whether_differences_between_units_count():
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(30), 4)
    x = pd.DataFrame({"firm": firm, "shock": rng.normal(size=120), "size": rng.normal(size=120)})
    x["size"] += 5 * rng.normal(size=30)[firm]
    notes = table(x, rng.normal(size=120), units="firm")["note"]
    assert notes["shock"].startswith("tested within 30 units")
    assert notes["size"].startswith("tested between and within 30 units")
