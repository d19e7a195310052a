"""Simulation: the paper's designs and comparators, and sweeps over any design."""

from fmct_jax.simulation.comparators import decorrelated_score, knockoffs, spline_score
from fmct_jax.simulation.designs import (
    Sample,
    example1,
    example2,
    example3,
    example4,
    example5,
    example6,
)
from fmct_jax.simulation.store import Cell, load_sweep
from fmct_jax.simulation.sweeps import sweep

__all__ = [
    "Cell",
    "Sample",
    "decorrelated_score",
    "example1",
    "example2",
    "example3",
    "example4",
    "example5",
    "example6",
    "knockoffs",
    "load_sweep",
    "spline_score",
    "sweep",
]
