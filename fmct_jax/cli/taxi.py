"""`fmct taxi`."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from fmct_jax._runtime.atomic_write import write_atomically
from fmct_jax.analysis import analyze
from fmct_jax.cli import say
from fmct_jax.datasets.taxi import TaxiData, build_taxi
from fmct_jax.inputs.cells.table import Dialect
from fmct_jax.report.render import messages
from fmct_jax.report.tables import Row, Table
from fmct_jax.selection import select
from fmct_jax.simulation.reproduce import decision_stars

LABELED_SHARE = 3 / 20
_LEGEND = """\
Left: the paper's test with the Lasso, on {labeled} labeled and {unlabeled} unlabeled random hours.
It takes the hours as independent, which they are not. Right: the default test on all {hours} hours,
with blocks of {block}. *: p <= 0.05. ** and ***: selected at FDR 0.1 and 0.05. Seed {seed}.
These are not the paper's trips, so its p-values are not expected here."""


def run(args: argparse.Namespace) -> None:
    dialect = Dialect.from_options(args.encoding, args.decimal, args.dates)
    data = build_taxi(args.trips, args.regions, args.weather, dialect, say)
    say(f"Kept {data.trips_kept:,} of {data.trips_read:,} trips, in {', '.join(data.regions)}.")
    if args.out is not None:
        args.out.mkdir(parents=True, exist_ok=True)
        for name, frame in [("predictors", data.predictors), ("response", data.response)]:
            write_atomically(args.out / f"{name}.csv", frame.to_csv(float_format="%.10g"))

    table, legend = _analyses(data, args.seed, args.block_length)
    if args.out is not None:
        write_atomically(args.out / "table4.csv", table.to_csv(float_format="%.6g"))
    formats = ["{:.3f}", "{:.2f}", "{:.2f}", "{}", "{:.2g}", "{}"]
    rows = [
        [
            name,
            *(
                form.format(cell).replace("nan", "-")
                for form, cell in zip(formats, row, strict=True)
            ),
        ]
        for name, *row in table.itertuples()
    ]
    header = ["predictor", "p-value", "e (0.05)", "e (0.1)", "decision", "default p", "decision"]
    print(f"{Table(header, list(map(Row, rows)), (1, 2, 3, 5))}\n\n{legend}")


def _analyses(data: TaxiData, seed: int, block_length: int) -> tuple[pd.DataFrame, str]:
    """The paper's analysis beside the default test's, and the legend of their table."""
    test = partial(analyze, seed, data.predictors, space="log_cholesky")
    default = test(data.response, block_length=block_length)
    for line in messages(default):
        say(line)
    labeled = data.response.sample(frac=LABELED_SHARE, random_state=seed)
    paper = test(labeled, method="paper", rule="paper", independent=True)
    pvalue, default_pvalue = (report.to_frame()["pvalue"].to_numpy() for report in (paper, default))
    table = pd.DataFrame(
        {
            "pvalue": pvalue,
            **{
                f"evalue@{a}": np.asarray(select(pvalue, a, rule="paper").evalue)
                for a in (0.05, 0.1)
            },
            "decision": ["*" * stars for stars in decision_stars(pvalue, "paper")],
            "default_pvalue": default_pvalue,
            "default_decision": ["*" * stars for stars in decision_stars(default_pvalue, "by")],
        },
        paper.to_frame().index,
    )
    return table, _LEGEND.format(
        labeled=len(paper.rows["used"]),
        unlabeled=len(paper.rows["unlabeled"]),
        hours=len(default.rows["used"]),
        block=block_length,
        seed=seed,
    )
