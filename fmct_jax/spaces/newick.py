"""A tree in Newick's notation, as the branches above some of its tips. Nothing here recurses."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# A quoted label, a bare label or number, or one other sign.
_TOKEN = re.compile(r"'(?:[^']|'')*'|\"[^\"]*\"|[^\s()\[\],:;'\"][^()\[\],:;]*|\S")
_BRACKET = re.compile(r"[\[\]]")
_MARKS = ("(", ")", ",", ":", ";")
ROOTED = "[&R]"


class Tree(NamedTuple):
    """Branch k leads to the tips from `starts[k]` up to `stops[k]`. The root has no branch."""

    tips: list[str]
    starts: Int[np.ndarray, " b"]
    stops: Int[np.ndarray, " b"]
    lengths: Float[np.ndarray, " b"]
    """NaN where the text gives none."""
    rooted: bool


class Branches(NamedTuple):
    """Likewise, for the columns of a table once they are in the tree's `order`."""

    order: Int[np.ndarray, " d"]
    starts: Int[np.ndarray, " b"]
    stops: Int[np.ndarray, " b"]
    lengths: Float[np.ndarray, " b"]


def parse(newick: str) -> Tree:
    """One pass over the tokens. Tips are numbered as they come, so a node's own are a range."""
    tips: list[str] = []
    nodes: list[list[float]] = []  # start, stop and length, each node after its children
    opened: list[int] = []  # the first tip of each node whose bracket is open
    previous, children_of_root = "", 1
    for token in _tokens(newick):
        expects_node = previous in ("", "(", ",")
        is_label = token not in _MARKS and (expects_node or previous == ")")
        if previous == ";":
            raise ValueError("the tree goes on after its ';'. Give one tree")
        if expects_node and token != "(":
            tips.append(_unquoted(token) if is_label else "")
            nodes.append([len(tips) - 1, len(tips), math.nan])
        if previous == ":":
            nodes[-1][2] = _length(token)
        elif token == "(" and expects_node:
            opened.append(len(tips))
        elif token == ")" and opened:
            nodes.append([opened.pop(), len(tips), math.nan])
        elif token == "," and opened:
            children_of_root += len(opened) == 1
        elif not (token == ";" or is_label or (token == ":" and math.isnan(nodes[-1][2]))):
            raise ValueError(f"the tree is not in Newick's notation: {token[:30]!r} is misplaced")
        previous = token
    if opened or len(nodes) < 2:
        raise ValueError("the tree is cut short, or is not in Newick's notation")
    # Programs write an unrooted tree with three branches at its top, unless a mark says more.
    mark = newick.lstrip()[:4].upper()
    rooted = mark == ROOTED or (children_of_root < 3 and mark != "[&U]")
    starts, stops, lengths = np.array(nodes[:-1]).T
    return Tree(tips, starts.astype(np.int32), stops.astype(np.int32), lengths, rooted)


def _tokens(newick: str) -> Iterator[str]:
    """Without the comments, which stand in square brackets and may hold one another."""
    place, depth = 0, 0
    while found := (_BRACKET if depth else _TOKEN).search(newick, place):
        place = found.end()
        if depth or found[0] == "[":
            depth += 1 if found[0] == "[" else -1
        else:
            yield found[0].strip()
    if depth:
        raise ValueError("the tree is cut short, within a comment that opens with '['")


def _unquoted(label: str) -> str:
    return label[1:-1].replace("''", "'") if label[0] in "'\"" else label


def _length(token: str) -> float:
    try:
        return float(token)
    except ValueError:
        raise ValueError(f"the tree has {token[:30]!r} in place of a branch length") from None


def places_of(tree: Tree, names: Sequence[str]) -> Int[np.ndarray, " d"]:
    """Each name's tip, or −1. Newick writes a space as an underscore, so either fits."""
    exact = {tip: k for k, tip in enumerate(tree.tips)}
    spaced = {tip.replace("_", " "): k for k, tip in enumerate(tree.tips)}
    places = [exact.get(name, spaced.get(name.replace("_", " "), -1)) for name in names]
    counts = Counter(tree.tips)
    if twice := [tree.tips[k] for k in places if k >= 0 and counts[tree.tips[k]] > 1]:
        raise ValueError(f"the tree has several tips named {twice[0]!r}")
    return np.array(places, np.int32)


def branches_above(tree: Tree, names: Sequence[str]) -> Branches:
    """Every branch from these tips to the root. Those above the same ones are joined."""
    places = places_of(tree, names)
    if (places < 0).any():
        raise ValueError(f"the tree has no tip named {names[int(places.argmin())]!r}")
    if len(set(places)) < len(places):
        twice = tree.tips[np.bincount(places).argmax()]
        raise ValueError(f"the tip {twice!r} is named by more than one column")
    order = np.argsort(places)
    ranges = np.searchsorted(places[order], np.column_stack([tree.starts, tree.stops]))
    used = ranges[:, 0] < ranges[:, 1]
    ranges, lengths = ranges[used], tree.lengths[used]
    for bad, fault in [(~np.isfinite(lengths), "no length"), (lengths < 0, "a negative length")]:
        if bad.any():
            tip = names[order[ranges[bad.argmax(), 0]]]
            raise ValueError(
                f"a branch above the tip {tip!r} has {fault}, and UniFrac needs a length of 0 or "
                "more for each"
            )
    if not lengths.any():
        raise ValueError("all branches of the tree have length 0")
    ranges, joined = np.unique(ranges, axis=0, return_inverse=True)
    return Branches(order, ranges[:, 0], ranges[:, 1], np.bincount(joined.ravel(), lengths))
