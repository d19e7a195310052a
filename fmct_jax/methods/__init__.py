"""The tests behind `coordinate_test`, and the protocol for one of your own."""

from fmct_jax.methods.api import coordinate_test
from fmct_jax.methods.kcmd import Centered, Paper
from fmct_jax.methods.many.api import multi_response_test
from fmct_jax.methods.many.batches import MultiResponseTest
from fmct_jax.methods.orthogonal.method import Orthogonal
from fmct_jax.methods.permutation.method import Permanova
from fmct_jax.methods.problem import CoordinateTest, Hypothesis, Predictors, Response
from fmct_jax.methods.protocol import Method

__all__ = [
    "Centered",
    "CoordinateTest",
    "Hypothesis",
    "Method",
    "MultiResponseTest",
    "Orthogonal",
    "Paper",
    "Permanova",
    "Predictors",
    "Response",
    "coordinate_test",
    "multi_response_test",
]
