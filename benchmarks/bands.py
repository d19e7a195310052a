"""How often the 95% intervals of `effect` hold the true prediction, through `analyze`.

python benchmarks/bands.py [--replications 1000]
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import fmct_jax as fmct
from support.tables import print_tables

WIDTH = 6


def draw(name: str, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray, dict[str, Any]]:
    """The predictors, the noise, and the options."""
    n = 30 if name == "30 rows" else 200
    x, noise, options = rng.normal(size=(n, 2)), rng.normal(size=(n, WIDTH)), {}
    if name == "unequal spreads":
        noise *= np.exp(x[:, :1] / 2)
    if "series" in name:
        x, noise = (signal.lfilter([0.7], [1, -0.7], part, axis=0) for part in (x, noise))
    table = pd.DataFrame(x, columns=["dose", "age"])
    if "units" in name:
        units = np.arange(n) // 10
        table = table.assign(unit=units, dose=x[units, 0] if "between" in name else x[:, 0])
        noise, options = noise + rng.normal(size=(n, WIDTH))[units], {"units": "unit"}
    return table, noise, options


def coverage(rng: np.random.Generator, replications: int) -> Iterator[list[str]]:
    yield ["design", "a prediction", "its change from the first"]
    designs = [
        "200 rows",
        "30 rows",
        "unequal spreads",
        "a square",
        "a series, lag-1 correlation 0.7",
    ]
    for name in [*designs, "between 20 units of 10 rows", "within those units"]:
        shape, held = np.square if name == "a square" else np.positive, []
        for _ in range(replications):
            x, noise, options = draw(name, rng)
            y = noise + shape(x[["dose"]].to_numpy()) / 2
            effect = fmct.analyze(0, x, y, progress=False, coordinates=["dose"], **options)._effect(
                "dose"
            )
            errors = effect.objects - shape(effect.values.to_numpy())[:, None] / 2
            within = (
                np.abs(errors) <= effect.margins,
                (np.abs(errors - errors[0]) <= effect.change_margins)[1:],
            )
            held.append([each.mean() for each in within])
        rates, errors = np.mean(held, 0), np.std(held, 0) / replications**0.5
        yield [
            name,
            *(f"{rate:.3f} ± {error:.3f}" for rate, error in zip(rates, errors, strict=True)),
        ]


if __name__ == "__main__":
    print_tables([coverage], __doc__, seed=35)
