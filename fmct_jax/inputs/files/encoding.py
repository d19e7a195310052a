"""A text file's bytes as UTF-8."""

import codecs
import re

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def known_encoding(head: bytes, given: str | None) -> str | None:
    """The encoding that the file's first bytes or the user declare."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    head = head[:4000]
    # UTF-16 without its mark: in Latin text every second byte is 0.
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    if marked is None and given is not None:
        try:
            b" ".decode(given, errors="ignore")
        except LookupError:
            raise ValueError(f"there is no encoding {given!r}") from None
    return marked or given


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """With LF or CRLF ending the lines; and what the user should know."""
    remarks = []
    if encoding is not None or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                raise ValueError(f"it is not valid {encoding} ({error.reason})") from None
            # Other code pages seldom form valid UTF-8 by chance. Where most does, it is UTF-8.
            lenient = data.decode("utf-8", errors="replace")
            if len(re.findall("[^\0-\x7f\ufffd]", lenient)) >= lenient.count("\ufffd"):
                line = data.count(b"\n", 0, error.start) + 1
                raise ValueError(
                    f"it looks like UTF-8, but line {line} has a stray byte. Retype that cell, or "
                    "give --encoding"
                ) from None
            # Any one-byte page keeps numbers right and names apart; only spelling is at stake.
            text = data.decode("cp1252", errors="backslashreplace")
            remarks.append(
                "is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding"
            )
        data = text.lstrip("\ufeff").encode()
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a\0"), remarks
