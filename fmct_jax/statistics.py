"""The kernel conditional mean dependence (KCMD) statistic, its null limit, and the score test."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.linalg import eigh, orthonormalize
from fmct_jax._math.numerics import (
    as_float,
    as_real,
    centered_on_host,
    divide,
    matmul,
    normalized,
    project_off,
    standardize,
)
from fmct_jax._runtime.meshes import portable
from fmct_jax.scores.calibration import Calibration
from fmct_jax.scores.sandwich import one_look
from fmct_jax.scores.units import Units, in_pools

__all__ = ["kcmd", "kcmd_summands", "null_weights", "score_test", "u_center"]


def centering_offsets(row_sums: Float[Array, " n"]) -> Float[Array, " n"]:
    """The r with Ã_kl = A_kl − r_k − r_l, from the off-diagonal row sums of a symmetric A."""
    n = len(row_sums)
    return (row_sums - row_sums.sum() / (2 * (n - 1))) / (n - 2)


def _off_diagonal(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)


def residual_products(a: Float[Array, "a q"], b: Float[Array, "b q"]) -> Float[Array, "a b"]:
    return a * b.T if a.shape[1] == 1 else matmul(a, b.T)


def u_center(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """U-center a symmetric matrix: a zero diagonal, and rows and columns that sum to 0.

    Off the diagonal, Ã_kl = A_kl − (A_k· + A_·l) / (n − 2) + A_·· / ((n − 1)(n − 2)), where a dot
    sums over the entries off the diagonal (Székely and Rizzo, 2014).

    Args:
        matrix: A, with at least 3 rows.

    Returns:
        Ã.

    Examples:
        >>> x = jnp.arange(5.0)
        >>> bool(abs(u_center(abs(x[:, None] - x)).sum(0)).max() < 1e-5)
        True
    """
    return _u_center(_level_removed(matrix))


def _level_removed(matrix: Any) -> Any:
    """U-centering ignores a constant, which would cost NumPy input its digits in float32."""
    matrix = as_real("the matrix", matrix)
    shiftable = isinstance(matrix, np.ndarray) and matrix.ndim == 2 and matrix.size
    return matrix - matrix[0, -1] if shiftable else matrix


@jax.jit
@portable
def _u_center(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    matrix = as_float(matrix)
    offsets = centering_offsets(_off_diagonal(matrix).sum(1))
    return _off_diagonal(matrix - offsets[:, None] - offsets)


def kcmd_summands(
    residuals: Float[Array, " n *q"], kernel: Float[Array, "n n"], *, centered: bool = False
) -> Float[Array, "n n"]:
    """The matrix that sums to W, and that the wild bootstrap reweights.

    Args:
        residuals: The predictor less its fit on the others, V. Several columns add up.
        kernel: The symmetric kernel matrix K.
        centered: Whether K and the products V_k V_l are each U-centered. The divisor is then n − 3.

    Returns:
        V_k V_l K_kl / (n − 1) off the diagonal, and 0 on it.

    Examples:
        >>> kcmd_summands(jnp.array([1.0, 2.0, 0.0, 0.0, -1.0]), jnp.ones((5, 5)))[0].tolist()
        [0.0, 0.5, 0.0, 0.0, -0.25]
    """
    if centered:
        residuals, kernel = centered_on_host("residuals", residuals), _level_removed(kernel)
    return _summands(as_real("residuals", residuals), as_real("kernel", kernel), centered)


@partial(jax.jit, static_argnums=2)
@portable
def _summands(residuals: Array, kernel: Array, centered: bool) -> Float[Array, "n n"]:
    n = len(residuals)
    if kernel.shape != (n, n) or n < 4:
        raise ValueError(f"need n ≥ 4 residuals and an (n, n) kernel; got {n} and {kernel.shape}")
    columns = as_float(residuals).reshape(n, -1)
    products = residual_products(columns, columns)
    if centered:
        return _u_center(kernel) * _u_center(products) / (n - 3)
    return _off_diagonal(kernel * products) / (n - 1)


def kcmd(
    residuals: Float[Array, " n *q"], kernel: Float[Array, "n n"], *, centered: bool = False
) -> Float[Array, ""]:
    """The kernel conditional mean dependence: n times the U-statistic of the paper's Section 3.1.

    Args:
        residuals: The predictor less its fit on the others, V. Several columns add up.
        kernel: The symmetric kernel matrix K.
        centered: Whether to U-center, as in `kcmd_summands`.

    Returns:
        The paper's W.

    Examples:
        >>> round(float(kcmd(jnp.ones(5), jnp.ones((5, 5)))), 4)
        5.0
    """
    return kcmd_summands(residuals, kernel, centered=centered).sum()


@jax.jit
@portable
def null_weights(
    residuals: Float[Array, " n *q"], kernel: Float[Array, "n n"]
) -> Float[Array, " n"]:
    """Estimates of the ζ in W ⇒ Σ ζᵢ (Gᵢ² − 1) (Theorem 2).

    Args:
        residuals: The predictor less its fit on the others, V. Several columns add up.
        kernel: K. For the centered statistic, with its row and column means removed.

    Returns:
        The eigenvalues of V_k V_l K_kl / n, largest first.

    Examples:
        >>> null_weights(jnp.array([1.0, 2.0]), jnp.eye(2)).tolist()
        [2.0, 0.5]
    """
    columns = as_float(residuals).reshape(len(residuals), -1)
    return eigh(kernel * residual_products(columns, columns) / len(kernel))[0][::-1]


class ScoreTest(NamedTuple):
    """The result of `score_test`."""

    pvalue: Float[Array, ""]
    effect_size: Float[Array, ""]
    """Like a partial correlation, less what noise would give."""


@jax.jit
@portable
def score_test(
    y: Float[Array, " n *w"],
    x: Float[Array, " n *q"],
    given: Float[Array, " n *k"] | None = None,
    clusters: Int[Array, " n"] | None = None,
) -> ScoreTest:
    """Whether `x` shifts the mean of `y`, with linear adjustment for `given` and a constant.

    This is step 4 of the default test on a design of your own, and what a report's `spread` uses:
    ‖Fᵀe‖² over its sandwich estimate, against a weighted chi-square.

    Args:
        y: A number or a vector for each row.
        x: The column or columns to test together.
        given: The covariates.
        clusters: Integer labels. Rows with one label are dependent.

    Returns:
        The `pvalue` and the `effect_size`. The p-value is NaN if the covariates determine `x` or
        `y`.

    Examples:
        >>> x = jax.random.normal(jax.random.key(0), (80, 3))
        >>> y = x[:, 0] + x[:, 1] / 2 + x[:, 2]
        >>> bool(score_test(y, x[:, 1], given=x[:, 0]).pvalue < 0.01)
        True
    """
    n = len(y)
    features, tested, others = (
        as_float(part).reshape(len(part), -1).T
        for part in (y, x, jnp.zeros(n) if given is None else given)
    )
    if not n == tested.shape[1] == others.shape[1]:
        raise ValueError(f"y has {n} rows, and so must x and given")
    design = orthonormalize(standardize(others, axis=1)[0] / n**0.5)
    design = jnp.concatenate([jnp.full((1, n), n**-0.5, design.dtype), design])
    left = project_off(standardize(tested, axis=1)[0], design)
    residuals = orthonormalize(normalized(left, 1e-5))
    features, scale = standardize(features, axis=1)
    features = project_off(features * divide(scale, scale.max())[:, None], design)
    labels = None if clusters is None else ops.renumber(clusters)
    sizes = Units(labels, None, n).squares(features, residuals)
    look = one_look(
        features, residuals, design, in_pools(labels, jnp.argsort(-sizes), Calibration())
    )
    testable = residuals.any() & (jnp.sum(features**2) > 1e-5 * n)
    figures = jnp.exp(look.log_pvalue), jnp.sqrt(look.effect.clip(0, 1))
    return ScoreTest(*(jnp.where(testable, figure, jnp.nan) for figure in figures))
