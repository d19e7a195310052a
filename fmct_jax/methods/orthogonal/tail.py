"""The far tail of a look's null distribution, beyond the reach of the bootstrap."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from fmct_jax._numerics import divide, matmul


class SignedQuadraticForm(NamedTuple):
    """‖Aξ‖² for random signs ξ, as a shifted and scaled chi-square.

    The mean and variance are exact. The degrees of freedom put all the variance on copies of
    an upper bound of the top eigenvalue, which governs the tail, and so err on the safe side.
    """

    mean: Float[Array, ""]
    deviation: Float[Array, ""]
    freedom: Float[Array, ""]

    @classmethod
    def of(cls, scores: Float[Array, "d u"]) -> "SignedQuadraticForm":
        diagonal = jnp.sum(scores**2, axis=0)
        narrow = scores if len(scores) <= scores.shape[1] else scores.T
        covariance = matmul(narrow, narrow.T)
        squares = jnp.sum(covariance**2)
        power = divide(covariance, jnp.sqrt(squares))
        for _ in range(3):
            power = matmul(power, power)
        # Signs leave the diagonal of AᵀA fixed, so it adds no variance.
        variance = 2 * jnp.maximum(squares - jnp.sum(diagonal**2), 0.1 * squares)
        freedom = jnp.clip(jnp.sum(power**2) ** (-1 / 8), 1, 1e4)
        return cls(diagonal.sum(), jnp.sqrt(variance), freedom)

    def log_survival(self, values: Float[Array, " m"]) -> Float[Array, " m"]:
        excess = divide(values - self.mean, self.deviation) * jnp.sqrt(2 / self.freedom)
        return chi_square_log_survival(excess, self.freedom)


def chi_square_log_survival(excess: Float[Array, " m"], freedom: Array) -> Float[Array, " m"]:
    """log P(χ²ᵥ > v (1 + excess)), by Barndorff-Nielsen's saddlepoint formula."""
    r = jnp.maximum(excess, -0.999)
    # 2 (r − log(1 + r)) / r², less 1, over r: by its series where the closed form cancels.
    curve = jnp.where(
        jnp.abs(r) < 0.1, r / 2 - 2 / 3 - 0.4 * r**2, (2 * (r - jnp.log1p(r)) / r**2 - 1) / r
    )
    root = jnp.sqrt(freedom / 2 * (1 + curve * r))
    correction = jnp.where(jnp.abs(r) < 1e-4, curve, jnp.log1p(curve * r) / r)
    deviate = r * root - correction / (2 * root)
    # Mills' ratio takes over where erfc would underflow.
    far = -(deviate**2) / 2 - jnp.log(deviate * math.sqrt(2 * math.pi))
    near = jnp.log(lax.erfc(deviate / math.sqrt(2)) / 2)
    # Below the chi-square's support, values stay ordered.
    return jnp.where(deviate > 12, far, near) + (r - excess)
