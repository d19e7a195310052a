"""On four devices, every way of placing the inputs gives the result of one device."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import fmct_jax as fmct

jax.config.update("jax_num_cpu_devices", 4)
key, x = jax.random.key(0), np.random.default_rng(0).normal(size=(24, 5)).astype("float32")


def test(key, x, mesh=None):
    options = {"method": "paper", "num_bootstrap": 19, "multipliers": "rademacher", "mesh": mesh}
    return fmct.coordinate_test(key, x, x[:, 0], residuals=x.T, **options).statistic


def generate(key):
    x = jax.random.uniform(key, (12, 3)) - 0.5
    return fmct.simulation.Sample(x, x[:, 0] + x[:, 1] ** 2, jnp.arange(3) < 1)


def sign(key, sample):
    return jax.nn.sigmoid(sample.x.T @ sample.y)


def sweep(key, mesh=None):
    methods = {"sign": sign}
    return fmct.sweep(key, generate, None, methods, replications=6, level=0.5, mesh=mesh)["value"]


statistic, rates, checked = np.asarray(test(key, x)), sweep(key), 0
for shape, types in [((4,), (AxisType.Auto,)), ((2, 2), (AxisType.Explicit,) * 2)]:
    mesh = jax.make_mesh(shape, ("a", "b")[: len(shape)], axis_types=types)
    whole = jax.device_put(key, NamedSharding(mesh, PartitionSpec()))
    rows = jax.device_put(x, NamedSharding(mesh, PartitionSpec("a")))
    alone = jax.device_put(x, jax.devices()[1])
    np.testing.assert_allclose(test(key, alone, mesh), statistic, atol=1e-4)
    for context in (contextlib.nullcontext, jax.set_mesh):
        with context(mesh):
            np.testing.assert_allclose(sweep(whole, mesh), rates)
            np.testing.assert_allclose(sweep(key), rates)
            for call, given in [
                (test, mesh),
                (jax.jit(test, static_argnums=2), mesh),
                (test, None),
            ]:
                np.testing.assert_allclose(call(whole, rows, given), statistic, atol=1e-4)
                checked += 1
            assert "all_gather" in str(jax.make_jaxpr(test, static_argnums=2)(whole, rows, mesh))
print(checked)
