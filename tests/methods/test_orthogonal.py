import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, N, linear, predictors, response_in
from scipy.signal import lfilter
from scipy.stats import chi2
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict

import fmct_jax as fmct
from fmct_jax.methods.orthogonal.tail import SignedQuadraticForm, chi_square_log_survival
from fmct_jax.spaces import SPACES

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


def pvalues(datasets, **options):
    tests = (fmct.coordinate_test(jax.random.key(r), *d, **options) for r, d in enumerate(datasets))
    return np.array([test.pvalue for test in tests])


@pytest.mark.parametrize("name", DESIGNS)
def test_level_and_power(name):
    recipe, active = DESIGNS[name]

    def dataset(seed):
        x, rng = predictors(seed)
        x[:, 4], y = recipe(x.T, *rng.normal(size=(2, N)))
        return x, y

    p = pvalues(map(dataset, range(200)))
    rates = (p <= 0.05).mean(0)
    # 0.05, and three standard errors of 200 replications.
    assert rates[3:].max() <= 0.097
    assert rates[3:].mean() >= 0.015
    assert (p[:, 3:] <= 0.001).sum() <= 2
    assert (rates[active] >= 0.85).all()


def test_example_4_with_an_unlabeled_sample():
    methods = {"default": {"coordinates": (0, 1, 2, 9)}}
    grid, example = {"n": [40]}, fmct.simulation.example4
    table = fmct.sweep(KEY, example, grid, methods, replications=150, space="log_cholesky")
    rates = table.query("quantity == 'rejection'")["value"].to_numpy()
    assert rates[0] > 0.8 and rates[1] > 0.6
    assert rates[2:].max() < 0.105


@pytest.mark.parametrize("space", SPACES)
def test_finds_effects_in_every_space(space):
    x, rng = predictors(3)
    y = response_in(space, x[:, 0] + x[:, 2] ** 2 - 1, rng)
    # The test sees a space only through these features, so one program serves all spaces.
    features = fmct.kernels.response_features(y, space=space)
    distances = fmct.pairwise_distances(y, space=space)
    same = fmct.kernels.response_features(distances, space="precomputed")
    np.testing.assert_allclose(features @ features.T, same @ same.T, atol=5e-3)
    p = fmct.coordinate_test(KEY, x, np.asarray(distances), space="precomputed").pvalue
    assert max(p[0], p[2]) < 0.002 < min(p[1], p[3], p[4])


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


def test_clusters_restore_the_level():
    def dataset(seed):
        x, rng = predictors(seed)
        effects = np.repeat(rng.normal(size=(30, 6)), 4, axis=0)
        return x + 2 * effects[:, :5], 2 * effects[:, 5] + rng.normal(size=N)

    assert (pvalues(map(dataset, range(60))) <= 0.05).mean() > 0.15
    assert (pvalues(map(dataset, range(60)), clusters=np.arange(N) // 4 * 7) <= 0.05).mean() < 0.09


def test_blocks_restore_the_level_in_a_long_series():
    """With more blocks than the draws have rows, they are summed further."""

    def dataset(seed):
        noise = np.random.default_rng(seed).normal(size=(6600, 3))
        series = lfilter([1], [1, -0.5], noise, axis=0)
        return series[:, :2], series[:, 2] + 0.15 * series[:, 0]

    p = pvalues(map(dataset, range(30)), block_length=6)
    assert (p[:, 0] < 1e-4).all()
    assert 0.3 < p[:, 1].mean() < 0.7


@pytest.mark.parametrize("options", [{"nuisance": "mlp"}, {"transforms": "slices"}])
def test_learners_and_transforms(options):
    x, rng = predictors(7)
    x[:, 4] = x[:, 0] ** 2 + rng.normal(size=N) / 2
    y = x[:, 0] ** 2 + 1.5 * x[:, 2] ** 2 + rng.normal(size=N) / 2
    p = fmct.coordinate_test(KEY, x, y, coordinates=(2, 4), **options).pvalue
    assert p[0] < 0.002 and p[1] > 0.02


def test_a_poor_outside_model_does_not_break_the_level():
    x, rng = predictors(8)
    x[:, 4] = x[:, 0] ** 2 + rng.normal(size=N) / 2
    v = [
        x[:, j] - cross_val_predict(LinearRegression(), np.delete(x, j, 1), x[:, j])
        for j in range(5)
    ]
    result = fmct.coordinate_test(KEY, x, x[:, 0] ** 2 + x[:, 1] + rng.normal(size=N), residuals=v)
    np.testing.assert_allclose(result.residuals, v, atol=1e-4)
    assert result.pvalue[1] < 0.002 and result.pvalue[4] > 0.02


def test_more_predictors_than_rows():
    x, rng = predictors(9, 100, 150)
    y = x[:, 0] + x[:, 70] + rng.normal(size=100) / 2
    p = np.asarray(fmct.coordinate_test(KEY, x, y).pvalue)
    assert sorted(np.argsort(p)[:2]) == [0, 70]
    assert (p <= 0.05).mean() < 0.11


@pytest.mark.parametrize("freedom", [1.0, 3.5, 40.0])
def test_saddlepoint_against_scipy(freedom):
    tails = np.array([0.7, 0.4, 0.05, 1e-4, 1e-12, 1e-60])
    excess = jnp.asarray(chi2.isf(tails, freedom) / freedom - 1)
    ratio = np.exp(np.asarray(chi_square_log_survival(excess, freedom), float)) / tails
    # With one degree of freedom the saddlepoint tends to 1.17 times the true tail.
    assert ((ratio > 0.98) & (ratio < 1.17)).all()


def test_tail_against_simulated_signs():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(4, 200)) * np.array([[1], [0.7], [0.4], [0.1]])
    draws = np.sum((scores @ rng.choice([-1.0, 1.0], (200, 100_000))) ** 2, axis=0)
    tails = np.array([0.01, 0.001])
    form = SignedQuadraticForm.of(jnp.asarray(scores))
    ratio = np.exp(form.log_survival(jnp.asarray(np.quantile(draws, 1 - tails)))) / tails
    assert ((ratio > 0.85) & (ratio < 1.8)).all()
