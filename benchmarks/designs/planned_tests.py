"""The designs of the other benchmarks, each as one default test in NumPy that can be run again."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

import fmct_jax as fmct
import real_tables
from calibration import Scenario, scenarios
from designs import corpus, hard_cases, ordinary_studies
from fmct_jax.analysis.running import testing
from fmct_jax.methods.driver import run_in_numpy
from support import eager
from support.paths import DATA

PlannedTest = Callable[[], float]
"""It gives the p-value, or 1 where there is none."""
_MOST_ROWS = 1000


class Design(NamedTuple):
    draw: Callable[[int, int], PlannedTest]
    """From a seed and the number of the replication."""
    null: bool


class _Planned(Exception):
    pass


def _planned(*arguments: Any) -> PlannedTest:
    return lambda: float(np.nan_to_num(run_in_numpy(*arguments).pvalue[0], nan=1))


def _as_analyze_plans_it(predictors: Any, response: Any, **options: Any) -> PlannedTest:
    """With the dependence that `analyze` finds. A term that it permutes has no such test."""
    planned: list[PlannedTest] = [lambda: 1.0]

    def record(*arguments: Any) -> None:
        planned.append(_planned(*arguments))
        raise _Planned

    with patch.object(testing, "run_in_numpy", record), suppress(_Planned):
        fmct.analyze(0, predictors, response, num_bootstrap=19, progress=False, **options)
    return planned[-1]


def _of_scenario(scenario: Scenario) -> Iterator[tuple[str, Design]]:
    """Of a whole table, each replication tests the next of its null, or of its active, columns."""
    generate = jax.jit(partial(scenario.generator, **scenario.setting))
    options, tag = dict(scenario.options or {}), "-".join(map(str, scenario.setting.values()))
    tested, name = options.pop("coordinates", None), f"{scenario.name}-{tag}"

    def draw(null: bool, seed: int, index: int) -> PlannedTest:
        key = jax.random.key(zlib.crc32(f"{name} {seed} {index}".encode()))
        sample = jax.device_get(generate(key))
        columns = tested or np.flatnonzero(sample.active != null)
        given = options | {"coordinates": [columns[index % len(columns)]], "num_bootstrap": 19}
        given |= {"x_unlabeled": sample.x_unlabeled, "clusters": sample.clusters}
        x = sample.x.astype(float)
        return _planned(*eager.arguments(key, x, sample.y, space=scenario.space, **given))

    nulls = {"null": [True], "power": [False], "peer": [False]}.get(scenario.check, [True, False])
    for null in nulls:
        yield f"{name} {'null' if null else 'effect'}", Design(partial(draw, null), null)


@cache
def _real_studies() -> list[str]:
    return [study for study in corpus.names() if len(corpus.cut_down(study)[0]) >= 20]


def _real_table(kind: str, size: float, seed: int, index: int) -> PlannedTest:
    """Each replication takes the next study."""
    trial, place = divmod(index, len(_real_studies()))
    x, name, y, _ = real_tables.draw(_real_studies()[place], kind, size, trial, seed)
    return _as_analyze_plans_it(x, y, test=name, adjust=list(x.columns.drop(name)))


def _ordinary(design: ordinary_studies.Design, effect: int, seed: int, index: int) -> PlannedTest:
    tables = design(np.random.default_rng([seed, index]), effect)
    if tables is None:
        return lambda: 1.0
    predictors, response, options, term = tables
    return _as_analyze_plans_it(predictors, response, coordinates=[term], **options)


def _hard_case(case: hard_cases.Case, seed: int, index: int) -> PlannedTest:
    x, y, options = case(np.random.default_rng([seed, index]))
    options |= {"coordinates": [0], "num_bootstrap": 19}
    return _planned(*eager.arguments(jax.random.key(0), x, y, **options))


def _designs() -> Iterator[tuple[str, Design]]:
    for scenario in scenarios():
        if scenario.setting.get("n", 0) <= _MOST_ROWS:
            yield from _of_scenario(scenario)
    for kind, size in real_tables.CELLS if DATA.exists() else ():
        yield f"real tables, {kind} {size}", Design(partial(_real_table, kind, size), not size)
    for cases, suffix in [(hard_cases.NULLS, "null"), (hard_cases.EFFECTS, "effect")]:
        for name, case in cases.items():
            yield f"hard: {name} {suffix}", Design(partial(_hard_case, case), suffix == "null")
    for group in ("IN_TIME", "IN_GROUPS", "SMALL"):
        for name, design in vars(ordinary_studies)[group].items():
            for effect, suffix in enumerate(["null", "effect"]):
                title = f"{group.lower()}: {name} {suffix}"
                yield title, Design(partial(_ordinary, design, effect), not effect)


DESIGNS = dict(_designs())
