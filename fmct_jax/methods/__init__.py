"""The four tests, behind `coordinate_test`."""

from fmct_jax.methods.api import coordinate_test
from fmct_jax.methods.problem import CoordinateTest

__all__ = ["CoordinateTest", "coordinate_test"]
