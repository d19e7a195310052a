"""`Report.entries` on real tables with planted changes, beside linear models on ranks.

    python benchmarks/entries.py [--only planted,awkward,designs,speed] [--replications 200]

It needs ../shared/data. The rows are real, and drawn at random, so that nothing goes with the
predictor but what is planted. A covariate goes with the predictor, and moves other entries. Both
methods select by Benjamini and Yekutieli's rule at 0.1. For counts, the peer ranks the shares.
"""

import time
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats
from scipy.linalg import orth

import fmct_jax as fmct
from designs.corpus import FOLDER
from support.tables import print_tables

SEED, ALPHA = 20261230, 0.1
COUNTS = {"dietswap": 60, "atlas1006": 150, "ecam": 100, "arctic_soil": 56, "pd_mice": 48}
EDGES = {"adhd_fmri": 100, "connectomes": 48}
Lines = Iterator[tuple[str, ...]]


class Trial(NamedTuple):
    x: pd.DataFrame
    y: np.ndarray
    moved: np.ndarray
    options: dict[str, Any]
    name: str = "tested"


@cache
def table(study: str) -> np.ndarray:
    if study == "connectomes":
        return pd.read_csv(FOLDER.parent / study / "edges.csv").to_numpy(float)
    values = pd.read_csv(FOLDER / study / "y.csv.gz", index_col=0).to_numpy(float)
    return values[:, np.triu(np.ones((16, 16), bool), 1).ravel()] if study in EDGES else values


def some_rows(rng: Generator, study: str, n: int) -> np.ndarray:
    return rng.permutation(table(study))[:n]


def predictor(rng: Generator, kind: str, covariate: np.ndarray) -> pd.Series:
    latent = 0.6 * covariate + 0.8 * rng.normal(size=len(covariate))
    if kind == "number":
        return pd.Series(latent)
    if kind == "skewed":
        return pd.Series(np.exp(latent))
    cuts = {"two groups": [0.5], "small group": [0.85], "three groups": [1 / 3, 2 / 3]}[kind]
    return pd.Series(np.digitize(latent, np.quantile(latent, cuts))).astype("category")


def dose(column: pd.Series) -> np.ndarray:
    """With a variance of 1/4, as two equal groups have."""
    values = column.to_numpy(float)
    return (values - values.mean()) / values.std() / 2


