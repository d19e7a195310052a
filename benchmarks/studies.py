"""The default test beside each real study's usual tool. It needs ../shared/data.

python benchmarks/studies.py
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from held_out import BIKE
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.distance import pdist, squareform

import fmct_jax as fmct

DATA = BIKE.parents[1]


def read(path: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(DATA / path, keep_default_na=False, **options)


def bray_curtis(counts: pd.DataFrame) -> np.ndarray:
    return squareform(pdist(counts, "braycurtis"))


def studies() -> Iterator[tuple[str, pd.DataFrame, np.ndarray, str]]:
    """Each study's predictors, in the order of its peer's terms, and its response."""
    x = read("soils/env.csv", index_col=0, dtype={0: str})
    distances = read("soils/bray.csv", index_col=0, dtype={0: str}).loc[x.index, x.index]
    yield "soils", x, distances.to_numpy(), "precomputed"

    x = read("body/sample-metadata.tsv", sep="\t", index_col=0, skiprows=[1])
    x = x[["body-site", "subject", "reported-antibiotic-usage", "days-since-experiment-start"]]
    distances = read("body/distance-matrix.tsv", sep="\t", index_col=0).loc[x.index, x.index]
    yield "body", x, distances.to_numpy(), "precomputed"

    x, counts = read("throat/meta.csv", index_col=0), read("throat/otu.csv", index_col=0)
    treated = x["AntibioticUsePast3Months_TimeFromAntibioticUsage"] != "None"
    x, counts = x[["SmokingStatus", "Sex", "Age"]].assign(Antibiotic=treated), counts.loc[x.index]
    yield "throat", x, bray_curtis(counts.div(counts.sum(axis=1), axis=0)), "precomputed"

    x = read("dune/env.csv", index_col=0)
    yield "dune", x, bray_curtis(read("dune/dune.csv", index_col=0).loc[x.index]), "precomputed"

    densities = read("stroke/density.csv")
    grid, levels = densities.columns.astype(float), (np.arange(100) + 0.5) / 100
    cumulative = cumulative_trapezoid(densities, grid, initial=0)
    quantiles = np.array([np.interp(levels, row / row[-1], grid) for row in cumulative])
    yield "stroke", read("stroke/predictors.csv"), quantiles, "wasserstein"

    edges = read("connectomes/edges.csv").to_numpy()
    yield "connectomes", read("connectomes/pheno.csv"), edges, "euclidean"


def planted_rate(x: pd.DataFrame, distances: np.ndarray, replications: int = 1000) -> float:
    """How often 3 times the standardized 12th principal coordinate, plus unit noise, is found."""
    centering = np.eye(len(x)) - 1 / len(x)
    coordinate = np.linalg.eigh(-centering @ distances**2 @ centering)[1][:, -12]
    noise = np.random.default_rng(20261222).normal(size=(replications, len(x)))
    options: dict[str, Any] = {"space": "precomputed", "coordinates": (x.shape[1],)}
    results = (
        fmct.coordinate_test(jax.random.key(0), np.column_stack([x, column]), distances, **options)
        for column in 3 * coordinate / coordinate.std() + noise
    )
    return float(np.mean([(result.pvalue <= 0.05) & (result.status == 0) for result in results]))


def main() -> None:
    print("| study | predictor | peer | ours | selected | note |\n" + "| --- " * 6 + "|")
    for name, x, y, space in studies():
        table = fmct.analyze(0, x, y, space=space, progress=False).to_frame()
        peer = read(f"{name}/peer.csv")["pvalue"]
        for (term, row), theirs in zip(table.iterrows(), peer, strict=True):
            figures = f"{theirs:.2g} | {row['pvalue']:.2g} | {'yes' * row['selected']}"
            print(f"| {name} | {term} | {figures} | {row['note']} |", flush=True)
    _, x, distances, _ = next(studies())
    print(f"\nThe planted coordinate is found at a rate of {planted_rate(x, distances):.3f}.")


if __name__ == "__main__":
    main()
