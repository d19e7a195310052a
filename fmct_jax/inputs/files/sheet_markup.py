"""What calamine does not tell of a sheet: its size before it is read, hidden rows, and formulas."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from functools import reduce
from typing import IO, NamedTuple
from xml.etree import ElementTree

from fmct_jax.inputs.files.layout import SAMPLE_ROWS
from fmct_jax.inputs.files.limits import Limits, check_bytes

# A cell that has only a style closes at once.
_FILLED = re.compile(rb'c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')
_HIDDEN = re.compile(rb'row (?=[^>]*\bhidden="(?:1|true)")[^>]*?\br="(\d+)"')
_FORMULA = re.compile(
    rb'\br="([A-Z]+)\d+"([^>]*)><(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)(?:<(?:\w+:)?v>([^<]*))?'
)
# Some programs write 0 for the result of every formula.
_MANY_FORMULAS = 20


class Sheet(NamedTuple):
    name: str
    visible: bool
    part: str


class Markup(NamedTuple):
    rows: int
    columns: int
    hidden: list[int]
    """Their lines."""
    uncalculated: set[int]
    """The columns with a formula that has no result."""


def sheets(file: IO[bytes]) -> list[Sheet]:
    with zipfile.ZipFile(file) as archive:
        check_bytes(sum(entry.file_size for entry in archive.infolist()))
        try:
            (book,) = _related(archive, "", "officeDocument").values()
            parts = _related(archive, book, "worksheet")
            listed = ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
        except (KeyError, ValueError, SyntaxError):
            raise ValueError(
                "it is a zip archive but not an xlsx workbook. Unpack it first"
            ) from None
        found = [
            Sheet(sheet.get("name", ""), sheet.get("state", "visible") == "visible", parts[value])
            for sheet in listed
            for key, value in sheet.items()
            if key.endswith("}id") and parts.get(value) in archive.namelist()
        ]
    if not found:
        raise ValueError("the workbook is damaged: it has no sheet")
    return found


def _related(archive: zipfile.ZipFile, part: str, kind: str) -> dict[str, str]:
    """The parts of this kind that `part` refers to, by their IDs."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return {
        link.attrib["Id"]: posixpath.join(folder, link.attrib["Target"]).lstrip("/")
        for link in links
        if link.attrib["Type"].endswith(f"/{kind}")
    }


def first_size(file: IO[bytes], sheet: Sheet) -> int:
    """The filled rows or columns, whichever are more, of the sheet's beginning."""
    cells = next(filter(None, map(_FILLED.findall, _chunks(file, sheet))), [])
    return max((len(set(side)) for side in zip(*cells, strict=True)), default=0)


def scan(file: IO[bytes], sheet: Sheet, limits: Limits) -> Markup:
    """It stops once the sheet is past the `limits`, even if titles fill its first rows."""
    rows = width = formulas = zeros = 0
    hidden: list[int] = []
    computed: set[bytes] = set()
    blank: set[bytes] = set()
    for chunk in _chunks(file, sheet):
        if cells := _FILLED.findall(chunk):
            width = max(width, *map(_place, {letters for letters, _ in cells}))
            rows = max(rows, int(cells[-1][1]))
            limits.check(rows - SAMPLE_ROWS, width - SAMPLE_ROWS)
        hidden += map(int, _HIDDEN.findall(chunk) if b"hidden=" in chunk else ())
        for letters, kind, result in _FORMULA.findall(chunk) if b"f>" in chunk else ():
            computed.add(letters)
            blank.update([letters] * (not result and b't="str"' not in kind))
            formulas, zeros = formulas + 1, zeros + (result == b"0")
    uncalculated = computed if zeros == formulas >= _MANY_FORMULAS else blank
    return Markup(rows, width, hidden, {_place(letters) - 1 for letters in uncalculated})


def _chunks(file: IO[bytes], sheet: Sheet) -> Iterator[bytes]:
    """Of whole rows."""
    rest = b""
    with zipfile.ZipFile(file) as archive, archive.open(sheet.part) as xml:
        while chunk := xml.read(2**20):
            chunk, _, rest = (rest[-(2**24) :] + chunk).rpartition(b"row>")
            yield chunk


def _place(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return reduce(lambda place, letter: 26 * place + letter - ord("@"), letters, 0)
