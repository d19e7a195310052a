"""Find the key: the columns on which the rows of two tables are matched.

A wrong match gives no error later, only wrong p-values. So the evidence is taken from the strongest
to the weakest, and the rows go by position only where there is none.
"""

import operator
from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmct_jax.inputs.cells.table import Table, fold_name
from fmct_jax.inputs.rows.labels import TIME_NAME, UNIT_NAME, Labels, Pairing, is_named, pair


class Part(NamedTuple):
    """One column of the key: in the predictors (left), and in the response (right)."""

    left: Labels
    right: Labels
    pairing: Pairing

    @classmethod
    def of(cls, left: Labels, right: Labels) -> "Part":
        return cls(left, right, pair(left, right))

    @property
    def strong(self) -> bool:
        """Whether it can only be labels, and not one quantity that was measured twice."""
        sides = self[:2]
        named = any(UNIT_NAME.fullmatch(str(s.name)) or s.place < s.table.index for s in sides)
        return named or all(side.kind == "words" for side in sides)


Key = list[Part]
"""Empty where the rows go by position."""


def joint(key: Key) -> Pairing:
    """Two rows are equal in a key if they are in all its parts."""
    return reduce(operator.and_, (part.pairing for part in key))


def row_labels(table: Table) -> list[Labels]:
    """The table's index, unless that is only the numbers that pandas or R gave the rows."""
    index = [Labels(table, place) for place in range(table.index)]
    return [] if len(index) == 1 and index[0].name is None and index[0].begins_whole else index


def find_key(x: Table, y: Table, on: Any, response_on: Any, values: Collection[int]) -> Key:
    """The first of these that tells the rows apart:

    1. The columns that the user named.
    2. Indexes of the same names.
    3. Those, with columns that both tables name alike.
    4. Those, with columns that hold the same labels under different names.

    Failing that, the key may repeat on one side, as in a long table. `values` are the places of
    columns that the user named as the response.
    """
    if on is not None or response_on is not None:
        return _named_key(x, y, _names(on, x, y), _names(response_on, y))
    if x is y:
        return [Part.of(labels, labels) for labels in own_key(x, values)]

    indexes = [row_labels(x), row_labels(y)]
    names = [sorted(map(str, side)) for side in indexes]
    base = _index_key(x, y) if indexes[0] and names[0] == names[1] else []
    if base and all(joint(base).unique):
        return base

    shared = [part for part in _shared_by_name(x, y, values) if _is_new(part, base)]
    if key := _smallest_key(base, _telling(shared), all):
        return key

    numbered = _index_key(x, y) if x.index == y.index else []
    found = shared + _shared_by_content(x, y, values, base + shared, numbered)
    for parts, enough in [(_telling(found), all), (_telling(found), any), (found, any)]:
        if key := _smallest_key(base, parts, enough):
            return key
    return base or numbered or _lone_index(x, y)


def _telling(parts: Key) -> Key:
    """A counter agrees with any other, so it says least."""
    return [part for part in parts if not (part.left.counter and part.right.counter)]


def own_key(table: Table, values: Collection[int]) -> list[Labels]:
    """What names the rows of one table: its index, or a first column of IDs or dates."""
    if (index := row_labels(table)) or table.data[0] in values:
        return index or [Labels(table, place) for place in range(table.index)]
    first = Labels(table, table.data[0])
    labeling = first.kind == "words" or UNIT_NAME.fullmatch(str(first.name)) or first.dense
    trend = first.kind == "whole" and TIME_NAME.fullmatch(str(first.name))
    if labeling and first.unique and not trend and not first.text.null_count:
        return [first]
    return [Labels(table, place) for place in range(table.index)]


def _names(option: Any, *tables: Table) -> list[Any]:
    """An option as a list. Commas separate names, unless a column's own name has them."""
    if option is None:
        return []
    if not isinstance(option, str):
        return list(option) if isinstance(option, Sequence) else [option]
    whole = any(table.find(option) is not None for table in tables)
    return [option] if whole else [name.strip() for name in option.split(",")]


def _named_key(x: Table, y: Table, left: list[Any], right: list[Any]) -> Key:
    """`left` is what --key names, and `right` what --response-key does. Either serves for both."""
    if left and right and len(left) != len(right):
        raise ValueError("--key and --response-key must name the same number of columns")
    if right:
        y.resolve(right, "--response-key")
    places = [
        [table.find(name) for name in names]
        for table, names in [(x, left or right), (y, right or left)]
    ]
    # `resolve` is called for its error, which lists the table's columns.
    if None in places[0] and left and (right or None in places[1]):
        x.resolve(left, "--key")
    for side, table in zip(places, (x, y), strict=True):
        if None in side and (set(side) != {None} or len(table.names) <= len(side)):
            table.resolve(left or right, "--key")
        if None in side:
            # A table without such a column is known by its first.
            start = 0 if row_labels(table) or not Labels(table, 0).counter else table.index
            side[:] = range(start, len(table.names))[: len(side)]
    pairs = zip(*places, strict=False)
    return [Part.of(Labels(x, int(j or 0)), Labels(y, int(k or 0))) for j, k in pairs]


def _index_key(x: Table, y: Table) -> Key:
    """Levels go by name where both have the same names, and else in order."""
    left, right = ([Labels(t, place) for place in range(t.index)] for t in (x, y))
    if sorted(map(str, left)) == sorted(map(str, right)):
        right = [right.pop(list(map(str, right)).index(str(level))) for level in left]
    return [Part.of(*levels) for levels in zip(left, right, strict=True)]


