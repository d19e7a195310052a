"""Ordinary studies whose rows are dependent, few, or unequally precise, as tables for `analyze`.

Each is a function of a generator and of `effect`, which is 0 or 1. The term is `dose`, unless the
design names another. The response has three numbers where nothing else is said.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

DIRECTION = np.array([1, -0.8, 0.4])


class Tables(NamedTuple):
    predictors: pd.DataFrame
    response: Any
    options: dict[str, Any]
    term: str = "dose"


Design = Callable[[Generator, int], Tables | None]


def autoregressive(rng: Generator, steps: int, persistence: float, *shape: int) -> np.ndarray:
    """Of variance 1. With a persistence of 1, a random walk whose steps have a deviation of 0.2."""
    values = rng.normal(size=(steps, *shape))
    scale = 0.2 if persistence == 1 else np.sqrt(1 - persistence**2)
    for step in range(1, steps):
        values[step] = persistence * values[step - 1] + scale * values[step]
    return values


def moved(noise: np.ndarray, signal: Any) -> np.ndarray:
    return noise + np.outer(signal, np.resize(DIRECTION, noise.shape[1]))


def words(codes: np.ndarray) -> list[str]:
    return [f"k{code}" for code in codes]


def shuffled(rng: Generator, tables: Tables) -> Tables:
    order = rng.permutation(len(tables.predictors))
    predictors = tables.predictors.iloc[order].reset_index(drop=True)
    return tables._replace(predictors=predictors, response=np.asarray(tables.response)[order])


def dated(predictors: pd.DataFrame, response: np.ndarray, **options: Any) -> Tables:
    days = pd.date_range("2019-03-01", periods=len(predictors))
    return Tables(predictors.set_axis(days), pd.DataFrame(response, days), options)


def series(
    rng: Generator,
    effect: int,
    *,
    days: int,
    persistence: float,
    size: float,
    width: int = 3,
    clock: str = "dates",
    **options: Any,
) -> Tables:
    """Independent series. The time is in dates, in a column of shuffled rows, or in the order."""
    x = pd.DataFrame(autoregressive(rng, days, persistence, 2), columns=["dose", "heat"])
    y = moved(autoregressive(rng, days, persistence, width), effect * size * x["dose"])
    if clock == "dates":
        return dated(x, y, **options)
    if clock == "order":
        return Tables(x, y, options)
    x = x.assign(reading=np.cumsum(rng.exponential(size=days)))
    return shuffled(rng, Tables(x, y, {"test": ["dose", "heat"]}))


def interruption(rng: Generator, effect: int) -> Tables:
    begun = 1.0 * (np.arange(60) >= 35)
    y = moved(autoregressive(rng, 60, 0.75, 3), 2.8 * effect * begun)
    return dated(pd.DataFrame({"dose": begun}), y)


def shared_course(rng: Generator, effect: int, *, course: str) -> Tables:
    """Both sides follow one function of the day, which only a counter or the dates show."""
    day = np.arange(180)
    cause = {
        "season": 1.3 * np.sin(day / 14),
        "week": 1.5 * (day % 7 > 4),
        "drift": autoregressive(rng, 180, 0.95),
    }[course]
    dose = cause + rng.normal(size=180)
    y = moved(rng.normal(size=(180, 3)), cause + 0.4 * effect * dose)
    if course == "week":
        return dated(pd.DataFrame({"dose": dose}), y)
    return Tables(pd.DataFrame({"dose": dose, "n": day + 1}), y, {})


def panel(
    rng: Generator, effect: int, *, firms: int, years: int, shocks: float = 0, **options: Any
) -> Tables:
    """Each firm has its own levels and series. With `shocks`, all share those of each year."""
    year, firm = np.indices((years, firms)).reshape(2, -1)
    both = autoregressive(rng, years, 0.85, firms, 4).reshape(-1, 4)
    both += rng.normal(size=(firms, 4))[firm] + shocks * rng.normal(size=(years, 4))[year]
    x = pd.DataFrame({"firm": words(firm), "year": 1990 + year, "dose": both[:, 0]})
    y = moved(both[:, 1:], effect * 10 / np.sqrt(firms * years) * x["dose"])
    return shuffled(rng, Tables(x, y, {"test": "dose", **options}))


def sites(rng: Generator, effect: int, *, count: int, within: float = 0, **options: Any) -> Tables:
    """Of 1 to about 80 rows. With `within`, the dose varies in each, with a slope of its own."""
    site = np.repeat(
        np.arange(count), np.ceil(rng.lognormal(1.4, 1.2, count)).clip(1, 80).astype(int)
    )
    deviation = within * rng.normal(size=len(site))
    x = pd.DataFrame({"site": words(site), "dose": rng.normal(size=count)[site] + deviation})
    levels, slopes = rng.normal(size=(2, count, 3))[:, site]
    noise = levels + 0.5 * slopes * deviation[:, None] + rng.normal(size=(len(site), 3))
    return Tables(x, moved(noise, effect * 5.5 / np.sqrt(count) * x["dose"]), options)


def visits(
    rng: Generator, effect: int, *, subjects: int, times: int, label: Any = words, **options: Any
) -> Tables:
    """Each subject has one dose. Its column is `who`, and holds words, numbers or nothing."""
    who = rng.permutation(np.repeat(np.arange(subjects), times))
    x = pd.DataFrame({"dose": rng.normal(size=subjects)[who]})
    noise = rng.normal(size=(subjects, 3))[who] + rng.normal(size=(len(who), 3))
    y = moved(noise, effect * 5.5 / np.sqrt(subjects) * x["dose"])
    return Tables(x if label is None else x.assign(who=label(who)), y, options)


def batches(rng: Generator, effect: int) -> Tables:
    """Five batches shift both sides alike, and no option names them."""
    batch = rng.integers(5, size=90)
    shift = rng.normal(size=5)[batch]
    x = pd.DataFrame({"dose": shift + rng.normal(size=90), "lot": words(batch)})
    y = moved(rng.normal(size=(90, 3)), shift + 0.5 * effect * x["dose"])
    return Tables(x, y, {"test": "dose"})


def replicates(rng: Generator, effect: int) -> Tables:
    """Five donors, each at three doses, each specimen read three times. The donors are strata."""
    donor, dose, _ = np.indices((5, 3, 3)).reshape(3, -1)
    noise = rng.normal(size=(15, 3))[3 * donor + dose] + 0.5 * rng.normal(size=(45, 3))
    x = pd.DataFrame({"donor": words(donor), "dose": dose})
    return Tables(x, moved(noise, 2 * effect * dose), {"strata": "donor", "categorical": ["dose"]})


def key_parts(rng: Generator, effect: int) -> Tables:
    """Both tables are keyed by shop and month. Each month moves both sides."""
    shop, month = np.indices((8, 18)).reshape(2, -1)
    key, cause = pd.DataFrame({"shop": words(shop), "month": month + 1}), rng.normal(size=18)[month]
    dose = cause + rng.normal(size=144)
    y = moved(rng.normal(size=(144, 3)), cause + 0.45 * effect * dose)
    return Tables(key.assign(dose=dose), key.join(pd.DataFrame(y).add_prefix("y")), {})


def rough_fields(rng: Generator, place: np.ndarray, count: int) -> np.ndarray:
    distances = np.linalg.norm(place[:, None] - place, axis=2)
    return np.linalg.cholesky(np.exp(-distances / 0.2)) @ rng.normal(size=(len(place), count))


def places(
    rng: Generator, effect: int, *, shared: bool, axes: tuple[str, str], **options: Any
) -> Tables:
    """Fields with an exponential covariance: one that both sides share, or one for each."""
    place = rng.uniform(size=(100, 2))
    fields = rough_fields(rng, place, 4)
    dose = fields[:, 0] + 0.5 * rng.normal(size=100)
    noise = 0.5 * rng.normal(size=(100, 3))
    y = moved(noise, fields[:, 0]) if shared else noise + fields[:, 1:]
    x = pd.DataFrame(place, columns=list(axes)).assign(dose=dose)
    return Tables(x, moved(y, effect * dose), {"test": "dose", **options})


def shared_square(rng: Generator, effect: int, *, units: int, rows: int = 1) -> Tables:
    """The dose and the response both follow the square of the depth."""
    depth, unit = rng.uniform(-1.7, 1.7, units), np.repeat(np.arange(units), rows)
    dose = depth**2 + 0.6 * rng.normal(size=units)
    y = moved(0.6 * rng.normal(size=(units, 3)), depth**2 + 1.4 * effect * dose)[unit]
    x = pd.DataFrame({"dose": dose[unit], "depth": depth[unit]})
    if rows == 1:
        return Tables(x, y, {})
    return Tables(x.assign(pond=unit), y + 0.5 * rng.normal(size=y.shape), {"units": "pond"})


def curved_margin(rng: Generator, effect: int) -> Tables:
    heat = rng.normal(size=16)
    x = pd.DataFrame({"heat": heat, "dose": 0.6 * heat + 0.8 * rng.normal(size=16)})
    y = moved(rng.normal(size=(16, 3)), 1.5 * heat**2 + 5 * effect * heat * x["dose"])
    return Tables(x, y, {"formula": "heat * dose"}, "heat:dose")


def trial(
    rng: Generator, effect: int, *, arms: tuple[int, int], spread: float = 1, dropout: bool = False
) -> Tables:
    """All follow one curve over six weeks. The first arm's slopes vary `spread` times as much."""
    subject, week = np.indices((sum(arms), 6)).reshape(2, -1)
    treated = subject < arms[0]
    levels, slopes = rng.normal(size=(2, sum(arms), 3))[:, subject]
    slopes = 0.2 * slopes * np.where(treated, spread, 1)[:, None]
    noise = levels + slopes * week[:, None] + 0.5 * rng.normal(size=levels.shape)
    y = moved(noise, 3 * np.log1p(week) + 0.7 * spread * effect * treated * week)
    seen = ~(dropout & treated) | (week <= rng.integers(1, 5, sum(arms))[subject])
    x = pd.DataFrame({"subject": subject, "arm": treated, "week": week})
    options = {"formula": "arm * week", "units": "subject"}
    return Tables(x[seen].reset_index(drop=True), y[seen], options, "arm:week")


