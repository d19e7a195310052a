"""Level and power of `analyze` in designed experiments, beside the exact test that fits each.

    python benchmarks/experiments.py [--only small,cages] [--replications 1000]

A response has 10 numbers, unless a row says otherwise. In `replicates` they are counts, under
Bray–Curtis.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import fmct_jax as fmct
from support.tables import print_tables

SEED, LEVEL, WIDTH, DRAWS = 20261226, 0.05, 10, 1999
SHIFT = np.resize([1.0, -1.0], WIDTH)
Lines = Iterator[tuple[str, ...]]


def rejected(x: pd.DataFrame, y: np.ndarray, column: str = "pvalue", **options: Any) -> pd.Series:
    """A flagged p-value is no rejection."""
    table = fmct.analyze(0, x, y, progress=False, **options).to_frame()
    return (table[column] <= LEVEL) & ~table["note"].str.contains("not selected")


def rates(trial: Callable[[], Any], count: int) -> list[str]:
    return [f"{rate:.3f}" for rate in np.mean([trial() for _ in range(count)], axis=0)]


def effects(rng: Generator, labels: np.ndarray, size: float) -> np.ndarray:
    return size * rng.normal(size=(labels.max() + 1, WIDTH))[labels]


def by_shuffling(rng: Generator, labels: np.ndarray, y: np.ndarray) -> bool:
    """One-way PERMANOVA of equal groups."""
    shuffled = np.vstack([labels, rng.permuted(np.tile(labels, (DRAWS, 1)), axis=1)])
    squares = sum(np.sum(((shuffled == k) @ y) ** 2, axis=1) for k in np.unique(labels))
    return bool(np.mean(squares >= squares[0] - 1e-9) <= LEVEL)


def by_flipping(rng: Generator, y: np.ndarray) -> bool:
    signs = np.vstack([np.ones(len(y)), rng.choice([-1, 1], (DRAWS, len(y)))])
    squares = np.sum((signs @ y) ** 2, axis=1)
    return bool(np.mean(squares >= squares[0] - 1e-9) <= LEVEL)


def small(rng: Generator, count: int) -> Lines:
    yield "groups × rows", "no effect", "power", "permuting all rows"
    for groups, size in [(2, 4), (2, 6), (3, 3), (4, 4), (2, 10)]:
        labels = np.repeat(np.arange(groups), size)
        x = pd.DataFrame({"group": [f"g{k}" for k in labels]})

        def trial(x: pd.DataFrame = x, labels: np.ndarray = labels) -> list[bool]:
            noise = rng.normal(size=(len(x), WIDTH))
            y = noise + effects(
                rng, labels, (6 / len(x)) ** 0.5 if labels.max() > 1 else 3 / len(x) ** 0.5
            )
            return [*(rejected(x, v)["group"] for v in (noise, y)), by_shuffling(rng, labels, y)]

        yield f"{groups} × {size}", *rates(trial, count)


def _cage_study(rng: Generator, cages: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Cages and mice have their own means, and cages their own slopes for day and genotype."""
    cage, mouse, day = np.indices((cages, 4, 3)).reshape(3, -1)
    x = pd.DataFrame({"cage": cage, "mouse": mouse, "day": day})
    y = effects(rng, cage, 0.7) + effects(rng, 4 * cage + mouse, 0.7)
    y += effects(rng, cage, 0.5) * (day - 1)[:, None]
    y += effects(rng, cage, 0.7) * (mouse % 2 - 0.5)[:, None]
    return x.assign(arm=cage % 2, genotype=mouse % 2), y + rng.normal(size=y.shape)


def cages(rng: Generator, count: int) -> Lines:
    yield "cages", "term", "no effect", "power", "the exact test on one summary for each cage"
    terms = ["arm", "genotype", "arm:day"]
    options = {"formula": "arm * day + genotype", "units": ["mouse", "cage"], "coordinates": terms}
    for number in (12, 20):

        def trial(number: int = number) -> np.ndarray:
            x, noise = _cage_study(rng, number)
            arm, genotype, day = x["arm"] - 0.5, x["genotype"] - 0.5, x["day"] - 1
            signal = (12 / number) ** 0.5 * (0.7 * arm + 0.45 * genotype + 0.5 * arm * day)
            y = noise + np.outer(signal, SHIFT)
            means, contrasts, slopes = (
                (y * np.asarray(weights)[:, None]).reshape(number, -1, WIDTH).sum(1)
                for weights in (np.ones(len(x)), genotype, day)
            )
            arms = np.arange(number) % 2
            exact = [by_shuffling(rng, arms, means), by_flipping(rng, contrasts)]
            exact.append(by_shuffling(rng, arms, slopes))
            ours = [rejected(x, v, **options)[terms] for v in (noise, y)]
            return np.column_stack([*ours, exact]).ravel()

        for term, figures in zip(terms, np.reshape(rates(trial, count), (3, 3)), strict=True):
            yield str(number), f"`{term}`", *figures


