"""Level and power of the default test on every design, beside the other methods and the bars.

    python benchmarks/calibration.py [--only curved,power] [--default-only] [--out DIR]

It saves as it goes and resumes. The exit status is 1 if a bar is missed.
"""

import argparse
import math
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import fmct_jax as fmct
from designs.everyday import (
    AWKWARD_NULLS,
    DESPITE_A_CAUSE,
    JOINT_CAUSE,
    POWER,
    SHARED_CAUSE,
    TESTED,
)
from designs.non_euclidean import NON_EUCLIDEAN_CAUSES, NON_EUCLIDEAN_TABLES
from designs.nonlinear import BEYOND_THE_PAPER, HARD_NULLS, NULL, binary, clustered, curved
from designs.other_spaces import BRAY_CURTIS, SPACE_ACTIVE, SPACE_CAUSES, SPACE_POWER
from designs.small_studies import SHAPES, gradient, narrowed, shaped
from designs.validation_predictors import VALIDATION_ACTIVE, VALIDATION_CAUSES, VALIDATION_POWER
from designs.validation_tables import BIKE, validation_tables
from fmct_jax.simulation import Cell, Sample
from fmct_jax.simulation.designs import EXAMPLE_SPACES, EXAMPLES, normal
from fmct_jax.simulation.summary import mean_and_error, rejections, selection_rates
from fmct_jax.simulation.sweeps import simulate
from peers.permanova import permanova
from support.paths import DATA

SEED, LEVEL, MARGIN = 20261223, 0.05, 0.08
EXAMPLE_BARS = {
    1: (100, [0.97] * 4),
    2: (100, [0.94] * 4),
    3: (40, [0.85] * 4),
    4: (40, [0.80, 0.60]),
    5: (40, [0.95, 0.92, 0.80, 0.85]),
}
POWER_BARS = {"curved": [0.90, 0.95], "product": [0, 0.95, 0]}


class Scenario(NamedTuple):
    name: str
    generator: Callable[..., Sample]
    setting: dict[str, int]
    space: Any = "euclidean"
    power: tuple[float, ...] = ()
    options: dict[str, Any] | None = None
    check: str = "level"
    """`level`: all level bars; `null`: the one tested null; `selection`; `power`; or
    `peer`: PERMANOVA's power, less `MARGIN`."""
    compare: bool = False
    ceiling: float = 0.075
    group: str = ""


def with_planted_noise(data: str) -> Callable[..., Sample]:
    """A real data set with an AR(0.8) noise column put first."""
    folder = DATA / data
    x, y = (pd.read_csv(folder / f"{part}.csv", index_col=0) for part in ("predictors", "response"))
    table = x.to_numpy("float32")
    response = y.to_numpy("float32").reshape((-1, 3, 3) if data == "taxi" else y.shape)

    def generate(key: Array) -> Sample:
        shocks = normal(key, len(table) + 50)
        _, noise = jax.lax.scan(lambda last, shock: (0.8 * last + shock,) * 2, shocks[0], shocks)
        columns = jnp.concatenate([noise[50:, None], table], axis=1)
        return Sample(columns, jnp.asarray(response), jnp.arange(columns.shape[1]) > 0)

    return generate


def everyday_scenarios() -> Iterator[Scenario]:
    one = partial(Scenario, setting={"n": 200}, options={"coordinates": (TESTED,)})
    for name, generator in POWER.items():
        bars = {"power": (0.75,)} if name == "quiet" else {}
        space = BRAY_CURTIS if name == "taxa" else "euclidean"
        yield one(name, generator, space=space, check="peer", group="power", **bars)
    for n in (200, 1000):
        cause = partial(one, setting={"n": n}, group=f"cause{n}")
        for name, generator in SHARED_CAUSE.items():
            yield cause(name, generator, check="null", ceiling=0.15 if name == "tree" else 0.1)
        for name, generator in DESPITE_A_CAUSE.items():
            yield cause(name, generator, check="power", power=(0.85,))
    few_rows = {"check": "null", "ceiling": 0.15}
    for name in ("bands", "years", "smooth3", "tree"):
        yield one(name, SHARED_CAUSE[name], setting={"n": 70}, group="cause70", **few_rows)
    for name, generator in AWKWARD_NULLS.items():
        yield one(name, generator, check="null", group="awkward")
    for name, generator in JOINT_CAUSE.items():
        yield one(name, generator, check="null", ceiling=0.1, group="cause200")
    kinds = (
        {"check": "peer"},
        {"check": "null", "ceiling": 0.1},
        {"check": "power", "power": (0.85,)},
    )
    for group, families in [
        ("spaces", [SPACE_POWER, SPACE_CAUSES, SPACE_ACTIVE]),
        ("validation", [VALIDATION_POWER, VALIDATION_CAUSES, VALIDATION_ACTIVE]),
    ]:
        for designs, bars in zip(families, kinds, strict=True):
            for name, (generator, space) in designs.items():
                yield one(name, generator, space=space, group=group, **bars)


