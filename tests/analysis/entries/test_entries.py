"""`Report.entries`, on tables where it is known which entries move."""

import html
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fmct_jax as fmct
from fmct_jax.cli import main
from helpers import response_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MOVED = [0, 1, 2]


def analyze(x, y, seed=0, **options):
    quick = {"method": "permanova", "num_bootstrap": 199, "progress": False}
    return fmct.analyze(seed, x, y, **quick | options)


def chosen(report, name="arm"):
    return np.flatnonzero(report.entries(name)["selected"]).tolist()


def study(n=80, d=60, seed=0):
    """Noise, and a covariate that goes with the arm and moves the last ten entries."""
    rng, arm = np.random.default_rng(seed), np.arange(n) % 2
    x = pd.DataFrame({"arm": np.array(["control", "diet"])[arm], "age": arm + rng.normal(size=n)})
    noise = rng.normal(size=(n, d)) + np.outer(x["age"], np.arange(d) >= d - 10)
    return rng, x, noise, np.outer(arm, np.isin(np.arange(d), MOVED))


def reads(rng, logs, depth):
    shares = np.exp(logs + np.linspace(3, -3, logs.shape[1]))
    return rng.multinomial(depth, shares / shares.sum(1, keepdims=True))


@pytest.mark.parametrize(("rule", "alpha"), [("by", 0.1), ("bh", 0.01)])
def test_the_frame_follows_the_reports_rule(rule, alpha):
    _, x, noise, effect = study()
    y = pd.DataFrame(noise - 2 * effect).add_prefix("gene").assign(flat=7.0)
    frame = analyze(x, y, rule=rule, alpha=alpha).entries("arm")
    assert list(frame) == ["change", "pvalue", "adjusted", "selected"]
    assert frame.index[frame["selected"]].tolist() == ["gene0", "gene1", "gene2"]
    assert frame.loc["flat"].isna().tolist() == [False, True, True, False]
    tested = frame.drop("flat")
    expected = stats.false_discovery_control(tested["pvalue"], method=rule)
    np.testing.assert_allclose(tested["adjusted"], expected)
    design = np.column_stack([x["arm"] == "diet", x["age"], np.ones(len(x))])
    np.testing.assert_allclose(frame["change"], np.linalg.lstsq(design, y)[0][0], atol=1e-9)


@pytest.mark.parametrize("thinned", [False, True])
def test_one_study_has_one_answer(thinned):
    rng, x, noise, effect = study()
    x["site"], y = rng.choice(list("abc"), len(x)), reads(rng, noise + thinned * effect, 5000)
    first = analyze(x, y, space="bray_curtis", method="orthogonal", num_bootstrap=None)
    rows, columns = rng.permutation(len(x)), rng.permutation(y.shape[1])
    other = x.assign(age=1e6 - 12 * x["age"], site=x["site"].map({"a": "z", "b": "y", "c": "x"}))
    for space in ("composition", "aitchison", "jaccard"):
        second = analyze(other.iloc[rows, ::-1], y[rows][:, columns], seed=5, space=space)
        for name in ("arm", "site"):
            expected = first.entries(name)["pvalue"].to_numpy()[columns]
            found = second.entries(name)["pvalue"]
            np.testing.assert_allclose(found, expected, rtol=0.5 if thinned else 1e-5)
    assert first._further.entries("arm").thinned == thinned
    assert pickle.loads(pickle.dumps(first)).entries("arm").equals(first.entries("arm"))
    assert first.entries("arm")["pvalue"].min() < 0.1


def test_a_bloom_lowers_every_share_and_selects_only_itself():
    rng, x, noise, effect = study(n=160)
    y = reads(rng, 0.5 * noise + np.log(16) * effect, 20_000)
    treated = x["arm"].eq("diet").to_numpy()
    assert np.median(stats.mannwhitneyu(y[treated, 3:50], y[~treated, 3:50]).pvalue) < 1e-6
    frame = analyze(x, y, space="bray_curtis").entries("arm")
    assert np.flatnonzero(frame["selected"]).tolist() == MOVED
    np.testing.assert_allclose(frame["change"][:3], 4, atol=0.4)


@pytest.mark.parametrize("way", ["level", "shares", "spread"])
def test_unequal_depth_selects_nothing(way):
    rng, x, noise, effect = study(n=400, d=100)
    depth = np.where(effect[:, 0], 400, 8000)
    if way == "spread":
        depth = np.where(effect[:, 0], 1500, rng.choice([150, 15_000], len(x)))
    y = reads(rng, 0.7 * noise, depth)
    present = [(y[effect[:, 0] == arm] > 0).mean(0) for arm in (0, 1)]
    assert np.abs(np.subtract(*present)).max() > 0.2
    y = y / y.sum(1, keepdims=True) if way == "shares" else y
    report = analyze(x, y, space="bray_curtis")
    assert chosen(report) == [] and report._further.entries("arm").thinned


