import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fmct_jax._math import numerics
from fmct_jax._runtime import batching, mapping
from fmct_jax._runtime.branching import mapped_by_device


def weighted(scale, pair):
    return {"sum": jnp.sum(scale * pair[0]) + pair[1], "row": jnp.sin(pair[0]) * scale}


def nested(function):
    """The levels map different operands, and along different axes."""
    return jax.vmap(jax.vmap(function, (None, (1, 0))), (0, (None, 1)))


ARGUMENTS = jnp.arange(5.0), (jnp.arange(21.0).reshape(3, 7), jnp.arange(35.0).reshape(7, 5))


@pytest.mark.parametrize("at_once", [1, 3, 15, 100])
def test_it_equals_vmap_in_batches_of_any_size(at_once, monkeypatch):
    monkeypatch.setattr(mapping, "_AT_ONCE_ON_CPU", at_once)
    found, expected = (
        jax.jit(nested(each))(*ARGUMENTS) for each in (mapped_by_device(weighted, 9), weighted)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, expected)


def test_a_derivative_passes_through():
    found, expected = (
        jax.jvp(nested(each), ARGUMENTS, ARGUMENTS)[1]
        for each in (mapped_by_device(weighted, 9), weighted)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), found, expected)


@pytest.mark.parametrize(
    ("platform", "fitting", "loops"),
    [("cpu", 99, 2), ("cuda", 99, 0), ("tpu", 14, 1), ("cuda", 4, 2)],
)
def test_the_platform_and_its_memory_decide_the_loops(platform, fitting, loops):
    floats = batching.accelerator_batch_for(fitting)
    traced = jax.jit(nested(mapped_by_device(weighted, floats))).trace(*ARGUMENTS)
    assert traced.lower(lowering_platforms=(platform,)).as_text().count("stablehlo.while") == loops


def test_a_product_as_a_sum():
    rng = np.random.default_rng(0)
    for left, right in itertools.product([(4,), (3, 4), (4, 4)], [(4,), (4, 5), (4, 4)]):
        a, b = rng.normal(size=left), rng.normal(size=right)
        with jax.numpy_rank_promotion("raise"):
            found = numerics._summed_product(jnp.asarray(a), jnp.asarray(b))
        np.testing.assert_allclose(found, a @ b, atol=1e-5)
