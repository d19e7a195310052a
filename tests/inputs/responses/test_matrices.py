"""Covariances and networks as their fields hold them, and other responses with a twist."""

import anndata
import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
from clean import IDS, N, X, Y, assert_clean

PLOTS, STOCKS = X.set_axis(pd.Index(IDS, name="plot")), ["oil", "bank", "gold"]
SERIES = np.random.default_rng(0).normal(size=(N, 30, 3))
COVARIANCES = np.array([np.cov(own.T) for own in SERIES])
TABLES = {name: pd.DataFrame(own, columns=STOCKS) for name, own in zip(IDS, SERIES, strict=True)}
LONG = pd.concat(TABLES, names=["plot", "tick"])
STACKED = LONG.groupby("plot").cov()


@pytest.mark.parametrize(
    ("y", "form"),
    [
        (TABLES, "series"),
        (
            {
                name: t.assign(time=range(30)).iloc[:, :: -1 if name > "plot-09" else 1]
                for name, t in TABLES.items()
            },
            "series",
        ),
        (LONG, "series"),
        (LONG.reset_index(), "series"),
        (LONG.rename_axis(["plot", "time"]).reset_index().melt(["plot", "time"]), "series"),
        (STACKED, None),
        (STACKED.sort_index(ascending=False), None),
        (STACKED.unstack(), None),
    ],
)
def test_covariances_keep_their_channels(call, command, y, form):
    studies = [call(PLOTS, y, space="log_euclidean", form=form)]
    if isinstance(y, pd.DataFrame) and y.index.names[0]:
        options = "--space log_euclidean" + " --form series" * bool(form)
        studies.append(command(PLOTS, y, index=True, options=options))
    for study in studies:
        assert list(study.entries) == STOCKS
        np.testing.assert_allclose(study.response, COVARIANCES)


def test_arrays_of_series_and_of_subjects_last(call, command):
    for y, form in [(SERIES, "series"), (np.moveaxis(COVARIANCES, 0, -1), None)]:
        np.save("y.npy", y)
        in_file = command(X, "y.npy", options="--space frobenius" + " --form series" * bool(form))
        for study in call(X, y, space="frobenius", form=form), in_file:
            np.testing.assert_allclose(study.response, COVARIANCES)


def test_a_row_may_have_no_series(call):
    study = call(X, [None, *SERIES[1:]], space="frobenius", form="series")
    np.testing.assert_allclose(study.response, COVARIANCES[1:])


def test_daily_returns_fold_into_months(call):
    days = pd.bdate_range("2015", "2018-12-31")
    returns = pd.DataFrame(np.random.default_rng(1).normal(size=(len(days), 3)), days, STOCKS)
    returns.iloc[5, 0] = np.nan
    x = X.set_axis(pd.date_range("2015", periods=N, freq="ME"))
    study = call(x, returns, space="log_cholesky", form="series")
    expected = returns.dropna().groupby(lambda day: day.to_period("M")).cov()
    np.testing.assert_allclose(study.response.reshape(-1, 3), expected)
    assert "1 time point left out" in study.text.split(";")[0]


def test_unequal_lengths_make_no_finding():
    found = np.zeros(2)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame({"brief": rng.permutation(60) % 2})
        y = [rng.normal(size=(12 if brief else 150, 4)) for brief in x["brief"]]
        options = {"space": "log_euclidean", "form": "series"}
        reports = (fmct.analyze(0, x, y, equalize=even, **options) for even in (True, False))
        found += [report.to_frame()["pvalue"]["brief"] < 0.05 for report in reports]
    assert found[0] <= 2 and found[1] == 10


@pytest.mark.parametrize("unit", [0, 2.0**-53, 2.0**-24])
def test_the_diagonal_of_fishers_z(call, unit):
    z, eye = COVARIANCES * (1 - np.eye(3)), np.eye(3, dtype=bool)
    with np.errstate(divide="ignore"):
        diagonal = np.arctanh(1 - unit * np.random.default_rng(0).integers(0, 5, z.shape))
    np.testing.assert_array_equal(
        call(X, np.where(eye, diagonal, z), space="frobenius").response, z
    )
    degrees = np.where(eye, diagonal.clip(0, 18).round(), z)
    np.testing.assert_array_equal(call(X, degrees, space="frobenius").response, degrees)


def test_a_node_that_some_lack_is_named(call):
    y = STACKED.copy()
    y.iloc[13] = y.iloc[12:15, 1] = np.nan
    with pytest.raises(ValueError, match=r"plot-04 .* at node 'bank'"):
        call(PLOTS, y, space="frobenius")


def test_hermitian_matrices_keep_their_distances(call):
    signal = SERIES[:, :15] + 1j * SERIES[:, 15:]
    spectra = signal.conj().mT @ signal
    for y in spectra, list(spectra):
        real = call(X, y, space="frobenius").response
        assert np.linalg.norm(real[0] - real[1]) == pytest.approx(
            2**0.5 * np.linalg.norm(spectra[0] - spectra[1])
        )


def test_embeddings_lose_their_lengths(call):
    assert_clean(
        call(X, Y * np.exp(9 * X[["ph"]].to_numpy()), space="cosine"),
        y=Y / np.linalg.norm(Y, axis=1)[:, None],
    )
    with pytest.raises(ValueError, match="row 3 is 0 throughout"):
        call(X, Y.mul(Y.index != 3, axis=0), space="cosine")


def test_a_total_and_indices_beside_counts(call):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(1.5, (N, 12))).add_prefix("taxon")
    shares = counts.div(counts.sum(axis=1), axis=0)
    indices = {
        "S": (counts > 0).sum(axis=1),
        "D": (1 / (shares**2).sum(axis=1)).round(2),
        "n": counts.sum(axis=1),
    }
    for table in counts.assign(**indices), pd.DataFrame(indices).join(counts):
        assert_clean(call(X, table, space="bray_curtis"), y=counts)


def test_a_long_table_with_two_units_or_a_repeated_entry(call):
    long = (
        Y.abs()
        .set_axis(PLOTS.index)
        .rename_axis(columns="kind")
        .stack()
        .rename("mass")
        .reset_index()
    )
    units = np.where(long["kind"] == "moss", "mg", "g")
    assert_clean(call(PLOTS, long.assign(unit=units), value="mass"), y=Y.abs())
    for space in ("euclidean", "wasserstein"):
        with pytest.raises(ValueError, match="gives different units: mg, g"):
            call(PLOTS, long.assign(unit=np.sort(units)[::-1]), space=space, value="mass")
    with pytest.raises(ValueError, match="lists 'fern' a second time"):
        call(PLOTS, pd.concat([long, long[4:5]], ignore_index=True), space="bray_curtis")


def test_an_anndata_with_one_layer(call):
    data = anndata.AnnData(None, PLOTS, pd.DataFrame(index=Y.columns), layers={"raw": Y.to_numpy()})
    assert_clean(call(data))
    data.layers["log"] = Y.to_numpy()
    with pytest.raises(ValueError, match=r"no matrix X.*'log'"):
        call(data)
