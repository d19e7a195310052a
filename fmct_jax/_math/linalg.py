"""Matrix factorizations that cannot deadlock. The package calls LAPACK only through these.

On CPU, a batched LAPACK call blocks a thread of XLA's pool while it waits for that same pool, so
as many such calls as there are threads wait forever. Here each call takes one matrix, under any
number of `vmap`s. The derivatives are matrix products, and so make no further call.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from fmct_jax._math import numpy_linalg, ops
from fmct_jax._math.arrays import for_numpy, namespace, standard_promotion
from fmct_jax._math.numerics import divide, identity_like, matmul

Matrices = Float[Array, "*batch m m"]
_SMALL_TRIANGLE = 64


def _each(function: Callable[[Array], Any], matrices: Matrices) -> Any:
    def stacked(single: Callable[[Array], Any]) -> Callable[[Array], Any]:
        for _ in matrices.shape[:-2]:
            single = jax.vmap(single)
        return single

    return lax.platform_dependent(
        matrices, cpu=stacked(ops.sequential_vmap(function)), default=stacked(function)
    )


@jax.custom_jvp
def _eigh(matrices: Matrices) -> tuple[Float[Array, "*batch m"], Matrices]:
    """Eigenvalues in rising order, and eigenvectors as columns."""
    return _each(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrices)


@_eigh.defjvp
@standard_promotion()
def _eigh_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = _eigh(*primals)
    change = _congruent(vectors.mT, *tangents)
    turn = divide(change, values[..., None, :] - values[..., None])
    return (values, vectors), (jnp.linalg.diagonal(change), matmul(vectors, turn))


@jax.custom_jvp
def _cholesky(matrices: Matrices) -> tuple[Matrices, Matrices]:
    """The lower factor L and its inverse; NaN where a matrix is not positive definite."""
    return _each(_factorize, (matrices + matrices.mT) / 2)


def _factorize(matrix: Float[Array, "m m"]) -> tuple[Float[Array, "m m"], Float[Array, "m m"]]:
    size, ones = len(matrix), identity_like(matrix)
    # Unlike `jnp.linalg.cholesky`, the primitive compiles no mask where only the inverse is used.
    lower = lax.linalg.cholesky_p.bind
    if size > _SMALL_TRIANGLE:
        factor = lower(matrix)
        inverse = lax.linalg.triangular_solve(factor, ones, left_side=True, lower=True)
        return jnp.tril(factor), inverse
    # The factor of [[A, I], [I, c I]] holds L above L⁻ᵀ, for any c above the eigenvalues of A⁻¹.
    # For a triangular solve, BLAS would wake threads that then spin on the cores that XLA needs.
    border = np.kron([[0, 1], [1, jnp.finfo(matrix.dtype).max / 4]], np.eye(size))
    factor = lower(jnp.pad(matrix, (0, size)) + border.astype(matrix.dtype))
    return jnp.tril(factor[:size, :size]), factor[size:, :size].T


@_cholesky.defjvp
@standard_promotion()
def _cholesky_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    factor, inverse = _cholesky(*primals)
    change = _congruent(inverse, *tangents)
    lower = (jnp.tril(change) + jnp.tril(change, -1)) / 2
    return (factor, inverse), (matmul(factor, lower), -matmul(lower, inverse))


eigh = for_numpy(numpy_linalg.eigh)(_eigh)
cholesky = for_numpy(numpy_linalg.cholesky)(jax.jit(_cholesky))


@for_numpy(np.linalg.svd)
def svd(matrices: Matrices) -> tuple[Matrices, Float[Array, "*batch m"], Matrices]:
    """U, the singular values in falling order, and Vᵀ. No derivative passes through them."""
    return _each(lambda matrix: tuple(jnp.linalg.svd(matrix)), lax.stop_gradient(matrices))


@jax.custom_jvp
def _singular_values(matrices: Matrices) -> Float[Array, "*batch m"]:
    return _each(jnp.linalg.svdvals, matrices)


@_singular_values.defjvp
@standard_promotion()
def _singular_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    left, values, right = svd(*primals)
    return values, jnp.linalg.diagonal(matmul(matmul(left.mT, *tangents), right.mT))


singular_values = for_numpy(np.linalg.svdvals)(_singular_values)


@for_numpy(lambda matrices: np.matmul(*np.linalg.svd(matrices)[::2]))
def nearest_rotation(matrices: Matrices) -> Matrices:
    """U Vᵀ, with no derivative."""

    def rotation(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
        left, _, right = jnp.linalg.svd(matrix)
        # Outside the loop, XLA's simplifier breaks this product under nested vmaps.
        return matmul(left, right)

    return _each(rotation, lax.stop_gradient(matrices))


def symmetric_map(function: Callable[[Any], Any], matrices: Float[Any, "*batch m m"]) -> Any:
    """Apply `function` to the eigenvalues. NumPy input stays in NumPy."""
    return map_spectrum(function, matrices)[0]


def map_spectrum(function: Callable[[Any], Any], matrices: Float[Any, "*batch m m"]) -> Any:
    """`symmetric_map`, and the eigenvalues that it was given."""
    if not isinstance(matrices, np.ndarray):
        return _map_spectrum(function, matrices)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT, values


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _map_spectrum(function: Callable[[Any], Any], matrices: Matrices) -> tuple[Matrices, Array]:
    values, vectors = _eigh(matrices)
    return matmul(vectors * function(values)[..., None, :], vectors.mT), values


@_map_spectrum.defjvp
@standard_promotion()
def _map_derivative(
    function: Callable[[Any], Any], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Any, Any]:
    """By divided differences, which stay finite where the eigenvectors' derivatives do not."""
    values, vectors = _eigh(*primals)
    mapped, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
    near = float(jnp.finfo(values.dtype).eps) ** (1 / 3)
    gap, rise = (v[..., None] - v[..., None, :] for v in (values, mapped))
    size, height = (abs(v[..., None]) + abs(v[..., None, :]) for v in (values, mapped))
    cancels = (abs(gap) <= near * size) | (abs(rise) <= near * height)
    ratios = jnp.where(cancels, (slopes[..., None] + slopes[..., None, :]) / 2, divide(rise, gap))
    change = _congruent(vectors.mT, *tangents)
    primal = matmul(vectors * mapped[..., None, :], vectors.mT), values
    return primal, (_congruent(vectors, ratios * change), jnp.linalg.diagonal(change))


