"""`multi_response_test`, compiled. Its level is tested in NumPy, through `analyze_many`."""

import math
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax import Status
from fmct_jax.methods.many import api, stream
from helpers import KEY, in_numpy, response_in


def study(count=23, n=48):
    """Column 0 moves response 0, and its copies 1 to 9. Then come two that cannot be tested."""
    rng = np.random.default_rng(0)
    x, ys = rng.normal(size=(n, 2)), rng.normal(size=(count, n, 2))
    ys[:10] = ys[0] + 0.45 * x[:, :1]
    ys[10], ys[11, 3, 1] = 7, np.nan
    return x, ys


def test_parts_from_the_host_give_the_default_tests_pvalues(monkeypatch):
    monkeypatch.setattr(api, "batch_size_for", lambda _: 12)
    monkeypatch.setattr(stream, "_CACHED_BATCH", 300_000)
    x, ys = study()
    result = jax.device_get(fmct.multi_response_test(KEY, x + 1e9, ys + 1e9, num_bootstrap=4999))
    assert {part.shape for part in result} == {(23, 2)}
    assert result.status[10:12, 0].tolist() == [Status.CONSTANT_RESPONSE, Status.INVALID_RESPONSE]
    assert np.isnan(result.pvalue[10:12]).all() and np.isnan(result.familywise[10:12]).all()
    valid = [0, *range(12, 23)]
    alone = np.array([in_numpy(x, y).pvalue for y in ys[valid]])
    assert np.median(np.abs(np.log(result.pvalue[valid] / alone))) < 0.15
    # Ten copies are one response, so the family has 12 and not 21.
    assert 7 < result.familywise[0, 0] / result.pvalue[0, 0] < 16


@pytest.mark.slow
def test_under_jit_and_vmap_in_a_curved_space_with_clusters_and_a_group():
    rng, x = np.random.default_rng(1), study(n=60)[0]
    ys = np.stack([response_in("sphere", size * x[:, 0], rng) for size in [2, 0, 0, 0, 0]])
    options = {"space": "sphere", "clusters": np.arange(60) // 2, "groups": [(0, 1), (1,)]}
    test = jax.jit(jax.vmap(partial(fmct.multi_response_test, KEY, **options), (None, 0)))
    result = test(x, np.stack([ys, ys[::-1]]))
    np.testing.assert_allclose(result.pvalue[0], result.pvalue[1, ::-1], rtol=0.02)
    assert np.argwhere(result.familywise[0] < 0.01).tolist() == [[0, 0]]


@pytest.mark.slow
def test_it_lowers_for_accelerators_in_memory_that_the_responses_do_not_raise():
    def largest_array(count):
        shapes = (
            jax.ShapeDtypeStruct((100, 3), "float32"),
            jax.ShapeDtypeStruct((count, 100, 25), "float32"),
        )
        with jax.enable_x64(False):
            test = jax.jit(fmct.multi_response_test)
            module = jax.export.export(test, platforms=["tpu", "cuda"])(KEY, *shapes).mlir_module()
        assert "callback" not in module and "f64>" not in module
        sizes = set(re.findall(r"tensor<([\dx]+)x[fi]32>", module)) - {f"{count}x100x25"}
        return max(math.prod(map(int, size.split("x"))) for size in sizes)

    assert largest_array(1_000_000) < 1.1 * largest_array(100_000)


@pytest.mark.parametrize(
    ("ys", "message"),
    [
        (np.ones((48, 5, 2)), r"must have shape \(responses, 48, ...\)"),
        (np.ones(48), "must have shape"),
        (np.ones((0, 48)), "must have shape"),
        (jnp.ones((3, 48, 2, 2)), "needs y of shape"),
        (np.full((3, 48), "a"), "real numbers"),
    ],
)
def test_wrong_arguments(ys, message):
    with pytest.raises(ValueError, match=message):
        fmct.multi_response_test(KEY, study()[0], ys)
