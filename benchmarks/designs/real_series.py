"""Real time series with an added column of persistent noise, as tables for `analyze`."""

from functools import cache, partial

import pandas as pd
from numpy.random import Generator

import fmct_jax as fmct
from designs.ordinary_studies import Design, Tables, autoregressive
from support.paths import DATA

_SPACES = {"flights": "wasserstein", "bike": "wasserstein", "taxi": "log_cholesky"}


@cache
def _tables(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    if name == "flights":
        return fmct.datasets.flights()
    x, y = (pd.read_csv(DATA / name / f"{k}.csv", index_col=0) for k in ("predictors", "response"))
    return x, y


def with_noise(rng: Generator, effect: int, *, name: str) -> Tables | None:
    """The response is real, so there is no version with an effect."""
    x, y = _tables(name)
    noise = autoregressive(rng, len(x), 0.95)
    return None if effect else Tables(x.assign(dose=noise), y, {"space": _SPACES[name]})


REAL_SERIES: dict[str, Design] = {
    f"{name}, with a noise column of persistence 0.95": partial(with_noise, name=name)
    for name in _SPACES
    if name == "flights" or (DATA / name).exists()
}
