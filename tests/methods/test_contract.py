"""What every method promises."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax import Status
from fmct_jax._math import numerics
from fmct_jax._runtime import mapping, programs
from fmct_jax.spaces import SPACES
from helpers import KEY, N, P, in_numpy, linear, needs_cpu, response_in

METHODS = pytest.mark.parametrize("method", ["orthogonal", "centered", "paper"])


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
def test_vmap_agrees_with_a_loop(method):
    test = partial(fmct.coordinate_test, method=method)
    keys, data = jax.random.split(KEY, 3), [linear(seed) for seed in range(3)]
    batched = jax.jit(jax.vmap(test))(keys, *(np.stack(part) for part in zip(*data, strict=True)))
    looped = [test(key, x, y) for key, (x, y) in zip(keys, data, strict=True)]
    # In float32 the saddlepoint formula keeps about two digits of a p-value near its 0 / 0.
    np.testing.assert_allclose(batched.statistic, [r.statistic for r in looped], 1e-3, 4e-3)
    np.testing.assert_allclose(batched.pvalue, [r.pvalue for r in looped], atol=0.005)
    assert batched.pvalue.min() < 0.05 < batched.pvalue.max()


@pytest.mark.parametrize(
    ("space", "method"), list(zip(list(SPACES)[-6:], ["paper", "centered"] * 3, strict=True))
)
def test_the_later_spaces(space, method):
    x = np.random.default_rng(0).normal(size=(N, 2))
    y = response_in(space, x[:, 0], np.random.default_rng(1))
    # Exact residuals spare the paper's methods their learner.
    result = fmct.coordinate_test(KEY, x, y, space=space, method=method, residuals=x.T)
    assert result.pvalue[0] < 0.02 < result.pvalue[1]


@METHODS
def test_a_second_call_does_not_compile(method):
    first = fmct.coordinate_test(KEY, *linear(0), method=method)
    with jax.no_tracing(True):
        again = fmct.coordinate_test(KEY, *linear(0), method=method, coordinates=list(range(P)))
    assert (first.pvalue == again.pvalue).all()
    assert first.residuals.shape == (P, N)


@pytest.mark.parametrize("method", ["orthogonal", "centered"])
def test_other_hypotheses_and_batches_change_nothing(method):
    x, y = linear()
    test = in_numpy if method == "orthogonal" else partial(fmct.coordinate_test, KEY)
    whole, last = test(x, y, method=method), [4, 2, 3]
    mixed = test(x, y, method=method, groups=[(0, 1), *((j,) for j in last)], batch_size=1)
    np.testing.assert_allclose(mixed.statistic[1:], np.asarray(whole.statistic)[last], atol=4e-3)
    np.testing.assert_allclose(mixed.pvalue[1:], np.asarray(whole.pvalue)[last], atol=0.003)
    assert mixed.pvalue[0] < 0.01
    assert mixed.residuals.shape == (4, N, 2)


@METHODS
@pytest.mark.parametrize(
    ("target", "where", "value", "status"),
    [
        (0, (3, 2), np.nan, Status.NONFINITE_PREDICTOR),
        (0, (3, 2), np.inf, Status.NONFINITE_PREDICTOR),
        (1, 7, np.nan, Status.INVALID_RESPONSE),
        (1, slice(None), 3.3, Status.CONSTANT_RESPONSE),
    ],
)
def test_bad_values_set_the_status(method, target, where, value, status):
    data = linear()
    data[target][where] = value
    result = fmct.coordinate_test(KEY, *data, method=method)
    assert (result.status == status).all()
    assert np.isnan(result.pvalue).all()


@METHODS
def test_constant_and_determined_columns(method):
    x, y = linear()
    x[:, 2], x[:, 4] = 0.1, 3 * x[:, 3] - 1
    result = fmct.coordinate_test(KEY, x, y, method=method)
    assert result.status.tolist() == [0, 0, Status.CONSTANT_PREDICTOR, 5, 5]
    assert np.isnan(result.pvalue).tolist() == [False, False, True, True, True]


def test_an_indefinite_matrix_under_jit_and_too_few_clusters():
    x, y = linear()
    matrices = jnp.exp(y)[:, None, None] * jnp.eye(2)[None]
    options = {"space": "log_cholesky", "method": "paper", "residuals": x.T}
    test = jax.jit(lambda y, labels: fmct.coordinate_test(KEY, x, y, clusters=labels, **options))
    rows = jnp.arange(N)
    assert (test(matrices, rows).status == 0).all()
    assert (test(matrices.at[5, 0, 0].set(-1), rows).status == Status.INVALID_RESPONSE).all()
    assert (test(matrices, rows % 3 * 1000).status == Status.TOO_FEW_UNITS).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "PRNG key"),
        ({"x": np.ones((N, 2, 2))}, "shape"),
        ({"x": np.full((N, P), "a")}, "real numbers"),
        ({"y": np.ones(N - 1)}, "120 rows but y has 119"),
        ({"x_unlabeled": np.ones((9, 2))}, "x_unlabeled"),
        ({"method": "best"}, "method"),
        ({"nuisance": "forest"}, "nuisance"),
        ({"transforms": 3}, "transforms"),
        ({"multipliers": "uniform"}, "multipliers"),
        ({"coordinates": [5]}, "0 to 4"),
        ({"coordinates": [-1]}, "0 to 4"),
        ({"groups": [(0, 0)]}, "repeats"),
        ({"groups": [0, 1]}, "tuples"),
        ({"num_bootstrap": 0}, "num_bootstrap"),
        ({"block_length": 500}, "block_length"),
        ({"clusters": np.ones(N)}, "integer"),
        ({"block_length": 2, "clusters": np.arange(N), "method": "paper"}, "only the default"),
        ({"time": np.arange(N), "method": "permanova"}, "only the default"),
        ({"time": np.arange(N - 1)}, "time must be"),
        ({"time": np.full(N, np.nan)}, "known in every row"),
        ({"residuals": np.ones((N, P))}, "residuals"),
    ],
)
def test_wrong_arguments(change, message):
    x, y = linear()
    with pytest.raises(ValueError, match=message):
        fmct.coordinate_test(**{"key": KEY, "x": x, "y": y, **change})


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """A CPU then runs the batches and the products of an accelerator."""
    monkeypatch.setattr(mapping, "_AT_ONCE_ON_CPU", 8)
    monkeypatch.setattr(numerics, "_small_product", numerics._summed_product)
    programs._program.cache_clear()
    yield
    programs._program.cache_clear()


def test_the_default_lowers_to_a_small_program():
    """A CPU compiles for as long as the program is, and a GPU tunes each distinct product."""
    x, y = jnp.ones((200, 20), jnp.float32), jnp.ones((200, 3), jnp.float32)
    with jax.enable_x64(False):
        traced = jax.jit(fmct.coordinate_test).trace(KEY, x, y)
        cpu, gpu = (traced.lower(lowering_platforms=(each,)).as_text() for each in ("cpu", "cuda"))
    assert cpu.count(" = stablehlo.") < 8000 and gpu.count(" = stablehlo.") < 11_000
    assert 0 < len(set(re.findall(r"stablehlo\.dot_general \S+ \S+ (.*)", gpu))) <= 40
    # The design's 46 terms, of all hypotheses at once.
    assert "<20x46x200xf32>" in gpu and "<20x46x200xf32>" not in cpu


@pytest.mark.parametrize(
    "options",
    [
        {"method": "orthogonal"},
        {"method": "orthogonal", "nuisance": "lasso", "block_length": 4, "transforms": "bspline"},
        {"method": "centered"},
        {"method": "paper"},
        {"method": "permanova"},
        {"method": "permanova", "clusters": np.arange(N) // 4},
    ],
)
@pytest.mark.slow
def test_lowers_for_accelerators(options):
    x, y = jnp.ones((N, 150), jnp.float32), jnp.ones((N, 2, 2), jnp.float32)
    test = jax.jit(partial(fmct.coordinate_test, space="log_euclidean", **options))
    # Accelerators run with x64 off, whatever this test process uses.
    with jax.enable_x64(False):
        module = jax.export.export(test, platforms=["tpu", "cuda"])(KEY, x, y).mlir_module()
    assert "callback" not in module
    assert "f64>" not in module
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)


@pytest.mark.slow
@needs_cpu
def test_the_program_for_accelerators_searches_as_numpy_does(as_on_an_accelerator):
    """Three studies under `vmap`: in two, column 0 and the response share a wave of column 1."""
    rng, shared = np.random.default_rng(0), np.array([2, 0, 2])[:, None]
    x, y = rng.normal(size=(3, 64, 4)), rng.normal(size=(3, 64))
    wave = shared * np.sin(5 * x[..., 1])
    x[..., 0] += wave
    y += wave + x[..., 2]
    found = jax.jit(jax.vmap(partial(fmct.coordinate_test, KEY)))(x, y)
    for study in range(3):
        expected = in_numpy(x[study], y[study])
        np.testing.assert_array_equal(found.status[study], expected.status)
        np.testing.assert_allclose(found.statistic[study], expected.statistic, 0.03, 0.02)
    unsearched = in_numpy(x[0], y[0], method=fmct.methods.Orthogonal(worth_a_search=0))
    assert found.statistic[0, 0] < 2 < 4 < unsearched.statistic[0]


@METHODS
def test_a_second_call_transfers_nothing(method):
    arrays = KEY, *jax.device_put(linear())
    first = fmct.coordinate_test(*arrays, method=method)
    with jax.transfer_guard("disallow"):
        again = jax.block_until_ready(fmct.coordinate_test(*arrays, method=method))
    np.testing.assert_array_equal(first.pvalue, again.pvalue)


def test_a_raw_key_of_another_generator_and_one_predictor_as_a_vector():
    (x, y), test = linear(n=20), partial(fmct.coordinate_test, method="paper")
    with jax.default_prng_impl("rbg"):
        raw, typed = test(jax.random.PRNGKey(0), x[:, 0], y), test(jax.random.key(0), x[:, :1], y)
    np.testing.assert_array_equal(raw.null_draws, typed.null_draws)
