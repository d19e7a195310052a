"""The null distribution of a weighted chi-square over its estimated mean, by a formula."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace

# The degrees of freedom that stand for a variance which is not estimated.
KNOWN = 1e5


class Eigenvalues(NamedTuple):
    """The weights λ of Σ λ χ²₁, which sum to 1.

    The largest governs the far tail. The others are taken to be equal, with the right mean and
    variance, as in Satterthwaite's approximation.
    """

    sum_of_squares: Float[Array, "..."]
    largest: Float[Array, "..."]

    @classmethod
    def feasible(cls, sum_of_squares: Any, largest: Any) -> "Eigenvalues":
        """Estimates, moved to where such weights exist and leave some to the others."""
        xp = namespace(sum_of_squares, largest)
        squares = xp.clip(sum_of_squares, 1e-5, 0.98)
        return cls(squares, xp.clip(largest, squares, 0.999 * xp.sqrt(squares)))

    def inflated(self, factor: Float[Array, "..."]) -> "Eigenvalues":
        """With their sum raised by this factor. At worst, all of the rise is the largest one's."""
        largest = self.largest + factor - 1
        squares = self.sum_of_squares - self.largest**2 + largest**2
        return self.feasible(squares / factor**2, largest / factor)


def log_tail(
    ratio: Float[Array, "..."], eigenvalues: Eigenvalues, freedom: Float[Array, "..."] | float
) -> Float[Array, "..."]:
    """log P(Σ λ χ²₁ > `ratio` χ²ₘ / m), for m of `freedom`, by Barndorff-Nielsen's r*.

    The difference of the two sides is a sum of three chi-squares with weights w and freedoms v.
    Its saddlepoint t solves Σ v w / (1 − t w) = 0, which is a quadratic a t² − b t + c = 0.
    """
    xp = namespace(ratio)
    squares, largest = eigenvalues
    rest = (squares - largest**2) / (1 - largest)
    # The formula is 0 / 0 at the mean.
    near = 0.05 * xp.sqrt(squares + 1 / freedom)
    ratio = xp.where(xp.abs(ratio - 1) < near, 1 + near, xp.maximum(ratio, 1e-6))
    against, mixed = ratio / freedom, largest * (rest + 1 - largest)
    a = mixed * against + ratio * largest * rest
    b, c = against - mixed + ratio * (largest + rest), ratio - 1
    root = xp.sqrt(xp.maximum(b**2 - 4 * a * c, 0))
    t = xp.minimum(xp.where(b > 0, 2 * c / (b + root), (b - root) / (2 * a)), 0.999 / largest)
    parts: list[Any] = [(largest, 1), (rest, (1 - largest) / rest), (-against, freedom)]
    signed = xp.sign(t) * xp.sqrt(sum(v * xp.log1p(-t * w) for w, v in parts))
    scaled = t * xp.sqrt(sum(v * (w / (1 - t * w)) ** 2 for w, v in parts) / 2)
    return ops.log_ndtr(-(signed + xp.log(scaled / signed) / signed))
