"""What a method must do, and what it may say of itself."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Protocol

from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.batching import batch_size_for
from fmct_jax.methods.problem import CoordinateTest, Hypothesis, Predictors, Response
from fmct_jax.scores.units import MIN_UNITS

FITTING = frozenset({"nuisance", "residuals", "transforms", "multipliers"})
UNITS = frozenset({"clusters", "strata", "block_length"})


class Method(Protocol):
    """A test of one hypothesis, as pure functions. Only `test` must be written.

    Work that can be shared goes into a `prepare` method, by what it depends on. What that returns,
    which may be any pytree, takes the place of its input in the later calls. The object itself is
    hashable, or a pytree.

    Examples:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Covariance(Method):
        ...     def test(self, key, predictors, response, hypothesis):
        ...         residuals = predictors.residuals(key, hypothesis)
        ...         scores = residuals[:, 0] * response.coordinates[:, 0]
        ...         z = scores.sum() / jnp.linalg.norm(scores)
        ...         return CoordinateTest(z, 2 * jax.scipy.stats.norm.sf(abs(z)))
        >>> x = np.random.default_rng(0).normal(size=(60, 2))
        >>> result = fmct.coordinate_test(jax.random.key(0), x, x[:, 0], method=Covariance())
        >>> (result.pvalue < 0.01).tolist()
        [True, False]
    """

    takes: ClassVar[frozenset[str]] = FITTING
    """The options that it honours. The others are refused, and so are rows that `analyze` finds
    to be dependent, unless `"clusters"` and `"strata"` are among these."""
    defaults: ClassVar[Mapping[str, Any]] = MappingProxyType(
        {"nuisance": "lasso", "transforms": None, "num_bootstrap": 999, "multipliers": "rademacher"}
    )
    needs_pairs: ClassVar[bool] = False
    """Whether its cost grows with the square of the rows."""
    leans_on_learner: ClassVar[bool] = False
    """Whether an error of the predictor's fit alone can pass for an effect."""
    is_invariant: ClassVar[bool] = False
    """Whether no predictor's unit changes its result, and a factor may have all its indicators."""
    tests_interactions: ClassVar[bool] = False
    runs_in_numpy: ClassVar[bool] = False
    """Whether its functions compute in NumPy where their input is."""
    least_units: ClassVar[int] = MIN_UNITS
    """The fewest clusters that `analyze` gives it."""
    always_permutes: ClassVar[bool] = False
    """True of `Permanova` alone."""
    citation: ClassVar[str] = "The test was {name}, a method of our own, run by fmct-jax {release}."
    summary: ClassVar[str] = ""
    """These two go into a report's methods paragraph."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def prepare_predictors(self, key: PRNGKeyArray, predictors: Predictors) -> Any:
        """The work that all responses and hypotheses share.

        Args:
            key: A PRNG key.
            predictors: All that is known without the response.

        Returns:
            What the later calls get as `predictors`.
        """
        return predictors

    def prepare_response(self, key: PRNGKeyArray, predictors: Any, response: Response) -> Any:
        """The work on one response that all hypotheses share.

        Args:
            key: A PRNG key.
            predictors: From `prepare_predictors`.
            response: Embedded in its space.

        Returns:
            What `test` gets as `response`.
        """
        return response

    def prepare_hypothesis(self, key: PRNGKeyArray, predictors: Any, hypothesis: Hypothesis) -> Any:
        """The work on one hypothesis that all responses share.

        Args:
            key: A PRNG key.
            predictors: From `prepare_predictors`.
            hypothesis: The columns under test.

        Returns:
            What `test` gets as `hypothesis`.
        """
        return hypothesis

    def test(
        self, key: PRNGKeyArray, predictors: Any, response: Any, hypothesis: Any
    ) -> CoordinateTest:
        """Test one hypothesis.

        Args:
            key: A PRNG key.
            predictors: From `prepare_predictors`.
            response: From `prepare_response`.
            hypothesis: From `prepare_hypothesis`.

        Returns:
            At least its `statistic` and `pvalue`. With no `status`, a constant response and a
            determined predictor are looked for on its behalf.
        """

    def hypotheses_at_once(self, predictors: Predictors, response: Response, columns: int) -> int:
        """How many with this many columns fit in memory, where no `batch_size` is given."""
        return batch_size_for(2 * len(predictors.x) ** 2 * columns)

    def fits_at_once(self, predictors: Predictors, columns: int) -> int:
        """The same for `prepare_hypothesis` alone. If it is more, all are prepared first."""
        return 1

    def shares_program(self, n: int, p: int, unlabeled: int) -> bool:
        """Whether a sweep may pad such independent rows, with others that are not `observed`."""
        return False

    def permutes_small_studies(self) -> bool:
        """If so, or if it `always_permutes`, it also has `permute`, as `Permanova` does."""
        return False

    def gains_from_threads(self, learner: Any) -> bool:
        """Whether a small problem keeps only one core of a CPU busy."""
        return False
