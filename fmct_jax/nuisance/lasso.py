"""The cross-validated Lasso, solved on the folds' Gram matrices."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math.arrays import standard_promotion
from fmct_jax._math.linalg import eigh
from fmct_jax._math.numerics import (
    as_float,
    as_real,
    divide,
    einsum,
    host_center,
    library_matmul,
    matmul,
    row_sums,
)
from fmct_jax._runtime.checks import check_count, check_fraction

# Steps for each penalty, per root of the condition number, and their bounds.
_STEPS_PER_ROOT = 1.5
_MIN_STEPS, _MAX_STEPS = 3, 60


class LinearFit(NamedTuple):
    coefficients: Float[Array, "p q"]
    intercept: Float[Array, " q"]


class _Moments(NamedTuple):
    """Sums over the rows of each fold."""

    rows: Float[Array, " f"]
    z: Float[Array, "f p"]
    y: Float[Array, "f q"]
    zz: Float[Array, "f p p"]
    yz: Float[Array, "f q p"]
    yy: Float[Array, "f q"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Lasso:
    """Minimize ‖y − a − Xβ‖² / 2n + λ‖β‖₁ on standardized columns, with λ by cross-validation.

    All folds and targets descend the path of penalties together, by accelerated proximal
    gradient with warm starts. Under `vmap` over coordinates they share the Gram matrices too.

    Args:
        folds: Consecutive runs of rows, as in scikit-learn.
        penalties: The size of the geometric grid, from the smallest λ that gives β = 0.
        smallest_ratio: The grid's last λ over its first.

    Examples:
        >>> x = jax.random.normal(jax.random.key(0), (40, 2))
        >>> fit = Lasso().fit(None, x, 3 * x[:, :1], jnp.ones(40))
        >>> round(float(fit.coefficients[0, 0]), 1)
        3.0
    """

    folds: int = 10
    penalties: int = 34
    smallest_ratio: float = 1e-3

    def __post_init__(self) -> None:
        check_count("folds", self.folds, 2)
        check_count("penalties", self.penalties, 2)
        check_fraction("smallest_ratio", self.smallest_ratio)

    @standard_promotion()
    def fit(
        self,
        key: PRNGKeyArray | None,
        x: Float[Array, "m p"],
        y: Float[Array, "m q"],
        weight: Float[Array, " m"],
        visible: Bool[Array, " p"] | None = None,
    ) -> LinearFit:
        """Fit on the rows of weight 1. Columns that are not `visible` get coefficient 0."""
        del key
        x, y, weight = (as_real(*named) for named in [("x", x), ("y", y), ("weight", weight)])
        if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
            x_center, y_center = host_center(x), host_center(y)
            moved = as_float(x - x_center), as_float(y - y_center)
            slopes, intercept = self.fit(None, *moved, weight, visible)
            return LinearFit(slopes, intercept + y_center - matmul(as_float(x_center), slopes))
        x, y, weight = as_float(x), as_float(y), as_float(weight)
        total = weight.sum()
        x_mean, y_mean = matmul(weight, x) / total, matmul(weight, y) / total
        scale = jnp.sqrt(matmul(weight, (x - x_mean) ** 2) / total)
        # What is left of a constant column is the rounding of its mean.
        scale = jnp.where(scale > 1e-6 * jnp.abs(x_mean), scale, 0)
        z, centered = divide(x - x_mean, scale), y - y_mean

        # The last "fold" holds nothing out: it is the fit on all rows.
        fold = jnp.floor((jnp.cumsum(weight) - 0.5) * self.folds / total)
        held_out = weight * (fold == jnp.arange(self.folds + 1)[:, None])
        held = _moments(held_out, z, centered)
        # A fold's training sums are the total less its own, so the rows are read only once.
        train = jax.tree.map(lambda moment: moment.sum(0) - moment, held)
        z_mean, target_mean = train.z / train.rows[:, None], train.y / train.rows[:, None]
        gram = train.zz / train.rows[:, None, None] - z_mean[:, :, None] * z_mean[:, None]
        cross = train.yz / train.rows[:, None, None] - target_mean[:, :, None] * z_mean[:, None]

        mask = jnp.ones(x.shape[1], bool) if visible is None else visible
        path = self._solve_path(gram, cross, mask)
        intercept = target_mean - row_sums(path * z_mean[:, None])
        chosen = self._choose(_held_out_errors(path, intercept, held), held)
        best = jnp.take_along_axis(path[:, -1], chosen[None, :, None], axis=0)[0]
        coefficients = divide(best, scale).T
        return LinearFit(coefficients, y_mean - matmul(x_mean, coefficients))

    @standard_promotion()
    def predict(self, fit: LinearFit, x: Float[Array, "n p"]) -> Float[Array, "n q"]:
        """a + x β."""
        return matmul(x, fit.coefficients) + fit.intercept

    def _penalty(self, level: Float[Array, "q 1"], previous: Float[Array, "f q p"]) -> Array:
        """Each coefficient's threshold at this `level` of λ. The plain Lasso treats all alike."""
        return level

    def _choose(self, errors: Float[Array, "l q"], held: _Moments) -> Int[Array, " q"]:
        """For each target, the λ of least held-out error."""
        return errors.argmin(0)

    def _solve_path(
        self, gram: Float[Array, "f p p"], cross: Float[Array, "f q p"], mask: Bool[Array, " p"]
    ) -> Float[Array, "penalties f q p"]:
        """β at each λ, which minimizes βᵀ gram β / 2 − crossᵀ β + λ‖β‖₁.

        A step moves down the gradient and then soft-thresholds, as in FISTA (Beck and Teboulle,
        2009). With κ the condition number, Nesterov's momentum (√κ − 1) / (√κ + 1) converges in
        some √κ steps. An infinite threshold holds a column outside the `mask` at 0.
        """
        spectrum = eigh(gram[-1])[0]
        # A fold's top eigenvalue exceeds the whole sample's by at most the rows it lacks.
        rate = divide(1 - 1.5 / self.folds, spectrum[-1])
        # The step count follows from the predictors alone, so that one target's fit does not
        # depend on which others are solved with it.
        smallest = jnp.min(jnp.where(spectrum > 1e-5 * spectrum[-1], spectrum, jnp.inf))
        root = jnp.sqrt(jnp.clip(jnp.nan_to_num(spectrum[-1] / smallest), 1, 2500))
        steps = jnp.clip(jnp.ceil(_STEPS_PER_ROOT * root), _MIN_STEPS, _MAX_STEPS).astype(jnp.int32)
        momentum = (root - 1) / (root + 1)
        descent = jnp.eye(len(mask), dtype=gram.dtype) - rate * gram
        pull = rate * cross
        largest = jnp.max(jnp.abs(pull[-1]) * mask, axis=-1, keepdims=True)

        def solve(start: Array, ratio: Float[Array, ""]) -> tuple[Array, Array]:
            threshold = jnp.where(mask, self._penalty(ratio * largest, rate * start), jnp.inf)

            def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
                beta, ahead = state
                moved = library_matmul(ahead, descent) + pull
                shrunk = moved - jnp.clip(moved, -threshold, threshold)
                return shrunk, shrunk + momentum * (shrunk - beta)

            beta, _ = lax.fori_loop(jnp.int32(0), steps, step, (start, start))
            return beta, beta

        ratios = jnp.asarray(np.geomspace(1, self.smallest_ratio, self.penalties), gram.dtype)
        return lax.scan(solve, jnp.zeros_like(cross), ratios)[1]


