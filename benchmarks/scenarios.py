"""Level and power of the default test on every design, beside the other methods and the bars.

    python benchmarks/scenarios.py [--only curved,counts] [--default-only] [--out DIR]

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
from baselines import kci_test
from designs import BEYOND_THE_PAPER, HARD_NULLS, KNOWN_FAILURES, NULL, binary, clustered, curved
from held_out import BIKE, held_out_designs
from jax import Array

from fmct_jax.simulation import Cell, Sample
from fmct_jax.simulation.designs import EXAMPLE_SPACES, EXAMPLES, normal
from fmct_jax.simulation.summary import mean_and_error, rejections, selection_rates
from fmct_jax.simulation.sweeps import simulate

SEED, LEVEL = 20261221, 0.05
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
    space: str = "euclidean"
    power: tuple[float, ...] = ()
    options: dict[str, Any] | None = None
    check: str = "level"
    """`level`: all level bars; `null`: the one tested null; `selection`; or `none`."""
    compare: bool = False
    ceiling: float = 0.075


def with_planted_noise(data: str) -> Callable[..., Sample]:
    """A real data set with an AR(0.8) noise column put first."""
    folder = BIKE.parents[1] / data
    x, y = (pd.read_csv(folder / f"{part}.csv", index_col=0) for part in ("predictors", "response"))
    table = x.to_numpy("float32")
    response = y.to_numpy("float32").reshape((-1, 3, 3) if data == "taxi" else y.shape)

    def generate(key: Array) -> Sample:
        shocks = normal(key, len(table) + 50)
        _, noise = jax.lax.scan(lambda last, shock: (0.8 * last + shock,) * 2, shocks[0], shocks)
        columns = jnp.concatenate([noise[50:, None], table], axis=1)
        return Sample(columns, jnp.asarray(response), jnp.arange(columns.shape[1]) > 0)

    return generate


def scenarios() -> Iterator[Scenario]:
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
    for name, (generator, space) in held_out_designs().items():
        yield Scenario(name, generator, {}, space)
    one_null = {"coordinates": (NULL,)}
    for name, generator in (HARD_NULLS | KNOWN_FAILURES).items():
        check = "null" if name in HARD_NULLS else "none"
        yield Scenario(name, generator, {"n": 200}, options=one_null, check=check)
    for name, generator in [("large_curved", curved), ("large_binary", binary)]:
        yield Scenario(name, generator, {"n": 20_000}, options=one_null, check="null")


def kci(key: Array, scenario: Scenario, columns: tuple[int, ...], count: int, file: Path) -> Cell:
    """causal-learn's test with its defaults, on the same labeled samples."""
    generate = jax.jit(partial(scenario.generator, **scenario.setting))
    pvalues = list(np.load(file)) if file.exists() else []
    for index in range(len(pvalues), count):
        sample = generate(jax.random.split(jax.random.fold_in(key, index))[0])
        pvalues.append(kci_test(sample.x, sample.y, columns))
        if index % 50 == 49 or index == count - 1:
            np.save(file, pvalues)
    active = np.asarray(generate(key).active)[list(columns)]
    return Cell({}, "KCI", np.array(pvalues[:count]), np.tile(active, (count, 1)))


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
    power = " ".join(f"{rate:.3f}" for rate in rejected[:, active].mean(0))
    if scenario.check == "selection":
        rates = selection_rates(cell, 0.1, "by")
        power = f"selected {rates['selection_power'].mean():.3f}, FDR {rates['fdr'].mean():.3f}"
    level, error = mean_and_error(rejected[:, ~active].mean(1))
    rows = " + ".join(str(size) for size in scenario.setting.values())
    worst, tail = rejected[:, ~active].mean(0).max(), (cell.outcomes[:, ~active] <= 0.001).mean()
    figures = f"{power} | {level:.3f} ± {error:.3f} | {worst:.3f} | {tail:.4f}"
    return f"| {scenario.name} | {rows} | {cell.method} | {figures} | {verdict} |"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--kci-replications", type=int, default=1000)
    parser.add_argument("--only", help="names of designs, separated by commas")
    parser.add_argument("--default-only", action="store_true", help="skip the other methods")
    parser.add_argument("--out", type=Path, default=Path("runs/scenarios"))
    args = parser.parse_args()
    print("| design | rows | method | power | mean null | worst null | P(p ≤ 0.001) | bars |")
    print("| --- " * 8 + "|")
    failed = False
    for scenario in scenarios():
        if args.only and scenario.name not in args.only.split(","):
            continue
        tag = "-".join(map(str, [scenario.name, *scenario.setting.values()]))
        key = jax.random.fold_in(jax.random.key(SEED), zlib.crc32(tag.encode()) >> 1)
        run = partial(
            simulate,
            key,
            scenario.generator,
            [scenario.setting],
            replications=args.replications,
            space=scenario.space,
        )
        (cell,) = run({"orthogonal": scenario.options or {}}, out=args.out / tag)
        missed = missed_bars(scenario, cell)
        failed |= bool(missed)
        verdict = "none" if scenario.check == "none" else "met"
        print(row(scenario, cell, f"MISSED {', '.join(missed)}" if missed else verdict), flush=True)
        if scenario.compare and not args.default_only:
            # The slower methods test the active columns and one null: the hard one, if any.
            active = np.flatnonzero(cell.active[0]).tolist()
            columns = (*active, NULL + (NULL in active))
            methods = {
                name: {"method": name, "coordinates": columns} for name in ("paper", "centered")
            }
            others = run(methods, out=args.out / f"{tag}-others")
            if scenario.space == "euclidean":
                others.append(
                    kci(key, scenario, columns, args.kci_replications, args.out / f"{tag}-kci.npy")
                )
            print("\n".join(row(scenario, other, "") for other in others), flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
