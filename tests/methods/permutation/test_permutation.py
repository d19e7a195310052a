"""PERMANOVA and the small study's test, against brute force in float64 and against SciPy."""

from functools import partial
from itertools import combinations, permutations, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist, squareform

import fmct_jax as fmct
from fmct_jax import Status
from fmct_jax.methods.permutation import arrangements
from fmct_jax.methods.permutation.arrangements import _within_blocks
from fmct_jax.methods.permutation.forms import quadratic_forms
from fmct_jax.methods.permutation.gram import Gram
from helpers import KEY, in_numpy

permanova = partial(in_numpy, method="permanova")


def pseudo_f(x, distances, columns):
    """McArdle and Anderson's, from hat matrices."""
    n = len(x)
    centering = np.eye(n) - 1 / n
    gower = -centering @ distances**2 @ centering / 2
    designs = [np.column_stack([np.ones(n), part]) for part in (x, np.delete(x, columns, 1))]
    full, reduced = (design @ np.linalg.pinv(design) for design in designs)
    left = np.eye(n) - full
    return (np.sum((full - reduced) * gower) / np.trace(full - reduced)) / (
        np.sum(left * gower) / np.trace(left)
    )


def share_reaching(values, observed):
    return np.mean(np.array(values) >= observed * (1 - 1e-9))


def test_compiled_and_mapped_it_keeps_negative_eigenvalues():
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=(2, 30, 4)), [(0,), (1,), (2, 3)]
    counts = rng.poisson(np.exp(0.3 * x[..., :1] + rng.normal(size=(2, 30, 6)))) + 0.01
    test = partial(fmct.coordinate_test, space="bray_curtis", method="permanova", groups=groups)
    result = jax.jit(jax.vmap(test))(jax.random.split(KEY), x, counts)
    for k in range(2):
        distances = squareform(pdist(counts[k], "braycurtis"))
        assert np.linalg.eigvalsh(-(distances**2))[1] < -0.01
        expected = [pseudo_f(x[k], distances, list(group)) for group in groups]
        np.testing.assert_allclose(result.statistic[k], expected, 1e-3)
    reached = np.sum(result.null_draws >= result.statistic[..., None], axis=2)
    np.testing.assert_allclose(result.pvalue, (1 + reached) / 1000, atol=0.002)


def test_the_two_directions_of_a_lopsided_metric_count_alike():
    x, y = np.random.default_rng(0).normal(size=(2, 500, 2))  # enough rows for two bands
    metric = fmct.Metric(lambda a, b: jnp.abs(a - b).sum() * (2 + jnp.tanh(a[0])))
    one_way = squareform(pdist(y, "cityblock")) * (2 + np.tanh(y[:, :1]))
    both_ways = np.sqrt(one_way**2 + one_way.T**2)
    result = fmct.coordinate_test(KEY, x, y, space=metric, method="permanova", num_bootstrap=19)
    np.testing.assert_allclose(
        result.statistic, [pseudo_f(x, both_ways, [j]) for j in (0, 1)], 1e-3
    )


def test_few_rows_are_permuted_in_every_way():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(6, 2)), rng.normal(size=(6, 3))
    distances = squareform(pdist(y))
    every = [pseudo_f(x[list(order)], distances, [1]) for order in permutations(range(6))]
    assert permanova(x, y).pvalue[1] == pytest.approx(share_reaching(every, every[0]))


@pytest.mark.parametrize("method", ["permanova", "orthogonal"])
def test_two_small_groups_get_the_exact_pvalue(method):
    y, group = np.random.default_rng(2).normal(size=11), np.arange(11) < 5
    exact = stats.permutation_test(
        (y[group], y[~group]), lambda a, b: abs(a.mean() - b.mean()), alternative="greater"
    )
    result = in_numpy(1.0 * group[:, None], y, method=method)
    assert result.pvalue[0] == pytest.approx(exact.pvalue)
    assert result.statistic[0] == pytest.approx(stats.f_oneway(y[group], y[~group]).statistic)


