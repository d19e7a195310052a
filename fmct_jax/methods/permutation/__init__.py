"""Tests by permutation: PERMANOVA, and the default test of a small study."""

from fmct_jax.methods.permutation.method import permute_all

__all__ = ["permute_all"]
