"""Pickled reports name their classes by this module."""

from fmct_jax.report.findings import PlotData
from fmct_jax.report.report import Report

__all__ = ["PlotData", "Report"]
