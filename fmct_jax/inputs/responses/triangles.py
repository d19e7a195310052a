"""Matrices from one triangle of each, or from columns that are named by two nodes.

The length cannot tell whether the diagonal is in it: 6 numbers fill 4 nodes without, or 3 with.
"""

import math
import re
from collections.abc import Hashable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.responses.alignment import ResponseArray

_SEPARATOR = re.compile(r"[-–—_.:~|,;/ ]+")


class Placement(NamedTuple):
    """Where in the matrix each column of the response goes."""

    rows: Int[np.ndarray, " k"]
    columns: Int[np.ndarray, " k"]
    nodes: Sequence[Hashable] | None = None

    @property
    def size(self) -> int:
        return int(max(self.rows.max(), self.columns.max())) + 1

    @property
    def has_diagonal(self) -> bool:
        return bool((self.rows == self.columns).any())

    def fill(self, values: Float[np.ndarray, "n k"], diagonal: float) -> Float[np.ndarray, "n m m"]:
        matrices = np.tile(diagonal * np.eye(self.size), (len(values), 1, 1))
        matrices[:, self.rows, self.columns] = matrices[:, self.columns, self.rows] = values
        return matrices


def from_triangles(
    response: ResponseArray, lower: bool, definite: bool, account: Account
) -> ResponseArray:
    """A diagonal that is absent becomes 1 for a space of `definite` matrices, and else 0."""
    values = response.values
    size = (math.isqrt(8 * values.shape[-1] + 1) - 1) // 2
    if values.ndim != 2 or size * (size + 1) // 2 != values.shape[1]:
        raise ValueError(
            f"a triangle has m(m − 1)/2 or m(m + 1)/2 columns, but the response has shape "
            f"{values.shape}. Name its columns with --value, or leave out the form"
        )
    diagonal_places = np.cumsum(np.arange(1, size + 1)) - 1
    if size > 1 and np.allclose(values[response.present][:, diagonal_places], 2**-0.5, atol=1e-3):
        account.remark(
            "The correlations' diagonal was divided by √2, as by nilearn; it is 1 again."
        )
        values, lower = values.copy(), True
        values[:, diagonal_places] = 1
    layout, order = _named(response.names), "as the columns' names say"
    if layout is None:
        layout, order = _by_values(values[response.present][:200], size, lower, definite, account)
    if definite and not layout.has_diagonal:
        response.refuse(
            (np.abs(values) > 1.001).any(1),
            "has no diagonal, and entries beyond ±1, so it is no correlation matrix. Undo any "
            "Fisher z with tanh, or nilearn's √2 with vec_to_sym_matrix; give the whole matrices; "
            "or use space 'frobenius'",
        )
    diagonal = "with" if layout.has_diagonal else "without"
    filled = "" if layout.has_diagonal else f", which was set to {int(definite)}"
    account.remark(
        f"Each row of the response was read as a triangle of a {layout.size} × {layout.size} "
        f"matrix, {order}, {diagonal} its diagonal{filled}."
    )
    matrices = layout.fill(values, float(definite))
    matrices[~response.present] = np.nan
    return ResponseArray(matrices, response.rows, layout.nodes)


def placed_by_name(response: ResponseArray) -> ResponseArray:
    """If the columns name every ordered pair of some nodes, as after pandas' `unstack`."""
    layout = _named(response.names, square=True) if response.values.ndim == 2 else None
    if layout is None:
        return response
    matrices = np.empty((len(response.values), layout.size, layout.size))
    matrices[:, layout.rows, layout.columns] = response.values
    numbered = all(str(node).isdecimal() for node in layout.nodes or ())
    return response._replace(values=matrices, names=None if numbered else layout.nodes)


