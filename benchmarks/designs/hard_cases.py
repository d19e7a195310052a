"""Cases that one guard of the default test is for. Column 0 is under test, beside four others."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

from designs.ordinary_studies import autoregressive

Case = Callable[[Generator], tuple[np.ndarray, np.ndarray, dict[str, Any]]]
NULLS: dict[str, Case] = {}
EFFECTS: dict[str, Case] = {}


def among(cases: dict[str, Case]) -> Callable[[Case], Case]:
    return lambda case: cases.setdefault(case.__name__.replace("_", " "), case)


def _shared(rng: Generator, n: int, cause: Callable[..., np.ndarray], p: int = 5) -> Any:
    x = rng.normal(size=(n, p))
    common = cause(x.T)
    x[:, 0] = common + 0.7 * x[:, 0]
    return x, common + 0.7 * rng.normal(size=n), {}


@among(NULLS)
def rare_events_on_both_sides(rng: Generator) -> Any:
    x = rng.normal(size=(120, 5))
    x[:, 0] = x[:, 0] > 0.7
    return x, 1.0 * (rng.random(120) < 0.04), {}


@among(NULLS)
def a_product_of_three_in_90_rows(rng: Generator) -> Any:
    return _shared(rng, 90, lambda x: 0.7 * x[1] * x[2] * x[3], p=8)


@among(NULLS)
def a_step_in_a_sum_of_ten(rng: Generator) -> Any:
    return _shared(rng, 200, lambda x: 2 * np.sign(x[1:].sum(0)), p=11)


@among(NULLS)
def a_cause_that_is_faint_in_the_predictor(rng: Generator) -> Any:
    x = rng.normal(size=(200, 5))
    wave = 2 * np.sin(9 * x[:, 1])
    x[:, 0] = 0.12 * wave + 0.6 * x[:, 0]
    return x, wave + 0.6 * rng.normal(size=200), {}


@among(NULLS)
def five_seasons_in_70_rows(rng: Generator) -> Any:
    return _shared(rng, 70, lambda x: 1.4 * np.sin(10 * np.pi * ndtr(x[1])), p=12)


@among(NULLS)
def a_gate_of_three(rng: Generator) -> Any:
    return _shared(rng, 200, lambda x: np.where(x[1] * x[2] > 0, 1, -1) * np.cos(2.2 * x[3]), p=11)


@among(NULLS)
def runs_of_ten_in_declared_blocks(rng: Generator) -> Any:
    both = np.repeat(rng.normal(size=(20, 8)), 10, axis=0) + 0.5 * rng.normal(size=(200, 8))
    return both[:, :5], both[:, 5:], {"block_length": 10}


@among(NULLS)
def series_of_unequal_persistence(rng: Generator) -> Any:
    slow, quick = autoregressive(rng, 200, 0.9, 6), 2 * rng.normal(size=(200, 3))
    return slow[:, :5], np.column_stack([slow[:, 5], quick]), {"time": np.arange(200)}


@among(EFFECTS)
def beside_gross_outliers(rng: Generator) -> Any:
    x = rng.normal(size=(120, 5))
    y = 0.4 * x[:, 0] + x[:, 1] + rng.normal(size=120)
    y[:2] += 200 * rng.normal(size=2)
    return x, y, {}


@among(EFFECTS)
def on_the_spread_alone(rng: Generator) -> Any:
    x = rng.normal(size=(120, 5))
    return x, np.exp(0.4 * x[:, 0]) * rng.normal(size=120), {}


@among(EFFECTS)
def of_a_square_in_50_rows(rng: Generator) -> Any:
    x = rng.normal(size=(50, 5))
    return x, 0.8 * x[:, 0] ** 2 + rng.normal(size=50), {}


@among(EFFECTS)
def beside_a_shared_square_in_20_rows(rng: Generator) -> Any:
    cause = rng.uniform(-1.8, 1.8, 20)
    x = np.column_stack([cause**2 + rng.normal(size=20) / 2, cause])
    mean = np.outer(cause**2 + 1.5 * x[:, 0], [1, 0.5, 0, 0])
    return x, mean + 0.7 * rng.normal(size=(20, 4)), {}


@among(EFFECTS)
def beside_a_shared_square_in_18_clusters(rng: Generator) -> Any:
    cause, clusters = rng.uniform(-1.8, 1.8, 18), np.arange(126) // 7
    x = np.column_stack([cause**2 + rng.normal(size=18) / 2, cause])
    means = np.outer(cause**2 + 1.2 * x[:, 0], [1, 1, 0.5, 0]) + rng.normal(size=(18, 4)) / 2
    return x[clusters], means[clusters] + rng.normal(size=(126, 4)) / 2, {"clusters": clusters}


@among(EFFECTS)
def of_low_variance_beside_strong_lines(rng: Generator) -> Any:
    x = rng.normal(size=(120, 6))
    y = 3 * x[:, 1:] @ rng.normal(size=(5, 5)) + rng.normal(size=(120, 5)) * [0.2, 1, 1, 1, 1]
    y[:, 0] += 0.1 * x[:, 0]
    return x, y, {}
