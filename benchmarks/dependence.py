"""Level and power of `analyze`, with no option for it, on dependent, few or unequal rows.

    python benchmarks/dependence.py [--only in_time,in_groups] [--replications 400]

Power has a quarter as many replications. A term without a p-value is no finding.
"""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

import fmct_jax as fmct
from designs import ordinary_studies
from designs.ordinary_studies import Design, Tables
from designs.real_series import REAL_SERIES
from support.tables import print_tables

SEED, LEVEL = 20261231, 0.05
Lines = Iterator[tuple[str, ...]]


def pvalue(tables: Tables) -> float:
    predictors, response, options, term = tables
    # The default test's p-values do not use the draws.
    options = options | {"coordinates": [term], "num_bootstrap": 19, "progress": False}
    report = fmct.analyze(0, predictors, response, **options)
    return report.to_frame().loc[term, "pvalue"]


def measure(designs: dict[str, Design], rng: Generator, count: int) -> Lines:
    yield "design", "null rejected", "P(p ≤ 0.001)", "no p-value", "power"
    for name, design in designs.items():
        null, real = (
            np.array([pvalue(t) for t in (design(rng, effect) for _ in range(times)) if t])
            for effect, times in [(0, count), (1, count // 4)]
        )
        rates = (np.mean(each) for each in (null <= LEVEL, null <= 0.001, np.isnan(null)))
        power = f"{np.mean(real <= LEVEL):.2f}" if real.size else "–"
        yield name, *(f"{rate:.3f}" for rate in rates), power


def in_time(rng: Generator, count: int) -> Lines:
    return measure(ordinary_studies.IN_TIME, rng, count)


def real_series(rng: Generator, count: int) -> Lines:
    return measure(REAL_SERIES, rng, count)


def in_groups(rng: Generator, count: int) -> Lines:
    return measure(ordinary_studies.IN_GROUPS, rng, count)


def small(rng: Generator, count: int) -> Lines:
    return measure(ordinary_studies.SMALL, rng, count)


def precision(rng: Generator, count: int) -> Lines:
    return measure(ordinary_studies.UNEQUAL_PRECISION, rng, count)


def independent(rng: Generator, count: int) -> Lines:
    return measure(ordinary_studies.INDEPENDENT, rng, count)


if __name__ == "__main__":
    print_tables([in_time, real_series, in_groups, small, precision, independent], __doc__, SEED)
