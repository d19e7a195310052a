"""`"orthogonal"`, the default test. docs/methods.md derives it."""

from fmct_jax.methods.orthogonal.method import prepare

__all__ = ["prepare"]