def small_scenarios() -> Iterator[Scenario]:
    first = partial(Scenario, options={"coordinates": (0,)}, group="small")
    for n in (20, 32, 60):
        yield first("gradient", gradient, {"n": n}, "bray_curtis", check="peer")
    for name, shape in SHAPES.items():
        yield first(name, shaped(shape), {"n": 200}, check="power", power=(0.8,))
    for name in AWKWARD_NULLS:
        # The bar is for 5 predictors, and `cells` needs 6.
        ceiling = 0.15 if name == "cells" else 0.1
        yield first(name, narrowed(name), {"n": 40}, check="null", ceiling=ceiling)


def scenarios() -> Iterator[Scenario]:
    yield from small_scenarios()
    yield from everyday_scenarios()
    for space, generator in NON_EUCLIDEAN_TABLES.items():
        yield Scenario(space, generator, {"n": 120}, space, group="non_euclidean")
    for space, generator in NON_EUCLIDEAN_CAUSES.items():
        null = {"options": {"coordinates": (TESTED,)}, "check": "null", "ceiling": 0.1}
        yield Scenario(
            f"{space}_hours", generator, {"n": 120}, space, group="non_euclidean", **null
        )
    for number, (n, bars) in EXAMPLE_BARS.items():
        example = partial(
            Scenario, f"example{number}", EXAMPLES[number], space=EXAMPLE_SPACES[number]
        )
        yield example({"n": n, "n_unlabeled": 4 * n}, power=tuple(bars), compare=True)
        yield example({"n": n, "n_unlabeled": 0})
    for number in (1, 6):
        setting = {"n": 120, "n_unlabeled": 480}
        yield Scenario(f"selection{number}", EXAMPLES[number], setting, check="selection")
    for name, generator in BEYOND_THE_PAPER.items():
        for extra in (0, 800):
            bars = tuple(POWER_BARS.get(name, [0.95, 0.95]))
            setting = {"n": 200, "n_unlabeled": extra}
            yield Scenario(name, generator, setting, power=bars, compare=not extra)
    yield Scenario("clustered", clustered, {"n": 200})
    for data, space, length in [("bike", "wasserstein", 30), ("taxi", "log_cholesky", 48)]:
        if BIKE.exists():
            options = {"block_length": length, "coordinates": (0,)}
            generator = with_planted_noise(data)
            yield Scenario(
                f"{data}_blocks", generator, {}, space, (), options, "null", ceiling=0.09
            )
    for name, (generator, space) in validation_tables().items():
        yield Scenario(name, generator, {}, space)
    one_null = {"coordinates": (NULL,)}
    for name, generator in HARD_NULLS.items():
        yield Scenario(name, generator, {"n": 200}, options=one_null, check="null")
    for name, generator in [("large_curved", curved), ("large_binary", binary)]:
        yield Scenario(name, generator, {"n": 20_000}, options=one_null, check="null")


def peer(
    name: str, key: Array, scenario: Scenario, columns: tuple[int, ...], count: int, file: Path
) -> Cell:
    """PERMANOVA, or causal-learn's KCI with its defaults, on the same labeled samples."""
    generate = jax.jit(partial(scenario.generator, **scenario.setting))
    pvalues = list(np.load(file)) if file.exists() else []
    for index in range(len(pvalues), count):
        sample = generate(jax.random.split(jax.random.fold_in(key, index))[0])
        if name == "KCI":
            from peers.sklearn_and_kci import kci_test  # only this peer needs causal-learn

            pvalues.append(kci_test(sample.x, sample.y, columns))
        else:
            distances = fmct.pairwise_distances(sample.y, space=scenario.space)
            pvalues.append([permanova(np.asarray(sample.x), distances, j, index) for j in columns])
        if index % 50 == 49 or index == count - 1:
            np.save(file, pvalues)
    active = np.asarray(generate(key).active)[list(columns)]
    return Cell({}, name, np.array(pvalues[:count]), np.tile(active, (count, 1)))


