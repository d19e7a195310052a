import gc
import weakref
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax._runtime.programs import KEPT_PROGRAMS, LARGE_INPUT, call_compiled
from fmct_jax.methods import driver
from helpers import KEY, linear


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


def test_large_inputs_run_alone_and_under_every_transformation():
    large = jnp.ones(LARGE_INPUT)

    def total(x):
        return call_compiled(jnp.sum, (), x)

    assert total(large) == LARGE_INPUT
    assert jax.jit(total)(large) == LARGE_INPUT
    assert jax.jit(lambda: total(large))() == LARGE_INPUT
    assert jax.vmap(total)(large[None])[0] == LARGE_INPUT
    assert jax.grad(total)(large)[0] == 1


def residuals(learner, **options):
    options |= {"method": "paper", "nuisance": learner, "coordinates": [0], "num_bootstrap": 19}
    return fmct.coordinate_test(KEY, *linear(n=20), **options).residuals


class Constant:
    def __init__(self, value):
        self.value = value

    def fit(self, key, x, y, weight):
        return {"value": self.value, "width": y.shape[1]}

    def predict(self, fit, x):
        return jnp.full((len(x), fit["width"]), fit["value"], x.dtype)


@pytest.fixture
def compiled(monkeypatch):
    """Grows whenever the whole test is traced."""
    seen, pose = [], driver.pose
    monkeypatch.setattr(driver, "pose", lambda *given: seen.append(1) or pose(*given))
    return seen


def test_a_changed_learner_gets_new_results_and_an_unchanged_one_its_program(compiled):
    learner = Constant(0.0)
    first = residuals(learner)
    learner.value = 1.0
    assert np.abs(residuals(learner) - first).min() > 0.5
    learner.value = 0.0
    np.testing.assert_array_equal(residuals(learner), first)
    assert len(compiled) == 2


def test_equal_tuples_of_two_classes_share_no_program(compiled):
    class Up(namedtuple("Up", "value"), Constant):
        def __init__(self, value):
            pass

    class Down(Up):
        def predict(self, fit, x):
            return -super().predict(fit, x)

    assert Up(1.0) == Down(1.0)
    assert np.abs(residuals(Up(1.0)) - residuals(Down(1.0))).min() > 1
    residuals(Up(1.0))
    assert len(compiled) == 2


def test_what_a_metric_or_a_family_reads_from_elsewhere():
    powers, (x, y) = [1.0], linear(n=20)
    metric = fmct.Metric(lambda a, b: jnp.abs(a - b) ** powers[0])

    def family(z):
        return jnp.abs(z)[:, None] ** powers[0]

    calls = [
        lambda: fmct.pairwise_distances(y, space=metric),
        lambda: fmct.kernels.product_kernel(x, y, 0, space=metric),
        lambda: fmct.frechet_mean(np.exp(y), space=metric),
        lambda: residuals(Constant(0.0), transforms=family),
    ]
    before = [np.array(call()) for call in calls]
    powers[0] = 0.3
    for call, old in zip(calls, before, strict=True):
        assert np.abs(call() - old).max() > 0.01


def test_a_metric_may_hold_a_tracer():
    def total(scale):
        metric = fmct.Metric(lambda a, b: scale * jnp.abs(a - b))
        return fmct.pairwise_distances(jnp.arange(2.0), space=metric).sum()

    assert jax.vmap(total)(jnp.array([1.0, 3.0])).tolist() == [2, 6]
