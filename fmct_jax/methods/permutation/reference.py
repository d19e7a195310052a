"""A pseudo-F against its values under other arrangements."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide
from fmct_jax.methods.problem import CoordinateTest
from fmct_jax.status import Status


class PermutationDetails(NamedTuple):
    """The degrees of freedom of the pseudo-F."""

    term_freedom: Float[Array, "*h"]
    residual_freedom: Float[Array, "*h"]


class Reference(NamedTuple):
    explained: Float[Array, " b"]
    """The term's sum of squares under each arrangement, the observed one first."""
    residual: Float[Array, " b"]
    counted: Bool[Array, " b"]
    rank: Float[Array, ""]
    """The term's degrees of freedom, given the others."""
    freedom: Float[Array, ""]
    """The residual's."""

    @property
    def pvalue(self) -> Float[Array, ""]:
        """The share of arrangements that do as well. Those that differ by rounding tie."""
        xp = namespace(self.explained)
        whole = self.explained + self.residual
        # It rises with the pseudo-F, and stays finite where the fit is perfect.
        shares = xp.where(whole > 0, divide(self.explained, whole), 1)
        slack = xp.finfo(shares.dtype).eps ** 0.6 * xp.maximum(xp.abs(shares[0]), 0.02)
        reached = xp.sum((shares >= shares[0] - slack) & self.counted)
        return xp.maximum(reached, 1).astype(shares.dtype) / xp.maximum(self.counted.sum(), 1)

    def as_test(self, residuals: Float[Array, "g n"], draws: int) -> CoordinateTest:
        """The pseudo-F is (explained / rank) / (residual / freedom)."""
        xp = namespace(residuals)
        floor = xp.finfo(self.residual.dtype).eps * xp.abs(self.explained)
        residual = xp.where(xp.abs(self.residual) < floor, floor, self.residual)
        pseudo_f = divide(self.explained * self.freedom, residual * self.rank)
        # The partial R², less what chance explains.
        share = divide((pseudo_f[0] - 1) * self.rank, pseudo_f[0] * self.rank + self.freedom)
        status = xp.where(self.freedom < 1, Status.TOO_FEW_UNITS, Status.OK)
        status = xp.where(self.rank < 1, Status.DETERMINED_PREDICTOR, status)
        # A complete list is in order, so its first part would be no sample of it.
        places = xp.arange(draws) * (self.counted[1:].sum() / draws)
        effect, drawn = xp.sqrt(xp.clip(share, 0, 1)), pseudo_f[1 + places.astype(xp.int32)]
        details = PermutationDetails(self.rank, self.freedom)
        return CoordinateTest(pseudo_f[0], self.pvalue, status, residuals.T, effect, drawn, details)
