"""Prints results as JSON: on all devices, and with RANK PORT FOLDER as one of two processes."""

import json
import sys

import jax
import numpy as np

import fmct_jax as fmct

if __name__ == "__main__":
    out = None
    if len(sys.argv) > 1:
        address, out = f"127.0.0.1:{sys.argv[2]}", sys.argv[3]
        # With JAX 0.12, CPU processes that share a compilation cache hang in their collectives.
        jax.config.update("jax_enable_compilation_cache", False)
        jax.distributed.initialize(address, 2, int(sys.argv[1]), coordinator_bind_address=address)
    from helpers import linear  # it creates a key, which starts the backend

    mesh = jax.make_mesh((jax.device_count(),), ("devices",)) if jax.device_count() > 1 else None
    key = jax.random.key(0)
    # Two processes share no cache, so they leave out the default test, which compiles slowly.
    statistics = [
        fmct.coordinate_test(key, *linear(), mesh=mesh, method=method).statistic
        for method in (["centered"] if out else ["orthogonal", "centered"])
    ]

    def paper(key, sample):
        x, y = sample[:2]
        return fmct.coordinate_test(key, x, y, method="paper", residuals=x.T).pvalue

    for replications in (3, 7):
        options = {"replications": replications, "out": out, "level": 0.5, "batch_size": 2}
        table = fmct.sweep(key, fmct.simulation.example1, {"n": [30]}, {"paper": paper}, **options)
    print(json.dumps([*np.concatenate(statistics).tolist(), *table["value"]]))
