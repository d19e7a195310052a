"""Why a p-value is missing. Compiled code cannot raise, so it reports a code."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The values of `CoordinateTest.status`. Under every code but `OK`, the p-value is NaN.

    Attributes:
        OK: The p-value stands.
        NONFINITE_PREDICTOR: NaN or infinity in `x` or `x_unlabeled`.
        INVALID_RESPONSE: A row of `y` is not in the space.
        CONSTANT_RESPONSE: All distances are 0.
        CONSTANT_PREDICTOR: This column is constant.
        DETERMINED_PREDICTOR: The others leave under 10⁻⁵ of its variance, or it is a function of
            one of them.
        TOO_FEW_UNITS: Under 8 blocks, clusters or strata, clusters that split a stratum, or under
            4 degrees of freedom left. Where a test permutes, under 4 units or no freedom.
        NUMERICAL_FAILURE: A learner or the statistic gave NaN.
        POSSIBLE_SHARED_CAUSE: The default test cannot rule out nonlinear confounding by the other
            columns. `statistic`, `effect_size` and `details` are kept.

    Examples:
        >>> Status(4).reason
        'constant'
    """

    OK = 0
    NONFINITE_PREDICTOR = 1
    INVALID_RESPONSE = 2
    CONSTANT_RESPONSE = 3
    CONSTANT_PREDICTOR = 4
    DETERMINED_PREDICTOR = 5
    TOO_FEW_UNITS = 6
    NUMERICAL_FAILURE = 7
    POSSIBLE_SHARED_CAUSE = 8

    @property
    def reason(self) -> str:
        """The cause, in words."""
        return _REASONS[self]


def was_tested(status: Any) -> Any:
    """A flagged hypothesis was, and so counts in a selection, although it has no p-value."""
    return (status == Status.OK) | (status == Status.POSSIBLE_SHARED_CAUSE)


_REASONS = {
    Status.OK: "",
    Status.NONFINITE_PREDICTOR: "a predictor holds NaN or infinity",
    Status.INVALID_RESPONSE: "a response is not a point of the space",
    Status.CONSTANT_RESPONSE: "all responses are the same",
    Status.CONSTANT_PREDICTOR: "constant",
    Status.DETERMINED_PREDICTOR: "determined by the other predictors",
    Status.TOO_FEW_UNITS: "too few independent rows, blocks or clusters",
    Status.NUMERICAL_FAILURE: "the fit or the statistic is not finite",
    Status.POSSIBLE_SHARED_CAUSE: "possible confounding, as it may share a cause with the response",
}
