"""The eager front door: users' tables in, a readable report out."""

from fmct_jax.analysis.api import analyze
from fmct_jax.report.report import Report

__all__ = ["Report", "analyze"]
