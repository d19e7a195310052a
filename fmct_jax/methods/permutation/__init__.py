"""Tests by permutation: PERMANOVA, and the default test of a small study."""
