"""Users' text stays text, wherever it is written."""

import unicodedata
from typing import Any


def printable(value: Any) -> str:
    """With control and direction characters spelled out, so that they cannot steer a terminal."""
    return "".join(
        c.encode("unicode_escape").decode() if unicodedata.category(c) in _STEERING else c
        for c in str(value)
    )


def spreadsheet_safe(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


_STEERING = ("Cc", "Cf", "Cs", "Zl", "Zp")
