"""A space that derives from a kind gets that kind's readers, checks, entries and plots."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import fmct_jax as fmct
from fmct_jax.spaces.base import Points
from fmct_jax.spaces.flat import FlatSpace, flat_points
from fmct_jax.spaces.kinds import Abundances
from helpers import linear


@dataclass(frozen=True)
class Hellinger(FlatSpace, Abundances):
    name = "hellinger"
    measure = "predicted portion"
    as_shares = True

    def embed(self, y):
        return flat_points(y**0.5, (y >= 0).all(1))

    def mean(self, y, weights):
        return (weights @ y**0.5) ** 2


def test_a_new_space_of_counts():
    x, signal = linear()
    rates = 200 * np.exp(np.outer(signal, [0.3, 0, 0, 0, 0, 0]))
    counts = pd.DataFrame(np.random.default_rng(0).poisson(rates), columns=list("abcdef"))
    counts["Total"] = counts.sum(axis=1)
    report = fmct.analyze(0, x, counts, space=Hellinger(), equalize=False)
    roots = np.sqrt(counts.iloc[:, :6].div(counts["Total"], axis=0))
    expected = fmct.analyze(0, x, roots).to_frame()["pvalue"]
    np.testing.assert_allclose(np.log(report.to_frame()["pvalue"]), np.log(expected), 1e-6)
    assert report.entries("x0").query("selected").index.tolist() == ["a"]
    assert "predicted portion" in report.plot_effect("x0").axes[0].get_xlabel()
    with pytest.raises(ValueError, match="negative count"):
        fmct.analyze(0, x, -counts.iloc[:, :6], space=Hellinger())


def test_three_methods_are_enough():
    class Chebyshev:
        def dimension(self, shape):
            return shape[1]

        def embed(self, y):
            return Points(y, np.float32(1), (y == y).all(1))

        def distance(self, coordinates, i, j):
            return jax.vmap(lambda k: abs(coordinates[i, k] - coordinates[j, k]))(
                jnp.arange(2)
            ).max(0)

    x, signal = linear()
    y = np.column_stack([signal, x[:, 4]])
    found = fmct.analyze(0, x, y, space=Chebyshev())
    given = fmct.analyze(0, x, squareform(pdist(y, "chebyshev")), space="precomputed")
    assert found.selected == given.selected == ["x0", "x1", "x4"]
    assert list(found.effect("x0")) == ["PCo1", "PCo2"]
