"""Curves in each of their forms, against the function that made them."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import fmct_jax as fmct
from clean import IDS, N, X, Y
from helpers import SHARED, needs_shared

PLOTS = X.set_axis(pd.Index(IDS, name="plot"))
GRID = np.array([0, 0.05, 0.1, 0.2, 0.5, 0.75, 1])
DAYS = pd.date_range("2021-03-10", periods=N, name="day")


def line(row, times):
    return Y["moss"][row] + Y["fern"][row] * np.asarray(times, float)


def lines(times):
    return np.array([line(row, times) for row in range(N)])


def long_table(times_of):
    parts = {name: pd.Series(line(k, t := times_of(k)), t) for k, name in enumerate(IDS)}
    return pd.concat(parts, names=["plot", "age"]).rename("height").reset_index()


def readings(step, zone=None):
    times = pd.date_range(
        DAYS[0], DAYS[-1] + pd.Timedelta("1D"), freq=step, inclusive="left", tz=zone
    )
    rows = DAYS.get_indexer(times.tz_localize(None).normalize())
    return pd.Series(
        Y["moss"].to_numpy()[rows] + Y["fern"].to_numpy()[rows] * times.hour, times, name="kW"
    )


def test_the_distance_is_the_integral():
    grid = np.linspace(0, 1, 400) ** 3
    y = np.array([np.sin(5 * grid), grid**2])
    expected = integrate.quad(lambda t: (np.sin(5 * t) - t**2) ** 2, 0, 1)[0] ** 0.5
    found = fmct.pairwise_distances(y, space=fmct.spaces.Curve(grid))[0, 1]
    assert found == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("names", [GRID, [f"t{t}" for t in GRID], [f"{t} nm" for t in GRID]])
def test_columns_name_their_grid(call, command, names):
    wide = pd.DataFrame(lines(GRID), PLOTS.index, names).iloc[::-1, [3, 0, 6, 1, 2, 5, 4]]
    for study in (
        call(PLOTS, wide, space="curve"),
        command(PLOTS, wide, index=True, options="--space curve"),
    ):
        assert study.space.grid == tuple(GRID)
        np.testing.assert_allclose(study.response, lines(GRID))


def test_a_gap_is_bridged(call):
    y = np.where((np.arange(N)[:, None] % 3 == 0) & (GRID == 0.1), np.nan, lines(GRID))
    np.testing.assert_allclose(call(X, y, space="curve", bins=GRID).response, lines(GRID))


def test_times_of_their_own(call):
    rng = np.random.default_rng(0)
    long = long_table(lambda _: np.r_[0, np.sort(rng.random(rng.integers(15, 30))), 1])
    each = {name: part.set_index("age")["height"] for name, part in long.groupby("plot")}
    for x, y, options in [
        (PLOTS, long.sample(frac=1, random_state=0), {}),
        (PLOTS, long.rename(columns={"age": "wavelength"}), {}),
        (PLOTS, long.set_index(["plot", "age"]), {}),
        (PLOTS, each, {}),
        (long.join(PLOTS, "plot"), None, {"on": "plot", "value": "height"}),
    ]:
        study = call(x, y, space="curve", **options)
        assert list(study.columns) == list(X)
        np.testing.assert_allclose(study.response, lines(study.space.grid), atol=1e-9)


def test_a_curve_that_stops_early_is_not_extended(call):
    study = call(
        PLOTS, long_table(lambda k: np.linspace(0, 1, 21)[: 10 if k < 3 else 21]), space="curve"
    )
    assert study.rows["unlabeled"] == list(IDS[:3])
    assert "3 incomplete curves left out" in study.text.split(";")[0]


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_timestamps_fold_into_days_by_the_local_clock(call, command, zone):
    x, y = X.set_axis(DAYS), readings("h", zone)
    in_files = command(x, y.rename_axis("at").to_frame(), index=True, options="--space curve")
    for study in call(x, y, space="curve"), in_files:
        assert (study.space.entry_name, study.space.measure) == ("hour of the day", "kW")
        np.testing.assert_allclose(study.response, lines(range(24)), atol=1e-9)


def test_clock_times_in_a_long_table_with_remarks(command):
    long = long_table(lambda _: np.array([6.0, 9, 18]))
    long = long.assign(age=long["age"].map("{:02.0f}:00".format), remark="fine")
    study = command(
        PLOTS.reset_index(), long.rename(columns={"age": "at"}), options="--space curve"
    )
    np.testing.assert_allclose(study.response, lines([6, 9, 18]))


def test_a_panel_folds_by_site_and_day(call):
    days = DAYS[: N // 2]
    x = X.assign(site=np.repeat(["east", "west"], N // 2), day=np.tile(days, 2)).iloc[:, ::-1]
    y = x[["site", "day"]].loc[X.index.repeat(4)].reset_index(drop=True)
    y = y.assign(at=y.pop("day") + np.tile(pd.to_timedelta([0, 6, 12, 18], "h"), N))
    y = y[["site", "at"]].assign(kW=lines([0, 6, 12, 18]).ravel())
    for key in (None, ["site", "day"]):
        np.testing.assert_allclose(
            call(x, y, space="curve", on=key).response, lines([0, 6, 12, 18])
        )


def test_dates_beside_ids_fold_nothing(call):
    x, y = PLOTS.assign(visited=DAYS[np.arange(N) // 6]), Y.set_axis(PLOTS.index)
    y.insert(0, "run", DAYS[0] + pd.to_timedelta(np.arange(N), "h"))
    np.testing.assert_allclose(call(x, y, value=list(Y)).response, Y)
    long = readings("6h").rename_axis("day").reset_index().assign(plot=IDS.repeat(4))
    study = call(PLOTS.assign(day=DAYS), long, space="curve")
    np.testing.assert_allclose(study.response, lines([0, 6, 12, 18]))


def test_readings_are_never_cut_to_midnight(call):
    x, y = X.set_axis(DAYS), readings("6h")
    with pytest.raises(ValueError, match=r"several readings in each day.*'curve'"):
        call(x, y)
    np.testing.assert_allclose(
        call(x, y, space="wasserstein").response, np.sort(lines([0, 6, 12, 18]))
    )
    assert "8 readings left out" in call(x[2:], y, space="curve").text.split(";")[0]


@pytest.mark.parametrize("label", ["left", "right"])
def test_a_weeks_date_begins_or_ends_it(call, label):
    days = pd.date_range("2022-01-02", periods=7 * N)
    x = X.set_axis(days[0 if label == "left" else 6 :: 7])
    study = call(x, pd.Series(lines(range(7)).ravel(), days), space="curve")
    np.testing.assert_allclose(study.response, lines(range(7)))


@pytest.mark.parametrize(("ours", "theirs"), [("MS", "ME"), ("BME", "ME"), ("QE", "QS")])
def test_any_day_dates_its_period(call, ours, theirs):
    x, y = (
        t.set_axis(pd.date_range("2001", periods=N, freq=f)) for t, f in [(X, ours), (Y, theirs)]
    )
    np.testing.assert_allclose(call(x, y[::-1]).response, Y)


def test_sparse_readings_make_no_finding():
    """A sparse curve cuts the corner of the peak that all have."""
    found = np.zeros(2)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame({"sparse": rng.permutation(60) % 2})
        times = [np.linspace(0, 1, 6 if sparse else 41) for sparse in x["sparse"]]
        y = [pd.Series(np.exp(-50 * (t - 0.5) ** 2) + rng.normal(0, 0.2, len(t)), t) for t in times]
        reports = (fmct.analyze(0, x, y, space="curve", equalize=even) for even in (True, False))
        found += [report.to_frame()["pvalue"]["sparse"] < 0.05 for report in reports]
    assert found[0] <= 2 and found[1] == 10


def test_the_page_says_where_a_predictor_acts():
    rng, hours = np.random.default_rng(1), np.arange(24)
    x = pd.DataFrame({"open": np.arange(80) % 2})
    y = rng.normal(size=(80, 24)) + 3 * x.to_numpy() * ((hours >= 9) & (hours <= 16))
    named = pd.DataFrame(y, columns=[f"{hour}:00" for hour in hours])
    report = fmct.analyze(0, x, named, space="curve", alpha=0.01, independent=True)
    assert "by hour of the day: 09:00 to 16:00." in report.to_html()
    drawn = report.plot_effect("open").axes[0].get_lines()[1].get_xydata()
    np.testing.assert_allclose(drawn, np.column_stack([hours, y[1::2].mean(0)]), atol=1e-5)


@needs_shared
def test_electricity():
    x, y = (pd.read_csv(SHARED / "electricity" / name) for name in ("days.csv", "demand.csv.gz"))
    report = fmct.analyze(0, x, y, space="curve")
    assert {"tmax", "workday"} <= set(report.selected) and len(report.rows["used"]) == 365
    assert 19 < report.effect("tmax").mean(axis=1).idxmin() < 26
