import json
import os
import socket

import numpy as np
import pytest

import sharded_run
from helpers import ROOT, finish, start_python

pytestmark = pytest.mark.slow
SCRIPT = ROOT / "tests" / "support" / "sharded_run.py"


def results(process):
    return json.loads(finish(process).splitlines()[-1])


@pytest.fixture(scope="module")
def one_device():
    return sharded_run.results(["orthogonal", "centered"])


def test_forced_devices_equal_one(one_device):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    found = results(start_python(SCRIPT, XLA_FLAGS=flags, JAX_PLATFORMS="cpu"))
    np.testing.assert_allclose(found, one_device, rtol=1e-3, atol=4e-3)


def test_two_processes_equal_one(one_device, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    ranks = [start_python(SCRIPT, rank, port, tmp_path, JAX_PLATFORMS="cpu") for rank in (0, 1)]
    try:
        for rank in ranks:
            np.testing.assert_allclose(results(rank), one_device[5:], atol=1e-3)
    finally:
        for rank in ranks:
            rank.kill()


def test_a_context_mesh_and_placed_inputs():
    assert finish(start_python(SCRIPT.with_name("placed_run.py"), JAX_PLATFORMS="cpu")) == "12\n"


def test_import_starts_no_backend():
    code = (
        "import fmct_jax as f; [getattr(f, name) for name in f.__all__];"
        "import jax; jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count('cpu'))"
    )
    assert finish(start_python("-c", code)).strip() == "3"


@pytest.mark.slow
def test_sharded_rows_and_shard_map():
    script = SCRIPT.with_name("settings_run.py")
    assert finish(start_python(script, JAX_PLATFORMS="cpu")) == "same\n"
