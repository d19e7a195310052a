"""The default test beside each real study's usual tool. It needs ../shared/data.

python benchmarks/known_findings.py
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

import fmct_jax as fmct
from support.paths import DATA


def read(path: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(DATA / path, keep_default_na=False, **options)


def studies() -> Iterator[tuple[str, pd.DataFrame, Any, dict[str, Any]]]:
    """Each study's predictors, in the order of its peer's terms, its response and options."""
    x = read("soils/env.csv", index_col=0, dtype={0: str})
    distances = read("soils/bray.csv", index_col=0, dtype={0: str}).loc[x.index, x.index]
    yield "soils", x, distances.to_numpy(), {"space": "precomputed"}

    x = read("body/sample-metadata.tsv", sep="\t", index_col=0, skiprows=[1])
    x = x[["body-site", "subject", "reported-antibiotic-usage", "days-since-experiment-start"]]
    distances = read("body/distance-matrix.tsv", sep="\t", index_col=0).loc[x.index, x.index]
    yield "body", x, distances.to_numpy(), {"space": "precomputed"}

    x, counts = read("throat/meta.csv", index_col=0), read("throat/otu.csv", index_col=0)
    treated = x["AntibioticUsePast3Months_TimeFromAntibioticUsage"] != "None"
    x, counts = x[["SmokingStatus", "Sex", "Age"]].assign(Antibiotic=treated), counts.loc[x.index]
    yield "throat", x, counts.div(counts.sum(axis=1), axis=0), {"space": "bray_curtis"}

    x = read("dune/env.csv", index_col=0)
    yield "dune", x, read("dune/dune.csv", index_col=0), {"space": "bray_curtis"}

    densities = {"space": "wasserstein", "form": "density"}
    yield "stroke", read("stroke/predictors.csv"), read("stroke/density.csv"), densities

    triangles = {"space": "frobenius", "form": "triangle"}
    yield "connectomes", read("connectomes/pheno.csv"), read("connectomes/edges.csv"), triangles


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
    print(
        "| study | predictor | peer | ours | selected | R² | kind | note |\n" + "| --- " * 8 + "|"
    )
    for name, x, y, options in studies():
        table = fmct.analyze(0, x, y, progress=False, **options).to_frame()
        peer = read(f"{name}/peer.csv")["pvalue"]
        for (term, row), theirs in zip(table.iterrows(), peer, strict=True):
            figures = f"{theirs:.2g} | {row['pvalue']:.2g} | {'yes' if row['selected'] else ''}"
            figures += f" | {row['r2']:.3f} | {row['kind']}"
            print(f"| {name} | {term} | {figures} | {row['note']} |", flush=True)
    _, x, distances, _ = next(studies())
    print(f"\nThe planted coordinate is found at a rate of {planted_rate(x, distances):.3f}.")


if __name__ == "__main__":
    main()
