"""Values that are valid, but are probably not what the user meant."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fmct_jax._math.numerics import spread_indices
from fmct_jax.inputs.account import Account, count
from fmct_jax.inputs.cells.conversion import Missing

_CODE = re.compile(r"-?(99+[876]?|888+|777+|666+)(\.(9+|8+))?|-(9|88|77|32768|32767)|32767|65535")
_LONG_CODES = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -99999,
    -32768,
    9999,
    99999,
    999999,
)


def codes_in(values: Float[np.ndarray, "..."], missing: Missing) -> list[float]:
    """Values such as −9999 that lie far from all the others.

    Rows that lack one reading often lack another, and their codes alone would make a finding.
    """
    if missing.vouched or not values.size:
        return []
    extremes = [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]
    codes = [v for v in extremes if _CODE.fullmatch(f"{v:.7g}") or 1e20 <= abs(v) < np.inf]
    rest = values[np.isfinite(values) & ~np.isin(values, codes)] if codes else values[:0]
    # A real 99 lies among the other values. A code is further from them than they span.
    return [c for c in codes if rest.size and max(rest.min() - c, c - rest.max()) > np.ptp(rest)]


def _question(code: float, values: Float[np.ndarray, "..."]) -> str:
    return (
        f"{code:.7g} in {count(int((values == code).sum()), 'cell')} stands far from all other "
        f"values, and looks like a code for missing. If it is, give --missing={code:.7g}; if no "
        "value is such a code, give an empty list, --missing="
    )


def without_codes(
    table: pd.DataFrame, settled: Collection[Hashable], missing: Missing, account: Account
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """With gaps for the codes, and for each column that held one, why it gets no p-value.

    Without those rows, the tests of the other columns are right whatever the value means.
    """
    doubts: dict[Hashable, str] = {}
    table = table.copy(deep=False)
    for name in (k for k, dtype in table.dtypes.items() if dtype.kind == "f" and k not in settled):
        if codes := codes_in(values := table[name].to_numpy(), missing):
            doubts[name] = _question(codes[0], values)
            account.warn(f"Rows were left out, since in column {name!r}, {doubts[name]}")
            table[name] = np.where(np.isin(values, codes), np.nan, values)
    return table, doubts


def _refuse_codes(values: Float[np.ndarray, "..."], missing: Missing) -> None:
    if codes := codes_in(values, missing):
        raise ValueError(f"in the response, {_question(codes[0], values)}")


def refuse_codes_in_response(values: Float[np.ndarray, "..."], missing: Missing) -> None:
    """A long code is also looked for in each column, where larger columns cannot hide it."""
    _refuse_codes(values, missing)
    if values.ndim == 2 and values.shape[1] > 1 and values.size:
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        for k in np.flatnonzero(np.isin(lowest, _LONG_CODES) | np.isin(highest, _LONG_CODES[-3:])):
            _refuse_codes(values[:, k], missing)


def angles_in_another_unit(values: Float[np.ndarray, "n k"], unit: str, account: Account) -> None:
    largest = np.fmax.reduce(np.abs(values), None)
    if unit == "radians" and largest > 4 * np.pi:
        account.warn(
            f"The angles reach {largest:.4g}, over two turns in radians. If they are in degrees, "
            "use form 'degrees'."
        )
    elif unit == "degrees" and largest <= 6.3:
        account.warn(
            f"The angles, read as degrees, reach only {largest:.3g}. If they are in radians, "
            "convert them, or for one angle use form 'radians'."
        )


def shrinkage_across_units(
    matrices: Float[np.ndarray, "n m m"], shrinkage: float, account: Account
) -> None:
    """Shrinkage adds one amount to every variance, which swamps a channel in small units."""
    variances = np.einsum("nii->ni", matrices)
    typical, added = np.median(variances, axis=0), shrinkage * np.median(variances.mean(1))
    if (swamped := (typical > 0) & (added > 3 * typical)).any():
        channel = int(swamped.argmax())
        account.warn(
            f"Shrinkage adds {added / typical[channel]:.2g} times its variance to channel "
            f"{channel} (counting from 0), which hides what happens there. If the channels are in "
            "different units, bring them to like scales first."
        )


def similarities_for_distances(
    matrix: Float[np.ndarray, "n n"], rows: Int[np.ndarray, " k"], account: Account
) -> None:
    """Distances give mostly positive principal coordinates, and similarities negative ones."""
    sample = rows[spread_indices(len(rows), 200)]
    squares = matrix[np.ix_(sample, sample)] ** 2
    if len(sample) < 3 or not np.isfinite(squares).all():
        return
    gram = squares.mean(0) + squares.mean(1, keepdims=True) - squares - squares.mean()
    values = np.linalg.eigvalsh(gram + gram.T)
    if -values[0] > 0.8 * values[-1]:
        account.warn(
            "The matrix looks like similarities, not distances: rows that are alike should have "
            "small entries. If so, convert it first, as with 1 − similarity."
        )


def half_circle(angles: np.ndarray, account: Account) -> None:
    """Orientations stop sharply at both ends of a half circle, where directions would thin out."""
    for start in (0, -np.pi / 2):
        turns = (angles - start) / np.pi
        inside = ((turns >= 0) & (turns <= 1 + 1e-6)).all()
        if inside and min(np.sum(turns < 0.1), np.sum(turns > 0.9)) >= max(len(turns) / 20, 2):
            account.warn(
                "The angles fill one half of the circle, to both its ends. If they are "
                "orientations, where 0° and 180° are one, give them in degrees with form 'axial'."
            )
