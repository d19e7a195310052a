"""Embed the response, or name the first row outside its space, and the remedy."""

import jax
import numpy as np

from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.spaces.base import Points, Space, embed_on_host


def embed_checked(response: ResponseArray, space: Space) -> Points:
    space.dimension(response.values.shape)
    # A user's own space may embed in JAX, and the analysis computes in NumPy.
    points = jax.device_get(embed_on_host(space, response.values))
    for rows, fault in space.faults(response.values, np.asarray(points.valid)):
        response.refuse(rows, fault)
    if (response.values == response.values[0]).all():
        raise ValueError("the response is the same in every row, so no predictor can matter")
    return points
