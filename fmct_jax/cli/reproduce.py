"""`fmct reproduce`."""

import argparse
from typing import Any

import jax
import pandas as pd

from fmct_jax._runtime.atomic_write import write_atomically
from fmct_jax._runtime.checks import check_count
from fmct_jax.report.tables import Row, Table
from fmct_jax.simulation.reproduce import recompute_table4, reproduce

_LEGEND = """\
Each cell is our figure, then the paper's in parentheses. A star marks a difference of more than
three standard errors, counting the Monte Carlo error of both. R is the number of replications."""
_TABLE_4 = """\
This only recomputes Table 4's e-values and decisions from its printed p-values. The paper's trips
are not available, so the p-values are not reproduced; `fmct taxi` runs the design on other trips.
Each cell is our figure, then the paper's. Stars: 1 for p <= 0.05, 2 and 3 for FDR 0.1 and 0.05."""


def run(args: argparse.Namespace) -> None:
    for name in ("replications", "mlp_replications"):
        if getattr(args, name) is not None:
            check_count(f"--{name.replace('_', '-')}", getattr(args, name))
    if args.out is not None:
        args.out.mkdir(parents=True, exist_ok=True)
    if args.table == 4:
        frame = recompute_table4()
        text = f"{_table4(frame)}\n\n{_TABLE_4}"
    else:
        checkpoints = args.out and args.out / "checkpoints" / f"seed{args.seed}"
        key = jax.random.key(check_count("--seed", args.seed, 0) % 2**32)
        frame = reproduce(key, args.table, args.replications, args.mlp_replications, checkpoints)
        blocks = (_example(rows) for _, rows in frame.groupby("example", sort=False))
        text = "\n\n".join([*blocks, _LEGEND])
    if args.out is not None:
        write_atomically(
            args.out / f"table{args.table}.csv", frame.to_csv(index=False, float_format="%.6g")
        )
    print(f"Table {args.table}, seed {args.seed}\n\n{text}")


def _cells(rows: pd.DataFrame, digits: int) -> list[str]:

    def cell(row: Any) -> str:
        if pd.isna(row.printed):
            return f"{row.value:.{digits}f}"
        return f"{row.value:.{digits}f} ({row.printed:.{digits}f}){'*' if row.differs else ''}"

    return [cell(row) for row in rows.itertuples()]


def _example(frame: pd.DataFrame) -> str:
    rows = [
        [str(n), method, str(cells["replications"].iloc[0]), *_cells(cells, 3)]
        for (n, method), cells in frame.groupby(["n", "method"], sort=False)
    ]
    header = ["n", "method", "R", *frame["quantity"].unique()]
    return f"Example {frame['example'].iloc[0]}\n{Table(header, list(map(Row, rows)))}"


def _table4(frame: pd.DataFrame) -> str:
    parts = frame["quantity"].str.split(expand=True)
    columns = [_cells(rows, 0 if name == "stars" else 2) for name, rows in frame.groupby(parts[1])]
    rows = list(zip(parts[0].unique(), *columns, strict=True))
    return str(Table(["coordinate", *sorted(parts[1].unique())], list(map(Row, rows))))
