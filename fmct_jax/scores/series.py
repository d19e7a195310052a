"""Rows in time: one series, or several that are independent of one another."""

from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide


class Timeline(NamedTuple):
    """When each row was observed, and in which series. Only the order of the times counts."""

    time: Shaped[Any, " n"]
    labels: Int[Any, " n"]

    @classmethod
    def within(cls, time: Shaped[Any, " n"], groups: Int[Any, " n"] | None) -> "Timeline":
        """Each group is a series. But groups that hold one time each are the steps of one."""
        xp = namespace(time, groups)
        if groups is None:
            return cls(time, xp.zeros(len(time), xp.int32))
        time = ops.renumber(time)
        return cls(time, groups * xp.any(ops.segment_max(time, groups, len(time))[groups] != time))


class Series(NamedTuple):
    """The series end to end, as steps. Those beyond the last are empty."""

    steps: Int[Array, " n"]
    """Each row's."""
    sizes: Int[Array, " steps"]
    history: Int[Array, " steps"]
    """How many earlier steps its own series has."""
    crosses_units: Bool[Array, ""]
    """Whether a series runs through several of the units that a sandwich takes as independent."""

    @classmethod
    def of(cls, timeline: Timeline, units: Int[Array, " n"] | None) -> "Series":
        """Rows of one time are one step if they share a unit, and else follow one another."""
        xp, n = namespace(timeline), len(timeline.time)
        places = xp.arange(n, dtype=xp.int32)
        units = places if units is None else units
        order = xp.lexsort((units, timeline.time, timeline.labels))
        other_series, other_time, other_unit = (
            xp.pad(xp.diff(values[order]) != 0, (1, 0))
            for values in (timeline.labels, timeline.time, units)
        )
        steps = xp.cumsum(other_series | other_time | other_unit, dtype=xp.int32)
        history = steps - ops.cummax(xp.where(other_series, steps, 0))
        return cls(
            steps=ops.put(places, order, steps),
            sizes=xp.diff(xp.searchsorted(steps, xp.arange(n + 1))),
            history=ops.put(xp.zeros_like(steps), steps, history),
            crosses_units=xp.any(other_unit & ~other_series),
        )

    def means(self, rows: Float[Array, "k n"]) -> Float[Array, "k steps"]:
        sums = ops.segment_sum(rows.T, self.steps, len(self.steps)).T
        return divide(sums, self.sizes.astype(rows.dtype))