def noisy_cell(rng: Generator, effect: int) -> Tables:
    cell = np.repeat(np.arange(4), [5, 15, 10, 15])
    x = pd.DataFrame({"heat": cell // 2, "dose": cell % 2})
    noise = rng.normal(size=(45, 3)) * np.where(cell == 0, 3, 1)[:, None]
    y = moved(noise, 2 * x["heat"] - x["dose"] + 8 * effect * (cell == 0))
    return Tables(x, y, {"formula": "heat * dose"}, "heat:dose")


def reads(
    rng: Generator, effect: int, *, space: str, ratio: float = 4, shares: bool = False
) -> Tables:
    """120 taxa. One group is read `ratio` times as deeply."""
    dose = rng.permutation(np.arange(36) % 2)
    depth = (1500 * ratio**dose * rng.lognormal(0, 0.3, 36)).astype(int)
    logs = np.linspace(3, -4, 120) + 0.7 * rng.normal(size=(36, 120))
    rates = np.exp(logs + 0.7 * effect * np.outer(dose, np.resize([1, -1], 120)))
    counts = rng.multinomial(depth, rates / rates.sum(1, keepdims=True))
    y = (counts / depth[:, None]).round(6) if shares else counts
    return Tables(pd.DataFrame({"dose": dose}), y, {"space": space})


def samples(rng: Generator, effect: int, *, space: str = "wasserstein") -> Tables:
    """Each row is a sample of one skewed law, whose size rises with the dose from 15 to 150."""
    dose = rng.uniform(size=80)
    shape = () if space == "wasserstein" else (2,)
    drawn = [rng.gamma(4, size=(int(15 * 10**d), *shape)) + effect * d for d in dose]
    return Tables(pd.DataFrame({"dose": dose}), drawn, {"space": space})


def independent(rng: Generator, effect: int, *, layout: str) -> Tables:
    """Independent rows, in a table that may look otherwise."""
    dose = rng.normal(size=90)
    y = moved(rng.normal(size=(90, 2)), 0.4 * effect * dose)
    x, order = pd.DataFrame({"dose": dose}), np.arange(90)
    if layout == "sorted by the response":
        order = np.argsort(-y.sum(1))
    elif layout == "sorted by the dose":
        order = np.argsort(dose)
    elif layout == "graded":
        x["grade"] = words(pd.qcut(y[:, 0], 6, labels=False))
    elif layout == "a consequence of both":
        x["score"] = dose + y[:, 0] + 0.3 * rng.normal(size=90)
        x["class"] = words(pd.qcut(x["score"], 6, labels=False))
    elif layout == "a persistent dose":
        x["dose"] = autoregressive(rng, 90, 0.9)
        y = moved(rng.normal(size=(90, 2)), 0.5 * effect * x["dose"])
    return Tables(x.iloc[order].reset_index(drop=True), y[order], {"test": "dose"})


IN_TIME: dict[str, Design] = {
    "150 dated days, persistence 0.85": partial(series, days=150, persistence=0.85, size=0.35),
    "the same, in plain rows": partial(
        series, days=150, persistence=0.85, size=0.35, clock="order"
    ),
    "the same, shuffled, with the time in an unused column": partial(
        series, days=150, persistence=0.85, size=0.35, clock="column"
    ),
    "random walks of 100 days": partial(series, days=100, persistence=1, size=0.5),
    "persistence 0.97, with blocks of 5": partial(
        series, days=240, persistence=0.97, size=0.3, block_length=5
    ),
    "20 days, persistence 0.7": partial(series, days=20, persistence=0.7, size=1.4),
    "30 days of one number": partial(series, days=30, persistence=0.7, size=1.2, width=1),
    "before and after, in 60 days": interruption,
    "a shared season, and a counter of days": partial(shared_course, course="season"),
    "a shared drift, and a counter of days": partial(shared_course, course="drift"),
    "a shared weekend": partial(shared_course, course="week"),
    "a panel of 4 firms and 50 years": partial(panel, firms=4, years=50),
    "14 firms and 12 years, both adjusted for": partial(
        panel, firms=14, years=12, adjust=["firm", "year"], categorical=["year"]
    ),
    "30 declared firms and 10 years, with common shocks": partial(
        panel, firms=30, years=10, shocks=1, units="firm"
    ),
}
IN_GROUPS: dict[str, Design] = {
    "30 declared sites of unequal size": partial(sites, count=30, units="site"),
    "12 such sites": partial(sites, count=12, clusters="site"),
    "30 such sites, each with a slope of its own": partial(sites, count=30, within=1, units="site"),
    "80 subjects seen twice, not declared": partial(visits, subjects=80, times=2),
    "25 subjects seen 4 times, among the predictors": partial(visits, subjects=25, times=4),
    "the same, numbered in an unused column": partial(
        visits, subjects=25, times=4, label=np.asarray, test="dose"
    ),
    "the same, with no column at all": partial(visits, subjects=25, times=4, label=None),
    "8 subjects seen 10 times, in an unused column": partial(
        visits, subjects=8, times=10, test="dose"
    ),
    "5 batches in an unused column": batches,
    "replicates within 5 strata": replicates,
    "a cause inside the key": key_parts,
    "independent fields, with unused lat and lon": partial(
        places, shared=False, axes=("lat", "lon")
    ),
    "the same, under other names": partial(places, shared=False, axes=("u", "v")),
    "a shared rough field, adjusted for": partial(
        places, shared=True, axes=("lat", "lon"), adjust=["lat", "lon"]
    ),
    "the same, under other names, and all under test": partial(
        places, shared=True, axes=("u", "v"), test=["u", "v", "dose"]
    ),
}
SMALL: dict[str, Design] = {
    "a shared square in 12 rows": partial(shared_square, units=12),
    "in 19 rows": partial(shared_square, units=19),
    "in 20 rows": partial(shared_square, units=20),
    "in 16 ponds of 5 rows": partial(shared_square, units=16, rows=5),
    "an interaction beside a curve, in 16 rows": curved_margin,
    "arm × week, where one arm of 7 drops out": partial(trial, arms=(7, 7), dropout=True),
    "arms of 5 and 15, the first three times as varied": partial(trial, arms=(5, 15), spread=3),
    "a 2 × 2 whose cell of 5 is three times as noisy": noisy_cell,
}
UNEQUAL_PRECISION: dict[str, Design] = {
    "four times the depth, Bray–Curtis": partial(reads, space="bray_curtis"),
    "1.2 times the depth": partial(reads, space="bray_curtis", ratio=1.2),
    "four times the depth, Aitchison": partial(reads, space="aitchison"),
    "the same as compositions": partial(reads, space="composition"),
    "the same as rounded shares, Jaccard": partial(reads, space="jaccard", shares=True),
    "samples of 15 to 150": samples,
    "clouds of 15 to 150": partial(samples, space="sliced_wasserstein"),
}
INDEPENDENT: dict[str, Design] = {
    layout: partial(independent, layout=layout)
    for layout in (
        "plain",
        "sorted by the response",
        "sorted by the dose",
        "graded",
        "a consequence of both",
        "a persistent dose",
    )
}
