"""The default test as a conditional independence test of causal-learn, for PC, FCI and CD-NOD."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from fmct_jax.analysis.independence import run_eagerly
from fmct_jax.methods import Orthogonal
from fmct_jax.status import Status

try:
    from causallearn.utils.cit import CIT_Base, register_ci_test
except ModuleNotFoundError as error:
    raise ImportError("this needs causal-learn: pip install causal-learn") from error

__all__ = ["FMCT", "register"]

NAME = "fmct"
# Each leaves no evidence of an edge.
_AS_INDEPENDENT = (
    Status.POSSIBLE_SHARED_CAUSE,
    Status.DETERMINED_PREDICTOR,
    Status.CONSTANT_PREDICTOR,
    Status.CONSTANT_RESPONSE,
)


class FMCT(CIT_Base):
    """The default test on columns of `data`. Where it has no p-value for the pair, this gives 1.

    The test treats its two sides differently. The one with fewer values, or else with lighter
    tails, is the predictor, so that the order of the columns does not matter.

    Args:
        data: A column for each variable.
        seed: It matters only in under 20 rows.
        **options: Those of causal-learn's tests, such as `cache_path`.

    Examples:
        >>> z, *noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> test = FMCT(np.column_stack([z**2 + noise[0], z**2 + noise[1], z]))
        >>> test(0, 1) < 0.001 < test(0, 1, [2])
        True
    """

    def __init__(self, data: Float[np.ndarray, "n p"], seed: int = 0, **options: Any) -> None:
        super().__init__(data, **options)
        if not np.isfinite(data).all():
            raise ValueError("the data hold NaN or infinity; remove those rows")
        self.check_cache_method_consistent(NAME, str(seed))
        self._seed, self._roles = seed, [_as_response(column) for column in data.T]
        # A test's time goes with the square of the pools, and with the cube of these rows.
        rows = min(max(len(data) // 4, 128), Orthogonal.learning_rows)
        self._method = Orthogonal(pools=64, learning_rows=rows, landmarks=3 * rows // 2)

    def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
        first, second, given, key = self.get_formatted_XYZ_and_cachekey(X, Y, condition_set)
        if key not in self.pvalue_cache:
            x, y = sorted(first + second, key=self._roles.__getitem__)
            sides = self.data[:, [x, *given]].astype(float), self.data[:, y]
            result = run_eagerly(self._seed, *sides, [(0,)], method=self._method)
            if (status := Status(int(result.status[0]))) not in (Status.OK, *_AS_INDEPENDENT):
                raise ValueError(f"columns {x} and {y}, given {given}: {status.reason}")
            self.pvalue_cache[key] = float(result.pvalue[0]) if status == Status.OK else 1.0
        return self.pvalue_cache[key]


def _as_response(column: Float[np.ndarray, " n"]) -> tuple[int, float]:
    """Its number of values up to a dozen, and its kurtosis."""
    deviations = column - column.mean()
    squares = (deviations / (np.abs(deviations).max() or 1)) ** 2
    return min(len(np.unique(column)), 12), np.mean(squares**2) / (np.mean(squares) ** 2 or 1)


def register() -> None:
    """Make `"fmct"` a name of an independence test in causal-learn's searches.

    Examples:
        >>> from causallearn.search.ConstraintBased.PC import pc
        >>> register()
        >>> z, *noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> data = np.column_stack([z**2 + noise[0], z, z**2 + noise[1]])
        >>> (pc(data, 0.05, "fmct", show_progress=False).G.graph[0] != 0).tolist()
        [False, True, False]
    """
    register_ci_test(NAME, FMCT)
