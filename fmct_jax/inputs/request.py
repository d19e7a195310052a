"""What the user says about the inputs, under the names that `analyze` gives its arguments."""

import re
from typing import Any, NamedTuple

from fmct_jax.spaces import Space

_ARGUMENTS = {
    "--key": "on=",
    "--response-key": "response_on=",
    "--value": "value=",
    "--drop": "drop=",
    "--test": "test=",
    "--adjust": "adjust=",
    "--formula": "formula=",
    "--units": "units=",
    "--tree": "tree=",
    "--rank": "rank=",
    "--taxonomy": "taxonomy=",
    "--missing": "missing=[...]",
    "--dates": "pandas.to_datetime",
    "--decimal": "pandas.to_numeric",
}
_ALWAYS_STORED = ("clusters", "block_length", "form", "bins", "shrinkage", "categorical", "numeric")


class Request(NamedTuple):
    """The options of `analyze` that bear on reading the data. Its docstring explains each."""

    space: str | Space = "euclidean"
    clusters: Any = None
    block_length: int | None = None
    on: Any = None
    response_on: Any = None
    value: Any = None
    drop: Any = None
    missing: Any = None
    categorical: Any = ()
    numeric: Any = ()
    form: str | None = None
    bins: Any = None
    shrinkage: float | None = None
    test: Any = None
    adjust: Any = None
    strata: Any = None
    formula: Any = None
    units: Any = None
    tree: Any = None
    rank: str | None = None
    taxonomy: Any = None
    products: bool = True
    """Whether a column that is the product of two others counts as their interaction."""

    def as_settings(self, clusters: Any, strata: Any) -> dict[str, Any]:
        """As a report stores it: with these labels, and without the files."""
        stored = self._replace(clusters=clusters, strata=strata)._asdict()
        return {
            name: value
            for name, value in stored.items()
            if name not in ("tree", "taxonomy", "products")
            and (value is not None or name in _ALWAYS_STORED)
        }


def for_python(message: str) -> str:
    """Messages name the command's flags. This adds what a caller of `analyze` uses instead."""
    flags = [
        flag for flag in dict.fromkeys(re.findall(r"--[a-z-]+", message)) if flag in _ARGUMENTS
    ]
    hints = ", ".join(f"{_ARGUMENTS[flag]} for {flag}" for flag in flags)
    return f"{message} (In Python, use {hints}.)" if flags else message
