"""Text as numbers, in either decimal convention. What is ambiguous is an error, never a guess."""

import contextlib
import unicodedata
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Shaped

from fmct_jax.inputs.cells.text import Text, mask, matches, respell, substitute, without

_EXPONENT = r"(?:[eE][-+]?\d+)?"
SPELLINGS = {
    mark: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    rf"{_EXPONENT}|[-+]?(?i:inf|infinity)"
    for mark, other in (".,", ",.")
}
_ORNAMENTS = [
    (r"^(\d[\d., ]*)-$", r"-\1"),
    (r"^\((.*\d.*)\)$", r"-\1"),
    (r"[ '’](\d{3})", r"\1"),
    (r"\s*[$€£¥]\s*|\s*%$", ""),
]
_USUAL_GAPS = ("", "NA", "N/A", "NaN", "nan", "null", "NULL")


def plain_numbers(text: Text, mark: str | None) -> Float[np.ndarray, " n"] | None:
    """The quick way, for cells that are all bare numbers with this decimal mark; else None."""
    if mark is None:
        return None
    # A cast that fails is slow, so the first cells go ahead.
    if _cast(text[:50], mark) is None or (values := _cast(text, mark)) is None:
        return None
    # Between these, whole numbers would lose digits.
    return None if (np.abs(values[np.abs(values) > 2**53]) < 2**63).any() else values


def _cast(text: Text, mark: str) -> Float[np.ndarray, " n"] | None:
    if mark == ",":
        if pc.any(pc.match_substring(text, ".")).as_py():
            return None
        text = pc.replace_substring(text, ",", ".")
    for tidy in (
        lambda cells: cells,
        lambda cells: without(pc.ascii_trim(cells, " "), _USUAL_GAPS),
    ):
        with contextlib.suppress(pa.ArrowInvalid):
            return tidy(text).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return None


def ascii_number(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return "".join(str(unicodedata.decimal(sign, sign)) for sign in cell)


def bare(text: Text) -> Text:
    """Without currency signs, spaces between thousands and typographic minus signs."""
    ornate = pa.array(~matches(text, r"[-+]?[\d.,]+" + _EXPONENT))
    cells = respell(text.filter(ornate), ascii_number)
    for pattern, replacement in _ORNAMENTS:
        cells = substitute(cells, pattern, replacement)
    return pc.replace_with_mask(text, ornate, cells)


def readable_with(text: Text) -> dict[str, Bool[np.ndarray, " n"]]:
    """Which bare cells are numbers, under each decimal mark."""
    return {mark: matches(text, pattern) for mark, pattern in SPELLINGS.items()}


def likely_decimal(sample: Text, separator: str) -> str | None:
    """A file's `Table.likely_decimal`, from the cells that only one mark can read."""
    point, comma = readable_with(bare(sample)).values()
    marks = [mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()]
    return marks[0] if len(marks) == 1 else None if marks or separator == ";" else ""


def decimal_mark(
    text: Text,
    readable: dict[str, Bool[np.ndarray, " n"]],
    given: str | None,
    likely: str | None,
    where: Callable[[int], str],
) -> str:
    """The one that reads every cell. If both do, the file's other columns decide, or the user."""
    marks = [mark for mark in given or ".," if readable[mark].all()]
    if not marks:
        usual = given or max(".,", key=lambda mark: readable[mark].sum())
        raise ValueError(
            f"{where(int(readable[usual].argmin()))} does not have the decimal mark {usual!r} of "
            "the other numbers. Use one mark throughout"
        )
    if len(marks) == 1 or not (marked := matches(text, ".*[.,].*")).any():
        return marks[0]
    # Without any sign of another convention, 1.234 is what it says; 1,234 never is.
    if likely is None or (likely == "" and mask(pc.match_substring(text, ",")).any()):
        raise ValueError(
            f"{where(int(marked.argmax()))} could have decimals or thousands. "
            "Say which with --decimal point or --decimal comma"
        )
    return likely or "."


def to_numbers(text: Text, mark: str) -> Shaped[np.ndarray, " n"]:
    """Integers if all of the bare cells are, so that none is rounded."""
    text = pc.replace_substring(text, "," if mark == "." else ".", "")
    text = pc.utf8_ltrim(pc.replace_substring(text, ",", "."), "+")
    if matches(text, r"-?\d{1,19}").all() and np.abs(text.cast(pa.float64())).max() < 2.0**63:
        return text.cast(pa.int64()).to_numpy()
    return text.cast(pa.float64()).to_numpy()
