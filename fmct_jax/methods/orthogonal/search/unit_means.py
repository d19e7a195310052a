"""The flexible step on the clusters' means, for a predictor that lies between the clusters.

A cluster's rows repeat its values, so on rows any function of them would seem to fit both sides.
Shapes must not depend on the number of clusters, so their means repeat in turn to fill n rows.
"""

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import orthonormalize
from fmct_jax._math.numerics import centered, normalized, project_off
from fmct_jax.methods.orthogonal.search.flexible import Extension, Sample, extend


def extend_on_units(
    sample: Sample, ridge: Float[Array, ""], units: Int[Array, " n"] | None
) -> Extension:
    """`extend`, with one observation for each of the `units`. They may be single rows."""
    if units is None:
        return extend(sample, ridge)
    xp, n = namespace(units), len(units)
    count, places = units.max() + 1, xp.arange(n)
    # Which means are repeated once more must not depend on the labels.
    order = xp.argsort(-ops.segment_max(xp.argsort(sample.rows), units, n).clip(-1))
    order = xp.where(count < n, order, places)
    filled, sizes = order[places % count], ops.segment_sum(xp.ones_like(sample.own[0]), units, n)

    def means(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
        return ops.segment_sum(rows.T, units, n)[filled].T / sizes[filled]

    design = means(sample.design)
    # A term that lies mostly within the units takes nothing from their means.
    design = design * (xp.sum(design[:, xp.argsort(order)[units]] ** 2, 1, keepdims=True) > 0.5)
    inputs = sample.inputs
    on_units = sample._replace(
        inputs=inputs._replace(values=centered(means(inputs.values)), ranks=means(inputs.ranks)),
        own=means(sample.own),
        response=means(sample.response),
        design=orthonormalize(normalized(design)),
        rows=xp.where(count < n, xp.argsort(places % count, stable=True), sample.rows),
        observations=count,
    )
    extension = extend(on_units, ridge)

    def on_rows() -> Extension:
        terms = extension.terms * (xp.sum(extension.terms**2, 1, keepdims=True) > 0.25)
        terms = project_off(normalized(terms[:, xp.argsort(order)[units]]), sample.design)
        terms = project_off(orthonormalize(terms), sample.design)
        return extension._replace(terms=terms, rank=xp.sum(terms**2))

    return ops.cond(extension.used & (count < n), on_rows, lambda: extension)