def test_communities_that_share_little_are_compared_by_what_they_share():
    rng, x, noise, effect = study()
    side = np.repeat([0, 1, 2], [34, 20, 6])
    lives = (side == 2) | (side == effect[:, :1])
    y = rng.poisson(50 * np.exp(0.5 * noise) * lives)
    assert chosen(analyze(x, y, space="bray_curtis")) == list(range(54))
    assert chosen(analyze(x, y[:, :54], space="bray_curtis")) == list(range(54))


def test_an_empty_sample_is_left_out():
    rng, x, noise, effect = study()
    y = reads(rng, 0.5 * noise + 2 * effect, 5000) * (np.arange(len(x)) > 0)[:, None]
    with_it, without = (analyze(x[k:], y[k:], space="bray_curtis").entries("arm") for k in (0, 1))
    pd.testing.assert_frame_equal(with_it, without)


def test_a_shared_curve_and_a_shared_site_select_nothing():
    rng, x, noise, _ = study(n=200)
    curved = x.assign(arm=x["age"] ** 2 + rng.normal(size=200))
    assert chosen(analyze(curved, noise + x[["age"]].to_numpy() ** 2)) == []
    there = np.arange(200) < 30
    local = pd.DataFrame({"arm": there * rng.normal(size=200), "there": there})
    assert chosen(analyze(local, rng.normal(size=(200, 300)) * there[:, None])) == []


