"""Lineages in every place that pipelines keep them, and counts summed by rank."""

import json
import zipfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import fmct_jax as fmct
from fmct_jax.cli import main
from fmct_jax.inputs.cells.lineages import parse
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.inputs.files.formats import read_table
from fmct_jax.inputs.files.limits import Limits

SAMPLES, TAXA = [f"s{k}" for k in range(24)], [f"asv{k}" for k in range(7)]
RANKS = pd.DataFrame(
    {
        "Kingdom": "Bacteria",
        "Family": ["Lachno", "Lachno", "Lachno", "Lachno", "Rumino", "Rumino", "Rumino"],
        "Genus": ["Blautia", "Blautia", "Clostridium", None, "Clostridium", None, None],
    },
    TAXA,
)
LINEAGES = [f"k__{k}; f__{f}; g__{g}; s__" for k, f, g in RANKS.fillna("").to_numpy()]
GENERA = {
    "unassigned Lachno": ["asv3"],
    "Blautia": ["asv0", "asv1"],
    "Bacteria; Lachno; Clostridium": ["asv2"],
    "unassigned Rumino": ["asv5", "asv6"],
    "Bacteria; Rumino; Clostridium": ["asv4"],
}
RNG = np.random.default_rng(0)
X = pd.DataFrame({"arm": ["a", "b"] * 12, "age": RNG.integers(20, 60, 24)}, SAMPLES)
Y = pd.DataFrame(RNG.poisson(RNG.gamma(1, 20, (24, 7))), SAMPLES, TAXA)


def analyze(y, x=X, **options):
    return fmct.analyze(0, x, y, space="bray_curtis", method="permanova", **options)


def opened(path):
    return read_table(path, Dialect())


@pytest.mark.parametrize(
    "text",
    [
        "k__Bacteria; p__Firmicutes; c__; o__Clostridiales; f__; g__; s__",
        "d__Bacteria|\xa0p__Firmicutes\t|o__Clostridiales|t__SGB12",
        "D_0__Bacteria;D_1__Firmicutes;D_3__Clostridiales",
        "Root;Bacteria(100);Firmicutes(99.5);unclassified;Clostridiales(80);",
        "d:Bacteria(1.0),p:Firmicutes(0.9),o:Clostridiales(0.8)",
        ['"k__Bacteria', "p__Firmicutes", None, 'o__Clostridiales"'],
    ],
)
def test_every_spelling_gives_one_lineage(text):
    assert parse(text) == ("Bacteria", "Firmicutes", "", "Clostridiales", "", "", "")


def in_json_biom(path):
    about = [{"taxonomy": lineage.split("; ")} for lineage in LINEAGES]
    biom = {"rows": [{"id": k, "metadata": own} for k, own in zip(TAXA, about, strict=True)]}
    biom |= {"columns": [{"id": k} for k in SAMPLES], "matrix_type": "dense"}
    path.write_text(json.dumps(biom | {"data": Y.T.to_numpy().tolist()}))
    return opened(path), {}


def in_hdf5_biom(path):
    with h5py.File(path, "w") as root:
        root["observation/ids"], root["sample/ids"] = TAXA, SAMPLES
        root["observation/metadata/taxonomy"] = [lineage.split("; ") for lineage in LINEAGES]
        for part in ("data", "indices", "indptr"):
            root[f"observation/matrix/{part}"] = getattr(sparse.csr_array(Y.T), part)
    return opened(path), {}


def in_artifact(path):
    table = pd.DataFrame({"Feature ID": TAXA, "Taxon": LINEAGES, "Confidence": 0.9})[::-1]
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("0f0e/metadata.yaml", "type: FeatureData[Taxonomy]\n")
        archive.writestr("0f0e/data/taxonomy.tsv", table.to_csv(sep="\t", index=False))
    return Y, {"taxonomy": path}


def in_csv(path):
    Y.T.assign(taxonomy=LINEAGES).to_csv(path)
    return opened(path), {}


