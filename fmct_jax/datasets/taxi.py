"""From New York TLC trip records to hourly flow networks and their 14 predictors."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fmct_jax._math.linalg import symmetric_map
from fmct_jax.inputs.cells.conversion import Missing, typed
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.inputs.files.formats import read_table

PICKUP = ("tpep_pickup_datetime", "lpep_pickup_datetime")
MEANS = {
    "distance": "trip_distance",
    "fare": "fare_amount",
    "passengers": "passenger_count",
    "tip": "tip_amount",
}
PAYMENTS = {"cash": 2, "credit": 1, "dispute": 4, "free": 3}
WEATHER = ("temperature", "humidity", "wind_speed", "pressure", "precipitation")
# The matrices list these regions first, in this order, and any others by name.
REGION_ORDER = ("manhattan_bronx", "brooklyn", "queens")
MAX_MILES, MAX_FARE = 100, 500
_MAX_REGIONS = 50
# Each TLC file holds a few trips dated in other months.
_STRAY_SHARE = 0.01


class TaxiData(NamedTuple):
    predictors: pd.DataFrame
    response: pd.DataFrame
    """expm(A / the largest entry of any A) for each hour's network A, row by row."""
    regions: list[str]
    trips_read: int
    trips_kept: int


def build_taxi(
    trips_file: Path,
    regions_file: Path,
    weather_file: Path,
    dialect: Dialect,
    notify: Callable[[str], None],
) -> TaxiData:
    def read(
        path: Path, label: tuple[str, ...], dated: bool, numbers: tuple[str, ...]
    ) -> pd.DataFrame:
        table = read_table(path, dialect, wanted={*label, *numbers})
        for remark in table.remarks:
            notify(remark)
        places = {name: table.find(name) for name in (*label, *numbers)}
        found = {
            name: typed(table, k, Missing()).values for name, k in places.items() if k is not None
        }
        return _checked(pd.DataFrame(found), path, label, dated, numbers)

    trips = read(
        trips_file, PICKUP, True, ("pulocationid", "dolocationid", "payment_type", *MEANS.values())
    )
    zones = read(regions_file, ("region",), False, ("locationid",)).dropna().drop_duplicates()
    weather = read(weather_file, ("date",), True, WEATHER).dropna(subset="label").drop_duplicates()
    weather["label"] = weather["label"].dt.normalize()
    for path, keys in [(regions_file, zones["locationid"]), (weather_file, weather["label"])]:
        if not keys.is_unique:
            raise ValueError(f"{path} lists {keys[keys.duplicated()].iloc[0]} twice; keep one row")

    zones["label"] = zones["label"].astype(str).str.removesuffix(".0")
    names = set(zones["label"])
    regions = [name for name in REGION_ORDER if name in names] + sorted(names - set(REGION_ORDER))
    if len(regions) > _MAX_REGIONS:
        raise ValueError(f"{regions_file} has {len(regions)} regions; the limit is {_MAX_REGIONS}")
    region_of = zones.set_index("locationid")["label"].map(regions.index)
    origin, destination = (trips[end].map(region_of) for end in ("pulocationid", "dolocationid"))
    month = trips["label"].dt.to_period("M")
    kept = trips.assign(origin=origin, destination=destination)[
        (month.map(month.value_counts(normalize=True)).astype(float) >= _STRAY_SHARE)
        & trips["trip_distance"].between(0, MAX_MILES, inclusive="right")
        & trips["fare_amount"].between(0, MAX_FARE, inclusive="right")
        & origin.notna()
        & destination.notna()
    ]
    if kept.empty:
        raise ValueError(
            f"none of the {len(trips):,} trips is plausible and lies within the regions"
        )

    hour = kept["label"].dt.floor("h").rename("hour")
    predictors = _predictors(kept, hour, weather.set_index("label"))
    if predictors[list(WEATHER)].isna().all(axis=None):
        raise ValueError(
            f"{weather_file} has no day from {hour.min().date()} to {hour.max().date()}"
        )
    return TaxiData(predictors, _networks(kept, hour, len(regions)), regions, len(trips), len(kept))


def _checked(
    table: pd.DataFrame, path: Path, label: tuple[str, ...], dated: bool, numbers: tuple[str, ...]
) -> pd.DataFrame:
    """The numeric columns, and under the name "label" the first of `label` that is there."""
    name = next((name for name in label if name in table), " or ".join(label))
    if absent := [column for column in (name, *numbers) if column not in table]:
        raise ValueError(f"{path} has no column {', '.join(absent)}")
    if empty := [column for column in (name, *numbers) if table[column].isna().all()]:
        raise ValueError(f"{path} has no values in {', '.join(empty)}")
    try:
        checked = table[list(numbers)].astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} must have numbers in {', '.join(numbers)}: {error}") from None
    if not dated:
        return checked.assign(label=table[name])
    dates = (
        pd.to_datetime(
            table[name].astype(str).str.removesuffix(".0"), format="ISO8601", errors="coerce"
        )
        if table[name].dtype.kind != "M"
        else table[name]
    )
    if (unread := dates.isna() & table[name].notna()).any():
        raise ValueError(f"{path} must have dates in {name}; got {table[name][unread].iloc[0]}")
    return checked.assign(label=dates.dt.tz_localize(None))


def _predictors(trips: pd.DataFrame, hour: pd.Series, weather: pd.DataFrame) -> pd.DataFrame:
    table = trips.groupby(hour)[list(MEANS.values())].mean().set_axis(list(MEANS), axis=1)
    for name, code in PAYMENTS.items():
        table[name] = (trips["payment_type"] == code).groupby(hour).sum()
    table["late_hour"] = ((table.index.hour >= 23) | (table.index.hour < 5)).astype(int)
    return table.join(weather.reindex(table.index.normalize()).set_axis(table.index))


def _networks(trips: pd.DataFrame, hour: pd.Series, size: int) -> pd.DataFrame:
    codes, hours = pd.factorize(hour, sort=True)
    flows = np.zeros((len(hours), size, size))
    np.add.at(flows, (codes, trips["origin"].astype(int), trips["destination"].astype(int)), 1)
    adjacency = flows + flows.mT * (1 - np.eye(size))
    exponential = symmetric_map(np.exp, adjacency / adjacency.max())
    between = "" if size < 10 else "_"
    names = [f"m{r + 1}{between}{s + 1}" for r in range(size) for s in range(size)]
    return pd.DataFrame(exponential.reshape(len(hours), -1), hours.rename("hour"), names)
