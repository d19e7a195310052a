"""Taxonomies, as pipelines spell them: one text for each taxon, or one column for each rank."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

RANKS = ("kingdom", "phylum", "class", "order", "family", "genus", "species")
Lineage = tuple[str, ...]
"""A name for each of the `RANKS`, which is empty where the taxon has none."""
Taxonomy = Mapping[str, Lineage]

_PLACES = {rank: k for k, rank in enumerate(RANKS)} | {"domain": 0, "superkingdom": 0}
_LETTERS = {rank[0]: k for k, rank in enumerate(RANKS)} | {"d": 0, "sk": 0}
# Greengenes's and MetaPhlAn's g__, SILVA's D_5__, and SINTAX's g:
_PREFIXED = re.compile(r"(?:([a-z]|sk)(?:__|:)|D_(\d+)__)(.*)")
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)$")
_NO_NAME = {"", "na", "nan", "none", "unassigned", "unclassified", "unknown"}


def parse(given: str | Sequence[Any]) -> Lineage:
    """A prefix gives a name's rank. Without one, its place does."""
    parts = re.split(r"[;|]|,(?=[a-z]:)", given) if isinstance(given, str) else given
    texts = [
        " ".join(part.split()).strip(" \"'") if isinstance(part, str) else "" for part in parts
    ]
    names = [""] * len(RANKS)
    for place, text in enumerate(texts[1:] if texts[:1] in (["Root"], ["root"]) else texts):
        if found := _PREFIXED.fullmatch(text):
            letter, number, text = found.groups()
            place = int(number) if number else _LETTERS.get(letter, len(RANKS))
        text = _CONFIDENCE.sub("", text).strip("_ ")
        if place < len(RANKS) and text.casefold() not in _NO_NAME:
            names[place] = text
    return tuple(names)


def in_columns(taxa: Sequence[Hashable], columns: Mapping[Hashable, Sequence[Any]]) -> Taxonomy:
    """From the columns that describe the `taxa`. Empty if none of them is a taxonomy."""
    ranked = {
        _PLACES[word]: cells
        for name, cells in columns.items()
        if (word := str(name).strip().casefold()) in _PLACES and _holds_words(cells)
    }
    whole = [cells for cells in columns.values() if len(ranked) < 2 and holds_lineages(cells)]
    if whole:
        rows: Any = whole[0]
    elif ranked:
        rows = zip(*(ranked.get(k, [""] * len(taxa)) for k in range(len(RANKS))), strict=True)
    else:
        return {}
    return {
        str(taxon): parse(row if isinstance(row, str | list | tuple) else "")
        for taxon, row in zip(taxa, rows, strict=True)
    }


def _holds_words(cells: Sequence[Any]) -> bool:
    return any(isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in cells)


def holds_lineages(cells: Sequence[Any]) -> bool:
    """Whether a good part of these name several ranks each. Many taxa are unassigned."""

    def is_lineage(cell: Any) -> bool:
        if not isinstance(cell, str | list | tuple):
            return False
        return sum(any(map(str.isalpha, name)) for name in parse(cell)) > 1

    sample = cells[:: max(len(cells) // 100, 1)]
    return 4 * sum(map(is_lineage, sample)) > len(sample)


def spelled(lineage: Lineage) -> str:
    return "; ".join(filter(None, lineage))


def finest(lineage: Lineage) -> str:
    """Its lowest name. A species that has only its epithet gets its genus too."""
    *_, genus, species = lineage
    if genus and species[:1].islower():
        return f"{genus} {species}"
    return next(filter(None, reversed(lineage)), "")
