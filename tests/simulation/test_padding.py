from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fmct_jax.methods import Orthogonal
from fmct_jax.simulation import Sample, padding, procedures
from fmct_jax.simulation.cells import CellPlan, Draw
from fmct_jax.simulation.sweeps import simulate
from helpers import KEY, in_numpy, needs_cpu


def waving(key, n, p=4, width=2, clustered=False):
    """Column 0 shares a wave of column 1 with the response, and the last column acts."""
    x, noise = jnp.split(jax.random.normal(key, (2 * n, p + width), jnp.float32), [p], axis=1)
    wave = 2 * jnp.sin(4 * x[:, 1])
    x, y = x.at[:, 0].add(wave), (wave + x[:, -1])[:n, None] + noise[:n]
    return Sample(
        x[:n], y, jnp.arange(p) == p - 1, x[n:], jnp.arange(n) // 2 if clustered else None
    )


def paddings(settings, given=None, replications=50):
    procedure = procedures.Procedure("", given or {}, "euclidean")
    shapes = [jax.eval_shape(partial(waving, **each), KEY) for each in settings]
    plans = [CellPlan(KEY, None, procedure, each, "", None, None) for each in shapes]
    plans = padding.with_shared_programs(plans, replications)
    return [plan.padding and plan.padding.labeled for plan in plans]


def test_which_cells_share_a_program():
    sizes = [{"n": n} for n in (20, 60, 100, 250, 2000, 9000)]
    assert paddings(sizes) == [None, 2000, 2000, 2000, 2000, None]
    others = [{"p": 5}, {"width": 3}, {"clustered": True}]
    assert paddings([{"n": 90}, *({"n": 80} | each for each in others)]) == [None] * 4


@needs_cpu
def test_many_replications_pay_for_a_program_of_their_own():
    sizes = [{"n": n} for n in (60, 70, 240, 250)]
    assert paddings(sizes, replications=10_000) == [70, 70, 250, 250]


class Derived(Orthogonal):
    pass


@pytest.mark.parametrize(
    "given",
    [{"method": "paper"}, {"method": Derived()}, {"nuisance": "lasso"}, {"block_length": 4}],
)
def test_what_would_count_the_padding_gets_none(given):
    assert paddings([{"n": 60}, {"n": 80}], given) == [None, None]


@pytest.mark.slow
def test_one_program_gives_each_size_its_own_test(monkeypatch):
    traced, run = [], procedures.run_compiled
    monkeypatch.setattr(procedures, "run_compiled", lambda *a: traced.append(1) or run(*a))
    cells = simulate(KEY, waving, {"n": [45, 110, 300]}, ["orthogonal"], replications=3)
    assert len(traced) == 1
    for cell in cells:
        for index, statistics in enumerate(cell.statistics):
            sample = jax.device_get(Draw(waving, cell.setting)(KEY, index)[1])
            expected = in_numpy(sample.x, sample.y, x_unlabeled=sample.x_unlabeled)
            np.testing.assert_allclose(statistics, expected.statistic, 0.03, 0.02)
