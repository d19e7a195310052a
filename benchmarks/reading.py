"""Two CSV files as typed columns, beside `pandas.read_csv`; and as a study, beside `merge`.

python benchmarks/reading.py [--rows 100000 1000000]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from fmct_jax.inputs.account import Account
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.cells.conversion import Missing, plain_block
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.inputs.files.formats import read_table
from fmct_jax.inputs.predictors.typed import typed_predictors
from fmct_jax.inputs.request import Request

FILES = ("x.csv", "y.csv")


def write(folder: Path, rows: int, entries: int) -> None:
    """A key of text, 18 numbers and two categories; and the response, in another order."""
    rng = np.random.default_rng(0)
    key = pa.array([f"sample-{k:07}" for k in range(rows)])
    x = {f"a{k}": rng.normal(size=rows).round(5) for k in range(18)}
    x |= {name: rng.choice(["north", "south", "east"], rows) for name in ("site", "origin")}
    draws = rng.normal(size=(3, rows)).round(5) if entries == 3 else rng.poisson(2, (entries, rows))
    y = pa.table({"id": key, **{f"y{k}": column for k, column in enumerate(draws)}})
    tables = pa.table({"id": key, **x}), y.take(rng.permutation(rows))
    for name, table in zip(FILES, tables, strict=True):
        pyarrow.csv.write_csv(table, folder / name, pyarrow.csv.WriteOptions(quoting_style="none"))


def typed_columns(path: Path) -> list[object]:
    table = read_table(path, Dialect())
    if len(table.names) > len(table):
        return [table.columns[0], plain_block(table, table.data[1:])]
    columns = typed_predictors(table, table.data[1:], None, (), (), Missing(), Account())
    return [table.columns[0], columns]


WORK = {
    "read_csv": lambda x, y: (pd.read_csv(x), pd.read_csv(y)),
    "read": lambda x, y: (typed_columns(x), typed_columns(y)),
    "merge": lambda x, y: pd.read_csv(x).merge(pd.read_csv(y), on="id", validate="1:1"),
    "study": lambda *paths: build_study(
        *(read_table(p, Dialect()) for p in paths), None, Request()
    ),
}


def measure(work: str, folder: Path) -> None:
    start = time.perf_counter()
    WORK[work](*(folder / name for name in FILES))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.perf_counter() - start, peak / (2**30 if sys.platform == "darwin" else 2**20))


def child(*words: object) -> list[float]:
    command = [sys.executable, __file__, *map(str, words)]
    return list(map(float, subprocess.check_output(command, text=True).split()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--write", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return measure(args.measure[0], Path(args.measure[1]))
    if args.write:
        return write(Path(args.write[0]), *map(int, args.write[1:]))
    print(
        "| rows | response columns | files | `read_csv` | reading | with `merge` | study | peak |"
    )
    print("| --- " * 8 + "|")
    for rows, entries in [*((rows, 3) for rows in args.rows), (500, 50_000)]:
        with tempfile.TemporaryDirectory() as folder:
            child("--write", folder, rows, entries)
            size = sum(path.stat().st_size for path in Path(folder).iterdir())
            runs = [[child("--measure", work, folder) for work in WORK] for _ in range(5)]
        seconds, peaks = np.median(runs, axis=0).T
        times = " | ".join(
            f"{a:.2f} s | {b:.2f} s ({b / a:.1f} ×)" for a, b in seconds.reshape(2, 2)
        )
        print(f"| {rows:,} | {entries:,} | {size / 1e6:.0f} MB | {times} | {peaks[-1]:.2f} GiB |")


if __name__ == "__main__":
    main()
