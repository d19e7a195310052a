"""A condition whose costly branch runs only where it is wanted, under `vmap` too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fmct_jax._runtime.branching import rare_cond


def halved_if(holds, values, shift, share=0.25, seen=lambda _: None):
    def halve(values, shift):
        jax.debug.callback(seen, values)
        return {"values": values / 2 + shift, "used": jnp.array(True)}

    def keep(values, _):
        return {"values": values, "used": jnp.array(False)}

    return rare_cond(holds, halve, keep, values, shift, share=share)


@pytest.mark.parametrize("share", [0.01, 0.3, 1])
@pytest.mark.parametrize("chance", [0, 0.3, 1])
def test_nested_vmaps_give_what_a_loop_would(share, chance):
    rng = np.random.default_rng(0)
    holds, values, shifts = rng.random((3, 7)) < chance, rng.normal(size=(7, 2)), np.arange(3.0)
    inner = jax.vmap(lambda *given: halved_if(*given, share), (0, 0, None))
    found = jax.jit(jax.vmap(inner, (0, None, 0)))(holds, values, shifts)
    expected = np.where(holds[..., None], values / 2 + shifts[:, None, None], values)
    np.testing.assert_allclose(found["values"], expected, atol=1e-6)
    np.testing.assert_array_equal(found["used"], holds)


def test_only_the_batches_that_are_needed_are_computed():
    values, seen = np.arange(1.0, 41).reshape(4, 10), []
    each = jax.vmap(jax.vmap(lambda value: halved_if(value % 8 == 0, value, 0.0, 0.1, seen.append)))
    jax.block_until_ready(each(values))
    jax.effects_barrier()
    assert sorted(map(float, seen)) == [0, 0, 0, 8, 16, 24, 32, 40]
