"""The methods that the paper compares with. They take a scalar response and no unlabeled rows."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc, ndtr
from jaxtyping import Bool, Float, PRNGKeyArray

from fmct_jax._math.linalg import eigh, solve_positive
from fmct_jax._math.numerics import TIE, as_float, centered_on_host, matmul, standardize
from fmct_jax._runtime.meshes import portable
from fmct_jax.nuisance import Lasso
from fmct_jax.transforms import BSpline

_SPLINES = 5


def _standardized(x: Float[Array, "n p"], y: Float[Array, " n"]) -> tuple[Array, Array]:
    if x.ndim != 2 or y.shape != x.shape[:1]:
        raise ValueError(f"need x of shape (n, p) and y of shape (n,); got {x.shape}, {y.shape}")
    return standardize(as_float(x))[0], standardize(as_float(y))[0]


def _slopes(x: Float[Array, "n p"], y: Float[Array, "n q"], visible: Array | None = None) -> Array:
    return Lasso().fit(None, x, y, jnp.ones(len(x), x.dtype), visible).coefficients


def _lasso_residuals(z: Float[Array, "n p"], y: Float[Array, "n q"], j: Array) -> Array:
    return y - matmul(z, _slopes(z, y, jnp.arange(z.shape[1]) != j))


def decorrelated_score(x: Float[Array, "n p"], y: Float[Array, " n"]) -> Float[Array, " p"]:
    """P-values of Ning and Liu's (2017) decorrelated score test in a linear model: Tᴺᴸ.

    With r the Lasso's residual of Xⱼ on the others, and e that of Y with Xⱼ's slope set to 0,
    √n mean(e r) / √(σ² mean(Xⱼ r)) is referred to a normal distribution.

    Args:
        x: The predictors, with a row for each observation.
        y: A number for each row.

    Returns:
        A p-value for each predictor.

    Examples:
        >>> x, y, *_ = fmct.simulation.example1(jax.random.key(0), n=50)
        >>> bool(decorrelated_score(x, y)[0] < 0.001)
        True
    """
    return _decorrelated_score(centered_on_host("x", x), centered_on_host("y", y))


@jax.jit
@portable
def _decorrelated_score(x: Float[Array, "n p"], y: Float[Array, " n"]) -> Float[Array, " p"]:
    z, y = _standardized(x, y)
    beta = _slopes(z, y[:, None])[:, 0]
    errors = y - matmul(z, beta)

    def pvalue(j: Array) -> Float[Array, ""]:
        r = _lasso_residuals(z, z[:, j, None], j)[:, 0]
        score = jnp.mean((errors + beta[j] * z[:, j]) * r) * math.sqrt(len(y))
        return 2 * ndtr(-jnp.abs(score) / jnp.sqrt(jnp.mean(errors**2) * jnp.mean(z[:, j] * r)))

    return jax.vmap(pvalue)(jnp.arange(z.shape[1]))


def spline_score(x: Float[Array, "n p"], y: Float[Array, " n"]) -> Float[Array, " p"]:
    """P-values of a reconstruction of Wₙ (Guo et al., 2024), made without their paper.

    Five linear B-splines of Y and Xⱼ are each Lasso-residualized on the other predictors. The
    mean of their products, studentized, is referred to a chi-square with 5 degrees of freedom.

    Args:
        x: The predictors, with a row for each observation.
        y: A number for each row.

    Returns:
        A p-value for each predictor.

    Examples:
        >>> x, y, *_ = fmct.simulation.example1(jax.random.key(0), n=50)
        >>> spline_score(x, y).shape
        (20,)
    """
    return _spline_score(centered_on_host("x", x), centered_on_host("y", y))


@jax.jit
@portable
def _spline_score(x: Float[Array, "n p"], y: Float[Array, " n"]) -> Float[Array, " p"]:
    z, y = _standardized(x, y)
    # The splines sum to 1, so one of six is redundant.
    splines = standardize(BSpline(_SPLINES + 1, degree=1)(y)[:, 1:])[0]

    def pvalue(j: Array) -> Float[Array, ""]:
        residuals = _lasso_residuals(z, jnp.concatenate([z[:, j, None], splines], axis=1), j)
        scores = residuals[:, :1] * residuals[:, 1:]
        total = scores.sum(0)
        statistic = matmul(total, solve_positive(matmul(scores.T, scores), total))
        return gammaincc(_SPLINES / 2, statistic / 2)

    return jax.vmap(pvalue)(jnp.arange(z.shape[1]))


def knockoffs(
    key: PRNGKeyArray, x: Float[Array, "n p"], y: Float[Array, " n"], alpha: float, offset: int = 0
) -> Bool[Array, " p"]:
    """The set that model-X knockoffs select (Candès et al., 2018).

    The knockoffs are second-order, Gaussian and equicorrelated; the statistic is the difference
    of Lasso coefficients.

    Args:
        key: A PRNG key.
        x: The predictors, with a row for each observation.
        y: A number for each row.
        alpha: The false discovery rate.
        offset: 1 controls that rate; the paper's figures imply 0.

    Returns:
        Whether each predictor is selected.

    Examples:
        >>> x, y, *_ = fmct.simulation.example1(jax.random.key(0), n=50)
        >>> bool(knockoffs(jax.random.key(1), x, y, 0.2)[0])
        True
    """
    if offset not in (0, 1):
        raise ValueError(f"offset must be 0 or 1; got {offset!r}")
    return _knockoffs(key, centered_on_host("x", x), centered_on_host("y", y), alpha, offset)


@partial(jax.jit, static_argnames="offset")
@portable
def _knockoffs(
    key: PRNGKeyArray, x: Float[Array, "n p"], y: Float[Array, " n"], alpha: float, offset: int
) -> Bool[Array, " p"]:
    z, y = _standardized(x, y)
    n, p = z.shape
    if n <= p:
        raise ValueError(f"knockoffs need more rows than predictors; got {n} and {p}")
    values, vectors = eigh(matmul(z.T, z) / n)
    # Given z, the copies are normal with mean z (I − s Σ⁻¹) and covariance 2s I − s² Σ⁻¹. That
    # needs s ≤ 2 λ_min, and both are diagonal in the eigenvectors of Σ.
    s = jnp.minimum(2 * values[0], 1) * 0.999
    noise = jax.random.normal(key, z.shape, jnp.float32) * jnp.sqrt(2 * s - s**2 / values)
    copies = matmul(matmul(z, vectors) * (1 - s / values) + noise, vectors.T)
    size = jnp.abs(_slopes(jnp.concatenate([z, copies], axis=1), y[:, None])[:, 0])
    return knockoff_filter(size[:p] - size[p:], alpha, offset)


def knockoff_filter(w: Float[Array, " p"], alpha: float, offset: int) -> Bool[Array, " p"]:
    """Select W ≥ t, for the least t with (offset + #{W ≤ −t}) / #{W ≥ t} ≤ alpha.

    A null's W is as likely to be negative, so those below −t count the false ones above t.
    """
    cuts = jnp.abs(w)[:, None]
    estimate = (offset + jnp.sum(w <= -cuts, 1)) / jnp.maximum(jnp.sum(w >= cuts, 1), 1)
    return w >= jnp.min(jnp.where((w != 0) & (estimate <= alpha * TIE), cuts[:, 0], jnp.inf))
