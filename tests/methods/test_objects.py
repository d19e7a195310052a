"""Methods as objects: their options and details, and a method of one's own."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

import fmct_jax as fmct
from fmct_jax import Status
from fmct_jax.methods import Centered, Method, Orthogonal, Paper, Permanova, kcmd
from fmct_jax.simulation import Sample, load_sweep
from helpers import KEY, N, P, in_numpy, linear, predictors, summands64


def cauchy(s):
    return 1 / (1 + s)


@pytest.mark.parametrize("method", [Paper(), Centered(), Permanova(), Orthogonal()], ids=repr)
def test_a_name_means_the_object_with_its_defaults(method):
    named = fmct.coordinate_test(KEY, *linear(), method=method.name)
    with jax.no_tracing(True):
        given = fmct.coordinate_test(KEY, *linear(), method=method)
    jax.tree.map(np.testing.assert_array_equal, named, given)
    assert pickle.loads(pickle.dumps(method)) == method


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(("kind", "bandwidth"), [(Paper, "median"), (Centered, 3.0)])
def test_a_kernel_and_a_bandwidth_against_float64(kind, bandwidth, tiled, monkeypatch):
    monkeypatch.setattr(kcmd, "DENSE_FLOATS", 0 if tiled else kcmd.DENSE_FLOATS)
    x, y = linear(n=30 + tiled)
    method = kind(kernel=cauchy, bandwidth=bandwidth)
    found = fmct.coordinate_test(KEY, x, y, method=method, residuals=x.T[:1], coordinates=[0])
    s = np.abs(y[:, None] - y) + cdist(x[:, 1:], x[:, 1:], "sqeuclidean") / P
    width = np.median(s[np.triu_indices(len(s), 1)]) if bandwidth == "median" else bandwidth
    expected = summands64(x[:, 0], cauchy(s / width), kind is Centered).sum()
    np.testing.assert_allclose(
        [found.statistic, found.details.bandwidth], [[expected], [width]], 1e-4
    )


def test_a_bandwidth_can_be_traced_and_a_changed_kernel_is_noticed():
    (x, y), powers = linear(n=30), [1.0]

    def kernel(s):
        return jnp.exp(-(s ** powers[0]))

    def statistic(bandwidth):
        method = Paper(kernel, bandwidth)
        return fmct.coordinate_test(KEY, x, y, method=method, residuals=x.T).statistic

    both = jax.vmap(statistic)(jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(both[1], statistic(4.0), 1e-4)
    powers[0] = 0.5
    assert np.abs(statistic(4.0) - both[1]).max() > 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Paper(bandwidth=0), "positive number"),
        (lambda: Paper(bandwidth="mean"), "positive number"),
        (lambda: Paper(kernel="gaussian"), "function"),
        (lambda: Paper(kernel=jnp.sum), "each entry"),
        (lambda: Orthogonal(looks="location"), "each look once"),
        (lambda: Orthogonal(looks=()), "each look once"),
        (lambda: Orthogonal(looks=("mean",)), "one of 'location'"),
        (lambda: Orthogonal(cosines=2.5), "cosines"),
        (lambda: Orthogonal(ridge=-1), "ridge"),
        (lambda: Paper, "an instance"),
    ],
)
def test_wrong_fields(make, message):
    with pytest.raises(ValueError, match=message):
        fmct.coordinate_test(KEY, *linear(n=30), method=make())


def test_the_looks_are_chosen_and_shown():
    x, rng = predictors(0)
    y = np.exp(0.7 * x[:, 0]) * rng.normal(size=N)
    every = in_numpy(x, y).details
    assert every.look_pvalues.shape == (P, 6)
    assert Orthogonal().looks[every.look_pvalues[0].argmin()] == "spread"
    np.testing.assert_allclose(every.look_weights.sum(1), 1)
    for looks in (["location"], ["waves", "spread"], ["spread"]):
        some = in_numpy(x, y, method=Orthogonal(looks=looks, worth_a_search=0))
        places = [Orthogonal().looks.index(look) for look in looks]
        plain = in_numpy(x, y, method=Orthogonal(worth_a_search=0)).details.look_pvalues
        np.testing.assert_allclose(some.details.look_pvalues, plain[:, places], rtol=1e-5)
        assert (some.pvalue[0] < 1e-3) == ("spread" in looks)
        if len(looks) == 1:
            np.testing.assert_allclose(some.pvalue, plain[:, places[0]], rtol=1e-5)


def test_details_follow_the_status():
    x, y = linear()
    x[:, 4] = 1
    flagged = in_numpy(x, y, method=Orthogonal(finding=0.9, undone=0.1))
    assert flagged.status[4] == Status.CONSTANT_PREDICTOR
    assert np.isnan(flagged.details.look_pvalues[4]).all()
    doubted = flagged.status == Status.POSSIBLE_SHARED_CAUSE
    assert doubted.any() and np.isnan(flagged.pvalue[doubted]).all()
    np.testing.assert_array_equal(flagged.details.pvalue_before_flag, in_numpy(x, y).pvalue)


def test_a_small_study_has_details_too():
    x, y = linear(n=12)
    found = in_numpy(x[:, 0], y)
    np.testing.assert_array_equal(found.details.look_pvalues, [[found.pvalue[0], *[1] * 5]])


def test_analyze_takes_a_method_and_repeats_it():
    x, y = linear()
    method = Orthogonal(looks=("location",), variance_prior=5)
    report = fmct.analyze(0, x, y, method=method)
    np.testing.assert_allclose(report.to_frame()["pvalue"], in_numpy(x, y, method=method).pvalue)
    assert fmct.analyze(report.seed, x, y, **report.settings).to_frame().equals(report.to_frame())
    page = fmct.Report.from_json(report.to_json()).to_html()
    assert "orthogonal method" in page and "Orthogonal(variance_prior=5, looks=" in page


class Sums(NamedTuple):
    squares: jax.Array


@dataclass(frozen=True)
class Covariance:
    """Of the residuals with the response's first coordinate. It derives from nothing."""

    shift: float = 0.0

    def prepare_response(self, key, predictors, response):
        return response.coordinates[:, 0] - response.coordinates[:, 0].mean()

    def prepare_hypothesis(self, key, predictors, hypothesis):
        return predictors.residuals(key, hypothesis).sum(1)

    def test(self, key, predictors, y, residuals):
        squares = jnp.sum((residuals * y) ** 2)
        z = jnp.sum(residuals * y) / jnp.sqrt(squares)
        pvalue = 2 * jax.scipy.stats.norm.sf(abs(z)) + self.shift
        return fmct.CoordinateTest(z, pvalue, details=Sums(squares))


