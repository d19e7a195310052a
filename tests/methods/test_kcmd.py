from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import zscore
from sklearn.linear_model import LinearRegression

import fmct_jax as fmct
from fmct_jax.methods import kcmd, tiled
from helpers import KEY, N, P, kernel64, linear, predictors, response_in, summands64


@pytest.mark.parametrize(
    ("space", "method"),
    [(space, "paper") for space in ("euclidean", "wasserstein", "log_cholesky", "sphere")]
    + [("euclidean", "centered")],
)
def test_statistic_matches_float64(space, method):
    x, rng = predictors()
    x[:, 3] *= 1e4  # the kernel of column 3 must not feel it
    y, v = response_in(space, x[:, 0], rng), rng.normal(size=(P, N)) + x[:, 0]
    result = fmct.coordinate_test(KEY, x, y, space=space, method=method, residuals=v)
    expected = [
        summands64(v[j], kernel64(x, y, j, space), method == "centered").sum() for j in range(P)
    ]
    np.testing.assert_allclose(result.statistic, expected, rtol=2e-3, atol=1e-5)
    reached = result.statistic[:, None] <= result.null_draws
    np.testing.assert_allclose(result.pvalue, np.mean(reached, axis=1), 1e-6)


@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
@pytest.mark.parametrize("method", ["paper", "centered"])
def test_tiles_equal_the_dense_computation(method, platform, monkeypatch):
    x, y = linear(n=62)
    y = response_in("wasserstein", y, np.random.default_rng(0))
    options = {"space": "wasserstein", "method": method, "residuals": x.T}
    dense = fmct.coordinate_test(KEY, x, y, **options)
    monkeypatch.setattr(kcmd, "DENSE_FLOATS", 0)
    monkeypatch.setattr(tiled, "TILE", 7)
    monkeypatch.setattr(tiled, "sized_at_lowering", lambda run, **sizes: run(sizes[platform]))
    # Another batch size makes another program.
    found = fmct.coordinate_test(KEY, x, y, batch_size=2 + (platform == "cpu"), **options)
    np.testing.assert_allclose(found.statistic, dense.statistic, atol=1e-4)
    np.testing.assert_allclose(found.null_draws, dense.null_draws, atol=1e-4)


def test_fitting_all_hypotheses_first_changes_nothing():
    class OneAtATime(fmct.methods.Paper):
        def hypotheses_at_once(self, *_):
            return 1

    jax.tree_util.register_static(OneAtATime)
    x, y = linear(n=30)
    together, apart = (fmct.coordinate_test(KEY, x, y, method=m) for m in ("paper", OneAtATime()))
    np.testing.assert_allclose(apart.statistic, together.statistic, atol=1e-5)
    np.testing.assert_allclose(apart.residuals, together.residuals, atol=1e-5)


class LeastSquares:
    def fit(self, key, x, y, weight):
        design = jnp.pad(x, [(0, 0), (1, 0)], constant_values=1)
        return jnp.linalg.lstsq(design * weight[:, None], y, rcond=1e-5)[0]

    def predict(self, fit, x):
        return fit[0] + x @ fit[1:]


def test_a_group_with_transformations_matches_float64():
    """Each transformation is standardized, and fitted on those of the others, on unlabeled rows."""
    (x, y), options = linear(n=3 * N), {"method": "centered", "groups": [(1, 3)]}
    options |= {"nuisance": LeastSquares(), "transforms": fmct.transforms.Polynomial(2)}
    result = fmct.coordinate_test(KEY, x[:N], y[:N], x_unlabeled=x[N:], **options)
    powers = zscore(zscore(x)[:, :, None] ** [1, 2])
    others, own = (powers[:, part].reshape(3 * N, -1) for part in ([0, 2, 4], [1, 3]))
    v = own[:N] - LinearRegression().fit(others[N:], own[N:]).predict(others[:N])
    np.testing.assert_allclose(result.residuals[0], v, atol=1e-3)
    expected = summands64(v, kernel64(x[:N], y[:N], [1, 3]), True).sum()
    assert result.statistic[0] == pytest.approx(expected, 1e-3)


def test_brought_residuals_lose_their_strata_and_the_key_moves_the_draws():
    (x, y), pairs = linear(), np.arange(N) // 2
    run = partial(fmct.coordinate_test, x=x, y=y, method="paper", strata=pairs)
    first = run(KEY, residuals=x.T)
    second = run(jax.random.key(1), residuals=x.T + np.sin(pairs))
    np.testing.assert_allclose(second.statistic, first.statistic, atol=1e-4)
    assert abs(np.corrcoef(first.null_draws[0], second.null_draws[0])[0, 1]) < 0.2


@pytest.mark.slow
def test_transformations_find_a_square():
    def rejections(transforms):
        def one(key):
            x = jax.random.normal(key, (600, 4))
            y = x[:N, 0] ** 2 + x[:N, 3] / 2
            options = {"method": "centered", "transforms": transforms, "coordinates": (0, 1)}
            return fmct.coordinate_test(key, x[:N, :3], y, x_unlabeled=x[N:, :3], **options).pvalue

        return jnp.mean(jax.lax.map(one, jax.random.split(KEY, 25)) <= 0.05, axis=0)

    identity, polynomial = rejections("identity"), rejections("polynomial")
    assert polynomial[0] > 0.9 > 0.5 > identity[0]
    assert polynomial[1] < 0.2


@pytest.mark.slow
def test_centered_has_the_power_of_the_papers_example_1():
    table = fmct.sweep(KEY, fmct.simulation.example1, methods=["centered"], replications=30)
    rates = table.set_index("quantity")["value"]
    assert rates["power"] > 0.86
    assert rates["level"] < 0.09
