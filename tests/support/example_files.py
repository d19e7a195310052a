"""The files that the manual's commands name, each with an effect to find."""

import json
import zipfile

import anndata
import numpy as np
import pandas as pd
from scipy import sparse, stats

from fmct_jax.datasets.taxi import WEATHER

_rng = np.random.default_rng(0)


def _noise(*shape):
    return _rng.normal(size=shape)


def _csv(table, **options):
    return lambda name: table.to_csv(name, **options)


def _tsv(table):
    return _csv(table, sep="\t")


def _artifact(kind, member, content):
    def write(name):
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("0f0e/metadata.yaml", f"uuid: 0f0e\ntype: {kind}\n")
            archive.writestr(f"0f0e/data/{member}", content)

    return write


def _microbiome():
    ids = pd.Index([f"s{k}" for k in range(60)], name="sample-id")
    taxa, ph, fat = [f"asv{k}" for k in range(16)], _noise(60), _rng.permutation(60) < 30
    effects = np.outer(ph, np.arange(16) < 4) + np.outer(fat, np.arange(16) > 11) * 4
    counts = pd.DataFrame(_rng.poisson(np.exp(effects + 0.3 * _noise(60, 16))), ids, taxa)
    counts[taxa[4:6]] += 400
    diet, site = np.where(fat, "fat", "chow"), _rng.choice(list("abc"), 60)
    samples = pd.DataFrame({"pH": 7 + ph, "site": site, "diet": diet}, ids)
    qiime = pd.DataFrame({"PH": 7 + ph, "LATITUDE": _noise(60), "ELEVATION": _noise(60)}, ids)
    biom = {"matrix_type": "dense", "data": counts.T.to_numpy().tolist()}
    biom |= {"rows": [{"id": k} for k in taxa], "columns": [{"id": k} for k in ids]}
    left, right = (",".join(f"{taxon}:1" for taxon in half) for half in (taxa[:8], taxa[8:]))
    lineages = "".join(f"{name}\tk__Bacteria; g__genus{k // 2}\n" for k, name in enumerate(taxa))
    annotated = anndata.AnnData(counts + 0.0, pd.DataFrame({"condition": diet}, ids))
    return {
        "metadata.tsv": _tsv(samples),
        "counts.tsv": _tsv(counts),
        "env.csv": _csv(samples),
        "counts.csv": _csv(counts),
        "map.txt": _tsv(qiime.rename_axis("#SampleID")),
        "feature-table.tsv": _tsv(counts.T.rename_axis("#OTU ID")),
        "table.qza": _artifact("FeatureTable[Frequency]", "feature-table.biom", json.dumps(biom)),
        "rooted-tree.qza": _artifact("Phylogeny[Rooted]", "tree.nwk", f"(({left}):1,({right}):1);"),
        "taxonomy.qza": _artifact(
            "FeatureData[Taxonomy]", "taxonomy.tsv", f"Feature ID\tTaxon\n{lineages}"
        ),
        "samples.h5ad": annotated.write_h5ad,
    }


def _experiments():
    cage, mouse, day = np.indices((12, 2, 4)).reshape(3, -1)
    mice = pd.DataFrame({"cage": cage, "mouse": mouse, "arm": cage % 2, "day": day})
    taxa = _rng.poisson(np.exp(3 + np.outer(mice["arm"] * day, [0.3, -0.3] * 3)))
    subject, visit = np.indices((30, 2)).reshape(2, -1)
    visits = pd.DataFrame({"subject": subject, "visit": visit, "dose": _noise(60)})
    edges = pd.DataFrame(_noise(60, 10) + visits[["dose"]].to_numpy()).add_prefix("edge")
    trial = visits.assign(y1=edges["edge0"], y2=edges["edge1"])
    trial.loc[5, ["y1", "y2"]] = -9999

    def workbook(name):
        with pd.ExcelWriter(name) as book:
            pd.DataFrame({"About": ["A trial"]}).to_excel(book, sheet_name="about", index=False)
            trial.to_excel(book, sheet_name="visits", index=False)

    return {
        "mice.tsv": _tsv(mice),
        "taxa.tsv": _tsv(pd.DataFrame(taxa).add_prefix("taxon")),
        "visits.csv": _csv(visits, index=False),
        "edges.csv": _csv(edges, index=False),
        "trial.xlsx": workbook,
    }


