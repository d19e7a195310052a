"""The linear model of one hypothesis: what its columns add to the others."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import centered, project_off
from fmct_jax.methods.permutation.gram import basis_of
from fmct_jax.methods.problem import DETERMINED_SHARE, Hypothesis
from fmct_jax.scores.strata import Strata


class ReducedModel(NamedTuple):
    """Every column is standardized."""

    own: Float[Array, "g n"]
    others: Float[Array, "p n"]
    """With zeros in place of the columns under test."""
    basis: Float[Array, "p n"]
    """Of the others, centered within the strata."""
    strata: Strata

    @classmethod
    def of(cls, z: Float[Array, "p n"], hypothesis: Hypothesis, strata: Strata) -> "ReducedModel":
        others = z * hypothesis.visible(len(z))[:, None]
        return cls(hypothesis.take(z), others, basis_of(strata.center(others)), strata)

    def adjust(self, rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """Off the constant, the strata and the others."""
        rows = self.strata.center(centered(rows))
        return project_off(rows, self.basis)

    @property
    def residuals(self) -> Float[Array, "g n"]:
        """Of the columns under test; 0 for one that the others determine."""
        left = self.adjust(self.own)
        return left * (left.var(1, keepdims=True) > DETERMINED_SHARE)

    @property
    def freedom(self) -> Float[Array, ""]:
        """What the others leave."""
        xp = namespace(self.basis)
        return self.own.shape[1] - 1 - self.strata.absorbed - xp.round(xp.sum(self.basis**2))
