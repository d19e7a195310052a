"""Whether two series share a slow cause, such as a season, which no filter removes entirely.

An effect has one slope at every frequency, and a slow cause shows at the low ones alone. So the
slope is fitted in each band of frequencies (Engle, 1974), and Cochran's Q compares the bands.
"""

import numpy as np

from fmct_jax.analysis.dependence.evidence import Evidence
from fmct_jax.analysis.dependence.resemblance import dimension, f_deviate
from fmct_jax.analysis.design import off

_FIRST_BAND = 4
# One-sided, this is a p-value of 0.01.
_DEVIATE = 2.33
# A term that turns less often, such as a step or a trend, is itself a slow curve of time.
_LEAST_TURNS = 10


def slopes_differ(evidence: Evidence) -> bool:
    order, own = np.argsort(evidence.local.position[:, 0], kind="stable"), evidence.own
    response = evidence.response[order]
    predictor = own[order] @ np.linalg.svd(own[order].T @ response)[0][:, :1]
    changes = np.diff(evidence.level.x[order][:, list(evidence.tested.columns)].sum(1))
    if np.count_nonzero(np.diff(np.sign(changes[changes != 0]))) < _LEAST_TURNS:
        return False

    # Quasi-differences flatten the noise's spectrum within each band.
    noise = off(response, predictor)
    lag_one = np.sum(noise[1:] * noise[:-1]) / (np.sum(noise**2) + 1e-300)
    both = np.hstack([predictor, response])
    spectra = np.fft.rfft(both[1:] - lag_one * both[:-1], axis=0)[1:]
    edges = _FIRST_BAND * 3 ** np.arange(12)
    bands = [
        np.vstack([b.real, b.imag]) for b in np.split(spectra, edges[2 * edges <= len(spectra)])
    ]
    if len(bands) < 2:
        return False
    slopes, precisions = [], []
    for band in bands:
        x, y = band[:, 0], band[:, 1:]
        slopes.append(x @ y / (x @ x + 1e-300))
        precisions.append(
            x @ x * (len(x) - 1) / (np.sum((y - np.outer(x, slopes[-1])) ** 2) + 1e-300)
        )
    deviations = slopes - np.average(slopes, axis=0, weights=precisions)
    ratio = precisions @ np.sum(deviations**2, axis=1) / (len(bands) - 1)
    directions = dimension(noise)
    return f_deviate(ratio, (len(bands) - 1) * directions, len(bands[1]) * directions) > _DEVIATE
