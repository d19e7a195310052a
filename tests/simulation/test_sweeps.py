import functools
import json
import shutil
import time
import types
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import fmct_jax as fmct
from fmct_jax.simulation import Sample, cells, load_sweep, procedures, reproduce, sweeps
from fmct_jax.simulation.fingerprint import trace
from helpers import KEY, ROOT, finish, start_python


def shifted(key, shift=1.0):
    x = jax.random.normal(key, (1, 4), jnp.float32) + jnp.array([shift, 0, 0, 0], jnp.float32)
    return Sample(x, x[:, 0], jnp.arange(4) == 0)


def z_test(key, sample):
    return jax.scipy.special.ndtr(-sample.x[0])


def run(key=KEY, generator=shifted, grid=None, **options):
    return fmct.sweep(key, generator, grid or {"shift": [2.0]}, {"z": z_test}, **options)


def test_rates_and_errors_match_theory():
    table = run(grid={"shift": [1.0, 3.0]}, replications=4000, rule="bh")
    rows = table.query("hypothesis.isna()").set_index(["shift", "quantity"])
    for shift in (1.0, 3.0):
        for quantity, truth in [
            ("level", 0.05),
            ("power", norm.cdf(shift - 1.645)),
            ("fdr", 0.075),
        ]:
            row = rows.loc[shift, quantity]
            assert abs(row["value"] - truth) < 4 * row["standard_error"] < 0.03


def test_batch_size_and_resuming_change_nothing(tmp_path):
    whole = run(replications=50, batch_size=50)
    run(replications=13, batch_size=4, out=tmp_path)
    pd.testing.assert_frame_equal(run(replications=50, batch_size=7, out=tmp_path), whole)
    next(tmp_path.glob("cell-0000-000000000-*")).unlink()
    pd.testing.assert_frame_equal(run(replications=50, batch_size=9, out=tmp_path), whole)
    (cell,) = load_sweep(tmp_path)
    assert len(np.unique(cell.outcomes[:, 0])) == len(cell.outcomes) == 50


@pytest.mark.slow
def test_a_killed_sweep_resumes(tmp_path):
    code = (
        f"import sys; sys.path.insert(0, {str(ROOT / 'tests' / 'simulation')!r});"
        "from test_sweeps import *; run(replications={}, batch_size={}, out=sys.argv[1])"
    )
    process, deadline = start_python("-c", code.format(10**8, 1), tmp_path), time.time() + 120
    while (
        not list(tmp_path.glob("cell-*.npz")) and process.poll() is None and time.time() < deadline
    ):
        time.sleep(0.05)
    process.kill()
    process.communicate()
    total = len(load_sweep(tmp_path)[0].outcomes) + 100
    finish(start_python("-c", code.format(total, 64), tmp_path))
    pd.testing.assert_frame_equal(run(replications=total, out=tmp_path), run(replications=total))


def test_other_settings_are_refused(tmp_path):
    def scaled(factor):
        return lambda key, shift: shifted(key, factor * shift)

    run(generator=scaled(1), replications=5, out=tmp_path)
    run(generator=scaled(1), replications=6, out=tmp_path)
    for change in [
        {"key": jax.random.key(1)},
        {"generator": scaled(2), "grid": {"shift": [3.0]}},
        {"generator": scaled(2)},
    ]:
        with pytest.raises(ValueError, match=f"other settings: its {next(iter(change))}"):
            run(**{"generator": scaled(1), "replications": 5, "out": tmp_path, **change})


