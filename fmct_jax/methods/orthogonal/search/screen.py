"""A cheap search for anything nonlinear, which spares linear data the flexible step.

Every statistic is on the scale of a normal deviate. It counts as evidence beyond the value that
chance rarely passes.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide, effective_rank, matmul, project_off
from fmct_jax._math.observed import Observed
from fmct_jax._runtime.batching import sum_over_rows
from fmct_jax.methods.orthogonal.design.inputs import Inputs
from fmct_jax.methods.orthogonal.search.kernel import kernel_features
from fmct_jax.methods.orthogonal.tuning import Tuning


def screen(
    target: Float[Array, " n"],
    inputs: Inputs,
    ranks: Float[Array, "q+1 n"],
    linear: Float[Array, "l n"],
    landmarks: Int[Array, " m"],
    count: Any,
    observed: Observed,
    tuning: Tuning,
) -> tuple[Bool[Array, ""], Float[Array, " q+1"]]:
    """Whether the standardized `target` is more than noise, and where a kernel's scales start.

    The last of the `ranks` is the index's. An `active` input is one that a fit already uses, and
    so is likelier to be in a cause. The target has this `count` of observations, and zeros in any
    other rows.
    """
    xp, (values, _, active, is_input) = namespace(target), inputs
    is_input = xp.append(is_input, True)
    # Few rows show a cause only faintly, and a false alarm costs them little time.
    lowered = xp.minimum(count / tuning.ample_rows, 1)
    alone, bins = _cells_of_one(target, ranks, observed)
    alone = alone - xp.maximum(lowered * tuning.cell_deviate, tuning.least_cell_deviate)
    # What one input shows alone, it shows in its grid with any other. That is no evidence on those.
    grids = (
        _cells_of_two(target, ranks, observed)
        - tuning.cell_deviate
        - xp.maximum(alone[:, None], alone).clip(0)
    )
    together = xp.maximum(grids.max(1), _products_of_three(target, ranks, is_input))
    triples = _where_triples_help(target, ranks, is_input, observed, tuning)
    together = xp.maximum(together, triples - alone.max().clip(0))
    weights = xp.where(active, 1, tuning.idle_weight).astype(values.dtype) * values.any(1)
    points = values * divide(weights, xp.linalg.norm(weights))[:, None]
    score = _kernel_score(target, points, linear, landmarks, count, observed)
    smooth = score > lowered * tuning.kernel_deviate

    suspected = (xp.maximum(alone, together) > 0) | xp.append(active & smooth, False)
    scales = xp.where(suspected, tuning.suspect_scale, tuning.idle_scale)
    # A likelihood that starts too smooth takes a fast wave for noise, and never finds it.
    return suspected.any() | smooth, xp.where(alone > 0, bins * tuning.scale_per_bin, scales)


def _deviate(ratio: Array, freedom: Array) -> Array:
    """Of a chi-square over its degrees of freedom, by Wilson and Hilferty's cube root."""
    xp = namespace(ratio)
    return (xp.cbrt(xp.maximum(ratio, 0)) - 1 + 2 / (9 * freedom)) * xp.sqrt(4.5 * freedom)


def _agreement(target: Float[Array, " n"], totals: Float[Array, "2 ..."]) -> Array:
    """Whether rows in one cell agree, from Σ (a cell's sum of t)² and Σ (its sum of t²)².

    Only products of different rows count, so unequal variances are no evidence.

    Their sum is Σ (sum of t)² − n, and has a variance of 2 (Σ (sum of t²)² − Σ t⁴) under random
    signs. It is taken as a chi-square with one freedom for each cell that carries it.
    """
    xp = namespace(target)
    n = xp.sum(target**2)
    variance, freedom = xp.maximum(totals[1] - xp.sum(target**4), n / 4), n**2 / (totals[1] + 1)
    return _deviate(1 + (totals[0] - n) * ops.rsqrt(variance * freedom), freedom)


def _bins(ranks: Float[Array, "q n"], count: Any) -> Int[Array, "q n"]:
    # Shrinking a little keeps a rank off an edge, where its bin would depend on the column's sign.
    return ((0.9999 * ranks + 1) * (count / 2)).astype(namespace(ranks).int32)


def _in_bins(ranks: Float[Array, "q n"], count: Any, most: int) -> Bool[Array, "q most n"]:
    return _bins(ranks, count)[:, None] == np.arange(most, dtype=np.int32)[:, None]


def _finest_bins(rows: int) -> int:
    return 2 ** min(max(round(math.log2(rows / 3)), 3), 9)


def _grid_bins(rows: int) -> int:
    return min(max(round(math.sqrt(rows / 4)), 2), 8)


