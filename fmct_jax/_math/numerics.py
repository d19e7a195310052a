"""Small numerical tools that hold up in float32."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import for_numpy, is_numpy, namespace

GOLDEN = (math.sqrt(5) - 1) / 2
# Bootstrap p-values fall exactly on thresholds, and rounding must not decide such ties.
TIE = 1 + 1e-6
# A row that a regression fits exactly counts as leaving this share of its noise.
LEAST_FREE = 0.02
# Up to this length a plain sum over rows is quick, and compiles to less than a product.
_SHORT_ROWS = 1024
# From this many numbers, XLA leaves a sum on a CPU to a library, and compiles no kernel for it.
_LIBRARY_SIZE = 4096
# It joins a sum of up to this many terms to the steps around it.
_JOINED_TERMS = 32
_SMALL_PRODUCT = 2**20  # multiplications


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision: accelerators round the operands by default."""
    if is_numpy(a, b):
        return a @ b
    # A short product with a vector is spelled as a sum, which needs no kernel of its own.
    short = len(b) <= _JOINED_TERMS and max(a.size, b.size) < _LIBRARY_SIZE
    if short and a.ndim + b.ndim == 3:
        return _summed_product(a, b)
    if max(a.ndim, b.ndim) <= 2 and a.size * b.size <= _SMALL_PRODUCT * len(b):
        return _small_product(a, b)
    return library_matmul(a, b)


def library_matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """The same, never as a sum: for a product that `vmap` makes large, and that takes the time."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


@jax.jit
def _small_product(a: Float[Array, "*m k"], b: Float[Array, " k *n"]) -> Float[Array, "..."]:
    """On an accelerator a sum, which joins the steps around it and needs no tuning."""
    return lax.platform_dependent(a, b, cpu=library_matmul, default=_summed_product)


def _summed_product(a: Float[Array, "*m k"], b: Float[Array, " k *n"]) -> Float[Array, "..."]:
    left = a[..., None] if b.ndim == 2 else a
    terms = left * (b[None] if a.ndim == 2 else b)
    return terms.sum(a.ndim - 1, dtype=terms.dtype)


@for_numpy(np.einsum)
def einsum(subscripts: str, *operands: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def as_real(name: str, value: Any) -> Any:
    """A JAX array as it is; anything else as NumPy floats, so that no digit is lost yet."""
    if isinstance(value, jax.Array):
        if jnp.iscomplexobj(value):
            raise ValueError(f"{name} must be real; got {value.dtype}")
        return value
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        single = getattr(value, "dtype", None) == np.float32
        return np.asarray(value, np.float32 if single else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def as_float(value: Any) -> Float[Array, "..."]:
    """A JAX array of at least float32; integers take JAX's default float type."""
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(jnp.promote_types(value.dtype, jnp.float32))
    return value.astype(float)


