"""What QIIME 2's metadata files say about themselves: types, words for gaps, and comments."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from fmct_jax.inputs.cells.table import Cells
from fmct_jax.inputs.cells.text import among, as_text, is_text, matches

# Headers of a first column that no other kind of file has.
_ID_HEADERS = ("#sampleid", "#sample id", "sample-id")
# Other files have these too, and may number all their rows #1, #2 and so on.
_SHARED_HEADERS = ("id", "sampleid", "sample id", "sample_name")
_INSDC_GAPS = ("not applicable", "missing", "not collected", "not provided", "restricted access")


class Directives(NamedTuple):
    """Columns go by their place."""

    categorical: frozenset[int] = frozenset()
    insdc: frozenset[int] = frozenset()
    """Where the INSDC's words for a missing value are gaps."""
    has_comments: bool = False
    """Whether a row that begins with # is a comment. In other files, #7 can be a label."""


def directives(first_name: str, body: Sequence[Sequence[str]]) -> Directives:
    """From the rows that begin with # right below the header, in any order."""
    remarks = itertools.takewhile(lambda cells: cells[0].startswith("#"), body)
    few = 2 * sum(cells[0].startswith("#") for cells in body) < len(body)
    rows = {cells[0].lower(): cells for cells in remarks if cells[0].startswith("#q2:")}

    def columns_with(directive: str, word: str) -> frozenset[int]:
        cells = rows.get(directive, ())
        return frozenset(k for k, cell in enumerate(cells) if cell.lower() == word)

    return Directives(
        categorical=columns_with("#q2:types", "categorical"),
        insdc=columns_with("#q2:missing", "insdc:missing"),
        has_comments=bool(rows) or first_name.lower() in _ID_HEADERS + _SHARED_HEADERS * few,
    )


def comment_rows(first_column: Cells) -> Bool[np.ndarray, " n"]:
    return matches(as_text(first_column), "(?s)#.*")


def with_insdc_gaps(cells: Cells) -> Cells:
    gaps = among(as_text(cells), _INSDC_GAPS)
    return pc.if_else(pa.array(gaps), "", cells) if is_text(cells) else np.where(gaps, None, cells)
