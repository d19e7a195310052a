"""Why a p-value is missing. Compiled code cannot raise, so it reports a code."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The values of `CoordinateTest.status`. Under every code but `OK`, the p-value is NaN.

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
