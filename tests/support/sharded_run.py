"""Prints results as JSON: on all devices, and with RANK PORT FOLDER as one of two processes."""

import json
import sys

import jax
import numpy as np

import fmct_jax as fmct


def paper(key, sample):
    x, y = sample.x, sample.y
    return fmct.coordinate_test(key, x, y, method="paper", residuals=x.T, num_bootstrap=99).pvalue


def results(methods, out=None):
    """Each method's statistics, and the rates of a sweep that is resumed if it has a folder."""
    from helpers import KEY, linear  # it creates a key, which starts the backend

    mesh = jax.make_mesh((jax.device_count(),), ("devices",)) if jax.device_count() > 1 else None
    tests = [fmct.coordinate_test(KEY, *linear(), mesh=mesh, method=each) for each in methods]
    for replications in (3, 7) if out else (7,):
        options = {"replications": replications, "out": out, "level": 0.5, "batch_size": 2}
        table = fmct.sweep(KEY, fmct.simulation.example1, {"n": [30]}, {"paper": paper}, **options)
    return [*np.concatenate([test.statistic for test in tests]).tolist(), *table["value"]]


if __name__ == "__main__":
    if len(sys.argv) == 1:
        print(json.dumps(results(["orthogonal", "centered"])))
    else:
        rank, port, folder = sys.argv[1:]
        address = f"127.0.0.1:{port}"
        # With JAX 0.12, CPU processes that share a compilation cache hang in their collectives.
        jax.config.update("jax_enable_compilation_cache", False)
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
        # Without the cache, the default test would compile too slowly.
        print(json.dumps(results(["centered"], folder)))
