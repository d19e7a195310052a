import numpy as np
import pandas as pd
import pytest
from helpers import response_in

import fmct_jax as fmct
from fmct_jax.analysis.responses import read_response
from fmct_jax.analysis.validity import check_response
from fmct_jax.spaces import SPACES


def read(raw, space, form=None, bins=None, shrinkage=None):
    response = read_response(raw, space, form, bins, shrinkage, "day")
    check_response(response, SPACES[space], space)
    return response.values


def test_samples_in_every_layout():
    samples = [[3.0, 1.0], [4.0, 2.0, 8.0, 6.0]]
    expected = [np.repeat([1, 3], 50), np.repeat([2, 4, 6, 8], 25)]
    long = pd.DataFrame({"day": list("abbabb"), "value": [3, 4, 2, 1, 8, 6]})
    for raw in (samples, dict(zip("ab", samples, strict=True)), pd.Series(samples), long):
        np.testing.assert_array_equal(read(raw, "wasserstein"), expected)
    np.testing.assert_array_equal(read(pd.DataFrame(samples), "wasserstein", "samples"), expected)


def test_histograms():
    quantiles = read(np.array([[5, 0, 0], [0, 0, 9]]), "wasserstein", bins=[0, 1, 4, 5])
    assert fmct.pairwise_distances(quantiles, space="wasserstein")[0, 1] == pytest.approx(4)
    with pytest.raises(ValueError, match="bin edges"):
        read(np.ones((2, 3)), "wasserstein", "histogram")


def test_directions():
    places = pd.DataFrame({"lat": [0, 90, 0], "lon": [0, 33, 90]})
    np.testing.assert_allclose(read(places, "sphere"), np.eye(3)[[0, 2, 1]], atol=1e-12)
    np.testing.assert_allclose(read([0, 90], "sphere", "degrees"), np.eye(2), atol=1e-12)
    with pytest.raises(ValueError, match="degrees"):
        read([0, 90], "sphere")


def test_counts_flattened_matrices_and_shrinkage():
    np.testing.assert_allclose(
        read(np.uint8([[200, 200], [0, 3]]), "composition"), [[0.5] * 2, [0, 1]]
    )
    shrunk = read(np.array([[1, 1, 1, 1], [2, 0, 0, 2]]), "log_cholesky", shrinkage=0.1)
    np.testing.assert_allclose(shrunk, [[[1, 0.9], [0.9, 1]], [[2, 0], [0, 2]]])


def test_distance_columns_follow_their_labels():
    matrix = pd.DataFrame([[0, 1, 2], [1, 0, 3], [2, 3, 0]], list("abc"), list("abc"))
    np.testing.assert_array_equal(read(matrix[list("cab")], "precomputed"), matrix)


@pytest.mark.parametrize("space", ["sphere", "log_cholesky", "precomputed", "composition"])
def test_rounding_is_accepted(space):
    rng = np.random.default_rng(0)
    y = response_in(space, rng.normal(size=30), rng)
    rounded = (y + 2e-4 * rng.normal(size=y.shape)).round(3)
    found, exact = (fmct.pairwise_distances(v, space=space) for v in (read(rounded, space), y))
    np.testing.assert_allclose(found, exact, atol=0.01)
