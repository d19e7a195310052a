"""Several blocks of rows in one array, so that one product or one sum serves them all.

A compiler spends about as long on each operation, whatever its size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import matmul


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    rows: Float[Array, "k n"]
    sizes: tuple[int, ...] = field(metadata={"static": True})
    """The number of rows in each block."""

    @classmethod
    def of(cls, blocks: Sequence[Float[Array, "_ n"]]) -> "Blocks":
        return cls(namespace(blocks).concatenate(list(blocks)), tuple(map(len, blocks)))

    @property
    def owners(self) -> Int[np.ndarray, " k"]:
        """The block that each row is in."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    @property
    def membership(self) -> Float[Array, "blocks k"]:
        xp = namespace(self.rows)
        return xp.asarray(np.arange(len(self.sizes))[:, None] == self.owners, self.rows.dtype)

    def holding(self, rows: Float[Array, "k m"]) -> "Blocks":
        """Other rows, in the same blocks."""
        return replace(self, rows=rows)

    def split(self) -> list[Float[Array, "_ n"]]:
        return namespace(self.rows).split(self.rows, np.cumsum(self.sizes[:-1]))

    def squares(self) -> Float[Array, "blocks n"]:
        """Each block's sum of squares, in each column."""
        return matmul(self.membership, self.rows**2)

    def norms(self) -> Float[Array, " blocks"]:
        xp = namespace(self.rows)
        # XLA would turn the sum of `squares` into a product over all blocks, rows and columns.
        return xp.sqrt(matmul(self.membership, xp.sum(self.rows**2, axis=1)))