@pytest.mark.parametrize("term", ["arm", "day", "arm:day"])
def test_terms_are_tested_against_their_units(term):
    """Each mouse has its own level and slope, and the other two terms' factors move all entries."""
    rng, (mouse, visit) = np.random.default_rng(1), np.divmod(np.arange(180), 6)
    x = pd.DataFrame({"mouse": mouse, "arm": mouse % 2, "day": visit // 3 * 7})
    carriers = {"arm": x["arm"], "day": x["day"] / 7, "arm:day": x["arm"] * x["day"] / 7}
    levels, slopes = rng.normal(size=(2, 30, 80))[:, mouse]
    y = levels + slopes * (x[["day"]].to_numpy() / 7) + 0.3 * rng.normal(size=(180, 80))
    y += sum(carriers[k].to_numpy()[:, None] for k in ("arm", "day") if k != term)
    y += np.outer(carriers[term], 4 * np.isin(np.arange(80), MOVED))
    report = analyze(x, y, formula="arm * day", units="mouse")
    assert chosen(report, term) == MOVED
    size = 4 if term == "arm" else 4 / 7
    np.testing.assert_allclose(report.entries(term)["change"][:3], size, rtol=0.25)
    if term == "arm":
        assert chosen(analyze(x, y, formula="arm * day")) == MOVED
        assert len(chosen(analyze(x, y, formula="arm * day", independent=True))) > 2 * len(MOVED)


def test_two_fold_changes_of_a_rare_taxon_are_no_interaction():
    rng, rows = np.random.default_rng(0), np.arange(400)
    x = pd.DataFrame({"arm": rows % 2, "late": rows // 2 % 2})
    logs = 3 + 0.5 * rng.normal(size=(400, 40))
    logs[:, :2] += 2 * np.outer(x["arm"] * x["late"], [1, -1])
    logs[:, 2:10] += 2 * x.sum(axis=1).to_numpy()[:, None] - 6
    report = analyze(x, rng.poisson(np.exp(logs)), space="bray_curtis", formula="arm * late")
    assert chosen(report, "arm:late") == [0, 1]


@pytest.mark.parametrize("pairs", [15, 40])
def test_strata_take_their_own_levels_out(pairs):
    rng, x, noise, effect = study(n=2 * pairs)
    x["pair"] = np.arange(len(x)) // 2
    y = 0.1 * noise + effect + rng.normal(size=(pairs, 60))[x["pair"]]
    assert chosen(analyze(x[["arm", "pair"]], y[:, :50], strata="pair")) == MOVED


def test_a_time_series_is_allowed_for():
    series = np.random.default_rng(0).normal(size=(900, 101))
    for t in range(1, 900):
        series[t] += 0.8 * series[t - 1]
    x, y = pd.DataFrame({"arm": series[:, 0]}), series[:, 1:]
    y[:, MOVED] += x.to_numpy()
    assert chosen(analyze(x, y, block_length=25, num_bootstrap=19)) == MOVED
    assert chosen(analyze(x, y, num_bootstrap=19)) == MOVED
    assert len(chosen(analyze(x, y, num_bootstrap=19, independent=True))) > 8


def test_a_tiny_study_has_no_pvalue_below_what_its_design_allows():
    _, x, noise, effect = study(n=8)
    assert analyze(x[["arm"]], noise + 50 * effect).entries("arm")["pvalue"].min() == pytest.approx(
        2 / 70
    )


def test_a_factor_reports_the_level_that_differs_most_from_the_first():
    rng, dose = np.random.default_rng(0), np.array(list("abbbcc") * 12)
    y = 0.1 * rng.normal(size=(72, 8))
    y[:, 0] += 1.0 * (dose == "b") - 3.0 * (dose == "c")
    frame = analyze(pd.DataFrame({"dose": dose}), y).entries("dose")
    assert frame["selected"].tolist() == [True] + [False] * 7
    assert frame["change"][0] == pytest.approx(-3, abs=0.15)


def test_edges_are_named_by_their_nodes_and_marked_in_the_plot():
    rng, x, _, effect = study()
    upper = np.triu(rng.normal(size=(80, 4, 4)), 1)
    upper[:, 1, 3] += 2 * effect[:, 0]
    nodes = list("wxyz")
    y = [pd.DataFrame(m + m.T + np.eye(4), nodes, nodes) for m in upper]
    report = analyze(x, y, space="frobenius")
    frame = report.entries("arm")
    assert len(frame) == 6 and frame.index[frame["selected"]].tolist() == [("x", "z")]
    dots = [c.get_offsets().tolist() for c in report.plot_effect("arm").axes[1].collections]
    assert dots == [[[3, 1]]]
    assert "x – z" in report.to_html()


@pytest.mark.parametrize("space", ["precomputed", "sliced_wasserstein", "euclidean"])
def test_a_response_without_entries_says_so(space):
    rng, x, noise, effect = study(n=30)
    y = noise[:, 0] if space == "euclidean" else response_in(space, effect[:, 0] * 1.0, rng)
    with pytest.raises(ValueError, match="the response has no entries"):
        analyze(x, y, space=space).entries("arm")


def test_what_cannot_be_tested_says_why():
    _, x, noise, _ = study()
    report = analyze(x.assign(twice=2 * x["age"]), noise)
    with pytest.raises(ValueError, match="cannot change while the other predictors stay"):
        report.entries("age")
    with pytest.raises(ValueError, match="a stored report holds no data"):
        fmct.Report.from_json(report.to_json()).entries("arm")


def test_the_command_writes_and_shows_the_selected_taxa(tmp_path, monkeypatch, capsys):
    rng, x, noise, effect = study(n=40, d=30)
    samples, genera = [f"s{k}" for k in range(40)], ["<b>old", *(f"G{k}" for k in range(1, 30))]
    taxa = ["=1+1", *(f"otu{k}" for k in range(1, 30))]
    y = pd.DataFrame(reads(rng, 0.4 * noise + 2 * effect, 5000).T, taxa, samples)
    y["taxonomy"] = [f"k__Bacteria; g__{genus}" for genus in genera]
    monkeypatch.chdir(tmp_path)
    x.set_axis(samples).to_csv("x.csv"), y.to_csv("y.csv")
    words = ["test", "x.csv", "y.csv", "--space", "composition", "--test", "arm", "--adjust", "age"]
    assert main([*words, "--entries", "taxa.csv", "--report", "page.html"]) == 0
    written = pd.read_csv("taxa.csv").query("selected")
    assert written["entry"].tolist() == ["'=1+1", "otu1", "otu2"]
    assert written[["predictor", "taxonomy"]].iloc[1].tolist() == ["arm", "Bacteria; G1"]
    page = (tmp_path / "page.html").read_text()
    assert html.escape("<b>old (=1+1)") in page and "<b>old" not in page
    assert "3 are selected" in page and "from control to diet" in page
    assert "divided by a sum over the taxa that changed least" in page
    assert main([*words, "--entries", "y.csv"]) == 2
    assert "would write over the input" in capsys.readouterr().err

    figure = analyze(x.set_axis(samples), y, space="composition").plot_effect("arm")
    shown = {tick.get_text() for tick in figure.axes[0].get_yticklabels()}
    assert shown == {"<b>old (=1+1)", "G1 (otu1)", "G2 (otu2)"}
