from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import f as fisher
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict

import fmct_jax as fmct
from fmct_jax.scores.tail import Eigenvalues, log_tail
from fmct_jax.spaces import SPACES
from helpers import KEY, N, in_numpy, linear, optimized, predictors, response_in

# Column 4 and Y, from the columns x and two noises; then the active columns that must be found.
DESIGNS = {
    "curved": (lambda x, u, e: (x[0] ** 2 + u / 2, x[0] ** 2 + x[1] + e / 2), [1]),
    "product": (lambda x, u, e: (x[0] * x[2] + u / 2, x[0] * x[2] + x[1] + e / 2), [1]),
    "jump": (lambda x, u, e: ((x[0] > 0) + u / 3, 1.5 * (x[0] > 0) + x[1] + e / 2), [1]),
    "binary": (lambda x, u, e: (x[0] + u > 1, x[0] + x[1] + e / 2), [0, 1]),
    "rare_events": (lambda x, u, e: (u > 1.5, x[0] + e > 1.8), []),
    "shared_spread": (lambda x, u, e: (np.exp(x[0] / 2) * u, np.exp(x[0]) * e), [0]),
    "heavy_tails": (lambda x, u, e: (x[0] + u**3, x[0] + e**3 / 4), [0]),
    "interaction": (lambda x, u, e: (u, x[0] * x[2] + 0.3 * e), [0, 2]),
    "square": (lambda x, u, e: (u, x[0] ** 2 + e / 2), [0]),
}


@optimized
def without_draws(x, y):
    return fmct.coordinate_test(KEY, x, y)._replace(null_draws=None)


def pvalues(datasets, test=lambda x, y: without_draws(x, y.astype(float))):
    results = (test(x, y) for x, y in datasets)
    p, status = np.array([(result.pvalue, result.status) for result in results]).swapaxes(0, 1)
    # A flag is no rejection, but a test that gave up must not pass for one that held its level.
    assert np.isin(status, (0, fmct.Status.POSSIBLE_SHARED_CAUSE)).mean() > 0.98
    return np.where(status == 0, p, 1)


def null_pvalues_and_power(name, count):
    recipe, active = DESIGNS[name]

    def dataset(seed):
        x, rng = predictors(seed)
        x[:, 4], y = recipe(x.T, *rng.normal(size=(2, N)))
        return x, y

    p = pvalues(map(dataset, range(count)))
    return p[:, 3:], (p[:, active] <= 0.05).mean(0)


def level_bound(count):
    return 0.05 + 3 * (0.05 * 0.95 / count) ** 0.5


@pytest.mark.parametrize("name", ["curved", "jump", "shared_spread"])
def test_level_and_power_in_few_replications(name):
    nulls, power = null_pvalues_and_power(name, 70)
    assert (nulls <= 0.05).mean(0).max() <= level_bound(70)
    assert np.median(nulls) < 0.75
    assert (nulls <= 0.001).sum() <= 1
    assert (power >= 0.85).all()


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_level_and_power(name):
    nulls, power = null_pvalues_and_power(name, 200)
    assert (nulls <= 0.05).mean(0).max() <= level_bound(200)
    assert (nulls <= 0.05).mean() >= 0.015
    assert (nulls <= 0.001).sum() <= 2
    assert (power >= 0.85).all()


@pytest.mark.parametrize("space", SPACES)
def test_finds_effects_in_every_space(space):
    x, rng = predictors(3)
    y = response_in(space, x[:, 0] + x[:, 2] ** 2 - 1, rng)
    # Given the distances alone, one program serves all spaces.
    distances = np.asarray(fmct.pairwise_distances(y, space=space))
    p = np.asarray(fmct.coordinate_test(KEY, x, distances, space="precomputed").pvalue)
    assert max(p[0], p[2]) < min(0.002, p[1], p[3], p[4])
    assert np.median([p[1], p[3], p[4]]) > 0.02