def host_center(values: Float[np.ndarray, " n *shape"]) -> Float[np.ndarray, "*shape"]:
    """A typical row, to subtract in float64 before a cast to float32 drops the last digits."""
    sample = values[spread_indices(len(values), 33)]
    return np.sort(np.where(np.isfinite(sample), sample, 0), axis=0)[len(sample) // 2]


def centered_on_host(name: str, value: Any) -> Any:
    """For a function that no shift of a column changes. A JAX array is left as it is."""
    value = as_real(name, value)
    shiftable = isinstance(value, np.ndarray) and value.ndim and value.size
    return value - host_center(value) if shiftable else value


def safe_sqrt(squares: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """The square root, whose derivative at 0 is taken as 0. NumPy input stays in NumPy."""
    return _safe_sqrt(squares) if isinstance(squares, jax.Array) else np.sqrt(squares)


@jax.custom_jvp
def _safe_sqrt(squares: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.sqrt(squares)


_safe_sqrt.defjvps(lambda change, roots, _: change * divide(0.5, roots))


def length(vectors: Float[Any, "..."], axis: int | tuple[int, ...] = -1) -> Float[Any, "..."]:
    """The Euclidean norm, with a finite derivative at 0."""
    return safe_sqrt((vectors**2).sum(axis))


def divide(a: Any, b: Any) -> Float[Array, "..."]:
    """`a / b`, and 0 where `b` is 0. NaN passes through."""
    xp = namespace(a, b)
    return a / xp.where(b == 0, xp.inf, b)


def standardize(
    x: Float[Array, "*shape"], axis: int = 0
) -> tuple[Float[Array, "*shape"], Float[Array, "..."]]:
    """Mean 0 and variance 1 along `axis`, and the scale. A constant becomes exactly 0."""
    xp = namespace(x)
    low, high = x.min(axis, keepdims=True), x.max(axis, keepdims=True)
    # Dividing by the range first keeps squares from overflowing or vanishing.
    x = divide(x - xp.clip(0, low, high), high - low)
    x = x - x.mean(axis, keepdims=True)
    deviation = safe_sqrt(xp.mean(x**2, axis, keepdims=True))
    return divide(x, deviation), xp.squeeze(deviation * (high - low), axis)


def weighted_average(values: Float[Array, " n *shape"], weights: Float[Array, " n"]) -> Array:
    """For weights that sum to 1. Those of both signs would magnify the rounding of an offset."""
    return values[0] + einsum("n,n...->...", weights, values - values[0])


def ranks_and_order(values: Float[Array, " n"]) -> tuple[Int[Array, " n"], Int[Array, " n"]]:
    """Twice each value's mid-rank, between 1 and 2n − 1, and the rows in a stable sort.

    Only sorted values are compared: XLA may compute `values` twice, with different rounding.
    """
    xp = namespace(values)
    ordered, order = ops.sort_key_val(values, xp.arange(len(values), dtype=xp.int32))
    doubled = xp.searchsorted(ordered, ordered) + xp.searchsorted(ordered, ordered, "right")
    return ops.put(xp.zeros_like(doubled), order, doubled), order


def spread_indices(n: int, count: int) -> Int[np.ndarray, " picked"]:
    """Up to `count` distinct rows spread over `range(n)`, in step with no period of the data."""
    if n <= count:
        return np.arange(n, dtype=np.int32)
    edges = np.arange(count + 1) * n // count
    offsets = (np.arange(count) * GOLDEN % 1 * np.diff(edges)).astype(int)
    return (edges[:-1] + offsets).astype(np.int32)


def evenly_spaced(values: Int[Array, " n"], count: int, among: Any = None) -> Int[Array, " picked"]:
    """Up to `count` entries, from the first to the last; or to the last `among` so many first."""
    if len(values) <= count:
        return values
    last = namespace(among).maximum(len(values) if among is None else among, count) - 1
    return values[np.arange(count, dtype=np.int64) * last // (count - 1)]


def subsample(rows: Float[Array, "k n"], picked: Int[Array, " m"]) -> Float[Array, "k m"]:
    """The `picked` observations, which are distinct, where their order does not matter."""
    return rows if len(picked) == rows.shape[1] else rows[:, picked]


def project_off(rows: Float[Array, "r n"], basis: Float[Array, "k n"]) -> Float[Array, "r n"]:
    """What is left of `rows` outside the span of the orthonormal rows of `basis`."""
    return rows - matmul(matmul(rows, basis.T), basis)


def unit_rows(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Each row centered and of norm 1, or 0."""
    return normalized(centered(rows))


def centered(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    return rows - rows.mean(1, keepdims=True)


def normalized(rows: Float[Array, "k n"], least: Any = 1e-10) -> Float[Array, "k n"]:
    """Each row of norm 1; 0 where its mean square is below `least`."""
    xp = namespace(rows)
    squares = xp.sum(rows**2, 1, keepdims=True)
    return rows * ops.rsqrt(xp.where(squares < least * rows.shape[1], xp.inf, squares))


def column_sums(rows: Float[Array, "k n"]) -> Float[Array, " n"]:
    """`rows.sum(0)`, which XLA computes many times more slowly on a CPU when the rows are long."""
    xp = namespace(rows)
    if rows.shape[1] <= _SHORT_ROWS and not is_numpy(rows):
        return rows.sum(0)
    return matmul(xp.ones(len(rows), rows.dtype), rows)


def row_sums(values: Float[Array, "*lead m"]) -> Float[Array, "*lead"]:
    """`values.sum(-1)`, which is as slow when the rows are short."""
    return matmul(values, namespace(values).ones(values.shape[-1], values.dtype))


def free_share(basis: Float[Array, "k n"]) -> Float[Array, " n"]:
    """1 less each observation's leverage under the orthonormal `basis`, kept away from 0."""
    return namespace(basis).maximum(1 - column_sums(basis**2), LEAST_FREE)


def identity_like(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """As a constant, where `jnp.eye` is a program to compile."""
    return namespace(matrix).asarray(np.eye(len(matrix), dtype=matrix.dtype))


def trace(matrix: Float[Array, "m m"]) -> Float[Array, ""]:
    return diagonal(matrix).sum()


def diagonal(matrix: Float[Array, "m m"]) -> Float[Array, " m"]:
    """As a slice, which XLA joins to the next operation."""
    return ops.every(matrix.ravel(), len(matrix) + 1)


def effective_rank(rows: Float[Array, "k n"]) -> Float[Array, ""]:
    """How many uncorrelated rows of equal variance would average out as much as these."""
    xp = namespace(rows)
    if len(rows) == 1:
        return xp.ones((), rows.dtype)
    gram = matmul(rows, rows.T)
    return xp.maximum(divide(trace(gram) ** 2, xp.sum(gram**2)), 1)
