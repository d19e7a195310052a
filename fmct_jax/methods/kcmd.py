"""`Paper` and `Centered`: Algorithm 1 of the paper, without and with U-centering."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from fmct_jax._math.numerics import divide
from fmct_jax._runtime.batching import batch_size_for
from fmct_jax._runtime.ticks import tick
from fmct_jax.bootstrap import bootstrap_pvalue, null_draws
from fmct_jax.kernels import Exponential, apply_kernel, median_bandwidth, squared_product_distances
from fmct_jax.methods import tiled
from fmct_jax.methods.problem import (
    DETERMINED_SHARE,
    CoordinateTest,
    Hypothesis,
    Predictors,
    Response,
)
from fmct_jax.methods.protocol import FITTING, UNITS, Method
from fmct_jax.nuisance import MLP, Lasso, trains_on_cpu
from fmct_jax.spaces.base import distance_block
from fmct_jax.statistics import kcmd_summands
from fmct_jax.status import Status

# Beyond this many squared differences (n² p), the kernel is computed tile by tile.
DENSE_FLOATS = 2**26
_CITATION = (
    "The test was the {{name!r}} method of fmct-jax {{release}}, which {} the Fréchet marginal "
    "coordinate test of Chen, Qiu, Wang and Yu."
)


class KernelDetails(NamedTuple):
    bandwidth: Float[Array, "*h"]


class _Design(NamedTuple):
    predictors: Predictors
    multipliers: Float[Array, "n draws"]


class _Distances(NamedTuple):
    response: Response
    block: Float[Array, "rows n"]
    """All of them, or where the kernel is tiled, those from the first row."""


class _Residuals(NamedTuple):
    values: Float[Array, "n q"]
    visible: Bool[Array, " p"]
    determined: Bool[Array, ""]


@dataclass(frozen=True)
class _KernelMethod(Method):
    """Residuals V of Xⱼ on the others, a kernel K on (Y, X₋ⱼ), and W = Σ V_k V_l K_kl.

    Under the null, V has mean 0 given all that K sees, so W is a degenerate U-statistic. The wild
    bootstrap multiplies each V_k by a draw of mean 0 and variance 1, which keeps that limit
    (Theorem 3).
    """

    takes = FITTING | UNITS
    defaults: ClassVar[dict[str, Any]] = {
        "transforms": "identity",
        "num_bootstrap": 500,
        "multipliers": "normal",
    }
    needs_pairs = leans_on_learner = True
    summary = "P-values came from {draws} draws of a multiplier bootstrap."
    centered: ClassVar[bool]

    kernel: Callable[[Array], Array] = Exponential()
    bandwidth: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.bandwidth, str) and self.bandwidth == "median":
            object.__setattr__(self, "bandwidth", None)
        # JAX also rebuilds a pytree with tracers and placeholders, so only numbers are checked.
        bandwidth: Any = self.bandwidth
        if isinstance(bandwidth, str) or (
            isinstance(bandwidth, Real) and not 0 < float(bandwidth) < math.inf
        ):
            raise ValueError(f"bandwidth must be a positive number or 'median'; got {bandwidth!r}")
        if isinstance(self.kernel, str | Real):
            raise ValueError("kernel must be a function, such as lambda s: 1 / (1 + s)")

    def prepare_predictors(self, key: PRNGKeyArray, predictors: Predictors) -> _Design:
        return _Design(predictors, predictors.multipliers(key))

    def prepare_response(
        self, key: PRNGKeyArray, design: _Design, response: Response
    ) -> _Distances:
        rows = jnp.arange(len(design.multipliers))
        some = rows if _is_dense(design.predictors) else rows[:1]
        return _Distances(response, distance_block(response.space, response.points, some, rows))

    def prepare_hypothesis(
        self, key: PRNGKeyArray, design: _Design, hypothesis: Hypothesis
    ) -> _Residuals:
        predictors = design.predictors
        values = predictors.residuals(key, hypothesis)
        exact = jnp.all(values == 0)
        if hypothesis.residuals is None:
            standardized = divide(values, predictors.residual_unit(hypothesis))
            exact = jnp.mean(standardized**2, axis=0).max() < DETERMINED_SHARE
        visible = hypothesis.visible(predictors.x.shape[1])
        return _Residuals(values, visible, exact | predictors.determine(hypothesis))

    def test(
        self, key: PRNGKeyArray, design: _Design, distances: _Distances, residuals: _Residuals
    ) -> CoordinateTest:
        x, response, visible = design.predictors.x, distances.response, residuals.visible
        # W is quadratic in V, so its scale can wait until no product can overflow or vanish.
        size = jnp.abs(residuals.values).max()
        scaled = divide(residuals.values, size)
        bandwidth = None if self.bandwidth is None else jnp.asarray(self.bandwidth, x.dtype)
        if _is_dense(design.predictors):
            between = response.space.paper_unit(response.points) * distances.block
            squared = squared_product_distances(between, x, x, visible, response.dimension)
            bandwidth = median_bandwidth(squared) if bandwidth is None else bandwidth
            kernel = apply_kernel(self.kernel, squared, bandwidth)
            summands = kcmd_summands(scaled, kernel, centered=self.centered)
            statistic, draws = summands.sum(), null_draws(summands, design.multipliers)
        else:
            pairs = tiled.Pairs(x, response, visible)
            bandwidth = pairs.median() if bandwidth is None else bandwidth
            statistic, draws = pairs.bootstrap(
                lambda squared: apply_kernel(self.kernel, squared, bandwidth),
                scaled,
                design.multipliers,
                self.centered,
            )
        status = jnp.where(residuals.determined, Status.DETERMINED_PREDICTOR, Status.OK)
        status = jnp.where(distances.block.max() == 0, Status.CONSTANT_RESPONSE, status)
        tick(1, statistic)
        return CoordinateTest(
            statistic=statistic * size**2,
            pvalue=bootstrap_pvalue(statistic, draws),
            status=jnp.where(jnp.isfinite(distances.block).all(), status, Status.INVALID_RESPONSE),
            residuals=residuals.values,
            effect_size=jnp.sqrt(jnp.clip(statistic / jnp.sum(scaled**2), 0, 1)),
            null_draws=draws * size**2,
            details=KernelDetails(bandwidth),
        )

    def hypotheses_at_once(self, predictors: Predictors, response: Response, columns: int) -> int:
        n, options = len(predictors.x), predictors.options
        if trains_on_cpu(options.learner):
            return 1
        # Tile by tile, the pairs behind the bandwidth take the most room.
        dense = _is_dense(predictors)
        floats = n * (2 * n + options.num_bootstrap) if dense else 2 * tiled.BANDWIDTH_PAIRS
        return batch_size_for((floats + _fitting_floats(predictors)) * columns)

    def fits_at_once(self, predictors: Predictors, columns: int) -> int:
        """The Lasso takes a thousand small steps, however many targets it has."""
        if not isinstance(predictors.options.learner, Lasso):
            return 1
        return batch_size_for(_fitting_floats(predictors) * columns)

    def gains_from_threads(self, learner: Any) -> bool:
        return isinstance(learner, MLP)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Paper(_KernelMethod):
    """Algorithm 1 of the paper: W = Σ V_k V_l K_kl / (n − 1), with K = kernel(S / bandwidth).

    Args:
        kernel: It acts on each entry, and is written in `jax.numpy`. By default, exp(−s).
        bandwidth: A positive number, or by default the median of S over the pairs of rows.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(60, 2))
        >>> method = Paper(kernel=lambda s: 1 / (1 + s), bandwidth=2.0)
        >>> result = fmct.coordinate_test(jax.random.key(0), x, x[:, 0], method=method)
        >>> result.details.bandwidth.tolist()
        [2.0, 2.0]
    """

    name = "paper"
    centered = False
    citation = _CITATION.format("is")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Centered(_KernelMethod):
    """As `Paper`, with K and the products V_k V_l each U-centered, and the divisor n − 3.

    Args:
        kernel: As in `Paper`.
        bandwidth: As in `Paper`.

    Examples:
        >>> Centered(bandwidth="median") == Centered()
        True
    """

    name = "centered"
    centered = True
    citation = _CITATION.format("builds on")


def _fitting_floats(predictors: Predictors) -> int:
    """The MLP's linear fit holds the rows once for each of its folds."""
    rows, p = predictors.z.shape
    return rows * (12 * p if isinstance(predictors.options.learner, MLP) else 20)


def _is_dense(predictors: Predictors) -> bool:
    n, p = predictors.x.shape
    return n * n * max(p, 4) <= DENSE_FLOATS
