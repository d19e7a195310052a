"""How far p-values from 0.001 to 0.1 move when a real study is written down another way.

    python benchmarks/steadiness.py [--rewrites 3] [--only bryce,doubs]

Each rewrite changes the seed, the order of rows and columns, the names of the levels, and the
units and signs of the numbers, all at once. It needs ../shared/data.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from designs.corpus import RealStudy, names, read_study, table_of
from fmct_jax.scores.units import MIN_UNITS

SEED = 20261224


def rewritten(study: RealStudy, rng: np.random.Generator) -> RealStudy:
    def recoded(column: pd.Series) -> pd.Series:
        if column.dtype.kind in "if" and column.name != study.subject:
            return column * rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 3)
        codes, levels = pd.factorize(column)
        return pd.Series([f"level {k}" for k in rng.permutation(len(levels))[codes]])

    x, rows = study.predictors, rng.permutation(len(study.response))
    x = pd.DataFrame({name: recoded(x[name]) for name in rng.permutation(x.columns).tolist()})
    return study._replace(
        predictors=x.iloc[rows].reset_index(drop=True), response=study.response[rows]
    )


def pvalues(study: RealStudy, seed: int) -> pd.Series:
    x, y, space, subject = study
    numbers = [name for name in x if x[name].dtype.kind in "if" and name != subject]
    clusters = subject if subject and x[subject].nunique() >= MIN_UNITS else None
    return table_of(x, y, seed, space=space, clusters=clusters, numeric=numbers)["pvalue"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rewrites", type=int, default=3)
    parser.add_argument("--only")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| study | p-values in range | largest factor | of |\n" + "| --- " * 4 + "|")
    for name in args.only.split(",") if args.only else names():
        study, rng = read_study(name), np.random.default_rng(SEED)
        versions = [study, *(rewritten(study, rng) for _ in range(args.rewrites))]
        table = pd.concat([pvalues(each, seed) for seed, each in enumerate(versions)], axis=1)
        table = table[((table >= 0.001) & (table <= 0.1)).any(axis=1)]
        factors = table.max(axis=1) / table.min(axis=1)
        largest = f"{factors.max():.3f} | {factors.idxmax()}" if len(table) else " | "
        print(f"| {name} | {len(table)} | {largest} |", flush=True)


if __name__ == "__main__":
    main()
