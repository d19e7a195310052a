import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import fmct_jax as fmct
from fmct_jax.bootstrap import MULTIPLIERS
from fmct_jax.cli import device, main
from fmct_jax.cli.parser import CHOICES
from fmct_jax.datasets.taxi import WEATHER, build_taxi
from fmct_jax.inputs.cells.lineages import RANKS
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.methods.options import METHODS
from fmct_jax.nuisance import LEARNERS
from fmct_jax.selection import RULES
from fmct_jax.spaces import NAMED
from fmct_jax.transforms import FAMILIES
from helpers import SHARED, N, finish, linear, needs_shared, start_python


@pytest.fixture
def command(capsys):
    def command(*words, status=0):
        assert main([str(word) for word in words]) == status
        out, err = capsys.readouterr()
        return err if status else out

    return command


@pytest.fixture
def files(tmp_path):
    x, y = linear()
    index = pd.Index(range(500, 500 + N), name="id")
    pd.DataFrame(x, index, list("abcde")).to_csv(tmp_path / "x.csv")
    pd.Series(y, index, name="y")[::-1].to_csv(tmp_path / "y.csv")
    return tmp_path / "x.csv", tmp_path / "y.csv"


def test_help_imports_no_jax():
    code = (
        "import sys, contextlib; from fmct_jax.cli import main\n"
        "with contextlib.suppress(SystemExit): main(['test', '--help'])\n"
        "sys.exit('jax' in sys.modules or 'pandas' in sys.modules)"
    )
    assert "examples:" in finish(start_python("-c", code))


def test_help_lists_the_librarys_choices():
    spaces, methods = ([each.name for each in named.values()] for named in (NAMED, METHODS))
    forms = {form for space in NAMED.values() for form in space.forms}
    actual = [spaces, methods, LEARNERS, FAMILIES, MULTIPLIERS, RULES, forms, RANKS]
    assert [sorted(names.split()) for names in CHOICES.values()] == list(map(sorted, actual))


@pytest.mark.slow
def test_the_device_check_can_pass_and_fail(capsys, monkeypatch):
    case = device.Case("orthogonal", "sphere", 60)
    exact, measured = device.in_float64(case), device.measure(case)
    monkeypatch.setattr(device, "CASES", [case])
    monkeypatch.setattr(device, "measure", lambda _: measured)
    monkeypatch.setattr(device, "in_float64", lambda _: exact)
    assert main(["device"]) == 0
    assert "20 of 20" in capsys.readouterr().out
    for name, factor in [("pvalue", 0.7), ("residuals", 1.02), ("pvalue", np.nan)]:
        wrong = exact | {name: factor * np.array(exact[name])}
        monkeypatch.setattr(device, "in_float64", lambda _, wrong=wrong: wrong)
        assert main(["device"]) == 1
        assert "FAILED" in capsys.readouterr().out


@pytest.mark.parametrize("case", [("paper", "sphere", 40, "lasso"), ("permanova", "sphere", 40)])
@pytest.mark.slow
def test_the_device_check_compares_an_accelerator_with_a_cpu_process(case, capsys, monkeypatch):
    assert {case.method for case in device.CASES} == set(METHODS)
    monkeypatch.setattr(device, "CASES", [device.Case(*case)])
    monkeypatch.setattr(device, "_only_cpu", lambda: False)
    assert main(["device"]) == 0
    assert re.search(r"ms +[\d.]+ +20 of 20", capsys.readouterr().out)


def test_demo(command):
    assert "Selected at false discovery rate 0.1 (Benjamini-Yekutieli): humidity" in command("demo")


def test_files_are_matched_by_key(command, files, tmp_path):
    out = command("test", *files, "--space=euclidean", "--format=csv", "--plot", tmp_path / "p.png")
    expected = fmct.analyze(0, *linear()).to_frame()
    table = pd.read_csv(io.StringIO(out))
    assert list(table) == ["predictor", *expected]
    np.testing.assert_allclose(table["pvalue"], expected["pvalue"], rtol=1e-3)
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    report = json.loads(command("test", *files, "--space=euclidean", "--format=json", "--seed=3"))
    assert (report["seed"], report["rows"]["used"][0]) == (3, "500")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--block-length=4 --transforms=identity", {"block_length": 4, "transforms": "identity"}),
        ("--clusters=e --rule=holm --alpha=0.3", {"clusters": "e", "rule": "holm", "alpha": 0.3}),
        ("--num-bootstrap=30 --multipliers=mammen", {"num_bootstrap": 30, "multipliers": "mammen"}),
        ("--strata=e --group=a,c", {"strata": "e", "groups": [["a", "c"]]}),
    ],
)
def test_flags_reach_the_analysis(command, files, flags, options):
    x = pd.read_csv(files[0], index_col=0).assign(e=np.random.default_rng(0).permutation(N) % 30)
    x.to_csv(files[0])
    out = command("test", *files, "--space=euclidean", "--format=json", *flags.split())
    found, expected = fmct.Report.from_json(out), fmct.analyze(0, x, linear()[1], **options)
    assert {name: found.settings[name] for name in options} == options
    np.testing.assert_allclose(found.to_frame()["pvalue"], expected.to_frame()["pvalue"], 1e-6)


