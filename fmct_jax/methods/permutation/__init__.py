"""Tests by permutation: PERMANOVA, and the default test of a small study."""

from fmct_jax.methods.permutation.method import test_all

__all__ = ["test_all"]
