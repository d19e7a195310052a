"""How far p-values from 0.001 to 0.1 move when a real study is written down another way.

    python benchmarks/steadiness.py [--rewrites 3] [--only bryce,doubs]

Each rewrite changes the seed, the order of the columns, the names of the levels, and the units and
signs of the numbers, all at once. The order of the rows is evidence of dependence, so it changes
only in the second comparison, under `independent=True`. It needs ../shared/data.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

from designs.corpus import RealStudy, names, read_study, table_of
from fmct_jax.scores.units import MIN_UNITS

SEED = 20261224


def rewritten(study: RealStudy, rng: np.random.Generator, shuffle: bool) -> RealStudy:
    def recoded(column: pd.Series) -> pd.Series:
        if column.dtype.kind in "if" and column.name != study.subject:
            return column * rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 3)
        codes, levels = pd.factorize(column)
        return pd.Series([f"level {k}" for k in rng.permutation(len(levels))[codes]])

    x, n = study.predictors, len(study.response)
    rows = rng.permutation(n) if shuffle else np.arange(n)
    x = pd.DataFrame({name: recoded(x[name]) for name in rng.permutation(x.columns).tolist()})
    return study._replace(
        predictors=x.iloc[rows].reset_index(drop=True), response=study.response[rows]
    )


def pvalues(study: RealStudy, seed: int, independent: bool) -> pd.Series:
    x, y, space, subject = study
    numbers = [name for name in x if x[name].dtype.kind in "if" and name != subject]
    clusters = subject if subject and x[subject].nunique() >= MIN_UNITS else None
    options = {"clusters": clusters, "numeric": numbers, "independent": independent}
    return table_of(x, y, seed, space=space, **options)["pvalue"]


def largest_move(study: RealStudy, rewrites: int, shuffle: bool) -> str:
    rng = np.random.default_rng(SEED)
    versions = [study, *(rewritten(study, rng, shuffle) for _ in range(rewrites))]
    table = pd.concat([pvalues(each, k, shuffle) for k, each in enumerate(versions)], axis=1)
    table = table[((table >= 0.001) & (table <= 0.1)).any(axis=1)]
    factors = table.max(axis=1) / table.min(axis=1)
    return f"{len(table)} | " + (f"{factors.max():.3f} ({factors.idxmax()})" if len(table) else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rewrites", type=int, default=3)
    parser.add_argument("--only")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| study | p-values in range | largest factor | with rows shuffled | largest factor |")
    print("| --- " * 5 + "|")
    for name in args.only.split(",") if args.only else names():
        moves = (largest_move(read_study(name), args.rewrites, each) for each in (False, True))
        print(f"| {name} | {' | '.join(moves)} |", flush=True)


if __name__ == "__main__":
    main()
