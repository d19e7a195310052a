"""Ordinary studies that fool a plain test: dependent, few or unequally precise rows."""

import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
from designs import ordinary_studies as studies
from fmct_jax.report import paragraph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# For each kind of study, what its report must say that it allowed for.
FOUND = {
    "150 dated days, persistence 0.85": "serial dependence",
    "the same, in plain rows": "serial dependence along the rows' order",
    "the same, shuffled, with the time in an unused column": "serial dependence along reading",
    "random walks of 100 days": "serial dependence",
    "before and after, in 60 days": "serial dependence",
    "a shared season, and a counter of days": "along n",
    "a shared weekend": "seasonality over 7 steps",
    "a panel of 4 firms and 50 years": "within each firm",
    "80 subjects seen twice, not declared": "80 groups of who",
    "the same, numbered in an unused column": "25 groups of who",
    "the same, with no column at all": "25 groups of dose",
    "5 batches in an unused column": "5 groups of lot",
    "replicates within 5 strata": "one donor and one level",
    "a cause inside the key": "18 groups of month",
    "independent fields, with unused lat and lon": "lat and lon",
    "four times the depth, Bray–Curtis": "unequal numbers of counts",
    "four times the depth, Aitchison": "unequal numbers of counts",
    "the same as rounded shares, Jaccard": "unequal numbers of counts",
    "samples of 15 to 150": "unequal numbers of observations",
}
# These need no search: they are declared, or small.
OTHERS = [
    "persistence 0.97, with blocks of 5",
    "20 days, persistence 0.7",
    "30 declared sites of unequal size",
    "30 declared firms and 10 years, with common shocks",
    "in 19 rows",
    "in 20 rows",
    "in 16 ponds of 5 rows",
    "an interaction beside a curve, in 16 rows",
    "arm × week, where one arm of 7 drops out",
    "arms of 5 and 15, the first three times as varied",
    "a 2 × 2 whose cell of 5 is three times as noisy",
]
DESIGNS = studies.IN_TIME | studies.IN_GROUPS | studies.SMALL | studies.UNEQUAL_PRECISION


def analyzed(design, seed, effect=0, **more):
    """The report, and the term's row."""
    x, y, options, term = design(np.random.default_rng([seed, effect]), effect)
    report = fmct.analyze(0, x, y, coordinates=[term], num_bootstrap=19, **options | more)
    return report, report.to_frame().loc[term]


def allowances(report):
    return "; ".join(each["what"] for each in report.provenance.get("allowances", []))


@pytest.mark.parametrize("name", [*FOUND, *OTHERS])
def test_noise_is_no_finding_and_an_effect_is(name):
    reports, rows = zip(*(analyzed(DESIGNS[name], seed) for seed in range(8)), strict=True)
    assert sum(row["pvalue"] <= 0.05 for row in rows) <= 2
    assert not any(row["pvalue"] <= 0.001 for row in rows)
    assert sum(FOUND.get(name, "") in allowances(report) for report in reports) >= 6
    assert any(analyzed(DESIGNS[name], seed, 1)[1]["pvalue"] <= 0.05 for seed in range(3))


@pytest.mark.parametrize("layout", studies.INDEPENDENT)
def test_independent_rows_keep_the_plain_test(layout):
    design = studies.INDEPENDENT[layout]
    found, plain = (
        [analyzed(design, seed, 1, independent=vouched)[1]["pvalue"] for seed in range(4)]
        for vouched in (False, True)
    )
    # Groups made from both sides can leave the question open, but must not be adjusted for.
    withheld = np.isnan(found) & (layout == "a consequence of both")
    assert np.sum(np.equal(found, plain) | withheld) >= 3
    assert np.median(plain) < 0.05


