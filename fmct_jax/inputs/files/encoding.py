"""A text file's bytes as UTF-8."""

import re

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

# A table has too few words to tell pages apart: given more, the library reads café as Cyrillic.
# Any one-byte page keeps numbers right and names apart.
_NARROW = ["utf_8", "cp1252", "latin_1"]
# In these, a table's digits and separators have bytes of 0.
_WIDE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def encoding_of(data: bytes, given: str | None) -> str:
    """The one that a byte-order mark names, or else the `given` one, or else the likeliest."""
    given = identify_sig_or_bom(data)[0] or given
    if given is None:
        pages = _WIDE if b"\0" in data[:4096] else _NARROW
        matches = from_bytes(data, threshold=float("inf"), cp_isolation=pages)
        fitting = [page for match in matches for page in match.could_be_from_charset] or ["utf_8"]
        return fitting[0] if pages is _WIDE else min(fitting, key=pages.index)
    try:
        b" ".decode(given, errors="ignore")
    except LookupError:
        raise ValueError(f"there is no encoding {given!r}") from None
    return given


def to_utf8(data: bytes, given: str | None) -> tuple[bytes, list[str]]:
    """With LF or CRLF ending the lines; and what the user should know."""
    remarks = []
    if given is not None or not data.isascii() or b"\0" in data[:4096]:
        encoding = encoding_of(data, given)
        if given is None and not encoding.startswith("utf"):
            _refuse_mixture(data)
            remarks.append(
                f"is not UTF-8 and was read as {encoding}; if names look wrong, give --encoding"
            )
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeDecodeError as error:
            raise ValueError(
                f"it is not valid {encoding} ({error.reason}); give --encoding"
            ) from None
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a\0"), remarks


def _refuse_mixture(data: bytes) -> None:
    """In a file of two encodings, one word would be two categories."""
    text = data.decode("utf-8", errors="replace")
    if 0 < text.count("\ufffd") <= len(re.findall("[^\0-\x7f\ufffd]", text)):
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(
            f"it looks like UTF-8, but line {line} has a stray byte. Retype that cell, or give "
            "--encoding"
        )