@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_method_of_ones_own_against_numpy(batch_size):
    x, y = linear()
    found = fmct.coordinate_test(
        KEY, x, y, method=Covariance(), residuals=x.T, batch_size=batch_size
    )
    products = x.T * (y - y.mean())
    z = products.sum(1) / np.linalg.norm(products, axis=1)
    np.testing.assert_allclose(found.pvalue, 2 * norm.sf(abs(z)), 1e-3)
    assert found.details.squares.shape == (P,) and found.null_draws.shape == (P, 0)


def test_it_gets_the_statuses():
    def status(x, y, method=None):
        result = fmct.coordinate_test(KEY, x, y, method=method or Covariance(), residuals=x.T)
        assert (np.isnan(result.pvalue) == (np.asarray(result.status) != 0)).all()
        return result.status.tolist()

    x, y = linear()
    assert status(x, 0 * y) == [Status.CONSTANT_RESPONSE] * P
    assert status(x, np.append(y[1:], np.nan)) == [Status.INVALID_RESPONSE] * P
    assert status(x, y, Covariance(shift=7)) == [Status.NUMERICAL_FAILURE] * P
    x[:, 2], x[:, 4] = 1, x[:, 3]
    assert status(x, y) == [0, 0, Status.CONSTANT_PREDICTOR, *[Status.DETERMINED_PREDICTOR] * 2]


def test_it_gets_no_dependent_rows_unless_it_says_so():
    x, y = linear()
    for option in ({"clusters": np.arange(N) // 4}, {"block_length": 5}):
        with pytest.raises(ValueError, match=f"'Covariance' does not take {next(iter(option))}"):
            fmct.coordinate_test(KEY, x, y, method=Covariance(), **option)
    rng = np.random.default_rng(0)
    dose, response = np.repeat(rng.normal(size=(2, 30)), 4, axis=1) + rng.normal(size=(2, N)) / 9
    table = pd.DataFrame({"subject": np.repeat([f"s{k}" for k in range(30)], 4), "dose": dose})
    row = fmct.analyze(0, table, response, test="dose", method=Covariance()).to_frame().loc["dose"]
    assert np.isnan(row["pvalue"]) and "'Covariance' does not allow for" in row["note"]


def test_it_gets_a_report():
    report = fmct.analyze(0, *linear(), method=Covariance())
    assert report.selected == ["x0", "x1"] and report.overall["pvalue"] < 0.01
    assert "Covariance, a method of our own" in fmct.Report.from_json(report.to_json()).to_html()


def test_one_that_derives_from_the_protocol_and_holds_arrays():
    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Fixed(Method):
        pvalues: jax.Array

        def test(self, key, predictors, response, hypothesis):
            return fmct.CoordinateTest(response.distances().max(), hypothesis.take(self.pvalues)[0])

    x, y = linear(n=20)
    for pvalues in (jnp.linspace(0, 1, P), jnp.linspace(1, 0, P)):
        found = fmct.coordinate_test(KEY, x, y, method=Fixed(pvalues))
        np.testing.assert_array_equal(found.pvalue, pvalues)
        np.testing.assert_allclose(found.statistic, np.ptp(y), 1e-5)


def test_methods_in_one_sweep(tmp_path):
    def design(key):
        x, noise = jnp.split(jax.random.normal(key, (40, 3), jnp.float32), [2], axis=1)
        return Sample(x, 2 * x[:, 0] + noise[:, 0], jnp.array([True, False]))

    methods = [Covariance(), Paper(kernel=cauchy, bandwidth=2.0), Permanova()]
    table = fmct.sweep(KEY, design, None, methods, replications=6, out=tmp_path)
    power = table.query("quantity == 'power'").set_index("method")["value"]
    assert power.to_dict() == {
        "Covariance": 1,
        "Paper(kernel=cauchy, bandwidth=2.0)": 1,
        "permanova": 1,
    }
    assert all(
        (cell.statistics[:, 0] > cell.statistics[:, 1]).all() for cell in load_sweep(tmp_path)
    )
