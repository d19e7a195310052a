"""The command's arguments and help. Choices are spelled out here so that help needs no JAX."""

import argparse
from pathlib import Path
from typing import Any

from fmct_jax import __version__, catalog

CHOICES = {
    "space": " ".join(catalog.SPACES),
    "method": " ".join(catalog.METHODS),
    "nuisance": "lasso mlp",
    "transforms": "identity polynomial slices fourier bspline",
    "multipliers": "normal rademacher mammen",
    "rule": "by paper bh holm",
    "form": "quantiles samples histogram density lonlat degrees radians axial triangle "
    "lower_triangle series",
    "rank": "kingdom phylum class order family genus species",
}

_EXAMPLES = """examples:
  fmct demo
  fmct test predictors.csv response.csv --space wasserstein
  fmct many cells.h5ad --space wasserstein --units donor --test diagnosis
  fmct reproduce --table 1 --replications 50
  fmct taxi trips.parquet --regions regions.csv --weather weather.csv
  fmct device"""

_TEST_EXAMPLES = """examples:
  QIIME's metadata and feature table, with a page to hand to a colleague:
    fmct test map.txt table.tsv --space bray_curtis --test PH --adjust ELEVATION --report ph.html
  a BIOM table or QIIME 2 artifact, with its tree:
    fmct test metadata.tsv table.qza --space unifrac --tree rooted-tree.qza --test diet
  which genera the diet moves:
    fmct test map.tsv table.biom --space bray_curtis --test diet --rank genus --entries genera.csv
  an experiment: does the arm change the trajectory, in mice that share cages?
    fmct test mice.tsv taxa.tsv --space bray_curtis --formula "arm * day" --units cage,mouse
  each subject before and after, with a connectivity matrix's upper triangle in each row:
    fmct test visits.csv edges.csv --space frobenius --form triangle --strata subject
  covariance matrices, row by row, for hours in time order:
    fmct test predictors.csv response.csv --space log_cholesky
  raw samples in a long table, with the day in 'dteday' and the value in 'cnt':
    fmct test days.csv hours.csv --space wasserstein --key dteday --value cnt
  category codes, and two nearly collinear predictors as one hypothesis, saved for a spreadsheet:
    fmct test x.xlsx y.csv --space sphere --categorical season --group temp,atemp --format csv
  one table, with repeated visits and a code for missing values:
    fmct test visits.csv --space euclidean --value y1,y2 --clusters subject --missing -9999

Files are CSV, TSV, xlsx, Parquet, .npy, BIOM, .qza or .h5ad, with one row for each observation.
Rows are matched on the columns of labels that both files hold. Exit status: 0 for a result, 2 for
input that cannot be used or is ambiguous."""

_MANY_EXAMPLES = """examples:
  each gene's distribution over each donor's cells, with a page and a table of all genes:
    fmct many cells.h5ad --space wasserstein --units donor --test sex --report s.html --out s.csv
  each column of a table by itself:
    fmct many people.csv sites.csv --space euclidean --test smoking --adjust age,sex
  sets of columns, from a file with a column's name and then its set's in each row:
    fmct many people.csv features.csv --space euclidean --sets regions.csv --formula "arm * day"
  an array of shape (responses, rows, ...):
    fmct many people.csv profiles.npy --space euclidean

Each term is corrected over the responses. One that is constant or invalid gets a note."""


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _numbers(text: str) -> list[float]:
    return [float(number) for number in text.split(",")]


def _choice(group: Any, name: str, text: str, **settings: Any) -> None:
    choices = CHOICES[name].split()
    described = f"{text}: {', '.join(choices)}"
    group.add_argument(
        f"--{name}", choices=choices, metavar=name.upper(), help=described, **settings
    )


def _seed(group: Any) -> None:
    group.add_argument("--seed", type=int, default=0, help="of all random draws (default 0)")


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("files that are ambiguous")
    group.add_argument("--encoding", help="such as cp1250 or shift_jis")
    group.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
    group.add_argument(
        "--dates", choices=["day-first", "month-first"], help="the order in 01/02/2024"
    )


