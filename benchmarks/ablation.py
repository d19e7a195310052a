"""Turn off each mechanism of the default test in turn, and see which rates of rejection move.

    python benchmarks/ablation.py [--only "cells of two;the bend look"] [--designs PATTERN]

`mechanisms.toml` says how each is turned off, and names the design where it matters most. With
`--designs`, each is tried on all that match, of those of `calibration.py`, `real_tables.py`,
`dependence.py` and `designs/hard_cases.py`, and its worst is shown. All variants see the same
samples. It saves each design as it goes, and resumes.
"""

import argparse
import inspect
import pkgutil
import re
import sys
import textwrap
import tomllib
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

from designs.planned_tests import DESIGNS, PlannedTest

LEVEL = 0.05
MECHANISMS = tomllib.loads(Path(__file__).with_name("mechanisms.toml").read_text("utf-8"))
# Costly steps, by the name under which their caller finds them.
_STEPS = (
    "method:prepare_response",
    "steps:share",
    "steps:adjusted",
    "steps:examine",
    "steps:combine",
    "search.flexible:screen",
    "search.flexible:learn_geometry",
    "search.flexible:kernel_spectrum",
    "search.flexible:pursue",
)


@cache
def edits(mechanism: str) -> list[tuple[Any, CodeType]]:
    """The functions that hold it, each with its code once the mechanism is off."""
    found, holders = [], defaultdict(list)
    for part in mechanism.split("+"):
        for name, changes in MECHANISMS[part].items():
            if name not in ("design", "replications"):
                holders[name] += changes
    for name, changes in holders.items():
        function = pkgutil.resolve_name(f"fmct_jax.{name}")
        source = textwrap.dedent(inspect.getsource(function))
        for on, off in zip(changes[::2], changes[1::2], strict=True):
            if on not in source:
                raise ValueError(f"{mechanism}: {name} no longer holds {on!r}")
            source = source.replace(on, off)
        scope = dict(function.__globals__)
        exec(source, scope)
        found.append((function, scope[function.__name__].__code__))
    return found


@contextmanager
def turned_off(mechanism: str) -> Iterator[None]:
    originals = [(function, function.__code__) for function, _ in edits(mechanism)]
    for function, code in edits(mechanism):
        function.__code__ = code
    try:
        yield
    finally:
        for function, code in originals:
            function.__code__ = code


@contextmanager
def watching(ran: set[CodeType]) -> Iterator[None]:
    """Add to `ran` the code of each function that is called."""
    outer, inner = sys.gettrace(), set()
    sys.settrace(lambda frame, *_: inner.add(frame.f_code))
    try:
        yield
    finally:
        sys.settrace(outer)
        ran |= inner


def pvalues(test: PlannedTest, mechanisms: list[str]) -> dict[str, float]:
    """With everything on, and without each mechanism.

    A step that has the same arguments as before, and ran nothing that is now off, is not repeated.
    """
    ran: set[CodeType] = set()
    off: set[CodeType] = set()
    known: dict[Any, tuple[Any, set[CodeType]]] = {}

    def remembered(step: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            arrays = (leaf for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "tobytes"))
            key = step, *(zlib.crc32(array.tobytes()) for array in arrays)
            if key in known and not known[key][1] & off:
                return known[key][0]
            if off:
                return step(*arguments)
            with watching(beneath := set()):
                known[key] = step(*arguments), beneath
            ran.update(beneath)
            return known[key][0]

        return call

    holders = {name: {function.__code__ for function, _ in edits(name)} for name in mechanisms}
    with ExitStack() as stack:
        for name in (f"fmct_jax.methods.orthogonal.{step}" for step in _STEPS):
            stack.enter_context(
                patch(name.replace(":", "."), remembered(pkgutil.resolve_name(name)))
            )
        with watching(ran):
            found = {"nothing": test()}
        for mechanism in mechanisms:
            off = holders[mechanism]
            with turned_off(mechanism):
                found[mechanism] = test() if off & ran else found["nothing"]
    return found


def simulate(design: str, counts: dict[str, int], seed: int, out: Path) -> pd.DataFrame:
    """A column of p-values for each mechanism that was off, with its count of replications."""
    file = out / f"{re.sub(r'[^a-z0-9_+]+', '-', design.lower())}-{seed}.csv"
    stored = pd.read_csv(file, index_col=0).to_dict("index") if file.exists() else {}
    rows: dict[int, dict[str, float]] = defaultdict(dict, stored)
    for index in range(max(counts.values())):
        wanted = [name for name, count in counts.items() if index < count]
        lacking = [name for name in wanted if np.isnan(rows[index].get(name, np.nan))]
        if lacking:
            test = DESIGNS[design].draw(seed, index)
            rows[index] |= pvalues(test, lacking)
    table = pd.DataFrame.from_dict(rows, "index")
    table.to_csv(file)
    return table


def changes(design: str, table: pd.DataFrame, counts: dict[str, int]) -> Iterator[dict[str, Any]]:
    """`harm` is the rise in the level, or the fall in power, in standard errors of the pairs."""
    for mechanism, count in counts.items():
        on, off = (table[name].head(count) <= LEVEL for name in ("nothing", mechanism))
        rise = (off.sum() - on.sum()) / max(np.sum(off != on), 1) ** 0.5
        yield {
            "mechanism": mechanism,
            "design": design,
            "replications": count,
            "quantity": "level" if DESIGNS[design].null else "power",
            "with": on.mean(),
            "without": off.mean(),
            "harm": rise if DESIGNS[design].null else -rise,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="mechanisms, separated by semicolons; a+b turns off both")
    parser.add_argument("--designs", help="a regular expression for their names")
    parser.add_argument("--replications", type=int, help="by default, as each mechanism needs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--part", default="1/1", help="1/2 and 2/2 share the work between them")
    parser.add_argument("--out", type=Path, default=Path("runs/ablation"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    args.out.mkdir(parents=True, exist_ok=True)
    mechanisms = args.only.split(";") if args.only else list(MECHANISMS)
    part, parts = map(int, args.part.split("/"))
    chosen = defaultdict(list)
    for name in mechanisms:
        if args.designs is None:
            chosen[MECHANISMS[name]["design"]].append(name)
        for design in DESIGNS if args.designs is not None else ():
            chosen[design] += [name] * bool(re.search(args.designs, design))
    rows = []
    for design, names in [each for each in chosen.items() if each[1]][part - 1 :: parts]:
        needed = {name: MECHANISMS.get(name, {}).get("replications", 60) for name in names}
        counts = {name: args.replications or count for name, count in needed.items()}
        rows += changes(design, simulate(design, counts, args.seed, args.out), counts)
    found = pd.DataFrame(rows)
    worst = found.loc[found.groupby("mechanism", sort=False)["harm"].idxmax()]
    print("| mechanism | design | replications | rate | with | without | standard errors |")
    print("| --- " * 7 + "|")
    for row in worst.itertuples(index=False):
        print("| {} | {} | {} | {} | {:.3f} | {:.3f} | {:.1f} |".format(*row))


if __name__ == "__main__":
    main()
