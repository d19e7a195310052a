"""Embed the response, or name the first row outside its space, and the remedy."""

import jax
import numpy as np

from fmct_jax._math.linalg import eigenvalues_exceed
from fmct_jax._runtime.batching import in_cached_blocks
from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.inputs.responses.matrices import DEFINITE_SPACES
from fmct_jax.spaces import Space
from fmct_jax.spaces.base import Embedded, embed_on_host

# Files hold about seven digits, so a smaller eigenvalue of the correlations may well be 0.
_SINGULAR = 1e-7

_PROBLEMS = {
    "wasserstein": "has decreasing quantiles. If the rows are raw samples, histograms or "
    "densities, say so with form 'samples', 'histogram' or 'density'",
    "bures_wasserstein": "is not symmetric and positive semidefinite. Correct it, or use space "
    "'frobenius'",
    "sphere": "is far from unit length. Divide each row by its length, or use form 'lonlat' for "
    "longitude and latitude",
    "precomputed": "is not a row of a distance matrix, which is complete, symmetric and "
    "nonnegative, with zeros on its diagonal. Turn similarities into distances first",
}


def embed_checked(response: ResponseArray, space: Space, name: str) -> Embedded:
    space.dimension(response.values.shape)
    if name == "precomputed":
        response.refuse(~np.isfinite(response.values).all(1), _PROBLEMS[name])
    # A user's own space may embed in JAX, and the analysis computes in NumPy.
    points = jax.device_get(embed_on_host(space, response.values))
    invalid = ~np.asarray(points.valid)
    if name in DEFINITE_SPACES:
        _check_matrices(response, invalid)
    response.refuse(invalid, _PROBLEMS.get(name, "is not a point of the space"))
    if (response.values == response.values[0]).all():
        raise ValueError("the response is the same in every row, so no predictor can matter")
    return Embedded(points, response.values.shape)


def _correlations(matrices: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.abs(np.einsum("nii->ni", matrices)))
    scale = np.where(scale > 0, scale, 1)
    return matrices / scale[:, :, None] / scale[:, None, :]


def _well_conditioned(matrices: np.ndarray) -> np.ndarray:
    scaled = _correlations(matrices)
    return eigenvalues_exceed((scaled + scaled.mT) / 2, _SINGULAR)


def _check_matrices(response: ResponseArray, invalid: np.ndarray) -> None:
    """Name the fault. It is judged on the correlations, so that the channels' units have no say."""
    if not invalid.any() and in_cached_blocks(_well_conditioned, response.values).all():
        return
    scaled = _correlations(response.values)
    smallest = np.linalg.eigvalsh((scaled + scaled.mT) / 2)[:, 0]
    asymmetric = invalid & (np.abs(scaled - scaled.mT).max((1, 2)) > 1e-3)
    response.refuse(asymmetric, "is not symmetric. Symmetrize it, or use space 'frobenius'")
    response.refuse(
        smallest < -1e-3,
        "is indefinite, not positive definite. Correct it, or use space 'frobenius'; if it is a "
        "rounded singular covariance, use shrinkage",
    )
    response.refuse(
        smallest < _SINGULAR,
        "is singular, not positive definite. Shrink the matrices towards the identity with "
        "shrinkage=0.05 (--shrinkage 0.05), or use space 'bures_wasserstein' or 'frobenius'",
    )
