"""`method="permanova"` beside vegan's `adonis2(by = "margin")`, on the same distances.

    python benchmarks/permanova_agreement.py [--only bryce,doubs]

It needs ../shared/data, and R with vegan. A gap between p-values is in their standard errors.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fmct_jax as fmct
from designs.corpus import names, read_study, table_of

ROWS, LEVELS, PERMUTATIONS = 150, 8, 999
SCRIPT = f"""
suppressMessages(library(vegan))
set.seed(1)
x <- read.csv("x.csv", stringsAsFactors = TRUE)
d <- as.dist(as.matrix(read.csv("d.csv")))
fit <- adonis2(d ~ ., x, by = "margin", permutations = {PERMUTATIONS})
write.csv(data.frame(f = fit$F, p = fit$`Pr(>F)`, row.names = rownames(fit)), "fit.csv")
"""


def adonis2(x: pd.DataFrame, distances: np.ndarray) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        x.to_csv(folder / "x.csv", index=False)
        pd.DataFrame(distances).to_csv(folder / "d.csv", index=False)
        subprocess.run(["Rscript", "-e", SCRIPT], cwd=folder, check=True, capture_output=True)
        return pd.read_csv(folder / "fit.csv", index_col=0)


def compared(study: str) -> pd.DataFrame:
    x, y, space, _ = read_study(study)
    x = x.sample(min(len(x), ROWS), random_state=0)
    distances = np.asarray(fmct.pairwise_distances(y[x.index], space=space), float)
    numeric = x.dtypes.map(pd.api.types.is_numeric_dtype)
    x = x.loc[:, (x.nunique() > 1) & (numeric | (x.nunique() <= min(LEVELS, len(x) / 3)))]
    x = x.set_axis([f"v{k}" for k in range(x.shape[1])], axis=1).reset_index(drop=True)
    ours = table_of(x, distances, space="precomputed", method="permanova", test=list(x))
    both = ours[["statistic", "pvalue"]].join(adonis2(x, distances))
    mean = both[["pvalue", "p"]].mean(axis=1).clip(0.001, 0.999)
    error = np.sqrt(2 * mean * (1 - mean) / PERMUTATIONS)
    return both.assign(
        ratio=both["statistic"] / both["f"], gap=(both["pvalue"] - both["p"]) / error
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    table = pd.concat({k: compared(k) for k in (args.only.split(",") if args.only else names())})
    both = table.dropna()
    print(f"{len(both)} terms of {len(table.index.levels[0])} studies were tested by both.")
    print(f"The pseudo-F differs by at most {(both['ratio'] - 1).abs().max():.1e} of its size.")
    typical, largest = (both["gap"] ** 2).mean() ** 0.5, both["gap"].abs().max()
    print(f"The gaps have a root mean square of {typical:.2f}, and reach {largest:.1f}.")
    odd = table["statistic"].isna() != ~np.isfinite(table["f"])
    print(table[odd | ((table["ratio"] - 1).abs() > 1e-4) | (table["gap"].abs() > 3)].to_string())


if __name__ == "__main__":
    main()
