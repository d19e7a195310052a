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
def a_weak_shared_square(rng: Generator) -> Any:
    return _shared(rng, 200, lambda x: 0.25 * x[1] ** 2, p=11)


@among(NULLS)
def a_cause_that_is_faint_in_the_predictor(rng: Generator) -> Any:
    x = rng.normal(size=(200, 5))
    wave = 2 * np.sin(9 * x[:, 1])
    x[:, 0] = 0.12 * wave + 0.6 * x[:, 0]
    return x, wave + 0.6 * rng.normal(size=200), {}


@among(NULLS)
def a_cause_that_is_faint_in_the_response(rng: Generator) -> Any:
    x, y, _ = a_cause_that_is_faint_in_the_predictor(rng)
    return np.column_stack([y, x[:, 1:]]), x[:, 0], {}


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


@among(NULLS)
def a_shared_curve_under_slow_noise(rng: Generator) -> Any:
    x, y, _ = _shared(rng, 200, lambda x: 0.25 * x[1] ** 2)
    return x, y + 4 * autoregressive(rng, 200, 0.97), {"time": np.arange(200)}


@among(NULLS)
def spreads_that_share_a_cause(rng: Generator) -> Any:
    x = rng.normal(size=(120, 5))
    x[:, 0] *= np.exp(x[:, 1] / 2)
    return x, np.exp(x[:, 1]) * rng.normal(size=120), {}


@among(EFFECTS)
def on_a_heavy_tailed_spread(rng: Generator) -> Any:
    x = rng.normal(size=(120, 5))
    x[:, 1] *= np.exp(x[:, 0] / 2)
    return x, np.exp(x[:, 0]) * rng.normal(size=120), {}


@among(NULLS)
def a_near_function_of_another(rng: Generator) -> Any:
    x = rng.normal(size=(200, 5))
    x[:, 0] = x[:, 1] + 0.03 * x[:, 0]
    return x, np.abs(x[:, 1]) + np.sin(3 * x[:, 1]) + 0.3 * rng.normal(size=200), {}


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
def on_a_wide_response(rng: Generator) -> Any:
    x = rng.normal(size=(60, 5))
    return x, 0.1 * x[:, :1] + rng.normal(size=(60, 90)), {}


@among(EFFECTS)
def of_readings_that_repeat(rng: Generator) -> Any:
    x = np.repeat(rng.normal(size=(24, 5)), 5, axis=0)
    return x, 0.5 * x[:, 0] + rng.normal(size=120), {}