def test_vectors_and_their_distances_agree():
    x, rng = predictors(3)
    y = response_in("euclidean", 0.1 * x[:, 0], rng)
    direct = in_numpy(x, y)
    scaled = fmct.coordinate_test(KEY, x, cdist(y, y), space="precomputed")
    np.testing.assert_allclose(scaled.pvalue, direct.pvalue, rtol=0.05)
    assert direct.pvalue.min() < 0.5


def wide(seed, effect, loud=0.0):
    """Distances between 150 noisy measures, of which column 4 moves ten."""
    x, rng = predictors(seed)
    y = rng.normal(size=(N, 150)) + loud * rng.normal(size=(N, 3)) @ rng.normal(size=(3, 150))
    y[:, :10] += effect * x[:, 4:]
    y += 5 * x[:, :1]
    return x, cdist(y, y)


@pytest.mark.parametrize(("effect", "loud"), [(0.3, 0.0), (0.45, 2.0)])
def test_sees_a_wide_response_behind_a_strong_effect(effect, loud):
    test = partial(fmct.coordinate_test, KEY, space="precomputed")
    p = pvalues((wide(seed, effect, loud) for seed in range(25)), test)
    assert (p[:, 4] <= 0.05).mean() > 0.75
    assert 0.005 < (p[:, 1:4] <= 0.05).mean() < 0.1


CAUSES = {
    "waves": lambda x: 1.4 * np.sin(9 * x[0]),
    "boxes": lambda x: np.where(x[0] > 0, 2.0 * (x[2] > 0.3), -2.0 * (x[1] > -0.3)),
    "folded": lambda x: np.abs(x[:4].sum(0)) / 1.7,
    "parity": lambda x: 1.2 * np.sign(x[0] * x[3]),
}


def confounded(seed, cause, effect=0.0):
    x, rng = predictors(seed)
    shared, (own, error) = cause(x.T), 0.6 * rng.normal(size=(2, N))
    x[:, 4] = shared + own
    return x, shared + error + effect * own


@pytest.mark.parametrize("name", CAUSES)
def test_a_shared_cause_does_not_pass_and_a_real_effect_does(name):
    null, active = (
        pvalues(confounded(seed, CAUSES[name], effect) for seed in range(count))[:, 4]
        for effect, count in [(0, 30), (1.5, 10)]
    )
    assert (null <= 0.05).mean() <= 0.15
    assert (active <= 0.05).mean() >= 0.6


def test_a_cause_too_fine_to_fit_is_flagged():
    datasets = [confounded(seed, lambda x: 1.5 * np.sin(2.2 * x[0] * x[2])) for seed in range(15)]
    results = [fmct.coordinate_test(KEY, *data) for data in datasets]
    flagged = [k for k, r in enumerate(results) if r.status[4] == fmct.Status.POSSIBLE_SHARED_CAUSE]
    assert len(flagged) >= 3
    assert all(np.isnan(results[k].pvalue[4]) for k in flagged)
    assert not any(fmct.select(results[k].pvalue, 0.999, rule="bh").selected[4] for k in flagged)
    assert sum(float(r.pvalue[4]) <= 0.05 for r in results) <= 3

    report = fmct.analyze(0, *datasets[flagged[0]], alpha=0.999, rule="bh")
    row = report.to_frame().iloc[4]
    assert row[["pvalue", "adjusted", "spread"]].isna().all() and not row["selected"]
    assert "add the confounder" in row["note"]
    assert report.hypotheses == 5


@pytest.mark.parametrize("data", [linear(2), confounded(0, CAUSES["folded"], 0.7)])
def test_the_key_and_the_order_of_rows_do_not_matter(data):
    order = np.random.default_rng(0).permutation(N)
    first = fmct.coordinate_test(KEY, *data)
    second = fmct.coordinate_test(jax.random.key(1), *(part[order] for part in data))
    np.testing.assert_allclose(second.statistic, first.statistic, atol=0.03)
    np.testing.assert_allclose(np.log(second.pvalue), np.log(first.pvalue), atol=0.07)
    assert (second.null_draws != first.null_draws).any()
    assert first.pvalue.min() < 0.01


