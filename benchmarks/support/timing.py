"""The time of a call that has already compiled."""

import time
from collections.abc import Callable

import jax
import numpy as np


def warm(work: Callable[[], object], repeats: int = 5) -> float:
    """The median, after a first call."""
    clock = []
    for _ in range(repeats + 1):
        jax.block_until_ready(work())
        clock.append(time.perf_counter())
    return float(np.median(np.diff(clock)))
