"""Quadratic forms in Gower's matrix for many arrangements at once: the bulk of PERMANOVA's work."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from jax import Array
from jaxtyping import Float

from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import matmul
from fmct_jax.methods.permutation.gram import Gram

# With k bands, (k + 1) / 2k of the products are left. Narrow bands multiply slowly.
_MOST_BANDS, _LEAST_BAND_ROWS = 8, 250
# XLA takes longer over a batch of products this small than over their entries one by one.
_FEW_COLUMNS = 2

Forms = Callable[[Float[Array, "n k b"]], Float[Array, "b k k"]]


def quadratic_forms(gram: Gram) -> Forms:
    """A function that gives, for each of b matrices V, an M with tᵀ M t = tᵀ V G Vᵀ t for all t."""
    xp = namespace(gram.factor)
    bands = folded_bands(gram.factor) if gram.signs is None else []

    def forms(arranged: Float[Array, "n k b"]) -> Float[Array, "b k k"]:
        n, k, b = arranged.shape
        flat = arranged.reshape(n, k * b)
        if gram.signs is None:
            moved = xp.concatenate([matmul(band, flat[: band.shape[1]]) for band in bands])
            return _products(arranged, moved.reshape(n, k, b))
        moved = matmul(gram.factor, flat).reshape(-1, k, b)
        return _products(moved * gram.signs[:, None, None], moved)

    return forms


def folded_bands(symmetric: Float[Array, "n n"]) -> list[Float[Array, "_ _"]]:
    """Bands of rows, each cut off behind its block on the diagonal and doubled before it.

    A quadratic form takes each pair of rows twice, so the doubling stands for what is cut off.
    """
    xp = namespace(symmetric)
    n = len(symmetric)
    count = min(max(n // _LEAST_BAND_ROWS, 1), _MOST_BANDS)
    return [
        symmetric[start:stop, :stop] * xp.asarray(1 + (np.arange(stop) < start), symmetric.dtype)
        for start, stop in pairwise(n * band // count for band in range(count + 1))
    ]


def _products(left: Float[Array, "n k b"], right: Float[Array, "n k b"]) -> Float[Array, "b k k"]:
    xp = namespace(left)
    _, k, b = left.shape
    if k > _FEW_COLUMNS:
        return matmul(left.transpose(2, 1, 0), right.transpose(2, 0, 1))
    pairs = [xp.sum(left[:, i] * right[:, j], axis=0) for i, j in np.ndindex(k, k)]
    return xp.stack(pairs, axis=1).reshape(b, k, k)
