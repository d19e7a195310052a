"""Products of jumps, grown as a regression tree grows. A smooth kernel cannot follow them."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from fmct_jax._linalg import restrict
from fmct_jax._numerics import divide, matmul, project_off, unit_rows

# The chi-square value that admits a box, among the thousands that are tried.
THRESHOLD = 22


def box_budget(rows: int) -> int:
    return min(max(rows // 12, 1), 12)


def grow_boxes(
    ranks: Float[Array, "q n"],
    sides: Float[Array, "2 n"],
    linear: Float[Array, "l n"],
    sample: Int[Array, " m"],
) -> Float[Array, "boxes n"]:
    """Indicators of the boxes that explain both `sides` most on the `sample`; then rows of 0.

    Each new box is an earlier one, or all rows, cut along one input.
    """
    m, dtype = len(sample), ranks.dtype
    count, resolution = box_budget(m), min(max(m // 3, 2), 128)
    cuts = jnp.linspace(-0.9999, 0.9999, resolution + 1, dtype=dtype)[1:-1]
    above = (ranks[:, None, sample] > cuts[:, None]).astype(dtype).reshape(-1, m)
    sides = sides[:, sample]

    def outside(box: Float[Array, " m"], basis: Float[Array, "k m"]) -> Float[Array, " cuts"]:
        """The squared norm, outside the fit, of each cut of the box."""
        return matmul(above, box) - jnp.sum(matmul(above, (basis * box).T) ** 2, axis=1)

    def grow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, _, boxes, basis, remaining = state
        parents, newest = boxes[:, sample], 2 * step
        for slot in (newest, newest + 1):
            remaining = remaining.at[slot].set(outside(parents[slot], basis))
        left = project_off(sides, basis)
        left = divide(left, jnp.linalg.norm(left, axis=1, keepdims=True))
        # The sides count whatever their signs, and a box of a few rows would only fit outliers.
        gain = jnp.abs(matmul(parents * left[:, None], above.T)).sum(0) ** 2 / 2
        gain = gain * (m - jnp.sum(basis**2)) * jnp.where(remaining > 3, 1 / remaining, 0)
        parent, cut = jnp.divmod(jnp.argmax(gain), len(above))
        going = gain.max() > THRESHOLD
        side = ranks[cut // len(cuts)] > cuts[cut % len(cuts)]
        halves = boxes[parent] * jnp.stack([side, ~side]) * going
        new = project_off(halves[0, sample], basis)
        new = divide(new, jnp.linalg.norm(new))
        remaining = remaining - matmul(parents * new, above.T) ** 2
        boxes = lax.dynamic_update_slice_in_dim(boxes, halves, newest + 2, 0)
        return step + 1, going, boxes, basis.at[step].set(new), remaining

    boxes = jnp.zeros((2 * count + 2, ranks.shape[1]), dtype).at[0].set(1)
    basis = jnp.concatenate([jnp.zeros((count, m), dtype), restrict(linear, sample)])
    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.array(True),
        boxes,
        basis,
        jnp.zeros((len(boxes), len(above)), dtype),
    )
    return unit_rows(lax.while_loop(lambda s: s[1] & (s[0] < count), grow, start)[2][2::2])
