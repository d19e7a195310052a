"""Six real studies, from their files as published to their known findings."""

import io
import shlex

import pandas as pd
import pytest

import fmct_jax as fmct
from fmct_jax.cli import main
from helpers import SHARED, needs_shared

STUDIES = {
    "soils": "map.txt feature-table.tsv --space bray_curtis --test PH,LATITUDE --adjust ELEVATION",
    "body": "sample-metadata.tsv distance-matrix.tsv --space precomputed --test body-site,subject",
    "throat": "meta.csv otu.csv --space bray_curtis --test SmokingStatus --adjust Sex,Age",
    "dune": "env.csv dune.csv --space bray_curtis --adjust A1,Management,Use,Manure",
    "stroke": "predictors.csv density.csv --space wasserstein --form density",
    "connectomes": "pheno.csv edges.csv --space frobenius --form triangle",
}
FINDINGS = ["PH", "body-site", "SmokingStatus", "Moisture", "log_b_vol b_shapInd", "Group"]


@needs_shared
@pytest.mark.parametrize(("study", "known"), list(zip(STUDIES, FINDINGS, strict=True)))
def test_the_known_finding_is_selected(study, known, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(SHARED / study)
    page = tmp_path / "page.html"
    words = ["test", *STUDIES[study].split(), "--format", "csv"]
    words += ["--report", str(page)] * (study == "dune")
    assert main(words) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0).loc[known.split()]
    assert found["selected"].all()
    assert (found["kind"] == ("nonlinear" if study == "soils" else "location")).all()
    assert (found["r2_low"] > 0).all()
    if study == "dune":
        assert shlex.join(["fmct", *words]) in page.read_text("utf-8")


def corpus_table(study, space, monkeypatch, capsys):
    monkeypatch.chdir(SHARED / "corpus" / study)
    assert main(["test", "x.csv", "y.csv.gz", "--space", space, "--format", "csv"]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)


@needs_shared
def test_both_factors_of_the_salamanders_are_selected_or_explained(monkeypatch, capsys):
    table = corpus_table("plethodon", "sphere", monkeypatch, capsys)
    species = table.loc["species"]
    assert table.loc["site", "selected"] and species["pvalue"] < 0.1
    assert species["selected"] or "confounding by log_size, site" in species["note"]


@needs_shared
def test_elevation_in_bryce_canyon_is_selected_or_explained(monkeypatch, capsys):
    row = corpus_table("bryce", "bray_curtis", monkeypatch, capsys).loc["elev"]
    assert row["selected"] or "confounding by north, east" in row["note"]


def experiment(study, words, monkeypatch, capsys):
    monkeypatch.chdir(SHARED / "corpus" / study)
    assert main(["test", "x.csv", "y.csv.gz", *shlex.split(words), "--format", "csv"]) == 0
    return pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)


@needs_shared
def test_three_experiments_in_one_command_each(monkeypatch, capsys):
    words = "--space sphere --formula 'species * site + log_size'"
    table = experiment("plethodon", words, monkeypatch, capsys)
    assert table.loc[["site", "species:site"], "selected"].all()

    words = "--space bray_curtis --formula 'donor + genotype' --units cage_id,mouse_id"
    donor = experiment("pd_mice", words, monkeypatch, capsys).loc["donor"]
    assert donor["pvalue"] == pytest.approx(0.1) and "possible is 0.1" in donor["note"]

    words = "--space bray_curtis --formula 'group * time' --units subject"
    row = experiment("peerj32", words, monkeypatch, capsys).loc["group:time"]
    assert row["pvalue"] > 0.05 and "22 units of subject" in row["note"]


@needs_shared
def test_permanova_agrees_with_the_stored_run_of_adonis2(monkeypatch, capsys):
    monkeypatch.chdir(SHARED / "dune")
    words = "test env.csv dune.csv --space bray_curtis --method permanova --num-bootstrap 4999"
    assert main([*words.split(), "--format", "csv"]) == 0
    ours = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)["pvalue"]
    theirs = pd.read_csv("peer.csv", index_col=0)["pvalue"]
    errors = (theirs * (1 - theirs) * (1 / 2000 + 1 / 5000)) ** 0.5
    assert ((ours - theirs).abs() < 3 * errors).all()


@needs_shared
def test_ph_stands_out_in_the_soils_beside_all_eight_other_measurements():
    x, distances = (
        pd.read_csv(SHARED / "soils" / f"{name}.csv", index_col=0, dtype={0: str})
        for name in ("env", "bray")
    )
    distances = distances.loc[x.index, x.index].to_numpy()
    report = fmct.analyze(0, x, distances, space="precomputed", coordinates=["PH"], alpha=0.05)
    assert report.selected == ["PH"]
