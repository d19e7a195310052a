"""The other predictors that one hypothesis searches among, and whether one of them copies it."""

from functools import partial
from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import matmul
from fmct_jax._math.observed import Observed
from fmct_jax.methods.orthogonal.design.adjust import Adjustment
from fmct_jax.methods.orthogonal.design.basis import Basis, terms_each
from fmct_jax.methods.orthogonal.tuning import Tuning
from fmct_jax.methods.problem import Hypothesis


class Inputs(NamedTuple):
    """A column under test is a row of zeros."""

    values: Float[Array, "q n"]
    ranks: Float[Array, "q n"]
    active: Bool[Array, " q"]
    """Whether either side's selection uses each."""
    is_input: Bool[Array, " q"]
    """False for the rows of zeros that stand where more observations would afford more inputs."""

    def affordable(self, observed: Observed, tuning: Tuning) -> "Inputs":
        """The first, as many as the flexible step has rows for."""
        rule, n = partial(_affordable, tuning=tuning), self.values.shape[1]
        return Inputs(*(observed.within(rule, n, part) for part in self))


def choose_columns(
    basis: Basis, leading: Float[Array, "k n"], hypothesis: Hypothesis, adjustment: Adjustment
) -> Int[Array, " m"] | slice:
    """Of too many, those in a fit come first, then those that either side follows most."""
    xp, tuning = namespace(leading), basis.setup.tuning
    p, n = basis.ranks.shape

    def are_too_many(rows: int) -> bool:
        return p > min(tuning.moderators, _affordable(rows, tuning))

    if not basis.observed.may_hold(are_too_many, n):
        return slice(None)
    sides = basis.observed.unit(xp.concatenate([hypothesis.take(basis.z)[:, :n], leading[:1]]))
    squares = matmul(basis.labeled.functions[: terms_each(tuning) * p], sides.T) ** 2
    merit = squares.sum(1).reshape(-1, p).max(0) + adjustment.active * len(sides)
    best = ops.top_k(xp.where(hypothesis.visible(p), merit, -1), min(p, tuning.moderators))[1]
    return xp.where(basis.observed.by_count(are_too_many, n), best, xp.arange(len(best)))


def inputs_of(
    basis: Basis, hypothesis: Hypothesis, adjustment: Adjustment, columns: Int[Array, " m"] | slice
) -> Inputs:
    p, n = basis.ranks.shape
    visible = hypothesis.visible(p)[columns, None]
    values, ranks = basis.z[columns, :n] * visible, basis.ranks[columns] * visible
    return Inputs(
        values, ranks, adjustment.active[columns], namespace(values).ones(len(values), bool)
    )


def _affordable(rows: int, tuning: Tuning) -> int:
    return max(rows // tuning.rows_per_term, 1)


def follows_one_input(
    basis: Basis, hypothesis: Hypothesis, columns: Int[Array, " m"] | slice
) -> Bool[Array, ""]:
    """Whether the column is a monotone or smooth function of another, such as a log or a bin.

    No finite design reproduces one. But in the other's order it hardly turns, and noise does.
    """
    xp = namespace(basis.z)
    p, n = basis.ranks.shape
    if len(hypothesis.members) > 1 or n < basis.setup.tuning.copy_rows:
        return xp.array(False)
    ordered = hypothesis.take(basis.z)[0][basis.order[columns]]
    steps = xp.sign(xp.diff(ordered)) * (xp.arange(1, n) < basis.observed.count(n))
    pairs, moves = xp.pad(steps[:, 1:] * steps[:, :-1], [(0, 0), (1, 0)]), xp.abs(steps)
    counted = [pairs < 0, pairs > 0, steps, moves, moves * basis.tied[columns]]
    turns, runs, rise, distance, moves_in_ties = xp.stack(counted).sum(2)
    monotone, smooth = xp.abs(rise) == distance, runs > 20 + 10 * turns
    return xp.any((monotone | smooth) & (moves_in_ties == 0) & hypothesis.visible(p)[columns])
