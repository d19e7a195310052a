"""R² against PERMANOVA's sums of squares, its interval's coverage, and the kinds."""

import numpy as np
import pytest
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from fmct_jax.analysis.effects import linear
from fmct_jax.analysis.effects.explained import explained
from fmct_jax.analysis.effects.kinds import kind_of
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.request import Request
from helpers import distances64, predictors, response_in


def fit(x, y, **options):
    return linear.fit_linear(build_study(x, y, None, Request(**options)), None)


def adjusted_r2(x, distances):
    """Ezekiel's formula on the sums of squares of McArdle and Anderson, as in vegan's varpart."""
    n, basis = len(x), orth(x - x.mean(0))
    centering = np.eye(n) - 1 / n
    gram = -centering @ distances**2 @ centering / 2
    unexplained = 1 - np.trace(basis.T @ gram @ basis) / np.trace(gram)
    return 1 - unexplained * (n - 1) / (n - 1 - basis.shape[1])


@pytest.mark.parametrize("space", ["euclidean", "wasserstein", "bray_curtis", "precomputed"])
def test_r2_is_the_difference_of_adjusted_shares(space):
    x, rng = predictors()
    y = response_in(space, 0.4 * x[:, 0] + 0.3 * x[:, 1], rng)
    distances, fitted = distances64(space, y), fit(x, y, space=space)
    for columns in ([0], [1], [0, 1, 4]):
        expected = adjusted_r2(x, distances) - adjusted_r2(np.delete(x, columns, 1), distances)
        assert expected > 0.04
        assert explained(fitted, columns).r2 == pytest.approx(expected, abs=0.004)


@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 6000), ("MAX_CELLS", 18_000)])
def test_a_sample_stands_for_many_rows(monkeypatch, limit, value):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(12_000, 2))
    monkeypatch.setattr(linear, limit, value)
    fitted = fit(x, x[:, 0] + rng.normal(size=len(x)))
    assert len(fitted.rows) == 6000
    assert explained(fitted, [0]).r2 == pytest.approx(0.5, abs=0.03)


def test_landmarks_keep_r2(monkeypatch):
    x, rng = predictors(n=600)
    counts = rng.poisson(
        np.exp(1 + 0.3 * x[:, :1] * rng.normal(size=80) + rng.normal(size=(600, 80)))
    )
    distances = cdist(counts, counts, "braycurtis")
    expected = adjusted_r2(x, distances) - adjusted_r2(x[:, 1:], distances)
    monkeypatch.setattr(linear, "LANDMARKS", 200)
    found = explained(fit(x, distances, space="precomputed"), [0]).r2
    assert found == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(("share", "width"), [(0, 0.05), (0.02, 0.1), (0.2, 0.2), (0.6, 0.2)])
def test_the_interval_covers_and_is_narrow(share, width):
    rng, found = np.random.default_rng(0), []
    for _ in range(120):
        x = rng.normal(size=(200, 3))
        y = share**0.5 * x[:, :1] + (1 - share) ** 0.5 * rng.normal(size=(200, 2))
        found.append(explained(fit(x, y), [0]))
    r2, low, high = np.transpose(found)
    assert np.mean((low <= share) & (share <= high)) >= 0.9
    assert np.mean(high - low) < width
    assert r2.mean() == pytest.approx(share, abs=0.01)


def test_chance_is_taken_off_cluster_by_cluster():
    """With 20 clusters of 10 like rows, chance explains about 1 / 20, and not 1 / 200."""
    rng, cluster, found = np.random.default_rng(0), np.arange(200) // 10, []
    for _ in range(40):
        x, y = (rng.normal(size=(20, width))[cluster] for width in (1, 30))
        y = y + 0.1 * rng.normal(size=y.shape)
        found.append(explained(fit(x, y, clusters=cluster), [0]).r2)
    assert np.mean(found) < 0.015


def test_twins_explain_nothing_alone():
    x, rng = predictors()
    x[:, 1] = x[:, 0]
    fitted = fit(x, x[:, 0] + rng.normal(size=len(x)))
    assert np.isnan(explained(fitted, [0]).r2)
    assert explained(fitted, [0, 1]).r2 > 0.2


@pytest.mark.parametrize(
    ("kind", "response"),
    [
        ("location", lambda x, e: 0.6 * x[0] + x[1] ** 2 + e),
        ("spread", lambda x, e: x[1] + np.exp(0.6 * x[0]) * e),
        ("interaction", lambda x, e: x[0] * x[3] + e),
        ("nonlinear", lambda x, e: x[0] ** 2 + x[1] + e),
    ],
)
def test_kinds(kind, response):
    right = 0
    for seed in range(20):
        x, rng = predictors(seed, 200)
        y = response(x.T[..., None], rng.normal(size=(200, 1 + seed % 4)))
        right += kind_of(fit(x, y), [0]) == kind
    assert right >= 18


def test_a_spaces_own_curvature_is_no_kind():
    right = 0
    for seed in range(12):
        x, rng = predictors(seed, 200)
        y = response_in("composition", 0.2 * x[:, 0] + 0.3 * x[:, 1], rng)
        right += kind_of(fit(x, y, space="composition"), [0]) == "location"
    assert right >= 11