def other_methods(
    key: Array, scenario: Scenario, cell: Cell, run: Callable[..., list[Cell]], stem: str, args: Any
) -> list[Cell]:
    """The peers test the active columns and one null: the hard one, if there is one."""
    columns, cells = (scenario.options or {}).get("coordinates"), []
    if scenario.compare:
        active = np.flatnonzero(cell.active[0]).tolist()
        columns = (*active, NULL + (NULL in active))
        methods = {name: {"method": name, "coordinates": columns} for name in ("paper", "centered")}
        cells = run(methods, out=f"{stem}-others")
    elif scenario.group in ("", "cause70", "cause1000", "odd"):
        return []
    counts = {"PERMANOVA": args.replications}
    if jax.eval_shape(partial(scenario.generator, **scenario.setting), key).y.ndim == 1:
        counts["KCI"] = args.kci_replications
    return cells + [
        peer(name, key, scenario, columns, count, Path(f"{stem}-{name}.npy"))
        for name, count in counts.items()
        if count
    ]


def missed_bars(scenario: Scenario, cell: Cell) -> list[str]:
    active, count = cell.active[0], len(cell.outcomes)
    rates = rejections(cell, LEVEL).mean(0)
    holds = {"power": all(r >= bar for r, bar in zip(rates[active], scenario.power, strict=False))}
    if scenario.check in ("level", "selection"):
        holds["mean level"] = 0.03 <= rates[~active].mean() <= 0.06
        holds["worst null"] = rates[~active].max() <= 0.075 + 2 * math.sqrt(0.075 * 0.925 / count)
        holds["tail"] = (cell.outcomes[:, ~active] <= 0.001).mean() <= 0.002
    if scenario.check == "null":
        holds["null"] = rates[0] <= scenario.ceiling
    if scenario.check == "selection":
        selection = selection_rates(cell, 0.1, "by")
        holds["FDR"] = selection["fdr"].mean() <= 0.1
        holds["selection power"] = selection["selection_power"].mean() >= 0.97
    return [name for name, held in holds.items() if not held]


def row(scenario: Scenario, cell: Cell, verdict: str) -> str:
    active, rejected = cell.active[0], rejections(cell, LEVEL)
    power, nulls = " ".join(f"{rate:.3f}" for rate in rejected[:, active].mean(0)), " | | "
    if scenario.check == "selection":
        rates = selection_rates(cell, 0.1, "by")
        power = f"selected {rates['selection_power'].mean():.3f}, FDR {rates['fdr'].mean():.3f}"
    if not active.all():
        level, error = mean_and_error(rejected[:, ~active].mean(1))
        tail = (cell.outcomes[:, ~active] <= 0.001).mean()
        nulls = f"{level:.3f} ± {error:.3f} | {rejected[:, ~active].mean(0).max():.3f} | {tail:.4f}"
    rows = " + ".join(str(size) for size in scenario.setting.values())
    figures = f"{len(rejected)} | {power} | {nulls} | {np.isnan(cell.outcomes).mean():.3f}"
    return f"| {scenario.name} | {rows} | {cell.method} | {figures} | {verdict} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--kci-replications", type=int, default=1000)
    parser.add_argument("--only", help="names of designs or of groups, separated by commas")
    parser.add_argument("--default-only", action="store_true", help="run only what a bar needs")
    parser.add_argument("--part", default="1/1", help="1/2 and 2/2 share the work between them")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--batch-size", type=int, help="replications at once; a GPU takes hundreds")
    parser.add_argument("--out", type=Path, default=Path("runs/calibration"))
    args = parser.parse_args()
    print(
        "| design | rows | method | replications | power | mean null | worst null | P(p ≤ 0.001) "
        "| flagged or untested | bars |"
    )
    print("| --- " * 10 + "|")
    failed, (part, parts) = False, map(int, args.part.split("/"))
    for scenario in list(scenarios())[part - 1 :: parts]:
        tag = "-".join(map(str, [scenario.name, *scenario.setting.values()]))
        if args.only and not {scenario.name, scenario.group, tag} & set(args.only.split(",")):
            continue
        key = jax.random.fold_in(jax.random.key(args.seed), zlib.crc32(tag.encode()) >> 1)
        run = partial(
            simulate,
            key,
            scenario.generator,
            [scenario.setting],
            replications=args.replications,
            space=scenario.space,
            batch_size=args.batch_size,
        )
        # The default test's p-values do not use the draws.
        options = {"num_bootstrap": 19, **(scenario.options or {})}
        (cell,), others = run({"orthogonal": options}, out=args.out / tag), []
        if scenario.check == "peer" or not args.default_only:
            others = other_methods(key, scenario, cell, run, str(args.out / tag), args)
        if scenario.check == "peer" and not scenario.power:
            scenario = scenario._replace(power=(rejections(others[0], LEVEL).mean() - MARGIN,))
        missed = missed_bars(scenario, cell)
        failed |= bool(missed)
        print(row(scenario, cell, f"MISSED {', '.join(missed)}" if missed else "met"), flush=True)
        for other in others:
            print(row(scenario, other, ""), flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