def replicates(rng: Generator, count: int) -> Lines:
    """Nothing has an effect. Each subject has its own level and change, and three replicates."""
    yield "subjects", "before and after, `strata`", "between arms, `clusters`"
    for number in (7, 8, 12, 19, 20, 30):
        subject, after, _ = np.indices((number, 2, 3)).reshape(3, -1)
        x = pd.DataFrame({"subject": subject, "after": after, "arm": subject % 2})

        def trial(x: pd.DataFrame = x) -> list[bool]:
            subject = x["subject"].to_numpy()
            log_mean = effects(rng, subject, 0.4) + effects(
                rng, 2 * subject + x["after"].to_numpy(), 0.3
            )
            y = rng.poisson(np.exp(3 + log_mean + 0.2 * rng.normal(size=log_mean.shape)))
            ways = [("after", {"strata": "subject"}), ("arm", {"clusters": "subject"})]
            return [rejected(x, y, space="bray_curtis", test=k, **way)[k] for k, way in ways]

        yield str(number), *rates(trial, count)


def factorial(rng: Generator, count: int) -> Lines:
    """Both factors have strong effects, and the noise is skewed."""
    yield "design", "rows", "no interaction", "power", "PERMANOVA's power"
    shapes = [((2, 2), 3), ((2, 2), 6), ((3, 4), 2), (None, 100)]
    for levels, size in shapes:

        def trial(levels: Any = levels, size: int = size) -> list[bool]:
            if levels is None:
                a, b = rng.normal(size=(2, size)) + rng.normal(size=size)
                x, mean, joint = (
                    pd.DataFrame({"a": a, "b": b}),
                    np.outer(a**2 + b, SHIFT),
                    a * b / 4,
                )
            else:
                a, b, _ = np.indices((*levels, size)).reshape(3, -1)
                x, joint = pd.DataFrame({"a": a, "b": b}).astype("category"), (a == 0) * (b == 0)
                mean = effects(rng, a, 2) + effects(rng, b, 2)
            noise = mean + rng.exponential(size=mean.shape)
            y = noise + np.outer(joint, SHIFT) * 4.5 / len(x) ** 0.5
            options = {"formula": "a:b"}
            table = fmct.analyze(0, x, y, progress=False, **options).to_frame()
            found = table.loc["a:b", ["pvalue", "permanova"]] <= LEVEL
            return [rejected(x, noise, **options)["a:b"], *found]

        name = "correlated numbers, one curved" if levels is None else "{} × {}".format(*levels)
        yield name, str(size * (np.prod(levels) if levels else 1)), *rates(trial, count)


def spread(rng: Generator, count: int) -> Lines:
    """The groups differ in place, and a covariate goes with them."""
    yield "groups", "response", "equal spreads", "1.5 times the spread"
    kinds = {"10 numbers": (rng.standard_normal, WIDTH), "1 skewed": (rng.standard_exponential, 1)}
    for sizes, (name, (draw, width)) in product([(20, 40), (4, 4, 4)], kinds.items()):
        group = np.repeat(np.arange(len(sizes)), sizes)

        def trial(group: np.ndarray = group, draw: Any = draw, width: int = width) -> list[bool]:
            covariate, noise = group + rng.normal(size=len(group)), draw((len(group), width))
            x = pd.DataFrame({"group": pd.Categorical(group), "covariate": covariate})
            mean = np.outer(2 * group + covariate, SHIFT[:width])
            ys = (mean + noise * np.where(group == 0, ratio, 1)[:, None] for ratio in (1, 1.5))
            # The column is the same for every method, and this one is the quickest.
            options = {"method": "permanova", "num_bootstrap": 19}
            return [rejected(x, y, "spread", **options)["group"] for y in ys]

        yield " + ".join(map(str, sizes)), name, *rates(trial, count)


if __name__ == "__main__":
    print_tables([small, cages, replicates, factorial, spread], __doc__, SEED)