def test_readings_repeated_on_many_rows_keep_a_pvalue():
    x, rng = predictors(1)
    x[:, 2:] = np.repeat(rng.normal(size=(24, 3)), 5, axis=0)
    result = fmct.coordinate_test(KEY, x, x[:, 0] + rng.normal(size=N))
    assert np.isfinite(result.pvalue).all()


def test_null_draws_follow_the_formula():
    result = fmct.coordinate_test(KEY, *linear(1))
    assert 0.03 < np.mean(result.null_draws[2:] >= -np.log10(0.05)) < 0.07


def test_units_origin_and_sign_do_not_matter():
    x, y = linear(4)
    plain = fmct.coordinate_test(KEY, x, y)
    moved = fmct.coordinate_test(KEY, x * [1e-12, -3, 1e12, 100, 1] + [0, 5, 0, 1e11, 0], 1e9 * y)
    np.testing.assert_allclose(moved.statistic, plain.statistic, atol=5e-3)
    np.testing.assert_allclose(moved.effect_size, plain.effect_size, atol=5e-3)


def test_tail_is_resolved_and_effects_are_ordered():
    x, rng = predictors(5, correlation=0.0)
    result = fmct.coordinate_test(KEY, x, 2 * x[:, 0] + 0.5 * x[:, 1] + rng.normal(size=N))
    assert 0 < result.pvalue[0] < 1e-6
    assert result.effect_size[0] > result.effect_size[1] > result.effect_size[2:].max()


@pytest.mark.parametrize("copy", [np.exp, np.square, np.floor, lambda v: v > 0.3])
def test_a_function_of_another_column_is_not_tested(copy):
    x, y = linear(6)
    x[:, 4] = copy(x[:, 0])
    result = fmct.coordinate_test(KEY, x, y)
    assert result.status[4] == fmct.Status.DETERMINED_PREDICTOR
    assert result.pvalue[1] < 1e-3
    result = in_numpy(x[:60], y[:60], x_unlabeled=x[60:], coordinates=[4])
    assert result.status[0] == fmct.Status.DETERMINED_PREDICTOR