def test_format_1_opens_and_newer_formats_are_refused(tmp_path):
    manifest = '{"format": "fmct-sweep", "version": %d, "grid": [{"n": 9}], "methods": ["z"]}'
    (tmp_path / "sweep.json").write_text(manifest % 1)
    np.savez(tmp_path / "cell-0000-000000000-000000001.npz", outcomes=[[0.5]], active=[[True]])
    (cell,) = load_sweep(tmp_path)
    assert (cell.setting, cell.method, cell.outcomes.tolist()) == ({"n": 9}, "z", [[0.5]])
    (tmp_path / "sweep.json").write_text(manifest % 3)
    with pytest.raises(ValueError, match="upgrade"):
        load_sweep(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda key: key,), "must return"),
        ((shifted, {"shift": 2}), "list of values"),
        ((shifted, None, {"a": {"methd": "paper"}}), "options among"),
        ((shifted, None, {"a": lambda key, sample: sample.y}), "one entry a predictor"),
    ],
)
def test_mistakes_leave_no_folder(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        fmct.sweep(KEY, *arguments, out=tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("table", "family", "method", "quantity", "figure"),
    [
        (1, "lasso", "FMCT-Lasso (centered)", "X5", 0.082),
        (3, "knockoffs", "Knockoff", "fdr@0.2", 0.221),
    ],
)
@pytest.mark.slow
def test_reproduction_stands_beside_the_paper(table, family, method, quantity, figure, monkeypatch):
    families = reproduce._families
    monkeypatch.setattr(reproduce, "_families", lambda *a: {family: families(*a)[family]})
    monkeypatch.setitem(reproduce._EXAMPLES, table, (1,))
    monkeypatch.setitem(reproduce._SIZES, table, reproduce._SIZES[table][:1])
    frame = reproduce.reproduce(KEY, table, 20).set_index(["method", "quantity"])
    assert frame.loc[(method, quantity), "printed"] == figure
    assert frame.loc[(method, quantity), "value"] == pytest.approx(figure, abs=0.15)
    assert (frame["replications"] == 20).all()
    power = frame.loc[method].loc["X1" if table == 1 else "power@0.1"]
    assert power["value"] > 0.8 and not power["differs"]
    if table == 1:
        assert frame.loc["FMCT-Lasso (paper)"].loc["X1":"X4", "differs"].any()


class Design:
    shift = 1.0

    def draw(self, key, shift):
        return shifted(key, shift * self.shift)


def change_generator(place):
    """A generator whose effect lives in `place`, and a function that changes the effect."""
    design, frame, module = Design(), pd.DataFrame({"shift": [1.0]}), types.ModuleType("settings")
    module.shift = 1.0
    helper = functools.partial(lambda source: source()["shift"], lambda: vars(module))
    generator = {
        "object": design.draw,
        "frame": lambda key, shift: shifted(key, shift * frame.loc[0, "shift"]),
        "module": lambda key, shift: shifted(key, shift * module.shift),
        "helper": lambda key, shift: shifted(key, shift * helper()),
    }[place]

    def change(value):
        design.shift = module.shift = frame.loc[0, "shift"] = value

    return generator, change


@pytest.mark.parametrize("place", ["object", "frame", "module", "helper"])
@pytest.mark.parametrize("released", [False, True])
def test_a_change_is_refused_wherever_it_lives(tmp_path, place, released):
    generator, change = change_generator(place)
    if released:
        shutil.copytree(ROOT / "tests/formats/sweep-1", tmp_path, dirs_exist_ok=True)
    run(generator=generator, replications=6, out=tmp_path)
    resumed = run(generator=generator, replications=9, out=tmp_path)
    pd.testing.assert_frame_equal(resumed, run(replications=9))
    change(1.1 if released else 1.0001)
    with pytest.raises(ValueError, match="computed something else"):
        run(generator=generator, replications=9, out=tmp_path)


def test_a_changed_method_behind_a_callback_and_x64_are_refused(tmp_path):
    scale = [1.0]

    def tail(x):
        return np.float32(norm.sf(x * scale[0]))

    def on_host(key, sample):
        shape = jax.ShapeDtypeStruct((4,), jnp.float32)
        return jax.pure_callback(tail, shape, sample.x[0], vmap_method="sequential")

    resume = functools.partial(fmct.sweep, KEY, shifted, None, {"z": on_host}, out=tmp_path)
    resume(replications=5)
    resume(replications=6)
    with jax.enable_x64(not jax.config.jax_enable_x64), pytest.raises(ValueError, match="x64"):
        resume(replications=6)
    scale[0] = 2.0
    with pytest.raises(ValueError, match="computed something else"):
        resume(replications=6)


def test_a_finished_sweep_computes_nothing_and_is_strict_json(tmp_path, monkeypatch):
    grid = {"shift": [2.0], "bounds": [np.array([np.nan, np.inf])]}
    resume = functools.partial(run, KEY, lambda key, shift, bounds: shifted(key, shift), grid)
    resume(replications=5, out=tmp_path)
    json.loads((tmp_path / "sweep.json").read_text(), parse_constant=pytest.fail)
    monkeypatch.setattr(cells, "call_compiled", None)
    assert (resume(replications=5, out=tmp_path)["replications"] == 5).all()


def test_a_resumed_sweep_computes_only_what_is_missing(tmp_path, monkeypatch):
    run(replications=8, batch_size=4, out=tmp_path)
    drawn, compile_ahead = [], cells.compile_ahead

    def counted(*arguments, **options):
        sampler = compile_ahead(*arguments, **options)
        return lambda key, indices: drawn.extend(indices) or sampler(key, indices)

    monkeypatch.setattr(cells, "compile_ahead", counted)
    run(replications=16, batch_size=4, out=tmp_path)
    assert drawn == list(range(8, 16))


def test_a_method_gets_the_whole_sample_and_its_own_key(monkeypatch):
    def generator(key):
        x = jax.random.uniform(key, (1, 4), jnp.float32)
        return Sample(x, x[:, 0], jnp.arange(4) == 0, x / 2, x[:, 1] / 4)

    def echo(key, x, y, *, space, x_unlabeled, clusters, method):
        own = jax.random.uniform(key, (), jnp.float32)
        pvalue = jnp.stack([own, x_unlabeled[0, 0], clusters[0], len(space) / 10])
        return fmct.CoordinateTest(pvalue, pvalue)

    monkeypatch.setattr(procedures, "coordinate_test", echo)
    (cell,) = sweeps.simulate(KEY, generator, None, "paper", replications=3, space="sphere")
    sample_key, method_key = jax.random.split(jax.random.fold_in(KEY, 2))
    x, own = generator(sample_key).x[0], jax.random.uniform(method_key, (), jnp.float32)
    np.testing.assert_allclose(cell.outcomes[2], [own, x[0] / 2, x[1] / 4, 0.6], 1e-6)


@pytest.mark.parametrize(("family", "traces"), [("mlp", True), ("lasso", False)])
def test_each_row_of_the_tables_runs_its_own_learner(family, traces):
    run = reproduce._families(1, 1, (0,))[family].run
    assert ("network" in trace(run, KEY, fmct.simulation.example1(KEY, 20)).parts) == traces


def test_a_flag_is_never_a_rejection(monkeypatch):
    status = jnp.array([0, fmct.Status.POSSIBLE_SHARED_CAUSE, 0, 0])
    result = fmct.CoordinateTest(jnp.ones(4), jnp.where(status, jnp.nan, 1e-9), status)
    monkeypatch.setattr(procedures, "coordinate_test", lambda *_, **__: result)
    table = fmct.sweep(KEY, shifted, replications=3)
    assert table.query("quantity == 'rejection'")["value"].tolist() == [1, 0, 1, 1]
    assert table.query("quantity == 'untested'")["value"].tolist() == [0.25]


def two_sided(key, sample):
    return fmct.CoordinateTest(sample.x[0], 2 * jax.scipy.special.ndtr(-abs(sample.x[0])))


def test_a_folder_takes_new_settings_and_methods_and_computes_only_those(tmp_path, monkeypatch):
    run(replications=8, out=tmp_path)
    computed, compute = [], cells.CellPlan.compute

    def counted(plan, start, stop, *rest):
        computed.extend([(plan.draw.setting["shift"], plan.procedure.label)] * (stop - start))
        return compute(plan, start, stop, *rest)

    monkeypatch.setattr(cells.CellPlan, "compute", counted)
    grown = shifted, {"shift": [0.5, 2.0]}, {"both": two_sided, "z": z_test}
    table = fmct.sweep(KEY, *grown, replications=8, out=tmp_path)
    assert Counter(computed) == {(0.5, "both"): 8, (0.5, "z"): 8, (2.0, "both"): 8}
    pd.testing.assert_frame_equal(table, fmct.sweep(KEY, *grown, replications=8))
    assert set(run(grid={"shift": [3.0]}, replications=8, out=tmp_path)["shift"]) == {3.0}
    stored = {(cell.setting["shift"], cell.method): cell for cell in load_sweep(tmp_path)}
    assert len(stored) == 5
    both = stored[0.5, "both"]
    np.testing.assert_allclose(2 * norm.sf(abs(both.statistics)), both.outcomes, 1e-4)
    assert np.isnan(stored[0.5, "z"].statistics).all()


def test_a_new_method_must_see_the_stored_samples(tmp_path):
    run(replications=4, out=tmp_path)
    other = lambda key, shift: shifted(key, 2 * shift)  # noqa: E731
    with pytest.raises(ValueError, match="its generator computed something else"):
        fmct.sweep(KEY, other, {"shift": [2.0]}, {"new": two_sided}, replications=4, out=tmp_path)
    with pytest.raises(ValueError, match="computed something else for method 'z'"):
        fmct.sweep(KEY, shifted, {"shift": [5.0]}, {"z": two_sided}, replications=4, out=tmp_path)


def test_settings_that_are_functions_keep_their_own_cells(tmp_path):
    def generator(key, curve):
        return shifted(key, curve(2.0))

    grid = {"curve": [lambda v: v, lambda v: -v]}
    for replications in (5, 9):
        table = run(KEY, generator, grid, replications=replications, out=tmp_path)
    assert table["value"].equals(run(KEY, generator, grid, replications=9)["value"])


def test_version_1_is_migrated_when_it_grows(tmp_path):
    shutil.copytree(ROOT / "tests/formats/sweep-1", tmp_path, dirs_exist_ok=True)
    (old,) = load_sweep(tmp_path)
    run(grid={"shift": [1.0, 2.0]}, replications=9, out=tmp_path)
    assert json.loads((tmp_path / "sweep.json").read_text())["version"] == 2
    grown, new = load_sweep(tmp_path)
    assert (grown.setting, new.setting) == (old.setting, {"shift": 1.0})
    np.testing.assert_array_equal(grown.outcomes[:6], old.outcomes)
    assert len(grown.outcomes) == len(grown.statistics) == 9


def test_version_2_opens_whole():
    folder = ROOT / "tests/formats/sweep-2"
    first, second = load_sweep(folder)
    assert [(cell.setting, cell.method) for cell in (first, second)] == [
        ({"shift": 2.0}, "z"),
        ({"shift": 0.5}, "both"),
    ]
    np.testing.assert_allclose(2 * norm.sf(abs(second.statistics)), second.outcomes, 1e-4)


@pytest.mark.parametrize("value", [7, 7.0, -1.0, np.inf])
@pytest.mark.parametrize("shape", [None, (4,)])
def test_what_is_no_pvalue_is_refused(value, shape, tmp_path):
    method = {"bad": lambda key, sample: value if shape is None else jnp.full(shape, value)}
    with pytest.raises(ValueError, match=r"method 'bad' .*p-value"):
        fmct.sweep(KEY, shifted, None, method, replications=3, out=tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: np.random.default_rng(jax.random.key_data(key)).normal(size=(1, 4)),
        lambda key: np.random.default_rng(int(jax.random.bits(key))).normal(size=(1, 4)),
        lambda key: np.sort(jax.random.normal(key, (1, 4))),
        lambda key: np.random.default_rng(0).normal(size=(1, 4)),
        lambda key: jax.random.normal(key, (1, 4)) + np.random.default_rng().normal(size=4),
    ],
)
def test_a_generator_in_numpy_gets_a_plain_message(draw):
    def generator(key):
        return Sample(draw(key), np.zeros(1), np.arange(4) == 0)

    with pytest.raises(ValueError, match=r"must be written in jax\.numpy"):
        fmct.sweep(KEY, generator, None, {"z": z_test}, replications=2)