def _output(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--format", choices=["table", "csv", "json"], default="table")
    group.add_argument(
        "--plot", type=Path, metavar="FILE", help="save the evidence as PNG, PDF or SVG"
    )
    page = "write one HTML page with the table, effects, plots and a methods paragraph"
    group.add_argument("--report", type=Path, metavar="FILE", help=page)
    return group


def _add_study(parser: argparse.ArgumentParser) -> tuple[Any, Any]:
    """What `test` and `many` share. Each adds to the groups of options on the data and the test."""
    add = parser.add_argument
    add("predictors", type=Path)
    add("response", type=Path, nargs="?", help="leave it out if --value names columns of the first")
    _choice(parser, "space", "the response's space", required=True)

    data = parser.add_argument_group("data")
    add = data.add_argument
    names: dict[str, Any] = {"type": _names, "metavar": "A,B", "action": "extend"}
    add("--key", metavar="A,B", help="match rows on these; a file without them uses its first")
    add("--response-key", metavar="A,B", help="the response's key, if its name differs")
    add("--value", **names, help="the response's columns (default: all but the key)")
    _choice(data, "form", "what the response's rows hold")
    add(
        "--bins",
        type=_numbers,
        metavar="E0,E1,...",
        help="the histograms' edges, or the grid of densities or curves",
    )
    add("--tree", type=Path, metavar="FILE", help="for UniFrac: a rooted tree, as Newick or .qza")
    add("--taxonomy", type=Path, metavar="FILE", help="the taxa's lineages, as a table or .qza")
    _choice(data, "rank", "sum the counts to this rank")
    add("--shrinkage", type=float, metavar="S", help="move singular matrices towards the identity")
    add("--categorical", **names, default=[], help="predictors whose numbers are codes")
    add("--numeric", **names, default=[], help="predictors that only look like identifiers")
    add("--test", **names, help="the predictors to test; columns that no flag names are not read")
    add("--formula", metavar="TERMS", help="in place of --test, terms as in R: 'arm * day + age'")
    add("--units", **names, help="what was sampled more than once, such as cage,mouse")
    add("--adjust", **names, help="covariates to adjust for, but not to test")
    add("--strata", metavar="COLUMN", help="subjects, pairs or blocks: compare rows within each")
    add("--drop", **names, help="columns that are not predictors")
    codes = "more values that mean missing, such as -9999; --missing= says that there is none"
    add("--missing", **names, help=codes)
    sheet = "a workbook's sheet; repeat it for the response's, if that differs"
    add("--sheet", metavar="NAME", action="append", default=[], help=sheet)
    add("--block-length", type=int, metavar="L", help="rows are a time series, dependent over L")
    add("--clusters", metavar="A,B", help="rows that agree in these columns are dependent")
    vouch = "the rows are independent, as after a randomization: look for no dependence"
    add("--independent", action="store_true", help=vouch)
    totals = "the rows' totals are part of the response, as for counted animals: do not rarefy"
    add("--no-equalize", dest="equalize", action="store_false", help=totals)

    test = parser.add_argument_group("test")
    add = test.add_argument
    add("--alpha", type=float, default=0.1, help="the error rate of the selection (default 0.1)")
    _choice(test, "rule", "the selection rule (default by)", default="by")
    add("--num-bootstrap", type=int, metavar="B", help="the number of bootstrap draws")
    add("--group", type=_names, action="append", metavar="A,B", help="test together; repeatable")
    _seed(test)
    return data, test


def _add_many(parser: argparse.ArgumentParser) -> None:
    sets = "a table with a column's name, and then the name of its response, in each row"
    _add_study(parser)[0].add_argument("--sets", type=Path, metavar="FILE", help=sets)
    out = "write all results, as CSV or JSON by the name's ending"
    _output(parser).add_argument("--out", type=Path, metavar="FILE", help=out)
    _reading(parser)


def _add_test(parser: argparse.ArgumentParser) -> None:
    data, test = _add_study(parser)
    unlabeled = "more predictors, without a response"
    data.add_argument("--unlabeled", type=Path, metavar="FILE", help=unlabeled)
    _choice(test, "method", "the test (default orthogonal)", default="orthogonal")
    _choice(test, "nuisance", "the regression of each predictor on the others")
    _choice(test, "transforms", "functions of the predictor to test")
    _choice(test, "multipliers", "of the wild bootstrap")
    entries = "write as CSV which taxa, edges or coordinates each tested predictor moves"
    _output(parser).add_argument("--entries", type=Path, metavar="FILE", help=entries)
    _reading(parser)


class _Command(argparse.ArgumentParser):
    """Options may stand between the two files, although the second is optional."""

    _mixing = False

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._mixing:
            return super().parse_known_args(args, namespace)
        self._mixing = True
        try:
            return self.parse_known_intermixed_args(args, namespace)
        finally:
            self._mixing = False


def parse_arguments(words: list[str]) -> argparse.Namespace:
    joined: list[str] = []
    for word in words:
        # argparse would take -9999,-99 for an option.
        if joined[-1:] == ["--missing"] and not word.startswith("--"):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return build_parser().parse_args(joined)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fmct",
        description="Which predictors matter, given all the others, when the response is a\n"
        "distribution, a matrix, a direction or a network?",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fmct-jax {__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_Command
    )

    def command(name: str, text: str, examples: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=text,
            description=text,
            epilog=examples,
            formatter_class=parser.formatter_class,
        )

    demo = command("demo", "test what drives New York's flight delays", "example:\n  fmct demo")
    _seed(demo)
    _output(demo)
    _add_test(
        command(
            "test", "test the predictors in one file against a response in another", _TEST_EXAMPLES
        )
    )
    _add_many(command("many", "test the predictors against each of many responses", _MANY_EXAMPLES))

    reproduce = command(
        "reproduce",
        "recompute a table of the paper, beside its printed figures",
        "example:\n  fmct reproduce --table 2 --out tables",
    )
    add = reproduce.add_argument
    add("--table", type=int, choices=[1, 2, 3, 4], required=True)
    add(
        "--replications", type=int, metavar="R", help="default: the paper's, 500 or for Table 3 100"
    )
    add("--mlp-replications", type=int, metavar="R", help="fewer for the FMCT-NN rows")
    add("--out", type=Path, metavar="DIR", help="write tableN.csv here, and resume from here")
    _seed(reproduce)

    taxi = command(
        "taxi",
        "run the paper's taxi analysis on TLC trip records",
        "example:\n  fmct taxi trips.csv --regions regions.csv --weather weather.csv --out taxi",
    )
    add = taxi.add_argument
    add("trips", type=Path, help="yellow or green trip records, CSV or Parquet")
    add("--regions", type=Path, required=True, metavar="FILE", help="columns LocationID, region")
    weather = "columns date, temperature, humidity, wind_speed, pressure, precipitation"
    add("--weather", type=Path, required=True, metavar="FILE", help=weather)
    add("--block-length", type=int, default=48, metavar="L", help="in hours (default 48)")
    add("--out", type=Path, metavar="DIR", help="write predictors.csv, response.csv, table4.csv")
    _seed(taxi)
    _reading(taxi)
    command(
        "device",
        "check that a GPU or TPU agrees with the CPU, and print its speed",
        "Exit status: 0 if they agree, and 1 if not.\n\nexample:\n  fmct device",
    )
    return parser