def eigenvalues_exceed(matrices: Float[Any, "n m m"], floor: float) -> Bool[Any, " n"]:
    """Whether all of each symmetric matrix's do. NumPy input stays in NumPy."""
    if not isinstance(matrices, np.ndarray):
        return eigh(matrices)[0][:, 0] > floor
    with suppress(np.linalg.LinAlgError):
        # Far quicker, but it fails for the whole batch at once.
        np.linalg.cholesky(matrices - floor * np.eye(matrices.shape[1]))
        return np.ones(len(matrices), bool)
    return np.linalg.eigvalsh(matrices)[:, 0] > floor


def _congruent(left: Matrices, middle: Matrices) -> Matrices:
    return matmul(matmul(left, (middle + middle.mT) / 2), left.mT)


def solve_positive(matrix: Float[Array, "m m"], right: Float[Array, " m *k"]) -> Array:
    """`matrix⁻¹ right`, for a positive definite matrix."""
    inverse = cholesky(matrix)[1]
    return matmul(inverse.T, matmul(inverse, right))


def orthonormalize(
    rows: Float[Array, "k n"], blocks: Int[np.ndarray, " k"] | None = None
) -> Float[Array, "k n"]:
    """Gram–Schmidt on rows of norm at most 1. A row that earlier rows span becomes about 0.

    Two passes of Cholesky QR. The ridge keeps the factor finite for dependent rows, and the
    second pass recovers the directions that the first only shrank. Rows with different labels
    in `blocks` leave each other alone.
    """
    xp = namespace(rows)
    if len(rows) == 1:
        return divide(rows, xp.linalg.norm(rows))
    for ridge in (1e-4, 1e-5):
        gram = matmul(rows, rows.T)
        if blocks is not None:
            gram = gram * xp.asarray(blocks[:, None] == blocks, rows.dtype)
        rows = matmul(cholesky(gram + xp.asarray(ridge * np.eye(len(rows)), rows.dtype))[1], rows)
    return rows


def restrict(basis: Float[Array, "k n"], rows: Int[Array, " m"], count: Any) -> Float[Array, "k m"]:
    """An orthonormal basis of the same functions on a `subsample` of this `count` of rows."""
    if (m := len(rows)) == basis.shape[1]:
        return basis
    picked = basis[:, rows]
    return ops.cond(
        count > m, lambda: orthonormalize(picked * (count / m) ** 0.5 / 2), lambda: picked
    )
