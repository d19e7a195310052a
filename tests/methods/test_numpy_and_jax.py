"""The default test gives one result, whether NumPy runs it, one program does, or several."""

import pickle

import jax
import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax._math.observed import EVERY_ROW
from fmct_jax._runtime.programs import call_in_threads
from fmct_jax.analysis.running import testing, workload
from fmct_jax.methods import api, driver
from fmct_jax.methods.orthogonal.search import kernel
from fmct_jax.spaces import SPACES, measured
from helpers import (
    KEY,
    N,
    distances64,
    finish,
    in_numpy,
    linear,
    needs_cpu,
    predictors,
    response_in,
    start_python,
)


def waves(seed):
    """Column 0 acts; column 4 shares a wave with the response, which takes the flexible step."""
    x, rng = predictors(seed)
    x[:, 4] = 1.4 * np.sin(4 * x[:, 2]) + 0.6 * x[:, 4]
    return x, 0.4 * x[:, 0] + 1.4 * np.sin(4 * x[:, 2]) + 0.6 * rng.normal(size=N)


OPTIONS = {
    "plain": {},
    "groups, a family, and strata in clusters": {
        "groups": [(0, 1), (3, 4)],
        "transforms": "slices",
        "strata": np.arange(N) // 3,
        "clusters": np.arange(N) // 6 * 7,
    },
    "blocks and unlabeled rows": {"block_length": 3, "x_unlabeled": waves(9)[0]},
    "series in clusters": {"time": np.arange(N) % 10, "clusters": np.arange(N) // 10},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_numpy_agrees_with_the_compiled_program(name):
    for x, y in (linear(1), waves(0)):
        compiled = fmct.coordinate_test(KEY, x, y, **OPTIONS[name])
        x.flags.writeable = y.flags.writeable = False
        found = in_numpy(x, y, **OPTIONS[name])
        assert found.pvalue.dtype == np.float64
        np.testing.assert_array_equal(found.status, compiled.status)
        np.testing.assert_allclose(np.log(found.pvalue), np.log(compiled.pvalue), 0.02, 0.02)
        np.testing.assert_allclose(found.effect_size, compiled.effect_size, atol=0.01)
        np.testing.assert_allclose(found.residuals, compiled.residuals, atol=1e-3)
        tails = [np.mean(each.null_draws > 1) for each in (found, compiled)]
        assert abs(tails[0] - tails[1]) < 0.04
        assert np.nanmin(found.pvalue) < 0.5


@pytest.mark.filterwarnings("ignore:.*sum to 0")
@pytest.mark.parametrize("space", SPACES)
def test_analyze_agrees_with_the_compiled_program_in_every_space(space):
    x, rng = predictors(3)
    y = response_in(space, 0.15 * x[:, 0], rng)
    distances = distances64(space, y)
    expected = fmct.coordinate_test(KEY, x, distances, space="precomputed").pvalue
    options = {"space": space, "num_bootstrap": 19, "equalize": False}
    found = fmct.analyze(0, x, y, **options).to_frame()["pvalue"]
    # A matrix of distances keeps more of the smallest coordinates than a narrow response does.
    np.testing.assert_allclose(np.log(found), np.log(expected), 0.15, 0.15)
    assert found.min() < 0.5


def test_analyze_compiles_what_is_too_large_for_numpy(monkeypatch):
    chosen = []

    for name in ("run_in_numpy", "run_compiled"):
        run = getattr(testing, name)
        monkeypatch.setattr(
            testing, name, lambda *a, run=run: chosen.append(run.__name__) or run(*a)
        )
    small = fmct.analyze(0, *waves(0))
    monkeypatch.setattr(workload, "_EAGER_BYTES", 0)
    large = fmct.analyze(0, *waves(0))
    assert chosen == ["run_in_numpy", "run_compiled"]
    np.testing.assert_allclose(large.to_frame()["pvalue"], small.to_frame()["pvalue"], 0.03)
    assert large.to_frame()["pvalue"].min() < 0.01


@pytest.mark.slow
def test_a_new_shape_compiles_nothing_and_no_setting_changes():
    code = """
import jax, numpy as np, fmct_jax as fmct
rng, before = np.random.default_rng(0), dict(jax.config.values)
x, y = rng.normal(size=(70, 5)), rng.poisson(5, (70, 35))
fmct.analyze(0, x, y, space="bray_curtis")
with jax.no_tracing(True):
    for space in ("bray_curtis", "composition", "aitchison"):
        report = fmct.analyze(0, x[2:], y[2:], space=space)
        report.effect("x0"), report.entries("x0")  # a forked worker could not compile these
        report.to_html()
print(report.hypotheses, jax.config.values == before)
"""
    assert finish(start_python("-c", code)) == "5 True\n"


@pytest.mark.parametrize(
    "space", ["bray_curtis", "jaccard", "sphere", "affine_invariant", "bures_wasserstein"]
)
@pytest.mark.parametrize(("work", "rows"), [(0, 512), (1e9, 512), (1e9, 10)])
def test_measured_distances_against_scipy(monkeypatch, space, work, rows):
    monkeypatch.setattr(measured, "_EAGER_WORK", work)
    monkeypatch.setattr(measured, "WHOLE_ROWS", rows)
    rng = np.random.default_rng(0)
    y = response_in(space, rng.normal(size=37), rng)
    distances = measured.Measured(SPACES[space], SPACES[space].embed(y))
    some, others = np.array([30, 2, 2, 36]), np.arange(37)[::-1]
    found = pickle.loads(pickle.dumps(distances)).between(some, others) * distances.points.unit
    np.testing.assert_allclose(found, distances64(space, y)[np.ix_(some, others)], atol=2e-5)


@needs_cpu
def test_threads_change_nothing(monkeypatch):
    # Each of two threads gets five, which is the program of most other tests.
    (x, y), calls, coordinates = linear(2), [], [0, 1, 2, 3, 4, 4, 2, 0, 3]
    monkeypatch.setattr(api, "usable_cores", lambda: 2)
    monkeypatch.setattr(api, "call_in_threads", lambda *a: calls.append(1) or call_in_threads(*a))
    expected = in_numpy(x, y, coordinates=coordinates)
    for _ in range(2):  # the first call compiles, in one thread
        found = fmct.coordinate_test(KEY, x, y, coordinates=coordinates)
        np.testing.assert_allclose(found.pvalue, expected.pvalue, rtol=0.02)
        np.testing.assert_allclose(found.residuals, expected.residuals, atol=1e-3)
    assert len(calls) == 2
    assert found.pvalue.min() < 0.01


def _scaled(items, factor):
    return items * factor


def test_threads_keep_the_callers_context():
    with jax.enable_x64(True):
        for _ in range(2):
            factor = np.array(1 + 1e-12)
            found = call_in_threads(_scaled, (), list(np.arange(6.0).reshape(3, 2)), factor)
            np.testing.assert_array_equal(np.ravel(found), np.arange(6) * factor)


def test_the_likelihoods_gradient_against_differences():
    rng = np.random.default_rng(0)
    inputs, sides = rng.normal(size=(3, 40)), rng.normal(size=(2, 40))
    linear = np.linalg.qr(np.column_stack([np.ones(40), inputs.T]))[0].T
    sides, point = sides - sides @ linear.T @ linear, rng.normal(size=9) / 2

    def likelihood(at):
        geometry = kernel.Geometry(at[:4], at[4:7], 0.5 + at[7] / 4)
        return kernel.likelihood(geometry, at[8], inputs, sides, linear, 40, EVERY_ROW)

    _, descent, by_amplitude = likelihood(point)
    slopes = [
        (likelihood(point - h)[0] - likelihood(point + h)[0]) / 2e-5 for h in 1e-5 * np.eye(9)
    ]
    descent = descent._replace(roughness=descent.roughness / 4)
    np.testing.assert_allclose(np.hstack([*descent, by_amplitude]), slopes, atol=1e-4)


def test_without_jit_numpy_input_still_runs_in_jax(monkeypatch):
    monkeypatch.setattr(driver, "_run", lambda *given: given[:3])
    with jax.disable_jit():
        arrays = fmct.coordinate_test(KEY, *linear(), clusters=np.arange(N) // 2)
    assert {isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arrays)} == {True}