def test_the_learner_and_the_unlabeled_file_reach_the_analysis(command, files, monkeypatch):
    def stop(plans, procedure):
        unlabeled = plans[0].study.x_unlabeled
        learner = type(procedure.options.fitting.learner).__name__
        raise ValueError(f"{procedure.method.name} {learner} {len(unlabeled)}")

    monkeypatch.setattr("fmct_jax.analysis.running.testing.run_test", stop)
    more = files[0].with_name("more.csv")
    pd.DataFrame(linear(1, 50)[0], columns=list("abcde")).to_csv(more, index=False)
    flags = "--space=euclidean", "--method=centered", "--nuisance=mlp", "--unlabeled", more
    assert "centered MLP 50" in command("test", *files, *flags, status=2)


def test_bad_input_exits_with_2(command, files, tmp_path):
    x, y = files
    assert "cannot read" in command("test", x, tmp_path / "no.csv", "--space=euclidean", status=2)
    assert "alpha" in command("test", x, y, "--space=euclidean", "--alpha=7", status=2)
    y.write_text(y.read_text().replace("id,", "rank,"))
    x.write_text(x.read_text().replace("id,", "tray,"))
    assert "--key" in command("test", x, y, "--space=euclidean", status=2)
    assert ": a, b." in command("test", x, y, "--space=euclidean", "--key=rank")


def test_table_4(command, tmp_path):
    assert "only recomputes" in command("reproduce", "--table=4", "--out", tmp_path)
    table = pd.read_csv(tmp_path / "table4.csv")
    assert len(table) == 42
    np.testing.assert_allclose(table["value"], table["printed"], atol=0.01)


def test_yellow_trips_from_parquet(tmp_path):
    trips = pd.DataFrame(
        {
            "tpep_pickup_datetime": pd.to_datetime(["2024-03-01 23:10"] * 4),
            "PULocationID": [1, 1, 2, 1],
            "DOLocationID": [1, 2, 1, 1],
            "passenger_count": [1, None, 3, 9],
            "trip_distance": [1, 2, 3, 500],
            "fare_amount": 10,
            "tip_amount": 1,
            "payment_type": [1, 2, 2, 3],
        }
    )
    paths = [tmp_path / name for name in ("trips.parquet", "regions.csv", "weather.csv")]
    trips.to_parquet(paths[0])
    paths[1].write_text("LocationID,region\n1,north\n2,south\n")
    paths[2].write_text(f"date,{','.join(WEATHER)}\n2024-03-01,5,6,7,8,9\n")
    data = build_taxi(*paths, Dialect(), print)
    assert data.predictors.iloc[0].tolist() == [2, 10, 2, 1, 2, 1, 0, 0, 1, 5, 6, 7, 8, 9]
    np.testing.assert_allclose(data.response.iloc[0], scipy.linalg.expm([[0.5, 1], [1, 0]]).ravel())


@needs_shared
@pytest.mark.slow
def test_taxi_rebuilds_the_reference(command, tmp_path):
    taxi = SHARED / "taxi"
    sources = ["--regions", taxi / "regions.csv", "--weather", taxi / "weather.csv"]
    assert "212 labeled" in command("taxi", taxi / "trips.csv.gz", *sources, "--out", tmp_path)
    for name in ("predictors.csv", "response.csv"):
        pd.testing.assert_frame_equal(
            pd.read_csv(tmp_path / name), pd.read_csv(taxi / name), atol=1e-3
        )
    table = pd.read_csv(tmp_path / "table4.csv", index_col=0)
    assert table["default_pvalue"].count() >= 12
    assert table.loc["cash", "default_decision"] == "***"


@needs_shared
@pytest.mark.slow
def test_bike_from_raw_hours(command):
    files = [SHARED / "bike" / name for name in ("predictors.csv", "hour.csv")]
    options = ["--space=wasserstein", "--key=dteday", "--value=cnt", "--block-length=30"]
    table = pd.read_csv(io.StringIO(command("test", *files, *options, "--format=csv")), index_col=0)
    assert table["selected"][["yr", "workingday"]].all()
    assert "atemp" in table.loc["temp", "note"]


def test_csv_is_utf8_whatever_the_code_page(tmp_path, monkeypatch):
    x, y = linear(n=60)
    pd.DataFrame({"IL-1β": x[:, 0], "y": y}).to_csv(tmp_path / "x.csv", index=False)
    monkeypatch.setattr("sys.stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    main(["test", str(tmp_path / "x.csv"), "--value=y", "--space=euclidean", "--format=csv"])
    assert "IL-1β".encode() in out.buffer.getvalue()