@pytest.mark.parametrize(
    ("name", "option", "flag"),
    [
        ("random walks of 100 days", {"independent": True}, "--independent"),
        ("four times the depth, Bray–Curtis", {"equalize": False}, "--no-equalize"),
    ],
)
def test_an_allowance_is_reported_and_can_be_turned_off(name, option, flag):
    report, row = analyzed(DESIGNS[name], 0)
    for each in (report, fmct.Report.from_json(report.to_json())):
        assert f"dose allows for {allowances(report)}" in each.remarks[0] and flag in str(each)
        assert f"dose allowed for {allowances(report)}." in paragraph.methods(each)
    plain, fooled = analyzed(DESIGNS[name], 0, **option)
    assert not allowances(plain) and fooled["pvalue"] < 0.01 < row["pvalue"]
    assert fooled["permanova"] == row["permanova"]
    assert option.items() <= plain.settings.items()


def test_a_finding_through_the_totals_alone_is_named():
    _, row = analyzed(DESIGNS["four times the depth, Bray–Curtis"], 0)
    assert not row["selected"] and "only through the rows' unequal totals" in row["note"]
    assert analyzed(DESIGNS["four times the depth, Bray–Curtis"], 0, equalize=False)[1]["selected"]


@pytest.mark.parametrize("name", ["samples of 15 to 150", "four times the depth, Aitchison"])
def test_evening_out_depends_on_no_seed_and_no_order(name):
    x, y, options, _ = DESIGNS[name](np.random.default_rng(0), 0)
    first = fmct.analyze(0, x, y, **options)
    second = fmct.analyze(1, x.iloc[::-1].to_numpy(), [row[::-1] for row in y[::-1]], **options)
    assert "subsampling" in allowances(first)
    np.testing.assert_allclose(first.to_frame()["pvalue"], second.to_frame()["pvalue"], 1e-4)
    assert first.to_frame()["pvalue"].min() < 0.99


def test_a_few_failed_samples_are_set_aside():
    """They go with the dose, but cutting every sample down to their size would hide its effect."""
    rng, dose = np.random.default_rng(0), np.arange(120) / 120
    sizes = np.where(dose > 0.96, 2, 200)
    samples = [rng.normal(0.15 * d, size=size) for d, size in zip(dose, sizes, strict=True)]
    x = pd.DataFrame({"dose": dose})
    report = fmct.analyze(0, x, samples, space="wasserstein", independent=True)
    assert allowances(report).endswith("to 200 and setting aside the 4 rows with fewer")
    assert report.to_frame()["pvalue"].item() < 1e-4


@pytest.mark.parametrize(
    ("name", "axes", "samples", "most_found", "least_withheld"),
    [
        ("a shared rough field, adjusted for", "lat and lon", 8, 1, 5),
        ("the same, under other names, and all under test", "u and v", 24, 6, 16),
    ],
)
def test_a_shared_rough_field_gets_no_pvalue(name, axes, samples, most_found, least_withheld):
    rows = [analyzed(DESIGNS[name], seed)[1] for seed in range(samples)]
    assert sum(row["pvalue"] <= 0.05 for row in rows) <= most_found
    withheld = [row for row in rows if f"a rough function of {axes}" in row["note"]]
    assert len(withheld) >= least_withheld
    assert all(row[["pvalue", "spread"]].isna().all() and not row["selected"] for row in withheld)


def test_too_few_groups_leave_the_question_open():
    rng, tank = np.random.default_rng(0), np.arange(90) % 3
    x = pd.DataFrame({"tank": studies.words(tank), "heat": np.array([12.0, 15, 21])[tank]})
    y = 2 * rng.normal(size=(3, 4))[tank] + rng.normal(size=(90, 4))
    row = fmct.analyze(0, x, y, test="heat").to_frame().loc["heat"]
    assert np.isnan(row["pvalue"]) and "tank" in row["note"] and "--independent" in row["note"]
    assert fmct.analyze(0, x, y, test="heat", independent=True).selected == ["heat"]