def _lone_index(x: Table, y: Table) -> Key:
    """No key. Labels that only one side has cannot match, and both sides must not have them."""
    if row_labels(x) and row_labels(y):
        raise ValueError(
            f"the predictors' rows have {x.index} levels of labels, and the response's have "
            f"{y.index}. Name the key with --key"
        )
    return []


def _is_new(part: Part, key: Key) -> bool:
    return all(part.left.place != p.left.place and part.right.place != p.right.place for p in key)


def shared_names(x: Table, y: Table) -> Iterator[tuple[int, int]]:
    """The places of the columns that both tables name alike."""
    left = {fold_name(name): j for j, name in reversed(list(enumerate(x.names))) if is_named(name)}
    for k, name in enumerate(y.names):
        if isinstance(name, str) and fold_name(name) in left:
            yield left[fold_name(name)], k


def _shared_by_name(x: Table, y: Table, values: Collection[int]) -> Iterator[Part]:
    """Columns of one name. The response's only column, and most measurements, are no key."""
    for j, k in shared_names(x, y):
        if k in values or y.data == range(k, k + 1):
            continue
        left, right = Labels(x, j), Labels(y, k)
        leading = j <= x.index and k <= y.index
        if "numbers" in (left.kind, right.kind) and not (leading or left.named_like_a_key):
            continue
        part = Part.of(left, right)
        if part.strong or part.pairing.overlaps:
            yield part


def _shared_by_content(
    x: Table, y: Table, values: Collection[int], known: Key, numbered: Key
) -> Key:
    """The response's first labels, and a column of the predictors that holds the same ones."""
    taken = [{part.left.place for part in known}, {part.right.place for part in known}]
    by_number = bool(numbered) and joint(numbered).overlaps

    def free(table: Table, used: set[int]) -> Iterator[Labels]:
        index = row_labels(table)
        if not index and not by_number:
            index = [Labels(table, k) for k in range(table.index)]
        yield from (labels for labels in index if labels.place not in used and not labels.counter)
        yield from (Labels(table, k) for k in table.data if k not in used)

    parts: Key = []
    for right in free(y, taken[1]):
        unused = [k for k in y.data[:8] if k not in taken[1]]
        if right.place in values or unused == [right.place] or len(parts) > 2:
            break
        found = (_same_labels(left, right, bool(known + parts)) for left in free(x, taken[0]))
        if part := next(filter(None, found), None):
            parts.append(part)
            taken = [taken[0] | {part.left.place}, taken[1] | {right.place}]
        elif right.place >= y.index and not right.counter:
            break  # keys stand first, so the data begin here
    return parts


def _same_labels(left: Labels, right: Labels, extending: bool) -> Part | None:
    """The two columns as a part of the key, if they agree in more than chance would make them.

    Words that overlap are labels. Numbers may be `measured`, and need a key's name or different
    values in every row. With `extending`, other parts of the key are known already.
    """
    first = left.place <= left.table.index
    if not first and left.kind != right.kind:
        return None
    measured = "words" not in (left.kind, right.kind)
    named = left.named_like_a_key or right.named_like_a_key or right.place < right.table.index
    # Small counts overlap by chance.
    plausible = (named or extending) and is_named(right.name)
    if measured and not _share_numbers(left, right):
        return None
    if measured and not plausible and not (right.unique and left.unique):
        return None
    part = Part.of(left, right)
    if not part.pairing.overlaps:
        return None
    # Numbers that repeat must do so alike on both sides, or be the IDs of a long table.
    if measured and not (right.unique and left.unique):
        alike = np.array_equal(np.sort(part.pairing.left), np.sort(part.pairing.right))
        long = left.unique and right.named_like_a_key
        return part if long or (alike and (extending or first)) else None
    # 1 to n in two orders are IDs, or a position and a rank. Only the user can tell.
    in_order = np.array_equal(*part.pairing[:2])
    if measured and not named and left.dense and not in_order:
        raise ValueError(
            f"the predictors' {left} and the response's {right} hold the same numbers in another "
            "order. If they are the key, name them with --key and --response-key; if not, name "
            "the response's columns with --value"
        )
    return None if measured and not named and left.kind == "numbers" and in_order else part


def _share_numbers(left: Labels, right: Labels) -> bool:
    """A quick look, since most responses begin with measurements that nothing matches."""
    sides = [side.numbers for side in (left, right)]
    if sides[0] is None or sides[1] is None:
        return True
    few, many = sorted([sides[0], sides[1]], key=len)
    sample = pd.Index(few[:: max(len(few) // 500, 1)]).unique()
    return bool(sample.isin(many[pd.Index(many).isin(sample)]).mean() > 0.25)


def _smallest_key(base: Key, parts: Key, enough: Any) -> Key:
    """One part alone, or else the first few, that tell the rows apart in all tables, or any."""
    singles = sorted(parts, key=lambda part: not UNIT_NAME.fullmatch(str(part.left.name)))
    candidates = [[part] for part in singles if part.strong or part is parts[0]]
    for added in candidates + [parts[:size] for size in range(2, min(len(parts), 8) + 1)]:
        key = base + added
        pairing = joint(key)
        if enough(pairing.unique) and (pairing.overlaps or any(part.strong for part in key)):
            return key
    return []