@jax.tree_util.register_static
class TaperedLasso(Lasso):
    """The Lasso with less bias, and fewer columns kept by chance. Both would pass for an effect.

    Along the path, a coefficient's penalty is λ / (1 + |β| / λ), with β from the previous λ. This
    is a form of the gamma lasso (Taddy, 2017), and costs no more than the Lasso.
    """

    def _penalty(self, level: Float[Array, "q 1"], previous: Float[Array, "f q p"]) -> Array:
        return level * divide(level, level + jnp.abs(previous))

    def _choose(self, errors: Float[Array, "l q"], held: _Moments) -> Int[Array, " q"]:
        """The largest penalty within 2 / m of the least error, which is AIC's price of a column."""
        least = errors.min(0)
        whole = least + jnp.sum(held.yy / jnp.maximum(held.rows, 1)[:, None], axis=0)
        return jnp.argmax(errors <= least + 2 * jnp.maximum(whole, 0) / held.rows.sum(), axis=0)


def _moments(rows: Float[Array, "f m"], z: Float[Array, "m p"], y: Float[Array, "m q"]) -> _Moments:
    weighted = rows[:, :, None] * z
    return _Moments(
        rows.sum(1),
        weighted.sum(1),
        matmul(rows, y),
        einsum("fmp,mr->fpr", weighted, z),
        einsum("mq,fmp->fqp", y, weighted),
        matmul(rows, y**2),
    )


def _held_out_errors(
    path: Float[Array, "l f q p"], intercept: Float[Array, "l f q"], held: _Moments
) -> Float[Array, "l q"]:
    """The folds' mean squared errors, summed, less a term that no penalty changes."""
    linear = 2 * (intercept[..., None] * held.z[:, None] - held.yz)
    slopes = row_sums(path * (einsum("lfqp,fpr->lfqr", path, held.zz) + linear))
    squares = slopes + intercept * (intercept * held.rows[:, None] - 2 * held.y)
    return jnp.sum(squares / jnp.maximum(held.rows, 1)[:, None], axis=1)
