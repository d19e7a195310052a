"""Values that are valid, but are probably not what the user meant."""

import re

import numpy as np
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


def refuse_codes(values: Float[np.ndarray, "..."], where: str, missing: Missing) -> None:
    """Refuse a value such as −9999 that lies far from all the others.

    Rows that lack one reading often lack another, and their codes alone would make a finding.
    """
    if missing.vouched or not values.size:
        return
    extremes = [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]
    codes = [v for v in extremes if _CODE.fullmatch(f"{v:.7g}") or 1e20 <= abs(v) < np.inf]
    rest = values[np.isfinite(values) & ~np.isin(values, codes)] if codes else values[:0]
    for code in codes if rest.size else ():
        # A real 99 lies among the other values. A code is further from them than they span.
        if max(rest.min() - code, code - rest.max()) > np.ptp(rest):
            raise ValueError(
                f"in {where}, {code:.7g} in {count(int((values == code).sum()), 'cell')} stands "
                f"far from all other values, and looks like a code for missing. If it is, give "
                f"--missing={code:.7g}; if no value is such a code, give an empty list, --missing="
            )


def refuse_codes_in_response(values: Float[np.ndarray, "..."], missing: Missing) -> None:
    """A long code is also looked for in each column, where larger columns cannot hide it."""
    refuse_codes(values, "the response", missing)
    if values.ndim == 2 and values.shape[1] > 1 and values.size:
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        for k in np.flatnonzero(np.isin(lowest, _LONG_CODES) | np.isin(highest, _LONG_CODES[-3:])):
            refuse_codes(values[:, k], "the response", missing)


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
