"""The wait for a first answer, beside a release and vegan's adonis2. Needs an idle machine.

    python benchmarks/first_answer.py [--only release|adonis|page] [--repeats 3] [--release COMMIT]

Every time is a median over new processes, and the two sides take turns.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from support.paths import DATA, ROOT
from support.processes import timed, unpack

SOILS = DATA / "soils"
PAGE = ("--report", "page.html")
# The imports' time varies by more than the rest takes, so each process starts its own clock.
AFTER_IMPORTS = """
import atexit, time, jax, pandas
started = time.perf_counter()
atexit.register(lambda: print("\\n", time.perf_counter() - started))
"""
COMMAND = "import runpy; runpy.run_module('fmct_jax', run_name='__main__')"
READ = """
import sys, time, pandas as pd, fmct_jax as fmct
x, y = (pd.read_csv(path, index_col=0) for path in sys.argv[1:3])
for _ in range(int(sys.argv[4])):
    start = time.perf_counter()
    fmct.analyze(0, x, y, space=sys.argv[3])
print(time.perf_counter() - start)
"""
ADONIS = """
suppressMessages(library(vegan))
paths <- commandArgs(TRUE)
x <- read.csv(paths[1], row.names = 1)
y <- read.csv(paths[2], row.names = 1)
run <- function() adonis2(y ~ ., x, as.integer(paths[3]), method = "bray", by = "margin")
cat(system.time(run())[["elapsed"]])
"""


def write_study(folder: Path, rows: int, fewer: int = 0) -> list[str]:
    """Five predictors and the shares of 35 species."""
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, 5))
    rates = rng.normal(1.5, 1, 35) + x[:, :2] @ rng.normal(0, 0.3, (2, 35))
    counts = rng.poisson(np.exp(rates + rng.normal(0, 0.5, rates.shape)))
    sites, paths = pd.Index([f"site{k}" for k in range(rows)], name="site"), []
    for name, values in [("x", x), ("species", counts / counts.sum(1, keepdims=True))]:
        paths.append(str(folder / f"{name}{rows - fewer}.csv"))
        pd.DataFrame(values, sites).add_prefix(name).iloc[fewer:].to_csv(paths[-1])
    return paths


def the_command(files: list[str], space: str) -> list[str]:
    return [sys.executable, "-c", COMMAND, "test", *files, "--space", space]


def in_python(files: list[str], space: str, calls: int = 1) -> list[str]:
    return [sys.executable, "-c", READ, *files, space, str(calls)]


def after_imports(command: list[str], folder: Path, source: Path) -> float:
    python, flag, code, *arguments = command
    printed = timed([python, flag, AFTER_IMPORTS + code, *arguments], folder, source)[1]
    return float(printed.split()[-1])


def beside_the_release(work: Path, repeats: int, release: str) -> None:
    unpack(release, work)
    whole, fewer = write_study(work, 70), write_study(work, 70, 2)
    cases = {"empty cache": whole, "again": whole, "two rows fewer": fewer}
    seconds = defaultdict(list)
    for _ in range(repeats):
        for door, command in [("the command", the_command), ("`analyze`", in_python)]:
            caches = {source: Path(tempfile.mkdtemp(dir=work)) for source in (work, ROOT)}
            for case, files in cases.items():
                run = command(files, "composition")
                seconds[door, case].append([after_imports(run, c, s) for s, c in caches.items()])
    print("After importing JAX and pandas:\n")
    print(f"| through | case | {release} | now | times as fast |\n" + "| --- " * 5 + "|")
    for (door, case), pairs in seconds.items():
        old, new = np.median(pairs, axis=0)
        print(f"| {door} | {case} | {old:.2f} s | {new:.2f} s | {old / new:.2f} |")


def adonis_seconds(work: Path, files: list[str], rows: int) -> np.ndarray:
    """Cold and warm, for 999 permutations. With many rows, from the line through two short runs."""

    def run(permutations: int) -> np.ndarray:
        command = ["Rscript", str(work / "adonis.R"), *files, str(permutations)]
        return np.array(timed(command, work), float)

    if rows < 1000:
        return run(999)
    few, more = run(9), run(49)
    return few + (more - few) * (999 - 9) / (49 - 9)


def beside_adonis(work: Path, repeats: int) -> None:
    check = ["Rscript", "-e", "library(vegan)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("R's vegan is not installed. Debian has it as r-cran-vegan.")
        return
    (work / "adonis.R").write_text(ADONIS)
    print("\n| rows | `adonis2`, cold | ours, cold | `adonis2`, warm | ours, warm |")
    print("| --- " * 5 + "|")
    for rows in (70, 200, 2000):
        files, runs = write_study(work, rows), []
        for _ in range(repeats if rows < 1000 else 1):
            cache = Path(tempfile.mkdtemp(dir=work))
            cold, warm = adonis_seconds(work, files, rows)
            ours = timed(the_command(files, "bray_curtis"), cache)[0]
            runs.append([cold, ours, warm, timed(in_python(files, "bray_curtis", 2), cache)[1]])
        cells = " | ".join(f"{value:.2f} s" for value in np.median(np.array(runs, float), axis=0))
        print(f"| {rows:,} | {cells} |", flush=True)


def with_a_page(work: Path, repeats: int) -> None:
    """The soils' own files, as whole processes with an empty cache."""
    files = [str(SOILS / name) for name in ("map.txt", "feature-table.tsv")]
    if not SOILS.exists():
        print("The soils' files are absent.")
        return
    plain = [*the_command(files, "bray_curtis"), "--test", "PH", "--adjust", "ELEVATION,LATITUDE"]
    runs = []
    for _ in range(repeats):
        cache = Path(tempfile.mkdtemp(dir=work))
        seconds = [timed(run, cache)[0] for run in (plain, [*plain, *PAGE])]
        # Matplotlib lists the machine's fonts once. Keep that list, and none of our programs.
        shutil.rmtree(cache / "fmct-jax", ignore_errors=True)
        runs.append([*seconds, timed([*plain, *PAGE], cache)[0]])
    without, first, later = np.median(runs, axis=0)
    print(f"\nThe soils take {without:.2f} s. With a page they take {later / without:.2f} times")
    print(f"as long, and {first / without:.2f} times where Matplotlib has never run.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["release", "adonis", "page"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--release", default="660bfc9")
    args = parser.parse_args()
    beside_release = partial(beside_the_release, release=args.release)
    comparisons = {"release": beside_release, "adonis": beside_adonis, "page": with_a_page}
    for name, compare in comparisons.items():
        if args.only in (None, name):
            with tempfile.TemporaryDirectory() as work:
                compare(Path(work), args.repeats)


if __name__ == "__main__":
    main()
