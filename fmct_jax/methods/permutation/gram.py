"""The response as inner products about its centroid, from which every sum of squares follows."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import orthonormalize
from fmct_jax._math.numerics import divide, matmul, trace, unit_rows
from fmct_jax.scores.strata import Strata
from fmct_jax.spaces import Space
from fmct_jax.spaces.base import Points, distance_block
from fmct_jax.spaces.custom import Precomputed
from fmct_jax.spaces.flat import FlatSpace


class Gram(NamedTuple):
    """Gower's matrix G = −½ J D² J, with its negative eigenvalues (McArdle and Anderson, 2001)."""

    factor: Float[Array, "w n"]
    signs: Float[Array, " w"] | None
    """G is factorᵀ diag(signs) factor. Without signs, the factor is G itself."""

    def inner(self, rows: Float[Array, "k n"]) -> Float[Array, "k k"]:
        """rows G rowsᵀ. For orthonormal rows, its trace is the sum of squares that they explain."""
        if self.signs is None:
            return matmul(matmul(rows, self.factor), rows.T)
        moved = matmul(rows, self.factor.T)
        return matmul(moved, (moved * self.signs).T)

    @property
    def total(self) -> Float[Array, ""]:
        xp = namespace(self.factor)
        if self.signs is None:
            return trace(self.factor)
        return matmul(self.signs, xp.sum(self.factor**2, axis=1))

    def within(self, strata: Strata) -> "Gram":
        """About each stratum's own centroid."""
        factor = strata.center(self.factor)
        return Gram(strata.center(factor.T) if self.signs is None else factor, self.signs)


def gram_of(space: Space, points: Points) -> Gram:
    """Up to a constant factor, which no ratio of sums of squares depends on."""
    xp = namespace(points.coordinates)
    n = len(points.valid)
    if isinstance(space, FlatSpace):
        moved = points.coordinates - points.coordinates[0]
        moved = divide(moved - moved.mean(0), xp.abs(moved).max()).T
        if len(moved) < n:
            return Gram(moved, xp.ones(len(moved), moved.dtype))
        return Gram(matmul(moved.T, moved), None)
    if isinstance(space, Precomputed):
        squares = points.coordinates**2
    else:
        distances = distance_block(space, points, xp.arange(n), xp.arange(n))
        squares = divide(distances, distances.max()) ** 2
        # A user's metric may differ between a pair's two directions, and G must be symmetric.
        squares = (squares + squares.T) / 2
    halved = -squares / 2
    means = halved.mean(1)
    return Gram((halved - means[:, None]) - (means - means.mean()), None)


def basis_of(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Rows B whose BᵀB projects on the span of the centered `rows`, to the precision of the type.

    The ridge in `orthonormalize` leaves the singular values s a little off 0 and 1, which would
    show in a pseudo-F. The map 2.5 s³ − 1.5 s⁵ is flat at both, and so pulls them in.
    """
    basis = orthonormalize(unit_rows(rows))
    for _ in range(2):
        overlap = matmul(basis, basis.T)
        cubed = matmul(overlap, basis)
        basis = 2.5 * cubed - 1.5 * matmul(overlap, cubed)
    return basis