def two_sets(rng: Generator, y: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Indicators of the entries that the predictor moves, and of those that the covariate does."""
    common = rng.permutation(np.flatnonzero(np.mean(y != 0, axis=0) >= 0.25))
    count, places = round(share * len(common)), np.arange(y.shape[1])
    return np.isin(places, common[:count]), np.isin(places, common[::-1][: len(common) // 5])


def changed_counts(rng: Generator, y: np.ndarray, logs: np.ndarray, way: str) -> np.ndarray:
    if way == "thinned":
        return rng.binomial(y.astype(int), np.exp(logs - logs.max(0))).astype(float)
    grown = y * np.exp(logs)
    if way == "multiplied":
        return np.floor(grown + rng.random(y.shape))
    shares = grown / grown.sum(1, keepdims=True)
    return rng.multinomial(y.sum(1).astype(int), shares).astype(float)


def planted_trial(
    rng: Generator, study: str, n: int, kind: str, way: str, share: float = 0.15, size: float = 14
) -> Trial:
    """All changes have one sign, which is hardest for counts."""
    y, covariate = some_rows(rng, study, n), rng.normal(size=n)
    x = pd.DataFrame({"tested": predictor(rng, kind, covariate), "covariate": covariate})
    moved, others = two_sets(rng, y, share)
    effects = np.outer(dose(x["tested"]).clip(-2, 2), moved) * size / n**0.5
    effects += np.outer(covariate, others)
    if study in EDGES:
        return Trial(x, y + 0.7 * effects * y.std(0), moved, {})
    return Trial(x, changed_counts(rng, y, effects, way), moved, {"space": "bray_curtis"})


def by_us(trial: Trial) -> np.ndarray:
    # The entries' test is the same under every method, and this analysis is the quickest.
    options = {"method": "permanova", "num_bootstrap": 19, "progress": False} | trial.options
    return fmct.analyze(0, trial.x, trial.y, **options).entries(trial.name)["selected"].to_numpy()


def by_ranks(trial: Trial) -> np.ndarray:
    """The F test of a linear model, with the rows taken as independent."""
    x = trial.x.drop(columns=trial.options.get("units", []))
    blocks = {k: pd.get_dummies(x[[k]], drop_first=True).to_numpy(float) for k in x}
    factors = trial.name.split(":")
    own = np.prod([blocks[k] for k in factors], axis=0)
    rest = [block for k, block in blocks.items() if k != trial.name]
    given = orth(np.column_stack([np.ones(len(x)), *rest]))
    own = orth(own - given @ (given.T @ own))
    y = trial.y / trial.y.sum(1, keepdims=True) if "space" in trial.options else trial.y
    varies = np.ptp(y, axis=0) > 0
    ranks = stats.rankdata(y[:, varies], axis=0)
    left = ranks - given @ (given.T @ ranks)
    explained, freedom = np.sum((own.T @ left) ** 2, 0), len(x) - given.shape[1] - own.shape[1]
    ratio = explained / own.shape[1] / ((np.sum(left**2, 0) - explained) / freedom)
    pvalues = np.nan_to_num(stats.f.sf(ratio, own.shape[1], freedom), nan=1)
    selected = np.zeros(len(varies), bool)
    selected[varies] = stats.false_discovery_control(pvalues, method="by") <= ALPHA
    return selected


def figures(draw: Callable[[], Trial], count: int) -> list[str]:
    def outcome(trial: Trial) -> list[float]:
        return [
            figure
            for found in (by_us(trial), by_ranks(trial))
            for figure in (
                np.sum(found & ~trial.moved) / max(found.sum(), 1),
                found[trial.moved].mean() if trial.moved.any() else np.nan,
            )
        ]

    means = np.mean([outcome(draw()) for _ in range(count)], axis=0)
    return ["–" if np.isnan(value) else f"{value:.3f}" for value in means]


HEADER = "FDR", "power", "ranks: FDR", "power"


def planted(rng: Generator, count: int) -> Lines:
    yield "table", "rows", "predictor", "change", *HEADER
    ways = ["multiplied", "thinned", "resampled"]
    cases = [*product(COUNTS, ["two groups"], ways), *product(COUNTS, ["number"], ["resampled"])]
    cases += product(["atlas1006", "ecam"], ["three groups", "small group", "skewed"], ["thinned"])
    cases += product(EDGES, ["two groups", "number", "three groups", "skewed"], ["added"])
    for study, kind, way in cases:
        n = (COUNTS | EDGES)[study]
        draw = lambda: planted_trial(rng, study, n, kind, way)  # noqa: B023, E731
        yield study, str(n), kind, way, *figures(draw, count)


def unequal_depth(rng: Generator, study: str, n: int, kind: str, **options: Any) -> Trial:
    trial = planted_trial(rng, study, n, kind, "thinned", share=0)
    level = trial.x["tested"].to_numpy(float)
    kept = 0.1 ** ((level - level.min()) / np.ptp(level))
    y = rng.binomial(trial.y.astype(int), kept[:, None]).astype(float)
    y = y / y.sum(1, keepdims=True) if options.pop("shares", False) else y
    return trial._replace(y=y, options=trial.options | options)


def bloom(rng: Generator, study: str, n: int) -> Trial:
    """The commonest taxon rises tenfold, at a fixed depth."""
    trial = planted_trial(rng, study, n, "two groups", "thinned", share=0)
    moved = np.arange(trial.y.shape[1]) == trial.y.sum(0).argmax()
    logs = np.outer(trial.x["tested"].to_numpy(float), moved) * np.log(10)
    return trial._replace(y=changed_counts(rng, trial.y, logs, "resampled"), moved=moved)


def shared_curve(rng: Generator, study: str, n: int) -> Trial:
    y, covariate = some_rows(rng, study, n), rng.normal(size=n)
    x = pd.DataFrame({"tested": covariate**2 + rng.normal(size=n), "covariate": covariate})
    y = y + np.outer(covariate**2, two_sets(rng, y, 0)[1]) * y.std(0)
    return Trial(x, y, np.zeros(y.shape[1], bool), {})


def one_site(rng: Generator, study: str, n: int) -> Trial:
    """The predictor varies at one site only, and some taxa live only there."""
    y, there = some_rows(rng, study, n), np.arange(n) < n // 5
    x = pd.DataFrame({"tested": there * rng.normal(size=n), "site": there * 1.0})
    y = np.where(two_sets(rng, y, 0)[1] & ~there[:, None], 0, y)
    return Trial(x, y, np.zeros(y.shape[1], bool), {"space": "bray_curtis"})


def few_parts(rng: Generator, parts: int, moved: int) -> Trial:
    """Shares, of which the first is most."""
    x = pd.DataFrame({"tested": np.arange(60) % 2, "covariate": rng.normal(size=60)})
    changed = np.arange(parts) >= parts - moved
    logs = rng.normal(size=(60, parts)) * rng.uniform(0.2, 1, parts) + 3 * (np.arange(parts) == 0)
    y = np.exp(logs + 1.5 * np.outer(x["tested"], changed))
    return Trial(x, y / y.sum(1, keepdims=True), changed, {"space": "composition"})


def awkward(rng: Generator, count: int) -> Lines:
    yield "case", "table", "rows", *HEADER

    def null(study: str, n: int, kind: str) -> Trial:
        return planted_trial(rng, study, n, kind, "thinned", share=0)

    cases: list[tuple[str, str, int, Callable[..., Trial]]] = [
        ("a tenth of the depth", "atlas1006", 200, lambda *a: unequal_depth(rng, *a, "two groups")),
        ("a tenth of the depth", "ecam", 200, lambda *a: unequal_depth(rng, *a, "two groups")),
        ("in a small group", "soilrep", 56, lambda *a: unequal_depth(rng, *a, "small group")),
        (
            "given as shares",
            "dietswap",
            100,
            lambda *a: unequal_depth(rng, *a, "two groups", shares=True),
        ),
        ("one taxon blooms", "dietswap", 150, lambda *a: bloom(rng, *a)),
        ("one taxon blooms", "ecam", 150, lambda *a: bloom(rng, *a)),
        (
            "30% of the taxa rise",
            "atlas1006",
            150,
            lambda *a: planted_trial(rng, *a, "two groups", "resampled", 0.3),
        ),
        ("a small group, no change", "ecam", 60, lambda *a: null(*a, "small group")),
        ("a skewed predictor, no change", "ecam", 60, lambda *a: null(*a, "skewed")),
        ("three groups, no change", "atacama", 24, lambda *a: null(*a, "three groups")),
        ("two groups, no change", "soilrep", 12, lambda *a: null(*a, "two groups")),
        (
            "12 species",
            "spider",
            28,
            lambda *a: planted_trial(rng, *a, "number", "multiplied", size=25),
        ),
        ("a shared curve", "adhd_fmri", 100, lambda *a: shared_curve(rng, *a)),
        ("one site", "atlas1006", 200, lambda *a: one_site(rng, *a)),
        ("3 parts, no change", "simulated", 60, lambda *_: few_parts(rng, 3, 0)),
        ("6 parts, one rises", "simulated", 60, lambda *_: few_parts(rng, 6, 1)),
    ]
    for words, study, n, make in cases:
        yield words, study, str(n), *figures(lambda: make(study, n), count)  # noqa: B023


def repeated(rng: Generator, subjects: int, term: str, counted: bool) -> Trial:
    """Four visits of each subject. Its level and its slope for each entry are its own."""
    subject, visit = np.divmod(np.arange(4 * subjects), 4)
    arm, late = rng.permutation(np.arange(subjects) % 2)[subject], visit // 2
    x = pd.DataFrame({"subject": subject, "arm": arm, "late": late})
    y = some_rows(rng, "atlas1006" if counted else "adhd_fmri", subjects)[subject]
    moved, others = two_sets(rng, y, 0.15)
    slopes = rng.normal(0, 0.4, (subjects, y.shape[1]))[subject]
    effects = rng.normal(0, 0.4, y.shape) + slopes * late[:, None]
    carrier, size = {"arm": (arm, 14), "late": (late, 4), "arm:late": (arm * late, 7)}[term]
    effects += np.outer(carrier, moved) * size / subjects**0.5
    for factor in {"arm", "late"} - {term}:
        effects += np.outer(x[factor], others)
    options = {"formula": "arm * late", "units": "subject"}
    if counted:
        y = changed_counts(rng, y, effects, "resampled")
        return Trial(x, y, moved, options | {"space": "bray_curtis"}, term)
    return Trial(x, y + 0.7 * effects * y.std(0), moved, options, term)


def in_time(rng: Generator, n: int = 600) -> Trial:
    """The predictor and 100 entries are AR(0.8) series."""
    series = rng.normal(size=(n, 102))
    for t in range(1, n):
        series[t] = 0.8 * series[t - 1] + 0.6 * series[t]
    x, moved = pd.DataFrame(series[:, :2], columns=["tested", "covariate"]), np.arange(100) < 15
    return Trial(
        x, series[:, 2:] + 0.5 * np.outer(series[:, 0], moved), moved, {"block_length": 20}
    )


def designs(rng: Generator, count: int) -> Lines:
    yield "term", "table", "units", *HEADER
    for term, counted, subjects in product(["arm", "late", "arm:late"], [True, False], [16, 40]):
        draw = lambda: repeated(rng, subjects, term, counted)  # noqa: B023, E731
        yield term, "atlas1006" if counted else "adhd_fmri", str(subjects), *figures(draw, count)
    yield "a time series", "simulated", "30", *figures(lambda: in_time(rng), count)


def speed(rng: Generator, _: int) -> Lines:
    """Needs an idle machine. Each time is the second of two."""
    yield "500 rows of 20,000", "`analyze`", "`entries`", "ratio"
    x = pd.DataFrame(rng.normal(size=(500, 5))).add_prefix("x")
    rates = np.exp(rng.normal(0, 2, 20_000) + rng.normal(0, 1, (500, 20_000)))
    for words, space, y in [
        ("numbers", "euclidean", np.log(rates)),
        ("counts", "bray_curtis", rng.poisson(rates)),
        ("counts, thinned", "bray_curtis", rng.poisson(rates * np.exp(x[["x0"]].to_numpy() / 2))),
    ]:
        for _ in range(2):
            start = time.perf_counter()
            report = fmct.analyze(0, x, y, space=space, progress=False)
            middle = time.perf_counter()
            report.entries("x0")
            first, second = middle - start, time.perf_counter() - middle
        yield words, f"{first:.2f} s", f"{second:.2f} s", f"{second / first:.2f}"


if __name__ == "__main__":
    print_tables([planted, awkward, designs, speed], __doc__, SEED)
