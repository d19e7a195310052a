"""UniFrac: the difference between two communities, measured on the branches of their tree."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax.spaces.abundance import BrayCurtis, Jaccard, nonnegative
from fmct_jax.spaces.base import Points, require_shape
from fmct_jax.spaces.kinds import Abundances
from fmct_jax.spaces.newick import Branches, branches_above, parse

UNROOTED = (
    "The tree looks unrooted, so its outermost node was taken as the root. UniFrac depends on that "
    "choice: to match other software, give both the same rooted tree."
)


class Unweighted(Abundances):
    """UniFrac as `analyze` knows it by name, before it has read the tree."""

    name = "unifrac"
    description = "unweighted UniFrac distance"
    measure = Jaccard.measure
    needs_tree = True


class Weighted(Unweighted):
    name = "weighted_unifrac"
    description = "weighted, normalized UniFrac distance"
    measure = "predicted share"


@dataclass(frozen=True)
class UniFrac(Abundances):
    """Abundances of the tips of a rooted tree.

    Unweighted (Lozupone and Knight, 2005), it is the share of the branch length above either
    sample that is above only one. Weighted and normalized (Lozupone et al., 2007), it is
    Σ l |a − b| / Σ l (a + b), where a branch of length l is above the samples' shares a and b.

    Args:
        newick: The tree. It may have more tips than `y` has columns.
        tips: The name of each column of `y`.
        weighted: Whether abundances count, and not only presence.

    Examples:
        >>> import fmct_jax as fmct
        >>> space = UniFrac("((a:1,b:1):2,c:4);", ("a", "b", "c"))
        >>> float(fmct.pairwise_distances([[5, 0, 0], [0, 9, 0]], space=space)[0, 1])
        0.5
    """

    in_numpy = True

    newick: str = field(repr=False)
    tips: tuple[str, ...] = field(repr=False)
    weighted: bool = False
    _branches: Branches = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.newick, str) or isinstance(self.tips, str):
            raise ValueError("UniFrac needs the tree as Newick text, and a tuple of tips' names")
        object.__setattr__(self, "tips", tuple(map(str, self.tips)))
        for trait in ("name", "description", "measure"):
            object.__setattr__(
                self, trait, getattr(Weighted if self.weighted else Unweighted, trait)
            )
        tree = parse(self.newick)
        object.__setattr__(self, "_branches", branches_above(tree, self.tips))
        if not tree.rooted:
            warnings.warn(UNROOTED, stacklevel=3)

    def dimension(self, shape: tuple[int, ...]) -> int:
        expected = f"(n, {len(self.tips)}), with a column for each of its tips"
        require_shape(shape[1:] == (len(self.tips),), self, expected, shape)
        return len(self.tips)

    def embed(self, y: Float[Any, "n d"]) -> Points:
        """Each branch's length, times the share or the presence of the tips below it."""
        xp, (order, starts, stops, lengths) = namespace(y), self._branches
        amounts = y if self.weighted else (y > 0).astype(y.dtype)
        # In the tree's order a branch's tips are adjacent, so their sum is a difference of two.
        running = xp.pad(xp.cumsum(amounts[:, order], axis=1), [(0, 0), (1, 0)])
        below, totals = xp.maximum(running[:, stops] - running[:, starts], 0), running[:, -1:]
        below = below / xp.where(totals > 0, totals, 1) if self.weighted else xp.minimum(below, 1)
        coordinates = below * xp.asarray(lengths / lengths.max(), y.dtype)
        return Points(coordinates, xp.ones((), y.dtype), nonnegative(y))

    def distance(
        self, coordinates: Float[Array, "n b"], i: Int[Array, "..."], j: Int[Array, "..."]
    ) -> Float[Array, "..."]:
        """On branches, the two formulas are those of Bray and Curtis, and of Jaccard."""
        return (BrayCurtis() if self.weighted else Jaccard()).distance(coordinates, i, j)

    def shares(self, y: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Its Fréchet mean is only ever one of the samples."""
        return y / np.maximum(y.sum(1, keepdims=True), 1e-300) if self.weighted else 1.0 * (y > 0)
