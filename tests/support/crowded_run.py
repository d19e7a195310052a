"""Factorizes many matrices at once on two cores and two devices, where batched LAPACK hangs."""

import os

import jax
import numpy as np

import fmct_jax as fmct

if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    jax.config.update("jax_num_cpu_devices", 2)

    roots = np.random.default_rng(0).normal(size=(2, 2, 40, 100, 150)).astype("float32")
    for space in ("log_cholesky", "log_euclidean"):
        distances = jax.vmap(lambda y, space=space: fmct.pairwise_distances(y, space=space))
        both = jax.jit(lambda a, b, distances=distances: distances(a) + distances(b))
        for _ in range(3):
            assert np.isfinite(both(*(roots @ roots.mT))).all()
        print(space)
