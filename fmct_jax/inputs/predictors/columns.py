"""Typed predictors as a matrix, with the columns of each."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.inputs import limits
from fmct_jax.inputs.account import Account, count
from fmct_jax.inputs.rows.labels import IDENTIFIER_NAME, TIME_NAME
from fmct_jax.scores.units import SMALL_STUDY

MAX_LEVELS = 60
_ROWS_PER_LEVEL = 3


class Encoded(NamedTuple):
    matrix: Float[np.ndarray, "rows columns"]
    columns: dict[Hashable, tuple[int, ...]]
    """Each predictor's columns of the matrix."""


def _loose(level: str) -> str:
    """Without case, spaces and closing punctuation. An accent or a sign can make another word."""
    letters = unicodedata.normalize("NFKC", level).lower()
    return re.sub(r"[\s_]|(?<=\w)-(?=[a-z])|[.,;:!]+$", "", letters)


def _unaccented(level: str) -> str:
    return re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", level.casefold()))


def merge_spellings(column: pd.Series, account: Account) -> pd.Series:
    """North, NORTH and north. are one. Where two spellings may well differ, it only warns."""
    counts = column.value_counts(sort=False).sort_values(ascending=False, kind="stable")
    if len(counts) > 4 * MAX_LEVELS:
        return column
    groups: dict[str, list[str]] = {}
    for level in counts.index:
        groups.setdefault(_loose(level), []).append(level)
    merged: dict[str, str] = {}
    for word, (usual, *others) in groups.items():
        # The case of a genotype such as AaBb, or of a short code, is its meaning.
        cased = (v in (v.lower(), v.upper(), v.title(), v.capitalize()) for v in (usual, *others))
        if len(groups) > 1 and sum(map(str.isalpha, word)) > 3 and all(cased):
            merged |= dict.fromkeys(others, usual)
    account.recode(column.name, (f"{stray!r} was read as {v!r}" for stray, v in merged.items()))
    levels = [level for level in counts.index if level not in merged]
    for place, stray in enumerate(levels):
        if twin := next((v for v in levels[:place] if _may_be_one(stray, v, counts)), None):
            account.warn(
                f"Column {column.name!r} has {stray!r} in {count(counts[stray], 'row')} and "
                f"{twin!r} in {counts[twin]}, which were taken as two categories. If they are one, "
                "spell them alike; if not, declare the column categorical."
            )
    if not merged:
        return column
    kept = [level for level in column.cat.categories if level not in merged]
    return column.astype(object).replace(merged).astype(pd.CategoricalDtype(kept))


def _may_be_one(stray: str, usual: str, counts: pd.Series) -> bool:
    """Whether a rare level looks like a slip for a common one. Other digits are another level."""
    a, b = (_loose(_unaccented(level)) for level in (stray, usual))
    if a == b or 5 * counts[stray] > counts[usual]:
        return a == b
    if re.sub(r"[^\d+-]", "", a) != re.sub(r"[^\d+-]", "", b) or not a or not b:
        return False
    return a.startswith(b) or b.startswith(a) or difflib.SequenceMatcher(None, a, b).ratio() >= 0.75


def _looks_like_identifier(column: pd.Series) -> bool:
    """Whole numbers that are all different, and either count the rows or are named like a key."""
    if column.dtype.kind not in "iuf" or (column[:100].dropna() % 1 != 0).any():
        return False
    values = column.dropna()
    if len(values) < limits.MIN_ROWS or not values[:100].is_unique or (values % 1 != 0).any():
        return False
    counts_rows = int(values.max()) - int(values.min()) < len(column)
    counts_rows &= not TIME_NAME.fullmatch(str(column.name))
    return bool(counts_rows or IDENTIFIER_NAME.fullmatch(str(column.name))) and values.is_unique


def reason_to_leave_out(column: pd.Series, declared: bool) -> str | None:
    """Why a typed column can be neither tested nor adjusted for, if so."""
    if not (filled := column.count()):
        return "empty: left out"
    if isinstance(column.dtype, pd.CategoricalDtype):
        distinct = column.nunique()
        if distinct > 0.9 * filled and distinct > 2:
            return "an identifier (nearly every row differs): left out"
        rows_per_level = 2 if filled < SMALL_STUDY else _ROWS_PER_LEVEL
        if distinct > min(MAX_LEVELS, max(filled / rows_per_level, 2)):
            return f"{distinct} categories are too many: left out. Merge some, or use as clusters"
    elif not declared and _looks_like_identifier(column):
        return "looks like an identifier: left out. Declare it numeric to test it"
    return None


def as_numbers(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """Times as days since the first. Huge integers are counted from the least, to keep digits."""
    if column.dtype == float:
        return column.to_numpy()
    if column.dtype.kind in "Mm":
        return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "iu" and column.count() and column.astype(float).abs().max() > 2**53:
        # Python's integers neither overflow nor round.
        low = int(column.min())
        return np.array([np.nan if pd.isna(v) else int(v) - low for v in column], float)
    return column.to_numpy(float, na_value=np.nan)


def unit_columns(values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """Centered and of norm 1, or 0. Shifting and scaling first keeps the squares in range."""
    values = values - values[0]
    values = values / np.maximum(np.abs(values).max(0), 1e-300)
    values = values - values.mean(0)
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)


def encode(table: pd.DataFrame, left_out: Collection[Hashable]) -> Encoded:
    """A category becomes indicators of all its levels but the most frequent."""
    kept = {name: column for name, column in table.items() if name not in left_out}
    levels = {
        name: np.argsort(-np.bincount(column.cat.codes), kind="stable")[1 : column.nunique()]
        for name, column in kept.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }
    widths = [max(len(levels[name]), 1) if name in levels else 1 for name in kept]
    limits.check_predictor_size(len(table), sum(widths))
    matrix, columns, start = np.zeros((len(table), sum(widths)), order="F"), {}, 0
    for (name, column), width in zip(kept.items(), widths, strict=True):
        columns[name] = tuple(range(start, start + width))
        if name not in levels:
            matrix[:, start] = as_numbers(column)
        elif width == 1:
            codes = column.cat.codes.to_numpy()
            matrix[:, start] = codes > codes.min()
        else:
            matrix[:, start : start + width] = column.cat.codes.to_numpy()[:, None] == levels[name]
        start += width
    return Encoded(matrix, columns)
