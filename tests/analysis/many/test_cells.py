"""An AnnData of cells: each gene is a distribution in each donor."""

import anndata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fmct_jax as fmct
from fmct_jax.cli import main
from fmct_jax.inputs.many.distribution_functions import distribution_functions
from helpers import needs_shared

OPTIONS = {"space": "wasserstein", "units": "donor"}


def cells(genes=40, deeper=1.0, seed=0):
    """24 donors, of whom the ill have far more cells, and more of gene 0."""
    rng = np.random.default_rng(seed)
    donor = rng.permutation(np.repeat(np.arange(24), np.tile([10, 90], 12)))
    ill, treated = donor % 2 == 1, rng.random(len(donor)) < 0.5
    depths = (np.exp(0.15 * rng.normal(size=24)) * np.tile([1, deeper], 12))[donor]
    rates = np.outer(depths, rng.uniform(0.5, 2, genes))
    rates[:, 0] *= 1 + 4 * ill
    rates[:, 1] *= 1 + 2 * treated
    obs = pd.DataFrame(
        {
            "donor": [f"d{k}" for k in donor],
            "ill": ill,
            "treated": treated,
            "reads": rng.random(len(donor)),
        }
    )
    names = pd.DataFrame(index=[f"g{k}" for k in range(genes)])
    return anndata.AnnData(sparse.csr_matrix(rng.poisson(rates)), obs.rename(index=str), names)


@given(st.integers(0, 2**31))
def test_unlisted_zeros_count_as_in_the_dense_samples(seed):
    rng = np.random.default_rng(seed)
    owners = np.append(np.arange(4), rng.integers(4, size=40))
    values = rng.integers(-2, 4, len(owners)) * rng.choice([0, 1, 0.5], len(owners))
    sizes, listed = np.bincount(owners), values != 0
    found = distribution_functions(values[listed], owners[listed], sizes)
    np.testing.assert_array_equal(found, distribution_functions(values, owners, sizes))
    dense = np.array([[np.mean(values[owners == k] <= cut) for k in range(4)] for cut in values])
    for column in found.T[found.any(0)]:
        assert np.isclose(dense, column).all(1).any()


def test_genes_from_a_sparse_a_dense_and_a_stored_matrix(tmp_path, monkeypatch):
    data = cells()
    monkeypatch.setattr(anndata.AnnData, "to_df", None)
    report = fmct.analyze_many(0, data, **OPTIONS)
    assert report.selected == {"ill": ["g0"]} and len(report.rows["used"]) == 24
    assert "treated, reads" in " ".join(report.remarks)
    assert report.analyze("g0").selected == ["ill"]

    donors = data.obs.groupby("donor")[["ill"]].first()[::-1]
    dense = anndata.AnnData(data.X.toarray(), data.obs[["donor"]], data.var)
    beside = fmct.analyze_many(0, donors, dense, **OPTIONS).to_frame()
    np.testing.assert_allclose(beside["pvalue"], report.to_frame()["pvalue"], rtol=0.02)

    monkeypatch.chdir(tmp_path)
    data.write_h5ad("cells.h5ad")
    words = "many cells.h5ad --space wasserstein --units donor --out o.json --report r.html"
    assert main(words.split()) == 0
    pd.testing.assert_frame_equal(fmct.ManyReport.from_json("o.json").to_frame(), report.to_frame())


def test_a_condition_that_varies_within_donors_splits_them():
    report = fmct.analyze_many(0, cells(8), test="treated", adjust="reads", **OPTIONS)
    assert report.selected == {"treated": ["g1"]} and len(report.rows["used"]) == 48
    assert "within 24 units of donor" in " ".join(report.remarks)


def test_deeper_cells_light_up_nothing():
    data = cells(deeper=1.5)
    report = fmct.analyze_many(0, data, **OPTIONS)
    assert set(report.selected["ill"]) <= {"g0"} and "depth is associated with ill" in " ".join(
        report.remarks
    )
    assert len(fmct.analyze_many(0, data, equalize=False, **OPTIONS).selected["ill"]) > 20


def test_a_gene_that_is_never_seen_or_holds_nan_gets_a_note():
    data = cells(5)
    matrix = data.X.toarray().astype(float)
    matrix[:, 3], matrix[0, 4] = 0, np.nan
    table = fmct.analyze_many(0, anndata.AnnData(matrix, data.obs), **OPTIONS).to_frame()
    assert table["pvalue"].isna().tolist() == [False] * 3 + [True] * 2
    assert "same in every row" in table["note"][3] and "NaN" in table["note"][4]


def test_without_a_distribution_each_variable_is_a_number():
    data = cells(3)[:150]
    report = fmct.analyze_many(0, data, test="treated", alpha=0.01)
    assert report.selected == {"treated": ["g1"]} and report.analyze("g1").selected == ["treated"]


def test_cells_need_their_donors():
    data = cells(3)
    with pytest.raises(ValueError, match="name that column of obs with --units"):
        fmct.analyze_many(0, data, space="wasserstein")
    data.obs.loc["3", "donor"] = None
    with pytest.raises(ValueError, match="1 cell of obs lack"):
        fmct.analyze_many(0, data, **OPTIONS)


@needs_shared
@pytest.mark.slow
def test_real_cells_show_the_sex_genes_and_not_their_number():
    from many import autism_cells

    data = autism_cells()
    found = fmct.analyze_many(0, data, test="sex", **OPTIONS).selected["sex"]
    assert 3 <= len(found) <= 6 and {"XIST", "UTY", "NLGN4Y"} <= set(found)
    dealt = data.obs.sample(frac=1, random_state=0).set_axis(data.obs.index)
    obs = dealt[["donor"]].assign(many=dealt["cells"] > 97)
    table = fmct.analyze_many(0, anndata.AnnData(data.X, obs), **OPTIONS).to_frame()
    assert np.mean(table["pvalue"] < 0.05) < 0.07 and not table["selected"].any()
