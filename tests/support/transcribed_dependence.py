"""The working correlations of docs/dependence.md as n × n matrices, for `transcription.py`."""

import numpy as np
from scipy.linalg import fractional_matrix_power, null_space, orth, toeplitz


def burg(noise, lags):
    """The autocorrelations of Burg's autoregression, pooled over the columns, at every lag."""
    forward = backward = noise
    coefficients, variance, correlations = np.zeros(0), 1, [1]
    for _ in range(lags):
        forward, backward = forward[1:], backward[:-1]
        k = 2 * np.sum(forward * backward) / np.sum(forward**2 + backward**2)
        forward, backward = forward - k * backward, backward - k * forward
        correlations.append(k * variance + coefficients @ correlations[:0:-1])
        coefficients = np.append(coefficients - k * coefficients[::-1], k)
        variance *= 1 - k**2
    while len(correlations) < len(noise):
        correlations.append(coefficients @ correlations[: -lags - 1 : -1])
    return correlations


def serial_filter(response, r):
    """The inverse root of the noise's correlation, by four rounds of EM. `r` is off the design."""
    n, design, noise = len(r), null_space(r, 1e-8), r @ response
    root = np.eye(n)
    for _ in range(4):
        covariance = np.linalg.inv(design.T @ root.T @ root @ design)
        left = noise - design @ covariance @ design.T @ root.T @ root @ noise
        deviation = np.linalg.norm(root @ left) / np.sqrt(np.trace(r))
        both = np.hstack([left, deviation * design @ np.linalg.cholesky(covariance)])
        lags = int(min(n**0.5, n / 10))
        root = np.linalg.inv(np.linalg.cholesky(toeplitz(burg(both, lags))))
    return root


def cluster_filter(response, r, units):
    """Likewise, with one correlation within each of the `units`, by the analysis of variance."""
    (n, count), sizes, noise = units.shape, units.sum(0), r @ response
    noise, means = noise / np.linalg.norm(noise, axis=0), units / sizes @ units.T
    between, within = (
        np.sum((part @ noise) ** 2) / np.trace(part @ r) for part in (means, np.eye(n) - means)
    )
    size = (n - sizes @ sizes / n) / (count - 1)
    intraclass = np.clip((between - within) / (between + (size - 1) * within), 0, 0.99)
    correlation = intraclass * units @ units.T + (1 - intraclass) * np.eye(n)
    return fractional_matrix_power(correlation, -0.5).real


def filtered(root, r):
    """The annihilator of the filtered design."""
    design = orth(root @ null_space(r, 1e-8))
    return np.eye(len(r)) - design @ design.T


def inflation(noise, e, r):
    """Bartlett's factor, with the predictor's periodogram averaged over thirds of an octave."""
    noise, e, design = (
        np.sum(np.abs(np.fft.rfft(each, axis=0, norm="ortho")) ** 2, axis=1)
        for each in (noise, e, null_space(r, 1e-8))
    )
    bands = np.floor(3 * np.log2(np.arange(len(e)) + 1))
    e = np.array([e[bands == band].mean() for band in bands])
    return max(
        np.average(e, weights=noise) / np.average(e, weights=np.maximum(1 - design, 0.02)), 1
    )