def test_the_compiled_default_permutes_a_small_study():
    rng = np.random.default_rng(3)
    x = np.column_stack([np.arange(12) % 2, np.arange(12) // 6]) * 1.0
    y = rng.normal(size=(12, 2)) + x[:, :1]
    compiled = fmct.coordinate_test(KEY, x, y)
    np.testing.assert_allclose(compiled.pvalue, in_numpy(x, y).pvalue, 1e-5)
    # Rows trade one factor only within the levels of the other.
    distances, every = squareform(pdist(y)), []
    for first, second in product(combinations(range(6), 3), combinations(range(6, 12), 3)):
        column = np.isin(np.arange(12), first + second)
        every.append(pseudo_f(np.column_stack([column, x[:, 1]]), distances, [0]))
    expected = share_reaching(every, pseudo_f(x, distances, [0]))
    assert compiled.pvalue[0] == pytest.approx(expected, 1e-5)


def test_strata_restrict_the_permutations_and_are_no_term():
    rng, pair = np.random.default_rng(4), np.repeat(np.arange(7), 2)
    x = np.resize([0.0, 1.0], (14, 1))
    y = 5 * rng.normal(size=7)[pair] + x[:, 0] + rng.normal(size=14)
    changes, result = y[1::2] - y[::2], permanova(x, y, strata=pair)
    every = [np.dot(signs, changes) ** 2 for signs in product([1, -1], repeat=7)]
    assert result.pvalue[0] == pytest.approx(share_reaching(every, every[0]))
    assert result.statistic[0] == pytest.approx(permanova(x, y).statistic[0])


def test_clusters_are_shuffled_or_flipped_whole():
    rng, cluster = np.random.default_rng(5), np.repeat(np.arange(8), 4)
    x = np.column_stack([cluster < 4, np.resize([-3, -1, 1, 3], 32)]) * 1.0
    y = rng.normal(size=8)[cluster] + rng.normal(size=8)[cluster] * x[:, 1] + rng.normal(size=32)
    means, slopes = y.reshape(8, 4).mean(1), y.reshape(8, 4) @ x[:4, 1]
    between = [(means[list(arm)].mean() - means.mean()) ** 2 for arm in combinations(range(8), 4)]
    within = [np.dot(signs, slopes) ** 2 for signs in product([1, -1], repeat=8)]
    expected = [share_reaching(every, every[0]) for every in (between, within)]
    np.testing.assert_allclose(permanova(x, y, clusters=cluster).pvalue, expected)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=2, max_size=6))
def test_each_arrangement_is_listed_once(units):
    values, blocks = np.array(units, np.int32).T
    orders = (np.array(order) for order in permutations(range(len(units))))
    expected = {tuple(values[order]) for order in orders if (blocks[order] == blocks).all()}
    plan = arrangements.plan_shuffles(1.0 * values[None], blocks, 999)
    numbers = arrangements.numbers_for(plan.census)
    orders = arrangements.shuffles(arrangements.independent_draws(KEY, plan), plan, numbers)
    listed = values[orders][plan.census.counted(numbers)]
    assert sorted(map(tuple, listed)) == sorted(expected)


def test_what_cannot_be_tested_has_a_status():
    rng = np.random.default_rng(6)
    x, y = rng.normal(size=(9, 4)), rng.normal(size=9)
    x[:, 1], x[:, 3] = 2, 1 - x[:, 2]
    determined = [Status.DETERMINED_PREDICTOR] * 2
    assert permanova(x, y).status.tolist() == [0, Status.CONSTANT_PREDICTOR, *determined]
    assert permanova(x[:, :1], 0 * y).status == Status.CONSTANT_RESPONSE
    assert permanova(x[:, :1], y, clusters=np.arange(9) % 3).status == Status.TOO_FEW_UNITS
    with pytest.raises(ValueError, match="omit nuisance"):
        permanova(x, y, nuisance="lasso")
    with pytest.raises(ValueError, match="at least 6 rows"):
        in_numpy(x[:5], y[:5])


