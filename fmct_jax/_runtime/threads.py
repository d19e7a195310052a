"""Run one program on several inputs at once. XLA keeps a small program to one core of a CPU."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

MAX_THREADS = 8
# The BLAS setting belongs to the process, so two callers at once could restore the wrong one.
_one_caller = threading.Lock()
_libraries = cache(ThreadpoolController)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


def map_threads(program: Callable[[Any], Any], inputs: Sequence[Any]) -> list[Any]:
    """`program` must be compiled already, or each thread would compile it."""
    settings = _settings()

    def run(given: Any) -> Any:
        # A context such as `jax.enable_x64` or `jax.default_device` holds in its own thread only.
        return jax.block_until_ready(program(given)) if _settings() == settings else None

    # BLAS's own threads would spin on the cores that ours need.
    with (
        _one_caller,
        _libraries().limit(limits=1, user_api="blas"),
        ThreadPoolExecutor(len(inputs)) as pool,
    ):
        pending = [pool.submit(run, given) for given in inputs[1:]]
        results = [run(inputs[0]), *(each.result() for each in pending)]
    return [program(given) if r is None else r for given, r in zip(inputs, results, strict=True)]


def _settings() -> Any:
    return jax.config.values, jax.sharding.get_abstract_mesh()