def _by_values(
    values: Float[np.ndarray, "n k"], size: int, lower: bool, definite: bool, account: Account
) -> tuple[Placement, str]:
    """The first reading that gives valid matrices: with the diagonal or without, upper or lower.

    A wrong one puts covariances on the diagonal, and so seldom gives a positive semidefinite
    matrix, or one with Sᵢⱼ² ≤ Sᵢᵢ Sⱼⱼ. The text says which order was taken.
    """

    def layout(diagonal: bool, below: bool) -> Placement:
        side, offset = (size, 0) if diagonal else (size + 1, 1)
        return Placement(
            *(np.tril_indices(side, -offset) if below else np.triu_indices(side, offset))
        )

    def plausible(diagonal: bool, below: bool, diagonal_factor: float = 1) -> bool:
        matrices = layout(diagonal, below).fill(values, 1)
        matrices = np.where(np.eye(matrices.shape[1]), diagonal_factor * matrices, matrices)
        own = np.einsum("nii->ni", matrices)
        if definite:
            spectra = np.linalg.eigvalsh(matrices)
            return bool((spectra[:, 0] >= -1e-3 * spectra[:, -1]).all())
        bounded = (own > 0).all() and (matrices**2 <= 1.01 * own[:, None] * own[..., None]).all()
        return not diagonal or (size > 1 and bool(bounded or (own == 0).all()))

    # Only `form="triangle"` leaves the order open.
    orders = [True] if lower else [False, True]
    fitting = [pair for pair in product([True, False], orders) if plausible(*pair)]
    diagonal, below = fitting[0] if fitting else (False, lower)
    chosen = layout(diagonal, below)
    orders_differ = chosen.size > (2 if diagonal else 3)
    if (diagonal, not below) in fitting and orders_differ:
        (account.warn if definite else account.remark)(
            "Nothing shows the order of the triangles' entries, so NumPy's triu_indices was "
            "assumed. For R's upper.tri, or nilearn, use form 'lower_triangle'"
            + ("." if definite else "; only the plots would change.")
        )
    if lower and plausible(True, True, 2**0.5) and np.ptp(values[:, 0]) > 0:
        # Read without their diagonal, such matrices would have one node too many.
        (account.remark if diagonal else account.warn)(
            "If the triangles are nilearn's vectors of covariances, their diagonal is divided by "
            "√2: pass them through its vec_to_sym_matrix."
        )
    return chosen, f"the {'lower' if below else 'upper'} one row by row"


def _named(names: Sequence[Hashable] | None, square: bool = False) -> Placement | None:
    """From names such as A.B, where a node's own name may hold separators too."""
    if names is None:
        return None
    if all(isinstance(name, tuple) and len(name) == 2 for name in names):
        return _of_pairs([(str(name[0]), str(name[1])) for name in names], square)  # type: ignore[index]
    texts = list(map(str, names))
    # A prefix as in edge_1_2 is common to all, and is no node.
    prefix = re.match(r"[^\W\d_]*_?(?=\d+\D+\d+$)", texts[0])
    if prefix and all(text.startswith(prefix[0]) for text in texts):
        texts = [text.removeprefix(prefix[0]) for text in texts]
    cuts = [list(_SEPARATOR.finditer(text)) for text in texts]
    for mark in dict.fromkeys(cut[0] for cut in cuts[0]):
        own = [[cut for cut in found if cut[0] == mark] for found in cuts]
        if all(len(found) % 2 for found in own):
            middles = (found[len(found) // 2] for found in own)
            pairs = [(cut.string[: cut.start()], cut.string[cut.end() :]) for cut in middles]
            if layout := _of_pairs(pairs, square):
                return layout
    return None


def _of_pairs(pairs: list[tuple[str, str]], square: bool) -> Placement | None:
    """If they name every pair of some nodes once; for a `square`, in both orders."""
    nodes = list(dict.fromkeys(node for pair in pairs for node in pair))
    loops, size = sum(a == b for a, b in pairs), len(nodes)
    whole = loops in (0, size) and len(pairs) == size * (size - 1) // 2 + loops
    whole = whole and len(set(map(frozenset, pairs))) == len(pairs)
    if not (len(set(pairs)) == len(pairs) == size**2 if square else whole):
        return None
    nodes = sorted(nodes, key=int) if all(node.isdecimal() for node in nodes) else nodes
    place = {node: k for k, node in enumerate(nodes)}
    rows, columns = np.array([[place[node] for node in pair] for pair in pairs]).T
    return Placement(rows, columns, nodes)
