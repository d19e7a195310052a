"""`fmct test`."""

import argparse
from collections.abc import Hashable
from pathlib import Path

import pandas as pd

from fmct_jax.analysis import analyze
from fmct_jax.cli import say
from fmct_jax.cli.output import check_plot, show
from fmct_jax.tables.cells import Dialect
from fmct_jax.tables.files import read_table
from fmct_jax.tables.keys import check_no_hidden_key, find_column, index_by_key

_PASSED_ON = (
    *("space", "alpha", "rule", "method", "nuisance", "transforms", "multipliers"),
    *("num_bootstrap", "block_length", "clusters", "form", "bins", "shrinkage"),
    *("categorical", "numeric"),
)


def run(args: argparse.Namespace) -> None:
    check_plot(args)
    dialect = Dialect.from_options(args.encoding, args.decimal, args.dates)

    def read_predictors(path: Path) -> pd.DataFrame:
        return read_table(path, dialect, say, as_text=args.categorical)

    predictors, response = read_predictors(args.predictors), read_table(args.response, dialect, say)
    keyed = index_by_key(predictors, response, args.key, args.response_key)
    if keyed is not None:
        predictors, response = keyed
    if args.value:
        response = response[_columns(response, args.value, args.response)]
    if keyed is None:
        check_no_hidden_key(predictors, response)
        say("The files share no key column, so their rows are matched by position.")

    unlabeled = None
    if args.unlabeled is not None:
        unlabeled = read_predictors(args.unlabeled)
        if keyed is not None and predictors.index.name in unlabeled:
            unlabeled = unlabeled.set_index(predictors.index.name)
        unlabeled = _named(unlabeled)
    predictors = _named(predictors)
    report = analyze(
        args.seed,
        predictors.drop(columns=_columns(predictors, args.drop, args.predictors)),
        response,
        x_unlabeled=unlabeled,
        groups=args.group,
        **{name: getattr(args, name) for name in _PASSED_ON},
    )
    show(report, args)


def _named(table: pd.DataFrame) -> pd.DataFrame:
    """The columns of a file without a header are x0, x1 and so on."""
    return table.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")


def _columns(table: pd.DataFrame, names: list[str], path: Path) -> list[Hashable]:
    found = [find_column(table, name) for name in names]
    if None in found:
        raise ValueError(
            f"{path} has no column {names[found.index(None)]!r}; it has {list(table.columns[:30])}"
        )
    return found
