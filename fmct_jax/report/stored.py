"""Reports in files: JSON with a format and a version."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from fmct_jax._runtime.atomic_write import write_atomically

_READERS = {"fmct-report": "Report", "fmct-many": "ManyReport"}


def as_json(format: str, version: int, **fields: Any) -> str:
    document = {"format": format, "version": version, **fields}
    return json.dumps(_plain(document), indent=1, allow_nan=False) + "\n"


def read_document(source: str | Path, format: str, version: int) -> dict[str, Any]:
    """From a file or from JSON text."""
    inline = isinstance(source, str) and source.lstrip().startswith("{")
    document = json.loads(str(source) if inline else Path(source).read_bytes())
    found = str(document.get("format")) if isinstance(document, dict) else ""
    if found not in _READERS:
        raise ValueError("this is not a report of fmct-jax")
    if found != format:
        raise ValueError(f"read this report with fmct.{_READERS[found]}.from_json")
    if document.get("version") != version:
        raise ValueError(
            f"the report has format {document.get('version')}, and this release reads "
            f"{version}; upgrade fmct-jax"
        )
    return document


def deliver(text: str, path: str | Path | None) -> str:
    if path is not None:
        write_atomically(Path(path), text)
    return text


def _plain(value: Any) -> Any:
    """JSON's types. An object, such as a learner, is kept as its `repr`."""
    if isinstance(value, np.generic | np.ndarray | jax.Array | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)
