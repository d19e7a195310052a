"""The entries' p-values against complete permutations, and against SciPy."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.analysis.entries.scores import ScoreTest, rank_scores
from fmct_jax.analysis.entries.tail import Shape, flipped_shape, permuted_shape, pvalue


def pvalues(tested, values):
    n = len(tested)
    design = EntryDesign(
        tested=tested.reshape(n, -1) * 1.0,
        x=np.zeros((n, 0)),
        related=np.zeros(0, bool),
        strata=None,
        starts=None,
        blocks=None,
    )
    return ScoreTest(design, np.zeros((n, 0))).pvalues(np.atleast_2d(values) * 1.0)


def assert_has_shape(sums, shape):
    expected = stats.skew(sums), stats.kurtosis(sums, fisher=False)
    np.testing.assert_allclose(np.ravel(shape), expected, atol=1e-8)


@given(seed=st.integers(0, 10**6), n=st.integers(4, 7))
def test_the_moments_are_those_of_all_arrangements(seed, n):
    a, b = (v - v.mean() for v in np.random.default_rng(seed).exponential(size=(2, 1, n)))
    orders = np.array(list(itertools.permutations(a[0])))
    assert_has_shape(orders @ b[0], permuted_shape(Shape.of(a), Shape.of(b), n))
    assert_has_shape(np.array(list(itertools.product([-1, 1], repeat=n))) @ a[0], flipped_shape(a))


@pytest.mark.parametrize("rank", [1, 3])
def test_in_normal_data_it_is_the_f_test(rank):
    freedom, shares = 25, np.array([0.01, 0.3, 0.8])
    normal = Shape(np.zeros(3), np.full(3, 3 * freedom / (freedom + 2)))
    found = pvalue(np.sqrt(freedom * shares), permuted_shape(normal, normal, 26), rank, freedom)
    ratio = shares / rank / ((1 - shares) / (freedom - rank))
    np.testing.assert_allclose(found, stats.f.sf(ratio, rank, freedom - rank), rtol=1e-6)


@pytest.mark.parametrize(
    ("n", "group", "present", "inside"),
    [(100, 5, 3, 2), (100, 10, 10, 7), (300, 3, 3, 2), (20, 10, 11, 10), (10, 5, 5, 5)],
)
def test_a_rare_taxon_gets_about_fishers_pvalue(n, group, present, inside):
    rows = np.arange(n)
    taxon = (rows < inside) | (rows >= n - (present - inside))
    exact = stats.fisher_exact(stats.contingency.crosstab(rows < group, taxon).count).pvalue
    assert stats.pearsonr(1.0 * (rows < group), taxon).pvalue < exact / 100
    assert exact / 10 < pvalues(rows < group, taxon)[0] < 20 * exact


@pytest.mark.parametrize("kind", ["small group", "skewed", "heavy tails", "four groups"])
def test_the_far_tail_holds_for_sparse_entries(kind):
    rng, n = np.random.default_rng(0), 50
    tested = {
        "small group": np.arange(n) < 6,
        "skewed": np.exp(1.5 * stats.norm.ppf((np.arange(n) + 0.5) / n)),
        "heavy tails": stats.t(2).ppf((np.arange(n) + 0.5) / n),
        "four groups": np.eye(4)[np.digitize(np.arange(n), [4, 10, 25])][:, 1:],
    }[kind]
    counts = rng.lognormal(size=(30_000, n)) * (rng.random((30_000, n)) < 0.15)
    found = pvalues(tested, rank_scores(counts[np.count_nonzero(counts, axis=1) > 2]))
    assert np.mean(found <= 1e-3) < 2e-3
    assert 0.02 < np.mean(found <= 0.05) < 0.07


@given(seed=st.integers(0, 10**6))
def test_rank_scores_are_scipys(seed):
    values = np.random.default_rng(seed).poisson(2, (4, 9)) * 1.0
    levels = stats.rankdata(values, axis=1) / 10
    np.testing.assert_allclose(rank_scores(values), stats.norm.ppf(levels), atol=1e-12)
    np.testing.assert_allclose(rank_scores(values, normal=False), levels)
