"""The Fréchet marginal coordinate test in JAX.

Names load on first use, so that importing the package starts no JAX backend and
`fmct --help` answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fmct_jax import (
        bootstrap,
        datasets,
        kernels,
        methods,
        nuisance,
        selection,
        simulation,
        spaces,
        statistics,
        transforms,
    )
    from fmct_jax.analysis import Report, analyze
    from fmct_jax.analysis.independence import independence_test
    from fmct_jax.analysis.many.api import analyze_many
    from fmct_jax.frechet import frechet_mean, frechet_regression
    from fmct_jax.methods import (
        CoordinateTest,
        MultiResponseTest,
        coordinate_test,
        multi_response_test,
    )
    from fmct_jax.nuisance import MLP, Lasso
    from fmct_jax.report.many import ManyReport
    from fmct_jax.selection import Selection, select
    from fmct_jax.simulation import sweep
    from fmct_jax.spaces import Metric, pairwise_distances
    from fmct_jax.status import Status

__version__ = "0.2.0"

__all__ = [
    "MLP",
    "CoordinateTest",
    "Lasso",
    "ManyReport",
    "Metric",
    "MultiResponseTest",
    "Report",
    "Selection",
    "Status",
    "analyze",
    "analyze_many",
    "bootstrap",
    "coordinate_test",
    "datasets",
    "frechet_mean",
    "frechet_regression",
    "independence_test",
    "kernels",
    "methods",
    "multi_response_test",
    "nuisance",
    "pairwise_distances",
    "select",
    "selection",
    "simulation",
    "spaces",
    "statistics",
    "sweep",
    "transforms",
]

_HOME = {
    "CoordinateTest": "methods",
    "Lasso": "nuisance",
    "MLP": "nuisance",
    "ManyReport": "report.many",
    "Metric": "spaces",
    "MultiResponseTest": "methods",
    "Report": "analysis",
    "Selection": "selection",
    "Status": "status",
    "analyze": "analysis",
    "analyze_many": "analysis.many.api",
    "coordinate_test": "methods",
    "frechet_mean": "frechet",
    "frechet_regression": "frechet",
    "independence_test": "analysis.independence",
    "multi_response_test": "methods",
    "pairwise_distances": "spaces",
    "select": "selection",
    "sweep": "simulation",
}


def __getattr__(name: str) -> Any:
    if name in _HOME:
        return getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