def in_long_table(_):
    long = Y.rename_axis("sample").reset_index().melt("sample", var_name="otu", value_name="reads")
    return long.join(RANKS, on="otu"), {"value": "reads", "x": X.rename_axis("sample")}


def in_biom_with_its_own_ranks(path):
    in_hdf5_biom(path)
    with h5py.File(path, "a") as root:
        del root["observation/metadata/taxonomy"]
        root["observation/metadata/taxonomy"] = (
            RANKS.fillna("").assign(clade="A").iloc[:, [0, 3, 1, 2]].values.tolist()
        )
        root["observation/group-metadata/ranks"] = ["superkingdom;clade;family;genus"]
    return opened(path), {}


def in_a_file_without_a_header(path):
    pd.Series(LINEAGES, TAXA).to_csv(path, sep="\t", header=False)
    return Y, {"taxonomy": path}


def annotated(layout="csr_matrix"):
    return anndata.AnnData(
        getattr(sparse, layout, np.array)(Y.to_numpy(float)), X.copy(), RANKS.copy()
    )


def write_h5ad(path, layout="csr_matrix"):
    annotated(layout).write_h5ad(path)
    return path


@pytest.mark.parametrize(
    "source",
    [
        in_json_biom,
        in_hdf5_biom,
        in_biom_with_its_own_ranks,
        in_a_file_without_a_header,
        lambda _: (Y, {"taxonomy": pd.DataFrame({"order": range(7), "Taxon": LINEAGES}, TAXA)}),
        in_artifact,
        in_csv,
        in_long_table,
        lambda path: (opened(write_h5ad(path)), {}),
        lambda _: (None, {"x": annotated()}),
        lambda _: (Y.T.assign(taxonomy=LINEAGES), {}),
        lambda _: (RANKS.join(Y.T).rename_axis("asv").reset_index(), {}),
        lambda _: (Y.set_axis([f"{own}; t__{k}" for k, own in enumerate(LINEAGES)], axis=1), {}),
        lambda _: (Y, {"taxonomy": RANKS}),
        lambda _: (Y, {"taxonomy": RANKS.reset_index()}),
        lambda _: (Y, {"taxonomy": dict(zip(TAXA, LINEAGES, strict=True))}),
    ],
)
def test_a_rank_is_the_sum_of_its_taxa(tmp_path, source):
    y, options = source(tmp_path / "file")
    by_hand = pd.DataFrame({genus: Y[taxa].sum(axis=1) for genus, taxa in GENERA.items()})
    report, expected = analyze(y, rank="genus", **options), analyze(by_hand)
    np.testing.assert_allclose(report.to_frame()["statistic"], expected.to_frame()["statistic"])
    frame = report.entries("arm")
    pd.testing.assert_frame_equal(frame.iloc[:, :4], expected.entries("arm").iloc[:, :4])
    assert frame.loc["Blautia", "taxonomy"] == "Bacteria; Lachno; Blautia"
    assert any("7 taxa were summed by genus" in remark for remark in report.remarks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": "genus"}, "carries no taxonomy"),
        ({"rank": "tribe", "taxonomy": RANKS}, "rank must be one of"),
        ({"rank": "order", "taxonomy": RANKS}, "no taxon has .* kingdom, family, genus"),
        ({"rank": "kingdom", "taxonomy": RANKS}, "all taxa have one kingdom"),
        ({"taxonomy": RANKS.add_prefix("x", axis=0)}, "names none of the response's columns"),
        ({"taxonomy": Y.T}, "needs the taxa in its first column"),
        ({"rank": "genus", "space": "euclidean"}, "are for counts"),
        ({"rank": "genus", "space": "unifrac", "tree": "(a:1,b:1);"}, "needs the tips"),
    ],
)
def test_a_rank_that_cannot_be_summed_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fmct.analyze(0, X, Y, **{"space": "bray_curtis"} | options)


