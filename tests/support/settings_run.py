"""Run by test_devices.py on two devices: shards and `shard_map` change no result."""

import os
from functools import partial

os.environ["XLA_FLAGS"] += " --xla_force_host_platform_device_count=2"

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import fmct_jax as fmct
from helpers import KEY, linear


class Distance(fmct.methods.Method):
    def test(self, key, predictors, response, hypothesis):
        residuals = predictors.residuals(key, hypothesis)[:, 0]
        return fmct.CoordinateTest(residuals @ response.distances() @ residuals, 0.5)


DISTANCE = Distance()
x, y = (np.float32(part) for part in linear(n=24))
AUTO, EXPLICIT = (
    jax.make_mesh((2,), ("d",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit)
)
FUNCTIONS = {
    "paper": lambda x, y: fmct.coordinate_test(KEY, x, y, method="paper").statistic,
    "default": lambda x, y: fmct.coordinate_test(KEY, x[:, :2], y).statistic,
    "own": lambda x, y: fmct.coordinate_test(KEY, x, y, method=DISTANCE).statistic,
    "kernel": lambda x, y: fmct.kernels.product_kernel(x, y, 0)[0],
    "regression": lambda x, y: fmct.frechet_regression(x, y, x),
}


def summed_in_shard_map(function):
    """The second device has its response reversed, so the result must be known to vary."""
    each = lambda x, y: jax.lax.psum(function(x[0], y[0]), "d")  # noqa: E731
    both = jax.shard_map(each, mesh=AUTO, in_specs=P("d"), out_specs=P())
    return jax.jit(both)(np.stack([x, x]), np.stack([y, y[::-1]])) - function(x, y[::-1])


def with_sharded_rows(function):
    rows = jax.device_put((x, y), NamedSharding(EXPLICIT, P("d")))
    return jax.jit(function)(*rows)


for name, function in FUNCTIONS.items():
    expected = np.asarray(function(x, y))
    for setting in (with_sharded_rows, summed_in_shard_map):
        np.testing.assert_allclose(setting(function), expected, 0.02, 0.02, err_msg=name)
own = partial(fmct.coordinate_test, KEY, x, y, method=DISTANCE)
np.testing.assert_allclose(own(mesh=AUTO).statistic, own().statistic, 1e-4)
ys = np.stack([y, y[::-1], y**2, np.roll(y, 1, 0), np.roll(y, 2, 0)])
many = partial(fmct.multi_response_test, KEY, x[:, :2], coordinates=[0])
expected = many(jax.numpy.asarray(ys))
for found in (many(ys, mesh=AUTO), jax.jit(partial(many, mesh=EXPLICIT))(ys)):
    np.testing.assert_allclose(found[:3], expected[:3], 0.02, err_msg="many")
alone, spread = (
    fmct.analyze_many(0, x[:, :1], ys, mesh=mesh).to_frame()["familywise"] for mesh in (None, AUTO)
)
np.testing.assert_allclose(spread, alone, 0.02)
print("same")
