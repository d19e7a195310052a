"""BIOM tables, QIIME 2's artifacts, and containers that are sparse or labeled."""

import gzip
import io
import json
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import sparse

import fmct_jax as fmct
from fmct_jax.cli import main
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.inputs.files import limits
from fmct_jax.inputs.files.formats import read_table, read_text
from fmct_jax.inputs.files.limits import Limits
from helpers import SHARED, needs_shared

PIPELINES = SHARED / "pipelines"
COUNTS = np.array([[0, 3, 0], [0, 0, 0], [7, 0, 1], [2, 2, 0.0]])
TAXA, SAMPLES = ["17", "größe", "b", "c"], ["007", "s2", "s3"]


def as_json(dense=False, **changes):
    cells = [[int(i), int(j), COUNTS[i, j]] for i, j in np.argwhere(COUNTS)]
    biom = {
        "matrix_type": "dense" if dense else "sparse",
        "data": COUNTS.tolist() if dense else cells,
    }
    biom |= {"rows": [{"id": k} for k in TAXA], "columns": [{"id": k} for k in SAMPLES]}
    return json.dumps(biom | changes, indent=2 * dense or None).encode()


def as_hdf5(change=lambda root: None):
    file, matrix = io.BytesIO(), sparse.csr_array(COUNTS)
    with h5py.File(file, "w") as root:
        root["observation/ids"], root["sample/ids"] = TAXA, SAMPLES
        for part in ("data", "indices", "indptr"):
            root[f"observation/matrix/{part}"] = getattr(matrix, part)
        change(root)
    return file.getvalue()


def as_artifact(kind, **members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0f0e/provenance/metadata.yaml", "type: Other\n")
        archive.writestr("0f0e/metadata.yaml", f"uuid: 0f0e\ntype: {kind}\n")
        for suffix, content in members.items():
            archive.writestr(f"0f0e/data/content.{suffix}", content)
    return file.getvalue()


def saved(folder, content):
    (folder / "file").write_bytes(content)
    return folder / "file"


@pytest.mark.parametrize(
    "content",
    [
        as_json,
        lambda: as_json(dense=True),
        lambda: gzip.compress(as_json()),
        as_hdf5,
        lambda: gzip.compress(as_hdf5()),
        lambda: as_artifact("FeatureTable[Frequency]", biom=as_hdf5()),
    ],
)
def test_every_form_of_biom_gives_one_table(tmp_path, content):
    path = saved(tmp_path, content())
    table = read_table(path, Dialect())
    assert (table.names, table.columns[0].to_pylist()) == ([None, *TAXA], SAMPLES)
    np.testing.assert_array_equal(table.columns[1:], COUNTS)
    with pytest.raises(ValueError, match="more cells than the limit"):
        read_table(path, Dialect(), Limits(cells=11))


def linked(root):
    del root["sample/ids"]
    root["sample/ids"] = h5py.ExternalLink("other.h5", "ids")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: as_json()[:-30], "damaged or cut short"),
        (lambda: as_json(data=[[-1, 0, 5]]), "damaged or cut short"),
        (lambda: as_json(rows=[]), "is empty"),
        (lambda: b'{"name": 1}', "no BIOM table: it lacks 'rows'"),
        (lambda: as_hdf5(lambda root: root.pop("observation")), "no BIOM table: it lacks"),
        (lambda: as_hdf5(linked), "'sample/ids' is a link"),
        (lambda: as_hdf5()[:900], "cannot read"),
        (lambda: as_artifact("Visualization", html="<p>", css=""), "of type Visualization"),
        (lambda: as_artifact("DistanceMatrix", tsv="a\n1\n")[:-40], "damaged or cut short"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(saved(tmp_path, content()), Dialect())


def test_an_artifact_is_measured_before_it_is_unpacked(tmp_path, monkeypatch):
    path = saved(tmp_path, as_artifact("Phylogeny[Rooted]", nwk="(a:1,b:1);" + " " * 10**5))
    assert read_text(path).strip() == "(a:1,b:1);"
    monkeypatch.setattr(limits, "MAX_BYTES", 10**4)
    with pytest.raises(ValueError, match="unpacked, it holds more"):
        read_table(path, Dialect())


def test_a_missing_h5py_names_the_extra(tmp_path, monkeypatch):
    path = saved(tmp_path, as_hdf5())
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"fmct-jax\[files\]"):
        read_table(path, Dialect())


def test_sparse_and_labeled_containers_give_the_dense_result():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.normal(size=24)}, [f"s{k}" for k in range(24)])
    y, order = rng.poisson(np.exp(x.to_numpy() * [0, 0, 1, -1])) + np.eye(4)[0], rng.permutation(24)
    table, matrices = (
        xarray.DataArray(values, coords={"dim_0": list(x.index)})[order]
        for values in (y, y.reshape(24, 2, 2))
    )
    expected = fmct.analyze(0, x, y).to_frame()["r2"]
    for response in (sparse.csr_matrix(y), sparse.coo_array(y), table, matrices):
        report = fmct.analyze(0, x, response, space="frobenius")
        np.testing.assert_allclose(report.to_frame()["r2"], expected)
    with pytest.raises(ValueError, match="response cells"):
        fmct.analyze(0, x, sparse.csr_array((24, 10**9)))


@needs_shared
def test_real_files(monkeypatch, capsys):
    # The file holds its counts twice, and the reader takes the other copy.
    table = read_table(PIPELINES / "ecam" / "table.biom", Dialect())
    with h5py.File(PIPELINES / "ecam" / "table.biom") as root:
        parts = tuple(root[f"sample/matrix/{k}"][:] for k in ("data", "indices", "indptr"))
    assert (np.transpose(table.columns[1:]) == sparse.csr_array(parts).toarray()).all()
    assert len(read_table(PIPELINES / "pd_mice" / "dada2_table.qza", Dialect())) == 48
    monkeypatch.chdir(PIPELINES / "tengeler")
    files = [str(next(Path().glob(f"*.{suffix}"))) for suffix in ("csv", "biom", "tre")]
    options = "--space unifrac --test Treatment --adjust Cohort --format json"
    assert main(["test", *files[:2], "--tree", files[2], *options.split()]) == 0
    report = fmct.Report.from_json(capsys.readouterr().out)
    assert report.selected == ["Treatment"] and len(report.rows["used"]) == 27
