"""The real studies in ../shared/data/corpus: as they come, and cut down for planting effects."""

import json
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fmct_jax as fmct
from support.paths import DATA

FOLDER = DATA / "corpus"
# No choice in the default test was guided by these.
UNTOUCHED = {"ants", "atlas1006", "canadian_weather", "dressing", "hmp2", "london_wind"}
UNTOUCHED |= {"peerj32", "urine_nmr"}


class RealStudy(NamedTuple):
    predictors: pd.DataFrame
    response: np.ndarray
    space: str
    subject: str | None
    """The column that marks repeated measures."""


def names() -> list[str]:
    return sorted(folder.name for folder in FOLDER.iterdir() if folder.is_dir())


@cache
def read_study(name: str) -> RealStudy:
    about = json.loads((FOLDER / name / "study.json").read_text())
    x = pd.read_csv(FOLDER / name / "x.csv", index_col=0)
    y = pd.read_csv(FOLDER / name / "y.csv.gz", index_col=0).loc[x.index].to_numpy(float)
    if about["space"] == "log_euclidean":
        size = round(y.shape[1] ** 0.5)
        y = y.reshape(-1, size, size)
    return RealStudy(x.reset_index(drop=True), y, about["space"], about["subject"] or None)


@cache
def cut_down(name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Up to 150 rows, one for a subject; no factor of over 8 levels; 60 principal coordinates."""
    x, y, space, subject = read_study(name)
    x = x.sample(frac=1, random_state=0)
    if subject is not None:
        x = x[~x[subject].duplicated()].drop(columns=subject)
    x = x.head(150).sort_index()
    levels, numeric = x.nunique(), x.dtypes.map(pd.api.types.is_numeric_dtype)
    squared = np.asarray(fmct.pairwise_distances(y[x.index], space=space), float) ** 2
    squared = squared - squared.mean(0)
    values, vectors = np.linalg.eigh((squared.mean(1, keepdims=True) - squared) / 2)
    kept = np.flatnonzero(values > 1e-6 * values[-1])[::-1][:60]
    usable = (levels > 1) & (numeric | (levels <= 8))
    return x.loc[:, usable].reset_index(drop=True), vectors[:, kept] * np.sqrt(values[kept])


def table_of(predictors: pd.DataFrame, response: Any, seed: int = 0, **options: Any) -> Any:
    return fmct.analyze(seed, predictors, response, progress=False, **options).to_frame()
