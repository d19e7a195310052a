"""A column that gives each value's unit of measurement."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int

from fmct_jax.inputs.account import listing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.cells.text import matches
from fmct_jax.inputs.rows.labels import Labels

_NAME = re.compile(r"(?i)(.*[_. -])?(units?|uom|currency)")
# A column of that name may also hold a hospital's wards.
_MEASURE = (
    r"(?i)\pL+ ?/ ?\pL+\d?|[kmµμuncdg]?(?:g|l|m|mol|s|wh?|pa|hz)|lbs?|oz|in(?:ch(?:es)?)?|ft|h|min"
    r"|° ?[cf]|celsius|fahrenheit|%|mmhg|[$€£¥]|usd|eur|gbp|jpy|chf|cny"
)


def refuse_mixed_units(
    y: Table, columns: Iterable[Labels], entries: Int[np.ndarray, " m"] | None = None
) -> None:
    """If one of these `columns` gives two units for one of the `entries`, or for the response."""
    for side in (side for side in columns if _NAME.fullmatch(str(side.name))):
        known = matches(side.text, _MEASURE)
        units = side.text.filter(known).to_pandas()
        spellings = (
            units.str.replace(" ", "").str.replace("L", "l").str.replace("[µμ]", "u", regex=True)
        )
        groups = np.zeros(len(y), int) if entries is None else entries
        mixed = pd.Series(spellings).groupby(groups[known]).transform("nunique") > 1
        if mixed.any():
            raise ValueError(
                f"{y.where(side.place)} gives different units: {listing(units[mixed].unique(), 4)}"
                ". Convert the values to one of them"
            )
