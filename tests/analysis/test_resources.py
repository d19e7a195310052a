"""Work that would not fit in memory is refused, and long work shows its progress."""

import math
import re
import tracemalloc
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import psutil
import pytest

import fmct_jax as fmct
from fmct_jax._runtime import progress
from fmct_jax._runtime.memory import GIB, OVERRIDE, available_bytes, require_memory
from fmct_jax._runtime.programs import call_compiled, running_once
from fmct_jax.analysis.running import testing, workload
from fmct_jax.cli import main
from fmct_jax.inputs import build
from helpers import linear, predictors

SYSTEMS = {
    8: {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "max\n"},
    3: {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/memory.max": f"{4 * GIB}\n",
        "sys/fs/cgroup/job/memory.current": f"{3 * GIB}\n",
        "sys/fs/cgroup/job/memory.stat": (
            f"active_file {2 * GIB}\ninactive_file {GIB}\nfile_dirty {GIB}\n"
        ),
    },
    2: {
        "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/a\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{3 * GIB}\n",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": f"{2 * GIB}\n",
        "sys/fs/cgroup/memory/memory.stat": f"active_file 0\ntotal_active_file {GIB}\n",
    },
    1: {},
}


@pytest.mark.parametrize("gib", SYSTEMS)
def test_the_tightest_limit_counts(tmp_path, monkeypatch, gib):
    monkeypatch.delenv(OVERRIDE, raising=False)
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(vms=4 * GIB))
    process.rlimit = lambda _: (5 * GIB if gib == 1 else -1, -1)
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=8 * GIB))
    for name, text in SYSTEMS[gib].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert available_bytes(tmp_path) == gib * GIB
    monkeypatch.setenv(OVERRIDE, "inf")
    assert available_bytes(tmp_path) == math.inf
    monkeypatch.setenv(OVERRIDE, "4GB")
    with pytest.raises(ValueError, match="positive number"):
        available_bytes(tmp_path)


def test_a_study_is_refused_from_its_shapes(monkeypatch):
    monkeypatch.setenv(OVERRIDE, "4")
    monkeypatch.setattr(build, "table_of_columns", None)
    x = np.broadcast_to(0.0, (2_000_000, 48))
    with pytest.raises(ValueError, match=r"about \d\.\d GiB of memory, and 4.0 GiB is free; use a"):
        fmct.analyze(0, x, x[:, 0])


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
def test_a_test_is_refused_before_it_runs(monkeypatch, method):
    monkeypatch.setenv(OVERRIDE, "0.13")
    x, rng = predictors(n=400, p=2)
    with pytest.raises(ValueError, match=r"this test needs about .* fewer bootstrap draws"):
        fmct.analyze(0, x, rng.normal(size=400), method=method, num_bootstrap=100_000)


def test_an_accelerators_own_memory_decides(monkeypatch):
    held = {"bytes_limit": 3 * GIB, "bytes_in_use": 3 * GIB - 1000}
    card = SimpleNamespace(device_kind="card", memory_stats=lambda: held)
    monkeypatch.delenv(OVERRIDE, raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    check = partial(require_memory, work="this", remedy="use less")
    with running_once(check), pytest.raises(ValueError, match=r"0\.2 GiB .* free on the card"):
        call_compiled(jnp.zeros, ((GIB // 5,), "int8"))
    held["bytes_in_use"] = 0
    with running_once(check):
        assert call_compiled(jnp.zeros, ((GIB // 5,), "int8")).size == GIB // 5


def test_a_file_is_refused_before_it_is_parsed(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv(OVERRIDE, "0.13")
    (tmp_path / "x.csv").write_text("a,b,c,d,e,f\n" + "1,2,3,4,5,6\n" * 1_000_000)
    assert main(["test", str(tmp_path / "x.csv"), "absent.csv", "--space=euclidean"]) == 2
    assert "reading it needs about" in capsys.readouterr().err


@pytest.mark.parametrize(("n", "p", "levels", "width"), [(3000, 40, 2, 2), (400, 3, 12, 100)])
def test_numpys_peak_is_near_its_estimate(monkeypatch, n, p, levels, width):
    estimates = []
    monkeypatch.setattr(testing, "require_memory", lambda needed, **_: estimates.append(needed))
    x, rng = predictors(0, n, p)
    table = pd.DataFrame(x).assign(factor=pd.Categorical(rng.integers(levels, size=n)))
    y = rng.normal(size=(n, width))
    tracemalloc.start()
    fmct.analyze(0, table, y, coordinates=["factor"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.25 * estimates[0] < peak < estimates[0]


@pytest.mark.parametrize("method", ["orthogonal", "paper"])
def test_every_hypothesis_is_counted_once(monkeypatch, method):
    steps, listening = [], testing.listening
    monkeypatch.setattr(workload.Workload, "long", True)
    monkeypatch.setattr(testing, "listening", lambda _: listening(steps.append))
    fmct.analyze(0, *linear(), method=method)
    assert [step for step in steps if step] == [1] * 5


def test_a_log_gets_the_stage_and_the_count(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_TO_FIRST_LINE", 0)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0.002)
    fmct.analyze(0, *linear())
    assert re.search(r"^Testing [1-4]/5 \(\d+ s\)$", capsys.readouterr().err, re.M)
    fmct.analyze(0, *linear(), progress=False)
    assert "Testing" not in capsys.readouterr().err


def test_a_progress_bar_leaves_the_callers_prints_alone(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with progress.show_progress("Testing", 3):
        print("mine")
    out, err = capsys.readouterr()
    assert out == "mine\n" and "Testing" in err
