"""Factorizations in NumPy that fail as JAX's do: with NaN, and not with an exception."""

import numpy as np
from jaxtyping import Float

Matrices = Float[np.ndarray, "*batch m m"]
# Up to this size, a general inverse is as quick as one that knows of the zeros.
_SMALL_TRIANGLE = 48


def eigh(matrices: Matrices) -> tuple[Float[np.ndarray, "*batch m"], Matrices]:
    if not np.isfinite(matrices).all():
        return np.full(matrices.shape[:-1], np.nan), np.full(matrices.shape, np.nan)
    return np.linalg.eigh((matrices + matrices.mT) / 2)


def cholesky(matrix: Float[np.ndarray, "m m"]) -> tuple[Float[np.ndarray, "m m"], np.ndarray]:
    try:
        factor = np.linalg.cholesky((matrix + matrix.T) / 2)
        return factor, _invert_lower(factor)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan), np.full(matrix.shape, np.nan)


def _invert_lower(factor: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    if len(factor) <= _SMALL_TRIANGLE:
        # Elimination exchanges no rows of an upper triangle, so its zeros stay exact.
        return np.linalg.inv(factor.T).T
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    top = inverse[:half, :half] = _invert_lower(factor[:half, :half])
    bottom = inverse[half:, half:] = _invert_lower(factor[half:, half:])
    inverse[half:, :half] = -bottom @ factor[half:, :half] @ top
    return inverse
