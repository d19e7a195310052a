import gc
import weakref

import jax.numpy as jnp

from fmct_jax._programs import KEPT_PROGRAMS, call_compiled


def test_old_programs_are_released():
    def double(x):
        return 2 * x

    assert call_compiled(double, (), jnp.ones(1))[0] == 2
    reference = weakref.ref(double)
    del double
    for size in range(KEPT_PROGRAMS):
        call_compiled(jnp.negative, (), jnp.ones(size + 1))
    gc.collect()
    assert reference() is None
