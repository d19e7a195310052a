"""The p-value of a correlation under permutation, from its first four moments.

Among thousands of entries the p-values that decide are too small to count by permuting. The t
distribution will not do either: a taxon in two samples, both from a group of 5 among 100, has
t = 7.9, and that happens once in 500 permutations. So a curve with the permutations' own skewness
and kurtosis stands in for them, as in Zhou and Wright (2015, Biostatistics 16, 611).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Vector = Float[np.ndarray, " d"]
# With shapes that sum to this, a beta distribution is a gamma or a normal one.
_UNBOUNDED = 1e6


class Shape(NamedTuple):
    skewness: Vector
    kurtosis: Vector
    """3 for a normal distribution."""

    @classmethod
    def of(cls, centered: Float[np.ndarray, "d n"]) -> "Shape":
        squares = centered**2
        variance = np.maximum(squares.mean(1), 1e-100)
        third, fourth = (np.einsum("dn,dn->d", squares, v) for v in (centered, squares))
        return cls(
            third / centered.shape[1] / variance**1.5, fourth / centered.shape[1] / variance**2
        )


def permuted_shape(a: Shape, b: Shape, n: int) -> Shape:
    """Of Σ aᵢ bᵢ over all orders of n ≥ 4 centered values (Pitman, 1937)."""
    skewness = a.skewness * b.skewness * (n - 1) ** 0.5 / (n - 2)
    first, second = ((n + 1) * side.kurtosis - 3 * (n - 1) for side in (a, b))
    kurtosis = (n - 1) / (n + 1) * (3 + first * second / (n * (n - 2) * (n - 3)))
    return Shape(skewness, kurtosis)


def flipped_shape(terms: Float[np.ndarray, "d g"]) -> Shape:
    """Of Σ ±termᵢ over all choices of the signs."""
    squares = terms**2
    concentration = np.sum(squares**2, axis=1) / np.maximum(squares.sum(1) ** 2, 1e-200)
    return Shape(np.zeros(len(terms)), 3 - 2 * concentration)


def pvalue(z: Vector, shape: Shape, rank: int, freedom: int) -> Vector:
    """Of z = R √freedom, for the multiple correlation R with `rank` tested columns.

    `shape` is that of the score along the entry's own best combination of those columns. The tail
    there is turned into the R² that would have it in normal data, and that goes to the F test.
    """
    along = np.maximum(_beta_tails(z, shape, freedom), _student_tails(z, shape))
    if rank == 1:
        return along
    unexplained = special.betaincinv((freedom - 1) / 2, 0.5, along)
    return special.betainc((freedom - rank) / 2, rank / 2, unexplained)


def _beta_tails(z: Vector, shape: Shape, freedom: int) -> Vector:
    """P(|Z| ≥ z) for a beta distribution of mean 0 and variance 1.

    In normal data its shapes sum to freedom − 1, and this is the t test. They are not allowed to
    sum to less: the curve would then end short of values that permutations do reach.
    """
    skew2 = shape.skewness**2
    lightness = np.maximum(3 * skew2 - 2 * (shape.kurtosis - 3), 1e-12)
    total = np.clip(6 * (shape.kurtosis - 1 - skew2) / lightness, freedom - 1, _UNBOUNDED)
    tilt = (total + 2) * shape.skewness / np.sqrt((total + 2) ** 2 * skew2 + 16 * (total + 1))
    a, b = total * (1 - tilt) / 2, total * (1 + tilt) / 2
    reach = z * np.sqrt(a * b / (total + 1)) / total
    below = special.betainc(a, b, np.maximum(a / total - reach, 0))
    above = special.betainc(b, a, np.maximum(b / total - reach, 0))
    return np.minimum(below + above, 1)


def _student_tails(z: Vector, shape: Shape) -> Vector:
    """For a kurtosis above 3, which no symmetric beta distribution has. Otherwise 0."""
    excess = shape.kurtosis - 3
    freedom = 4 + 6 / np.maximum(excess, 1e-6)
    return np.where(
        excess > 0, 2 * special.stdtr(freedom, -z * np.sqrt(freedom / (freedom - 2))), 0
    )
