"""Flax models as learners, and learners that hold weights."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx

import fmct_jax as fmct
from fmct_jax.methods import driver
from fmct_jax.nuisance import Network
from helpers import KEY, linear

ADAM = optax.adam(0.02)


class Linen(linen.Module):
    @linen.compact
    def __call__(self, x, train):
        hidden = linen.BatchNorm(use_running_average=not train, momentum=0.8)(linen.Dense(16)(x))
        hidden = linen.Dropout(0.05, deterministic=not train)(linen.relu(hidden))
        return linen.Dense(1)(hidden)[:, 0]


class Nnx(nnx.Module):
    def __init__(self):
        rngs = nnx.Rngs(0)
        self.first, self.last = nnx.Linear(2, 16, rngs=rngs), nnx.Linear(16, 2, rngs=rngs)
        self.norm = nnx.BatchNorm(16, momentum=0.8, rngs=rngs)
        self.dropout = nnx.Dropout(0.05, rngs=rngs)

    def __call__(self, x):
        return self.last(self.dropout(nnx.relu(self.norm(self.first(x)))))


@pytest.mark.parametrize("make", [Linen, Nnx])
def test_it_learns_curves_from_the_rows_of_weight_1(make):
    x = np.random.default_rng(0).normal(size=(500, 2)).astype(np.float32)
    y, weight = np.abs(x) - 0.8, (np.arange(500) < 400).astype(np.float32)
    network = Network(make(), ADAM, max_epochs=25)
    fit = jax.jit(network.fit)(KEY, x, y + 9 * (1 - weight[:, None]), weight)
    errors = np.asarray(network.predict(fit, x))[400:] - y[400:]
    assert (np.mean(errors**2, axis=0) < y.var(0) / 5).all()


@pytest.mark.parametrize("make", [Linen, Nnx])
def test_it_adjusts_a_test(make):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(460, 2))
    x[:, 1] = 2 * np.abs(x[:, 0]) + x[:, 1] / 2
    options = {
        "method": "paper",
        "x_unlabeled": x[60:],
        "groups": [(1, 0) if make is Nnx else (1,)],
    }
    network = Network(make(), ADAM, max_epochs=25)
    found = fmct.coordinate_test(KEY, x[:60], x[:60, 0], nuisance=network, **options)
    assert found.status[0] == 0
    assert make is Nnx or np.var(found.residuals) < 0.4 < x[:, 1].var() / 3


def test_pretrained_weights_are_the_start_and_need_no_new_program(monkeypatch):
    traced, pose = [], driver.pose
    monkeypatch.setattr(driver, "pose", lambda *given: traced.append(1) or pose(*given))
    (x, y), frozen = linear(n=30), optax.set_to_zero()
    z = (x - x.mean(0)) / x.std(0)
    for slope in (0.5, -2.0):
        variables = {"params": {"kernel": jnp.full((5, 1), slope), "bias": jnp.zeros(1)}}
        network = Network(linen.Dense(1), frozen, variables, max_epochs=1)
        found = fmct.coordinate_test(KEY, x, y, method="paper", nuisance=network, coordinates=[0])
        expected = (z[:, 0] - slope * z[:, 1:].sum(1)) * x[:, 0].std()
        np.testing.assert_allclose(found.residuals[0], expected, atol=2e-2)
    assert len(traced) == 1


def test_a_module_may_hold_a_list():
    def residuals(layers):
        network = Network(linen.Sequential(layers), ADAM, max_epochs=2)
        options = {"method": "paper", "nuisance": network, "coordinates": [0]}
        return fmct.coordinate_test(KEY, *linear(n=30), **options).residuals

    layers = [linen.Dense(3), linen.relu, linen.Dense(1)]
    np.testing.assert_array_equal(residuals(layers), residuals(tuple(layers)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Known:
    slopes: jax.Array

    def fit(self, key, x, y, weight):
        return None

    def predict(self, fit, x):
        return jnp.sum(x * self.slopes[None], axis=1, keepdims=True)


def test_a_learners_arrays_pass_through_vmap():
    x, y = linear(n=30)

    def residuals(learner):
        return fmct.coordinate_test(KEY, x, y, method="paper", nuisance=learner).residuals

    slopes = jnp.asarray(np.random.default_rng(0).normal(size=(2, 5)))
    both = jax.jit(jax.vmap(residuals))(Known(slopes))
    np.testing.assert_allclose(both[1], residuals(Known(slopes[1])), atol=1e-5)
    assert np.abs(both[0] - both[1]).max() > 1


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Network(linen.Dense(3), ADAM), "3 outputs"),
        (Network(linen.Dense, ADAM), "an instance"),
        (Network(linen.Dense(1), "adam"), "optax"),
        (Network(linen.Dense(1), ADAM, held_out=1), "held_out"),
    ],
)
def test_mistakes(network, message):
    with pytest.raises(ValueError, match=message):
        fmct.coordinate_test(KEY, *linear(n=30), method="paper", nuisance=network)