def test_every_level_of_a_confounder_is_adjusted_for():
    """So it does not matter how far they shift both sides. Selection would miss faint ones."""

    def pvalue(shift):
        rng, month = np.random.default_rng(0), np.arange(144) % 18
        cause = shift * rng.normal(size=18)[month]
        x = pd.DataFrame({"month": studies.words(month), "dose": cause + rng.normal(size=144)})
        y = studies.moved(rng.normal(size=(144, 3)), cause)
        report = fmct.analyze(0, x, y, test="dose", adjust="month", independent=True)
        return report.to_frame().loc["dose", "pvalue"]

    assert 0.95 > pvalue(0.5) == pytest.approx(pvalue(1), rel=0.15)


def test_the_cells_of_a_listed_experiment_are_no_series():
    rng, (heat, diet, _) = np.random.default_rng(0), np.indices((2, 2, 12)).reshape(3, -1)
    y = studies.moved(rng.normal(size=(48, 3)), 5 * heat * diet)
    report = fmct.analyze(0, pd.DataFrame({"site": studies.words(heat), "diet": diet}), y)
    assert not allowances(report) and report.selected == ["site", "diet"]


def test_permanova_stays_as_declared_and_the_papers_methods_give_up():
    design = DESIGNS["random walks of 100 days"]
    with pytest.warns(UserWarning, match="PERMANOVA's p-values for dose can be too small"):
        assert analyzed(design, 0, method="permanova")[1]["pvalue"] <= 0.05
    row = analyzed(design, 0, method="centered")[1]
    assert np.isnan(row["pvalue"]) and "only the default method" in row["note"]


def test_the_spread_of_a_series_holds_its_level():
    def spread(seed, **options):
        x, volatility = studies.autoregressive(np.random.default_rng(seed), 200, 0.95, 2).T
        y = studies.autoregressive(np.random.default_rng([seed, 1]), 200, 0.9, 3)
        y *= np.exp(0.4 * volatility)[:, None]
        report = fmct.analyze(0, x[:, None], y, num_bootstrap=19, **options)
        return report.to_frame()["spread"].item()

    assert sum(spread(seed) <= 0.05 for seed in range(10)) <= 1
    assert sum(spread(seed, independent=True) <= 0.05 for seed in range(10)) >= 3


@pytest.mark.parametrize("seed", range(5))
def test_rows_sorted_by_a_strongly_moved_response_are_no_series(seed):
    rng = np.random.default_rng(seed)
    dose = rng.normal(size=150)
    y = dose + rng.normal(size=150)
    order = np.argsort(y)
    found, expected = (fmct.analyze(0, dose[rows, None], y[rows]) for rows in (order, slice(None)))
    assert not allowances(found) and found.selected
    assert np.log(found.to_frame()["pvalue"].item()) == pytest.approx(
        np.log(expected.to_frame()["pvalue"].item()), rel=0.05
    )


def test_depths_that_are_least_at_a_middle_dose_are_evened_out():
    rng = np.random.default_rng(0)
    dose = rng.permutation(np.linspace(-1, 1, 80))[:, None]
    depths, shares = (200 * 20 ** dose[:, 0] ** 2).astype(int), rng.dirichlet(np.full(60, 0.3))
    counts = rng.multinomial(depths, shares)
    assert not fmct.analyze(0, dose, counts, space="jaccard").selected
    assert fmct.analyze(0, dose, counts, space="jaccard", equalize=False).selected


@pytest.mark.parametrize(
    ("derive", "noise"),
    [
        (lambda x, y: (x * y, x + y), 0.4),
        (lambda x, y: (np.exp(y - x), np.exp(x) + np.exp(y)), 0.05),
    ],
)
def test_two_unused_consequences_of_both_sides_make_no_finding(derive, noise):
    def pvalues(seed):
        rng = np.random.default_rng(seed)
        dose, y = rng.normal(size=(2, 200))
        u, v = derive(dose, y) + noise * rng.normal(size=(2, 200))
        x = pd.DataFrame({"dose": dose, "u": u, "v": v})
        reports = (fmct.analyze(0, x, y, test="dose", independent=k) for k in (False, True))
        return [report.to_frame().loc["dose", "pvalue"] for report in reports]

    found, plain = np.transpose([pvalues(seed) for seed in range(10)])
    assert not (found < 0.99 * plain).any() and np.nanmin(found) < 0.5
