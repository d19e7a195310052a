"""The default test beside PERMANOVA, on real tables with planted effects. It needs ../shared/data.

    python benchmarks/real_tables.py [--trials 48] [--out runs/real_tables.csv]

A trial makes one predictor of one study null, in one of two ways, and then adds an effect of it.

- shuffled: the predictor's values are permuted.
- observed: the response is replaced by a forest's out-of-bag fit from the other predictors, plus
  permuted residuals. The predictor keeps whatever causes it shares with that fit.

An effect's sum of squares is in proportion to its size. The run saves as it goes, and resumes.
"""

import argparse
import warnings
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.linalg import orth
from sklearn.ensemble import RandomForestRegressor

from designs.corpus import UNTOUCHED, cut_down, names, table_of
from peers.permanova import freedman_lane

SEED, LEVEL = 20261224, 0.05
CELLS = [("shuffled", 0), ("shuffled", 1.5), ("observed", 0), ("observed", 4), ("observed", 16)]


def encoded(x: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The predictor's standardized columns, and an orthonormal basis of the others."""
    own, rest = (
        pd.get_dummies(part, drop_first=True, dtype=float)
        for part in (x[[name]], x.drop(columns=name))
    )
    own, rest = (((part - part.mean()) / part.std(ddof=0)).to_numpy() for part in (own, rest))
    return own, orth(np.column_stack([np.ones(len(x)), rest]), 1e-7)


@cache
def fit_by_forest(study: str, name: str) -> np.ndarray:
    x, y = cut_down(study)
    forest = RandomForestRegressor(
        150, min_samples_leaf=3, max_features=0.6, oob_score=True, random_state=0
    )
    forest.fit(pd.get_dummies(x.drop(columns=name), drop_first=True), y)
    return forest.oob_prediction_.reshape(y.shape)


def planted(rng: Generator, x: pd.DataFrame, name: str, noise: np.ndarray) -> np.ndarray:
    """A linear effect of size 1, along a direction with the noise's own covariance."""
    own, others = encoded(x, name)
    noise = noise - others @ (others.T @ noise)
    effect = own @ rng.normal(size=(own.shape[1], len(x))) @ noise
    total, covariance = np.sum(noise**2), noise.T @ noise
    by_chance = own.shape[1] * total / (len(x) - others.shape[1])
    freedom = own.shape[1] * total**2 / np.sum(covariance**2)
    visible = np.sum(effect**2) - np.sum((others.T @ effect) ** 2)
    return effect * np.sqrt(by_chance * (3 + 2.6 * np.sqrt(freedom)) / freedom / visible)


def report_row(x: pd.DataFrame, name: str, y: np.ndarray) -> pd.Series:
    """Alone under test, a predictor is selected where p ≤ 0.05 without a flag."""
    options = {"test": name, "adjust": list(x.columns.drop(name)), "num_bootstrap": 19}
    return table_of(x, y, alpha=LEVEL, **options).loc[name]


def draw(
    study: str, kind: str, size: float, index: int, seed: int = SEED
) -> tuple[pd.DataFrame, str, np.ndarray, Generator]:
    """The predictors, the one under test, the response, and the generator that drew them."""
    (x, noise), rng = cut_down(study), np.random.default_rng([seed, names().index(study), index])
    name, y = x.columns[index % x.shape[1]], noise
    if kind == "shuffled":
        x = x.assign(**{name: rng.permutation(x[name].to_numpy())})
    else:
        noise = rng.permutation(y - fit_by_forest(study, name))
        y = fit_by_forest(study, name) + noise
    return x, name, y + np.sqrt(size) * planted(rng, x, name, noise), rng


def trial(study: str, kind: str, size: float, index: int) -> tuple[bool, bool]:
    x, name, y, rng = draw(study, kind, size, index)
    theirs = freedman_lane(rng, *encoded(x, name), y, 199)
    return report_row(x, name, y)["selected"], theirs <= LEVEL


def rates(studies: list[str], trials: int, file: Path) -> pd.DataFrame:
    columns = ["study", "kind", "size", "trials", "default", "PERMANOVA"]
    rows = pd.read_csv(file).to_numpy().tolist() if file.exists() else []
    wanted = [
        [s, kind, size, trials if size else 3 * trials]
        for s, (kind, size) in product(studies, CELLS)
    ]
    for *cell, count in wanted:
        if [*cell, count] not in [row[:4] for row in rows]:
            rows.append([*cell, count, *np.mean([trial(*cell, k) for k in range(count)], axis=0)])
            pd.DataFrame(rows, columns=columns).to_csv(file, index=False)
    return pd.DataFrame([row for row in rows if row[:4] in wanted], columns=columns)


def findings(studies: list[str]) -> pd.DataFrame:
    """What the default test says where PERMANOVA has p ≤ 0.01 in the real response."""
    rows = []
    for study in studies:
        x, y = cut_down(study)
        for name in x:
            if freedman_lane(np.random.default_rng(SEED), *encoded(x, name), y, 9999) <= 0.01:
                row = report_row(x, name, y)
                explained = not row["selected"] and "nonlinear confounding by" in row["note"]
                rows.append([study, name, row["pvalue"], row["selected"], explained])
    return pd.DataFrame(rows, columns=["study", "predictor", "pvalue", "found", "explained"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--trials", type=int, default=48, help="for each cell; thrice that for a null"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/real_tables.csv"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    args.out.parent.mkdir(parents=True, exist_ok=True)
    studies = [study for study in names() if len(cut_down(study)[0]) >= 20]
    real, table = findings(studies), rates(studies, args.trials, args.out)
    print(real[~real["found"]].to_string(index=False))
    for title, chosen in [("All", set(studies)), ("Untouched", UNTOUCHED & set(studies))]:
        part, found = (each[each["study"].isin(chosen)] for each in (table, real))
        cells = part.assign(gap=part["PERMANOVA"] - part["default"]).groupby(["kind", "size"])
        summary = cells.agg({"default": "mean", "PERMANOVA": "mean", "gap": "max"})
        print(
            f"\n{title}: {len(chosen)} studies. The gap is that of the worst.\n{summary.round(3)}"
        )
        counts = f"{found['found'].sum()} found, and {found['explained'].sum()} explained"
        print(f"Of PERMANOVA's {len(found)} findings: {counts}")


if __name__ == "__main__":
    main()
