"""`fmct many`: open the files, and call `analyze_many`."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from fmct_jax._runtime.progress import show_progress
from fmct_jax.analysis.many.api import analyze_many
from fmct_jax.cli import say
from fmct_jax.cli.output import check_outputs, check_table_file, show
from fmct_jax.cli.test import PASSED_ON, sheets_of
from fmct_jax.inputs import limits
from fmct_jax.inputs.cells.table import Dialect, Table, fold_name
from fmct_jax.inputs.cells.text import as_text
from fmct_jax.inputs.files.formats import holds_both, open_responses, read_table
from fmct_jax.inputs.files.limits import Limits
from fmct_jax.report import many_page


def run(args: argparse.Namespace) -> None:
    check_outputs(args)
    inputs = args.predictors, args.response, args.sets, args.tree, args.taxonomy
    check_table_file("--out", args.out, inputs)
    if args.out is not None and args.out.suffix.lower() not in (".csv", ".json"):
        raise ValueError("--out needs a name that ends in .csv or .json")
    with show_progress("Reading", None):
        predictors, responses, sets = _read(args)
    report = analyze_many(
        args.seed,
        predictors,
        responses,
        sets=sets,
        groups=args.group,
        on=args.key,
        response_on=args.response_key,
        **{name: getattr(args, name) for name in PASSED_ON},
    )
    report.provenance["command"] = ["fmct", *args.words]
    if args.out is not None:
        (report.to_csv if args.out.suffix.lower() == ".csv" else report.to_json)(args.out)
        say(f"Wrote {args.out}.")
    summary = [many_page.heading(report), *many_page.conclusions(report)]
    show(report, args, summary + many_page.messages(report))


def _read(args: argparse.Namespace) -> tuple[Any, Any, Any]:
    dialect = Dialect.from_options(args.encoding, args.decimal, args.dates)
    sheets = sheets_of(args.sheet, [args.predictors, args.response])
    if args.response is None and holds_both(args.predictors):
        return None, open_responses(args.predictors, dialect, None), args.sets
    columns = Limits(limits.MAX_ROWS, limits.MAX_COLUMNS, limits.MAX_CELLS, limits.ANY_COLUMNS)
    predictors = read_table(args.predictors, dialect, columns, sheets[0], annotations=True)
    responses = None if args.response is None else open_responses(args.response, dialect, sheets[1])
    table = predictors if responses is None else responses
    if args.sets is None or not isinstance(table, Table):
        return predictors, responses, args.sets
    return predictors, responses, _sets(args.sets, dialect, table)


def _sets(path: Path, dialect: Dialect, responses: Table) -> pd.Series:
    """Of its two columns, the one that names more of the `responses` holds the members."""
    table = read_table(path, dialect, Limits(limits.MAX_ROWS))
    if len(table.names) != 2:
        raise ValueError(
            f"--sets needs a header and two columns, a column's name and its set's; {path} has "
            f"{len(table.names)}"
        )
    known = set(map(fold_name, responses.names))
    both = (as_text(table.cells(k)).to_pylist() for k in range(2))
    columns, names = sorted(both, key=lambda words: -len(known & set(map(fold_name, words))))
    return pd.Series(names, columns, object)
