"""`fmct test`: open the files, and call `analyze`."""

import argparse
from pathlib import Path

from fmct_jax._runtime.progress import show_progress
from fmct_jax.analysis import analyze
from fmct_jax.cli import say
from fmct_jax.cli.output import check_outputs, check_table_file, show, write_entries
from fmct_jax.inputs import limits
from fmct_jax.inputs.cells.table import Dialect, Table, fold_name
from fmct_jax.inputs.files.formats import holds_both, read_table, sheet_names
from fmct_jax.inputs.files.limits import Limits
from fmct_jax.spaces import NAMED
from fmct_jax.spaces.kinds import Clouds, Curves, Distances, Distributions

PASSED_ON = (
    *("space", "alpha", "rule"),
    *("num_bootstrap", "block_length", "clusters", "form", "bins", "shrinkage"),
    *("categorical", "numeric", "value", "drop", "missing", "test", "adjust", "strata"),
    *("formula", "units", "tree", "rank", "taxonomy", "independent", "equalize"),
)
_OF_ONE_RESPONSE = ("method", "nuisance", "transforms", "multipliers")


def run(args: argparse.Namespace) -> None:
    check_outputs(args)
    inputs = args.predictors, args.response, args.unlabeled, args.tree, args.taxonomy
    check_table_file("--entries", args.entries, inputs)
    with show_progress("Reading", None):
        predictors, response, unlabeled = tables = _read(args)
    try:
        report = analyze(
            args.seed,
            predictors,
            response,
            x_unlabeled=unlabeled,
            groups=args.group,
            on=args.key,
            response_on=args.response_key,
            **{name: getattr(args, name) for name in (*PASSED_ON, *_OF_ONE_RESPONSE)},
        )
    except ValueError:
        # The choice of a sheet or an encoding may be the cause.
        for remark in (remark for table in tables if table is not None for remark in table.remarks):
            say(remark)
        raise
    show(report, args)
    if args.entries is not None:
        write_entries(report, args.entries)


def _read(args: argparse.Namespace) -> tuple[Table, Table | None, Table | None]:
    dialect = Dialect.from_options(args.encoding, args.decimal, args.dates)
    spare = limits.MAX_KEY_COLUMNS + len(args.drop or ()) + len(args.value or ())
    spare += 0 if args.test is None and args.formula is None else limits.ANY_COLUMNS
    columns = Limits(limits.MAX_ROWS, limits.MAX_COLUMNS, limits.MAX_CELLS, spare)
    # Samples in a long table, and condensed distances, take many rows for each observation.
    long = isinstance(NAMED[args.space], Distributions | Curves | Clouds | Distances)
    long = long or args.form == "series"
    sheets = sheets_of(args.sheet, [args.predictors, args.response, args.unlabeled])
    predictors = read_table(args.predictors, dialect, columns, sheets[0], annotations=True)
    if args.response is None and not args.value and holds_both(args.predictors):
        args.response = args.predictors
    response = unlabeled = None
    if args.response is not None:
        again = args.response.exists() and args.response.samefile(args.predictors)
        if not (again and args.value and sheets[0] == sheets[1]) or holds_both(args.response):
            rows = Limits() if long else Limits(limits.MAX_ROWS)
            response = read_table(args.response, dialect, rows, sheets[1])
    if args.unlabeled is not None:
        unlabeled = read_table(args.unlabeled, dialect, columns, sheets[2], annotations=True)
    return predictors, response, unlabeled


def sheets_of(names: list[str], paths: list[Path | None]) -> list[str | None]:
    """Several names go to the workbooks in turn. One name goes to each that has such a sheet."""
    titles = [sheet_names(path) if path and names else [] for path in paths]
    books = [place for place, own in enumerate(titles) if own]
    if len(names) > len(books) or 1 < len(names) < len(books):
        raise ValueError(
            f"give --sheet once, or once for each workbook; of these files, {len(books)} are xlsx"
        )
    if len(names) == 1:
        having = [k for k in books if fold_name(names[0]) in map(fold_name, titles[k])]
        books, names = having or books, names * len(books)
    chosen = dict(zip(books, names, strict=False))
    return [chosen.get(place) for place in range(len(paths))]