def _cells_of_one(
    target: Float[Array, " n"], ranks: Float[Array, "q n"], observed: Observed
) -> tuple[Array, Array]:
    """For each input, the evidence at its best number of bins, and that number."""
    xp = namespace(target)
    q, n = ranks.shape
    most, finest = _finest_bins(n), observed.by_count(_finest_bins, n)
    merged = [4**k for k in range(4) if most // 4**k >= 8]
    cells = (_bins(ranks, finest) + most * np.arange(q, dtype=np.int32)[:, None]).ravel()
    powers = xp.tile(xp.stack([target, target**2], axis=1), (q, 1))
    sums = ops.segment_sum(powers, cells, q * most).T
    totals = [xp.sum(sums.reshape(2, q, -1, run).sum(3) ** 2, axis=2) for run in merged]
    bins = finest // np.array(merged)
    evidence = xp.where(bins[:, None] >= 8, _agreement(target, xp.stack(totals, axis=1)), -xp.inf)
    return evidence.max(0), xp.asarray(bins, target.dtype)[evidence.argmax(0)]


def _cells_of_two(
    target: Float[Array, " n"], ranks: Float[Array, "q n"], observed: Observed
) -> Float[Array, "q q"]:
    """The evidence in the grid of each two inputs."""
    xp = namespace(target)
    q, n = ranks.shape
    most, count = _grid_bins(n), observed.by_count(_grid_bins, n)

    def cell_sums(t: Float[Array, " m"], r: Float[Array, "q m"]) -> Float[Array, "2 cells cells"]:
        member = _in_bins(r, count, most).astype(t.dtype).reshape(-1, len(t))
        return matmul(member * xp.stack([t, t**2])[:, None], member.T)

    sums = sum_over_rows(cell_sums, target, ranks)
    blocks = xp.asarray(np.repeat(np.eye(q), most, axis=0), target.dtype)
    return _agreement(target, matmul(matmul(sums**2, blocks).mT, blocks))


def _where_triples_help(
    target: Float[Array, " n"],
    ranks: Float[Array, "q n"],
    is_input: Bool[Array, " q"],
    observed: Observed,
    tuning: Tuning,
) -> Float[Array, " q"]:
    """Few rows cannot fill a grid of three, and many show its cause in smaller ones."""
    xp, (q, n) = namespace(target), ranks.shape
    nothing = xp.full(q, -1, target.dtype)

    def helps(rows: int) -> bool:
        return q >= 3 and tuning.ample_rows <= rows <= tuning.box_rows

    if not observed.may_hold(helps, n):
        return nothing
    triples = partial(_cells_of_three, target, ranks, is_input, tuning)
    return ops.cond(observed.by_count(helps, n), triples, lambda: nothing)


def _cells_of_three(
    target: Float[Array, " n"],
    ranks: Float[Array, "q n"],
    is_input: Bool[Array, " q"],
    tuning: Tuning,
) -> Float[Array, " q"]:
    """For the inputs of the best grid of three, in thirds, its evidence."""
    xp, (q, n) = namespace(target), ranks.shape
    # Of any three inputs, two lie in the same half of the list. So only such pairs need a third.
    half = np.arange(q) < q // 2
    first, second = np.nonzero(np.triu(half[:, None] == half))
    member = _in_bins(ranks, 3, 3).astype(target.dtype)
    pairs = (member[first][:, :, None] * member[second][:, None]).reshape(-1, n)
    sums = matmul(pairs, (member.reshape(-1, n) * xp.stack([target, target**2])[:, None]).mT)
    evidence = _agreement(target, xp.sum(sums.reshape(2, len(first), 9, q, 3) ** 2, axis=(2, 4)))
    several = (first != second)[:, None] | (first[:, None] != np.arange(q))
    counts = (is_input[first] & is_input[second])[:, None] & is_input & several
    evidence = xp.where(counts, evidence, -xp.inf)
    pair, third = xp.divmod(xp.argmax(evidence), q)
    inputs = xp.stack([xp.asarray(first)[pair], xp.asarray(second)[pair], third])
    return xp.where(xp.isin(xp.arange(q), inputs), evidence.max() - tuning.triple_deviate, -1)


def _products_of_three(
    target: Float[Array, " n"], ranks: Float[Array, "q n"], is_input: Bool[Array, " q"]
) -> Array:
    """For each input, the evidence in its best product with two others, which no grid shows."""
    xp = namespace(target)
    first, second = np.triu_indices(len(ranks))

    def moments(t: Float[Array, " m"], r: Float[Array, "q m"]) -> Float[Array, "2 pairs q"]:
        pairs, last = r[first] * r[second], r * t
        return xp.stack([matmul(pairs, last.T), matmul(pairs**2, (last**2).T)])

    sums, squares = sum_over_rows(moments, target, ranks)
    # The largest of m normal deviates is near √(2 log m).
    q = is_input.sum(dtype=target.dtype)
    chance = xp.sqrt(2 * xp.log(q * (q + 1) * (q + 2) / 6))
    return xp.sqrt(divide(sums**2, squares).max(0)) - chance


def _kernel_score(
    target: Float[Array, " n"],
    points: Float[Array, "q n"],
    linear: Float[Array, "l n"],
    landmarks: Int[Array, " m"],
    count: Any,
    observed: Observed,
) -> Float[Array, ""]:
    """The score test for a smooth function of many inputs, too thinly spread for any cell.

    With K the kernel off the linear terms, tᵀ K t over its mean under noise is taken as a
    chi-square with (tr K)² / tr K² degrees of freedom, as by Satterthwaite.
    """
    xp = namespace(target)
    features = project_off(kernel_features(points, landmarks, 0, observed), linear)
    trace = xp.sum(features**2) * count / observed.count(len(target))
    chance = trace * count / xp.maximum(count - xp.sum(linear**2), 1)
    ratio, freedom = divide(xp.sum(matmul(features, target) ** 2), chance), effective_rank(features)
    # A share of a fixed total varies less than a chi-square.
    return _deviate(ratio, freedom) * ops.rsqrt(xp.maximum(1 - freedom / count, 0.6))
