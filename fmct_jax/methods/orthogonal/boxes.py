"""Products of jumps, grown as a regression tree grows. A smooth kernel cannot follow them."""

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._engines import ops, xp
from fmct_jax._linalg import restrict
from fmct_jax._numerics import divide, matmul, project_off, unit_rows
from fmct_jax.methods.orthogonal.tuning import TUNING


def box_budget(rows: int) -> int:
    return min(max(rows // TUNING.boxes, 1), TUNING.boxes)


def grow_boxes(
    ranks: Float[Array, "q n"],
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
    sample: Int[Array, " m"],
) -> Float[Array, "boxes n"]:
    """Indicators of the boxes that explain both `sides` most on the `sample`; then rows of 0.

    Each new box is an earlier one cut along one input. All rows and the upper half of each input
    are there to start from, since two jumps can show in their product alone.
    """
    m, dtype = len(sample), ranks.dtype
    count, resolution = box_budget(m), min(max(m // 3, 2), TUNING.box_cuts)
    cuts = xp.linspace(-0.9999, 0.9999, resolution + 1, dtype=dtype)[1:-1]
    above = (ranks.T[sample, :, None] > cuts).astype(dtype).reshape(m, -1)
    sides = sides[:, sample]

    def outside(boxes: Float[Array, "b m"], basis: Float[Array, "k m"]) -> Float[Array, "b cuts"]:
        """The squared norm, outside the fit, of each cut of each box."""
        inside = matmul((boxes[:, None] * basis).reshape(-1, m), above) ** 2
        return matmul(boxes, above) - inside.reshape(len(boxes), len(basis), -1).sum(1)

    def grow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, _, boxes, basis, remaining = state
        parents, slots = boxes[:, sample], 2 * step + xp.arange(2)
        left = project_off(sides, basis)
        left = divide(left, xp.linalg.norm(left, axis=1, keepdims=True))
        # The sides count whatever their signs, and a box of a few rows would only fit outliers.
        gain = xp.abs(matmul((parents * left[:, None]).reshape(-1, m), above))
        gain = (gain[: len(parents)] + gain[len(parents) :]) ** 2 / 2
        gain = gain * (m - xp.sum(basis**2)) * xp.where(remaining > 3, 1 / remaining, 0)
        parent, cut = xp.divmod(xp.argmax(gain), above.shape[1])
        going = gain.max() > TUNING.box_chi_square
        side = ranks[cut // len(cuts)] > cuts[cut % len(cuts)]
        halves = boxes[parent] * xp.stack([side, ~side]) * going
        new = project_off(halves[0, sample], basis)
        new = divide(new, xp.linalg.norm(new))
        remaining = remaining - matmul(parents * new, above) ** 2
        basis = ops.put(basis, step, new)
        remaining = ops.put(remaining, slots, outside(halves[:, sample], basis))
        return step + 1, going, ops.put(boxes, slots, halves), basis, remaining

    seeds = xp.concatenate([xp.ones_like(ranks[:1]), ranks > 0])
    basis = restrict(linear, sample)
    boxes, remaining = (
        xp.pad(rows, [(2 * count, 0), (0, 0)]) for rows in (seeds, outside(seeds[:, sample], basis))
    )
    basis = xp.pad(basis, [(count, 0), (0, 0)])
    start: tuple[Array, ...] = (xp.int32(0), xp.array(True), boxes, basis, remaining)
    boxes = ops.while_loop(lambda state: state[1] & (state[0] < count), grow, start)[2]
    return unit_rows(boxes[: 2 * count : 2])
