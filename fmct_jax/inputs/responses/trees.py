"""A table of counts and its tree as one UniFrac space."""

import os
from itertools import compress
from pathlib import Path
from typing import Any

from fmct_jax.inputs.account import Account, count, listing
from fmct_jax.inputs.files.formats import read_text
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.spaces import NAMED
from fmct_jax.spaces.newick import ROOTED, parse, places_of
from fmct_jax.spaces.unifrac import UNROOTED, UniFrac


def newick_for(space: Any, tree: Any) -> str | None:
    """The text of the `tree`, if the space is named and needs one."""
    on_trees = [name for name, named in NAMED.items() if named.needs_tree]
    needed = isinstance(space, str) and space in on_trees
    if needed and tree is None:
        raise ValueError(f"space {space!r} needs a tree: give --tree, as Newick or a .qza")
    if tree is None:
        return None
    if not needed:
        raise ValueError(f"--tree is for the spaces {' and '.join(map(repr, on_trees))}")
    # The trees of scikit-bio and DendroPy print as Newick.
    is_text = not isinstance(tree, os.PathLike) and str(tree).lstrip().startswith(("(", "["))
    return str(tree) if is_text else read_text(Path(str(tree)))


def names_tips(response: ResponseArray, space: UniFrac) -> bool:
    """Whether its columns have their own names for the tips, which then count, not their places."""
    return response.names is not None and not set(space.tips).isdisjoint(
        name for name in response.names if isinstance(name, str)
    )


def on_tree(
    response: ResponseArray, newick: str, weighted: bool, account: Account
) -> tuple[ResponseArray, UniFrac]:
    """The columns find their tips by name. Only an empty one may lack a tip."""
    if response.names is None:
        raise ValueError("UniFrac needs the response's columns to be named as the tree's tips")
    names, tree = list(map(str, response.names)), parse(newick)
    if not tree.rooted:
        account.warn(UNROOTED)
        newick = ROOTED + newick
    known = places_of(tree, names) >= 0
    totals = response.values[response.present].sum(0)
    if (lacking := ~known & (totals > 0)).any():
        raise ValueError(
            f"the tree lacks {lacking.sum():,} of the response's {len(names):,} taxa, which hold "
            f"{totals[lacking].sum() / totals.sum():.2%} of its counts: "
            f"{listing(list(compress(names, lacking)), 5)}. Give the tree of this table, or "
            "remove those taxa"
        )
    if not known.all():
        account.remark(
            f"Left out, as empty and not in the tree: {count(int((~known).sum()), 'column')}."
        )
    return response.only(known), UniFrac(newick, tuple(compress(names, known)), weighted)
