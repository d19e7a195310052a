"""A working model of the rows' dependence, as in generalized estimating equations.

Both sides are decorrelated by it before the looks. The sandwich then has only its errors to allow
for, and its corrections for few units, which assume white noise, are near the truth.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import orthonormalize
from fmct_jax._math.numerics import divide, normalized, project_off
from fmct_jax.scores.autoregression import fit_autoregression, innovations
from fmct_jax.scores.calibration import Calibration
from fmct_jax.scores.series import Series, Timeline
from fmct_jax.scores.strata import Strata

Rows = Float[Array, "k n"]
# Nearer to 1, what lies between the clusters would be lost in rounding.
_LARGEST_INTRACLASS = 0.99


class Dependence(NamedTuple):
    """Which rows may be correlated."""

    series: Series | None
    clusters: Int[Array, " n"] | None
    strata: Strata

    @classmethod
    def of(
        cls, timeline: Timeline | None, clusters: Int[Array, " n"] | None, strata: Strata
    ) -> "Dependence":
        return cls(None if timeline is None else Series.of(timeline, clusters), clusters, strata)

    @property
    def is_absent(self) -> bool:
        return self.series is None and self.clusters is None


class Correlation(NamedTuple):
    """An autoregression along the series, then one correlation for any two rows of a cluster."""

    dependence: Dependence
    partials: Float[Array, " lags"] | None = None
    intraclass: Float[Array, ""] | None = None
    precision: Float[Array, " n"] | None = None
    """Of each row, where it is known: the weights of weighted least squares."""

    def decorrelate(self, rows: Rows) -> Rows:
        """Noise with this correlation becomes white, and keeps its variance.

        A cluster's mean then has the weight that its precision earns. So a few large clusters do
        not carry a predictor that is constant within them.
        """
        xp = namespace(rows)
        series, clusters, strata = self.dependence
        rows = strata.center(rows)
        if self.precision is not None:
            rows = strata.center(rows * xp.sqrt(self.precision))
        if series is not None and self.partials is not None:
            means = series.means(rows)
            changes = innovations(means, self.partials, series) - means
            rows = strata.center(rows + changes[:, series.steps])
        if clusters is not None and self.intraclass is not None:
            means, sizes = _cluster_means(rows, clusters)
            own = 1 - self.intraclass
            rows = (rows - means) / xp.sqrt(own) + means / xp.sqrt(own + sizes * self.intraclass)
        return rows

    def basis(self, design: Rows) -> Rows:
        """Orthonormal or 0, as the `design` is."""
        return orthonormalize(normalized(self.decorrelate(_present(design)), 1e-30))


def _present(design: Rows) -> Rows:
    """With exact zeros where rounding is all that is left of a term."""
    return design * (namespace(design).sum(design**2, axis=1, keepdims=True) > 0.25)


def fit_correlation(
    response: Rows,
    design: Rows,
    dependence: Dependence,
    calibration: Calibration,
    precision: Float[Array, " n"] | None = None,
) -> Correlation:
    """Of what the orthonormal `design` leaves of the `response`."""
    series, clusters, strata = dependence
    correlation = Correlation(dependence, precision=precision)
    left = project_off(strata.center(response), design)
    if series is not None:
        steps = series.means(left), series.means(_present(design))
        partials = fit_autoregression(*steps, series, calibration)
        correlation = correlation._replace(partials=partials)
        if clusters is not None:
            design = correlation.basis(design)
            left = project_off(correlation.decorrelate(left), design)
    if clusters is not None:
        correlation = correlation._replace(intraclass=_intraclass(left, design, clusters))
    return correlation


def carrying_units(residuals: Rows, correlation: Correlation) -> Int[Array, " n"]:
    """Each row's cluster, if the `residuals` show most between those; else the row itself."""
    xp, clusters = namespace(residuals), correlation.dependence.clusters
    assert clusters is not None
    white = correlation.decorrelate(residuals)
    between = 2 * xp.sum(_cluster_means(white, clusters)[0] ** 2) > xp.sum(white**2)
    return xp.where(between, ops.renumber(clusters), xp.arange(len(clusters)))


def _cluster_means(rows: Rows, clusters: Int[Array, " n"]) -> tuple[Rows, Float[Array, " n"]]:
    """The mean and the size of each row's cluster."""
    xp, n = namespace(rows), len(clusters)
    sums = ops.segment_sum(xp.concatenate([rows, xp.ones_like(rows[:1])]).T, clusters, n)
    sums = sums[clusters].T
    return sums[:-1] / sums[-1], sums[-1]


def _intraclass(residuals: Rows, design: Rows, clusters: Int[Array, " n"]) -> Float[Array, ""]:
    """By the one-way analysis of variance. Each direction counts alike, as in the whitened look."""
    xp, n = namespace(residuals), len(clusters)
    residuals = normalized(residuals, 1e-12)
    means, sizes = _cluster_means(xp.concatenate([residuals, design]), clusters)
    explained, fitted = (xp.sum(part**2) for part in xp.split(means, [len(residuals)]))
    count = xp.sum(1 / sizes)
    between = explained / xp.maximum(count - fitted, 1)
    within = xp.sum(residuals**2) - explained
    within = within / xp.maximum(n - count - xp.sum(design**2) + fitted, 1)
    size = (n - sizes.mean()) / xp.maximum(count - 1, 1)
    return divide(between - within, between + (size - 1) * within).clip(0, _LARGEST_INTRACLASS)
