"""Products of jumps, grown as a regression tree grows. A smooth kernel cannot follow them."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import restrict
from fmct_jax._math.numerics import divide, matmul, normalized, project_off, subsample, unit_rows
from fmct_jax.methods.orthogonal.tuning import TUNING


def box_budget(rows: int) -> int:
    return min(max(rows // TUNING.boxes, 1), TUNING.boxes)


def grow_boxes(
    ranks: Float[Array, "q n"],
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
    sample: Int[Array, " m"],
    distinct: Any,
) -> Float[Array, "boxes n"]:
    """Indicators of the boxes that explain both `sides` most on the `sample`; then rows of 0.

    Each new box is an earlier one cut along one input. All rows and the upper half of each input
    are there to start from, since two jumps can show in their product alone. The sample holds
    this many `distinct` observations.
    """
    xp = namespace(ranks)
    m, dtype = len(sample), ranks.dtype
    count, resolution = box_budget(m), min(max(m // 3, 2), TUNING.box_cuts)
    cuts = np.linspace(-0.9999, 0.9999, resolution + 1)[1:-1].astype(dtype)
    inputs = xp.asarray(np.repeat(np.arange(len(ranks), dtype=np.int32), len(cuts)))
    heights = xp.asarray(np.tile(cuts, len(ranks)))
    above = (subsample(ranks, sample).T[..., None] > cuts).astype(dtype).reshape(m, -1)
    sides = subsample(sides, sample)

    def outside(boxes: Float[Array, "b m"], basis: Float[Array, "k m"]) -> Float[Array, "b cuts"]:
        """The squared norm, outside the fit, of each cut of each box."""
        inside = matmul((boxes[:, None] * basis).reshape(-1, m), above) ** 2
        return matmul(boxes, above) - inside.reshape(len(boxes), len(basis), -1).sum(1)

    def grow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, _, boxes, basis, remaining = state
        parents = subsample(boxes, sample)
        left = normalized(project_off(sides, basis), least=1e-30)
        # The sides count whatever their signs, and a box of a few rows would only fit outliers.
        gain = xp.abs(matmul((parents * left[:, None]).reshape(-1, m), above))
        gain = (gain[: len(parents)] + gain[len(parents) :]) ** 2 / 2
        gain = (
            gain
            * (distinct - xp.sum(basis**2))
            * xp.where(remaining > 3 * m / distinct, 1 / remaining, 0)
        )
        parent, cut = xp.divmod(xp.argmax(gain).astype(xp.uint32), above.shape[1])
        going = gain.max() > TUNING.box_chi_square
        side = ranks[inputs[cut]] > heights[cut]
        halves = boxes[parent] * xp.stack([side, ~side]) * going
        new = project_off(subsample(halves, sample)[0], basis)
        new = divide(new, xp.linalg.norm(new))
        remaining = remaining - matmul(parents * new, above) ** 2
        basis = ops.put_rows(basis, step, new[None])
        remaining = ops.put_rows(remaining, 2 * step, outside(subsample(halves, sample), basis))
        return step + 1, going, ops.put_rows(boxes, 2 * step, halves), basis, remaining

    seeds = xp.concatenate([xp.ones_like(ranks[:1]), ranks > 0])
    basis = restrict(linear, sample)
    remaining = outside(subsample(seeds, sample), basis)
    boxes, remaining = (xp.pad(rows, [(2 * count, 0), (0, 0)]) for rows in (seeds, remaining))
    basis = xp.pad(basis, [(count, 0), (0, 0)])
    start: tuple[Array, ...] = (xp.int32(0), xp.array(True), boxes, basis, remaining)
    boxes = ops.while_loop(lambda state: state[1] & (state[0] < count), grow, start)[2]
    return unit_rows(boxes[: 2 * count : 2])