def test_clusters_restore_the_level():
    def dataset(seed):
        x, rng = predictors(seed)
        effects = np.repeat(rng.normal(size=(30, 6)), 4, axis=0)
        return x + 2 * effects[:, :5], 2 * effects[:, 5] + rng.normal(size=N)

    assert (pvalues(map(dataset, range(25))) <= 0.05).mean() > 0.15
    moved = ((x, y + x[:, 0]) for x, y in map(dataset, range(25)))
    test = partial(in_numpy, clusters=np.arange(N) // 4 * 7, num_bootstrap=19)
    rates = (pvalues(moved, test) <= 0.05).mean(0)
    assert rates[0] > 0.8 and rates[1:].mean() < 0.11


def test_blocks_restore_the_level_in_a_long_series():
    """Ignoring these blocks rejects 3 nulls in 10. They outnumber the rows of the draws."""

    def run(seed):
        rng = np.random.default_rng(seed)
        series = np.repeat(rng.normal(size=(520, 5)), 4, axis=0) + rng.normal(size=(2080, 5)) / 4
        return in_numpy(series[:, :4], series[:, 4] + series[:, 0], block_length=4)

    results = [run(seed) for seed in range(4)]
    p = np.array([result.pvalue for result in results])
    assert (p[:, 0] < 1e-4).all()
    assert (p[:, 1:] > 0.05).sum() >= 11
    assert 0.03 < np.mean(results[0].null_draws[1:] >= -np.log10(0.05)) < 0.07


def test_slices_find_a_square_and_pass_over_its_copy():
    x, rng = predictors(7)
    x[:, 4] = x[:, 0] ** 2 + rng.normal(size=N) / 2
    y = x[:, 0] ** 2 + 1.5 * x[:, 2] ** 2 + rng.normal(size=N) / 2
    p = in_numpy(x, y, coordinates=(2, 4), transforms="slices").pvalue
    assert p[0] < 0.002 and p[1] > 0.02


def test_a_poor_outside_model_does_not_break_the_level():
    x, rng = predictors(8)
    x[:, 4] = x[:, 0] ** 2 + rng.normal(size=N) / 2
    v = [
        x[:, j] - cross_val_predict(LinearRegression(), np.delete(x, j, 1), x[:, j])
        for j in range(5)
    ]
    result = in_numpy(x, x[:, 0] ** 2 + x[:, 1] + rng.normal(size=N), residuals=v)
    np.testing.assert_allclose(result.residuals, v, atol=1e-4)
    assert result.pvalue[1] < 0.002 and result.pvalue[4] > 0.02


def test_more_predictors_than_rows():
    x, rng = predictors(9, 100, 150)
    y = x[:, 0] + x[:, 70] + rng.normal(size=100) / 2
    p = in_numpy(x, y).pvalue
    assert sorted(np.argsort(p)[:2]) == [0, 70]
    assert (p <= 0.05).mean() < 0.11


def many_columns(p, cause, count, effect=0):
    """The last column's p-values, where it shares `cause` with the response."""
    for seed in range(count):
        x, rng = predictors(seed, 100, p, 0.0)
        shared = cause(x, rng)
        own, noise = 0.7 * rng.normal(size=(2, 100))
        x[:, -1] = shared + own
        yield in_numpy(x, shared + effect * own + noise, coordinates=[p - 1]).pvalue[0]


def common_factor(x, rng):
    factor = rng.normal(size=len(x))
    x += 0.4 * factor[:, None]
    return 1.5 * factor


@pytest.mark.parametrize(
    ("p", "cause"),
    [
        (50, lambda x, _: x[:, :-1].sum(1) / 5),
        (150, common_factor),
        (60, lambda x, _: 1.5 * x[:, 40] * x[:, 50]),
        (60, lambda x, _: 1.5 * np.sin(3 * x[:, 50])),
    ],
    ids=["many small effects", "a common factor", "one product", "one wave"],
)
def test_a_cause_among_many_columns(p, cause):
    assert np.median(list(many_columns(p, cause, 7))) > 0.05
    assert np.median(list(many_columns(p, cause, 3, effect=2))) < 0.05


def test_of_too_many_products_those_that_the_response_follows_are_candidates():
    x, rng = predictors(0, 200, 60, 0.0)
    x[:, -1] = x[:, 40] * x[:, 50] + 0.3 * rng.normal(size=200)
    y = x[:, 40] * x[:, 50] + rng.normal(size=200)
    assert in_numpy(x, y, coordinates=[59]).residuals.std() < 0.35


@pytest.mark.parametrize("above", [1.03, 3.5, 40.0])
@pytest.mark.parametrize("below", [4.0, 30.0, 3000.0])
def test_saddlepoint_against_scipy(above, below):
    tails = np.array([0.7, 0.2, 0.05, 1e-4, 1e-12])
    equal = Eigenvalues(*jnp.full(2, 1 / above))
    logs = log_tail(jnp.asarray(fisher.isf(tails, above, below)), equal, below)
    ratio = np.exp(np.asarray(logs, float)) / tails
    # With one degree of freedom the saddlepoint tends to 1.17 times the true tail.
    assert ((ratio > 0.95) & (ratio < 1.2)).all()


@pytest.mark.parametrize("weights", [[1, 0.5, 0.16], [6] + [1] * 60, 0.7 ** np.arange(20)])
def test_tail_against_simulated_chi_squares(weights):
    rng, weights = np.random.default_rng(0), np.array(weights) / np.sum(weights)
    ratios = rng.chisquare(1, (200_000, len(weights))) @ weights / rng.chisquare(50, 200_000) * 50
    tails, eigenvalues = np.array([0.05, 0.01, 0.001]), Eigenvalues(weights @ weights, weights[0])
    found = np.exp(log_tail(jnp.asarray(np.quantile(ratios, 1 - tails)), eigenvalues, 50.0))
    np.testing.assert_allclose(found, tails, rtol=0.2)