def test_taxa_that_the_taxonomy_lacks_are_kept_and_named():
    with pytest.warns(UserWarning, match="The taxonomy lacks asv0"):
        report = analyze(Y, rank="family", taxonomy=RANKS[1:])
    assert report.entries("arm").index.tolist() == ["unassigned", "Lachno", "Rumino"]


@pytest.mark.parametrize("layout", ["dense", "csr_matrix", "csc_matrix"])
def test_one_h5ad_is_a_whole_study(tmp_path, capsys, layout):
    path = write_h5ad(tmp_path / "study.h5ad", layout)
    words = ["--space", "bray_curtis", "--method", "permanova", "--format", "csv"]
    assert main(["test", str(path), *words]) == 0
    assert capsys.readouterr().out == analyze(Y).to_csv()
    with pytest.raises(ValueError, match="more cells than the limit"):
        read_table(path, Dialect(), Limits(cells=100))


def test_a_damaged_h5ad_is_refused(tmp_path):
    path = write_h5ad(tmp_path / "study.h5ad")
    with h5py.File(path, "a") as root:
        root["X/indices"][0] = 99
    with pytest.raises(ValueError, match="damaged or cut short: indices"):
        opened(path)
    with h5py.File(path, "a") as root:
        del root["X"]
    with pytest.raises(ValueError, match="no matrix X"):
        opened(path)


def test_a_long_tables_columns_come_in_any_order():
    long = in_long_table(None)[0][["reads", "otu", "sample"]]
    assert analyze(long, X.rename_axis("sample")).to_csv() == analyze(Y).to_csv()


def test_a_word_among_a_long_tables_counts_is_named():
    long, options = in_long_table(None)
    long = long.astype({"reads": str})
    long.loc[3, "reads"] = "about 27"
    with pytest.raises(ValueError, match="about 27"):
        analyze(long, **options)


def test_an_h5ad_of_record_arrays(tmp_path):
    with h5py.File(tmp_path / "old.h5ad", "w") as root:
        root["X"] = Y.to_numpy(np.float32)
        for axis, names in [("obs", SAMPLES), ("var", TAXA)]:
            root[axis] = np.array([(name,) for name in names], [("index", "S8")])
    assert analyze(opened(tmp_path / "old.h5ad")).to_csv() == analyze(Y).to_csv()


def test_an_h5ads_size_and_annotations_are_read_without_its_matrix(tmp_path, monkeypatch):
    path = write_h5ad(tmp_path / "study.h5ad")
    monkeypatch.setattr(anndata, "read_h5ad", None)
    assert read_table(path, Dialect(), annotations=True).names[1:] == list(X)
    with pytest.raises(ValueError, match="more cells than the limit"):
        read_table(path, Dialect(), Limits(cells=100))


@pytest.mark.parametrize("command", ["test", "many"])
def test_an_h5ad_that_links_to_another_file_is_refused(tmp_path, capsys, command):
    path, other = (write_h5ad(tmp_path / name, "dense") for name in ("study.h5ad", "other.h5ad"))
    with h5py.File(path, "a") as root:
        del root["X"]
        root["X"] = h5py.ExternalLink(str(other), "X")
    assert main([command, str(path), "--space", "euclidean"]) == 2
    assert "'X' is a link" in capsys.readouterr().err


@pytest.mark.parametrize("odd_row", [0, 1, 2, 3])
@pytest.mark.parametrize("oddity", ["stale", "empty"])
def test_one_odd_row_does_not_make_an_index_a_taxon(call, odd_row, oddity):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(rng.gamma(0.5, 20, (90, 8)))).add_prefix("taxon")
    counts.iloc[odd_row] *= oddity != "empty"
    shannon = np.nan_to_num(stats.entropy(counts, axis=1)).round(2)
    table = counts.assign(total=counts.sum(axis=1), shannon=shannon)
    table.loc[odd_row, "total"] += 7 * (oddity == "stale")
    study = call(rng.normal(size=(90, 1)), table, space="bray_curtis")
    np.testing.assert_array_equal(study.response, counts)