@pytest.mark.parametrize("compiled", [False, True])
def test_every_permutation_within_blocks_is_equally_likely(compiled):
    blocks = np.array([4, 1, 4, 0, 1, 4, 4], np.int32)
    lots = np.random.default_rng(0).integers(2**32, size=(200_000, 7), dtype=np.uint32)
    drawn = np.asarray((jax.jit(_within_blocks) if compiled else _within_blocks)(lots, blocks))
    assert (np.sort(drawn) == np.arange(7)).all() and (blocks[drawn] == blocks).all()
    counts = np.unique(drawn, axis=0, return_counts=True)[1]
    assert len(counts) == 48 and stats.chisquare(counts).pvalue > 0.01


def crossed(seed, blocks, draws):
    plan = arrangements.Shuffling(blocks, blocks, arrangements.Census(np.int32(draws + 1), draws))
    key = jax.random.wrap_key_data(np.array([0, seed], np.uint32))
    return arrangements.crossed_draws(key, plan)(np.arange(draws + 1))


@pytest.mark.parametrize("draws", [11, 12])
def test_the_observed_arrangement_takes_every_rank_among_crossed_draws_equally_often(draws):
    # Two large values on each side make products that share a factor depend on each other most.
    rng, blocks, ranks = np.random.default_rng(0), np.array([0] * 6 + [1] * 2), []
    for seed in range(2500):
        x, y = rng.normal(size=(2, 8)) + np.array([30, 9, 0, 0, 0, 0, 0, 0])
        y[:6] = rng.permutation(y[:6])
        orders = crossed(seed, blocks, draws)
        assert (orders[0] == np.arange(8)).all() and (blocks[orders] == blocks).all()
        statistics = x[orders] @ y + 1e-9 * rng.random(draws + 1)
        ranks.append(np.sum(statistics > statistics[0]))
    assert stats.chisquare(np.bincount(ranks, minlength=draws + 1)).pvalue > 0.01


def test_crossed_draws_have_the_monte_carlo_error_of_independent_ones():
    shares = [np.mean(crossed(seed, np.zeros(20, int), 99)[1:, 0] < 5) for seed in range(3000)]
    assert np.mean(shares) == pytest.approx(0.25, abs=0.003)
    assert np.var(shares) == pytest.approx(0.25 * 0.75 / 99, rel=0.1)


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_bands_of_the_gram_matrix_give_its_quadratic_forms(columns):
    rng = np.random.default_rng(0)
    half, arranged = rng.normal(size=(803, 803)), rng.normal(size=(803, columns, 4))
    found = quadratic_forms(Gram(half + half.T, None))(arranged)
    expected = arranged.T @ (half + half.T) @ arranged.T.mT
    np.testing.assert_allclose((found + found.mT) / 2, expected)


@pytest.mark.parametrize("m", [1, 2, 7, 300])
def test_every_device_makes_fisher_and_yates_shuffle(m):
    places = np.arange(m, dtype=np.int32)
    # Each taking the place before its own makes the longest chain.
    extremes = [0 * places, places, np.maximum(places - 1, 0)]
    taken = np.vstack([*extremes, np.random.default_rng(0).integers(places + 1, size=(200, m))])
    expected = np.zeros_like(taken)
    for seated, choices in zip(expected, taken, strict=True):
        for newcomer, choice in enumerate(choices):
            seated[newcomer], seated[choice] = seated[choice], newcomer
    taken = jnp.asarray(taken, jnp.int32)
    np.testing.assert_array_equal(jax.jit(arrangements.seat_in_turn)(taken), expected)
    np.testing.assert_array_equal(jax.jit(jax.vmap(arrangements.seat_at_once))(taken), expected)


def test_a_large_matrix_of_distances_is_checked_and_scaled_under_jit():
    rng = np.random.default_rng(0)
    x, points = rng.normal(size=(200, 2)), rng.normal(size=(200, 3))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    options = {"method": "permanova", "num_bootstrap": 19}
    test = jax.jit(lambda d: fmct.coordinate_test(KEY, x, d, space="precomputed", **options))
    expected = fmct.coordinate_test(KEY, x, points, **options).statistic
    np.testing.assert_allclose(test(1e30 * distances).statistic, expected, rtol=1e-3)
    for wrong in (np.nan, np.inf, -1, 2 * distances[3, 7]):
        broken = distances.copy()
        broken[3, 7] = wrong
        assert (test(broken).status == fmct.Status.INVALID_RESPONSE).all()