def _days():
    dates, temp = pd.date_range("2024-01-01", periods=300, name="dteday"), _noise(300)
    days = {"season": _rng.integers(1, 5, 300), "temp": temp, "atemp": temp + 0.1 * _noise(300)}
    days = pd.DataFrame(days | {"wind": _noise(300)}, dates)
    means, grid = (temp + days["wind"]).to_numpy()[:, None], np.linspace(-9, 9, 37)
    samples = pd.DataFrame(np.sort(means + _noise(300, 24)), dates).add_prefix("q")
    hours = pd.date_range(dates[0], periods=300 * 24, freq="h", name="time")
    readings = (means + _noise(300, 24)).ravel()
    densities = stats.norm.pdf(grid, means + 0.5 * _noise(300, 1))
    return {
        "predictors.csv": _csv(days),
        "response.csv": _csv(samples),
        "density.csv": _csv(pd.DataFrame(densities, dates, grid)),
        "hour.csv": _csv(pd.Series(readings, dates.repeat(24), name="cnt")),
        "days.csv": _csv(days[["temp", "wind"]]),
        "demand.csv.gz": _csv(pd.Series(readings, hours, name="MW")),
    }


def _covariances():
    starts = pd.date_range("2019-01-01", periods=60, freq="MS", name="date")
    months = pd.DataFrame({"stress": _noise(60)}, starts)
    days = pd.bdate_range(starts[0], "2023-12-31", name="date")
    scale = np.exp(0.5 * months.reindex(days, method="ffill").to_numpy())
    returns = pd.DataFrame(scale * _noise(len(days), 3), days, list("abc"))
    matrices = returns.groupby(days.to_period("M")).cov().to_numpy().reshape(60, 9)
    return {
        "months.csv": _csv(months),
        "returns.csv": _csv(returns),
        "x.parquet": lambda name: months.reset_index(drop=True).to_parquet(name),
        "y.xlsx": lambda name: pd.DataFrame(matrices).add_prefix("m").to_excel(name, index=False),
    }


def _many():
    ids = pd.Index([f"sub{k}" for k in range(50)], name="subject")
    subjects = pd.DataFrame({"dose": _noise(50), "age": _noise(50)}, ids)
    voxels = pd.DataFrame(_noise(50, 12) + np.outer(subjects["dose"], np.arange(12) < 3), ids)
    voxels = voxels.add_prefix("voxel")
    atlas = pd.Series([f"region{k // 3}" for k in range(12)], voxels.columns, name="region")
    donor = _rng.permutation(np.arange(24).repeat(20))
    obs = pd.DataFrame({"donor": [f"d{k}" for k in donor], "sex": np.array(["f", "m"])[donor % 2]})
    genes = sparse.csr_matrix(_rng.poisson(1 + np.outer(donor % 2, 4 * (np.arange(10) == 0))))
    return {
        "subjects.csv": _csv(subjects),
        "voxels.csv": _csv(voxels),
        "atlas.csv": _csv(atlas.rename_axis("voxel")),
        "cells.h5ad": anndata.AnnData(genes, obs.rename(index=str)).write_h5ad,
    }


def _taxi():
    n, dates = 12_000, pd.date_range("2024-03-01", periods=20, name="date")
    trips = {"tpep_pickup_datetime": dates[0] + pd.to_timedelta(_rng.uniform(0, 20, n), "D")}
    codes = ["PULocationID", "DOLocationID", "passenger_count", "payment_type"]
    trips |= {name: _rng.integers(1, 5, n) for name in codes}
    trips |= {name: _rng.gamma(3, 2, n) for name in ["trip_distance", "fare_amount", "tip_amount"]}
    regions = pd.DataFrame({"LocationID": [1, 2, 3, 4], "region": ["north", "south"] * 2})
    return {
        "trips.parquet": pd.DataFrame(trips).to_parquet,
        "regions.csv": _csv(regions, index=False),
        "weather.csv": _csv(pd.DataFrame(_noise(20, len(WEATHER)), dates, list(WEATHER))),
    }


WRITERS = _microbiome() | _experiments() | _days() | _covariances() | _many() | _taxi()
