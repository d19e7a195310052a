"""Samples of unequal size as empirical distribution functions.

A quantile has a bias that depends on its sample's size. A distribution function has none, so the
sizes need no evening out, and only say how precise each row is.
"""

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.inputs.many.sources import Read
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.spaces.flat import Euclidean

CUTS = 8
_LEVELS = np.arange(1, CUTS) / CUTS


def distribution_functions(
    values: Float[np.ndarray, " k"], owners: Int[np.ndarray, " k"], sizes: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n cuts"]:
    """At 0, and at quantiles of all other `values`. What a sample does not list is 0.

    Tied cuts leave columns of zeros, and an empty sample a row of NaN.
    """
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity")
    others = np.sort(values[values != 0])
    cuts = others[(_LEVELS * len(others)).astype(int)] if len(others) else others
    cuts = np.unique(np.append(cuts, 0) if len(others) < sizes.sum() else cuts)
    cells = owners * (len(cuts) + 1) + np.searchsorted(cuts, values)
    counts = np.bincount(cells, minlength=len(sizes) * (len(cuts) + 1)).reshape(len(sizes), -1)
    counts[:, np.searchsorted(cuts, 0)] += sizes - counts.sum(1)
    functions = np.zeros((len(sizes), CUTS))
    functions[:, : len(cuts)] = counts.cumsum(1)[:, :-1]
    return functions / np.where(sizes > 0, sizes, np.nan)[:, None]


def without_bias(read: Read) -> Read:
    """The same, unless it has the quantiles of raw samples that differ in size."""
    response = read.matched.response
    if response.samples is None or response.samples.edges is not None or response.samples.thinned:
        return read
    samples = response.samples.rows
    sizes = np.array([len(sample) for sample in samples])
    owners = np.repeat(np.arange(len(sizes)), sizes)
    functions = distribution_functions(np.concatenate(samples), owners, sizes)
    response = ResponseArray(functions, response.rows, depth=sizes.astype(float))
    return Read(read.matched._replace(response=response), Euclidean(), estimated=True)
