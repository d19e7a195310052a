"""Print a report, and save its plot, its page and its entries."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from fmct_jax._runtime.atomic_write import write_atomically
from fmct_jax._runtime.escaping import spreadsheet_safe
from fmct_jax.cli import say
from fmct_jax.report import render
from fmct_jax.report.report import Report

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_outputs(args: argparse.Namespace) -> None:
    """Before the test runs, so that a typo does not cost its result."""
    if args.plot is not None and args.plot.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot needs a name that ends in one of {', '.join(_PLOT_FORMATS)}")
    # This also keeps a slip of the hand from writing over a data file.
    if args.report is not None and args.report.suffix.lower() not in (".html", ".htm"):
        raise ValueError("--report needs a name that ends in .html")
    for flag, path in [("--plot", args.plot), ("--report", args.report)]:
        if path is not None and not path.parent.is_dir():
            raise ValueError(f"{flag}: there is no folder {path.parent}")
    if args.plot is not None and find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def show(report: Any, args: argparse.Namespace, summary: Sequence[str] | None = None) -> None:
    """Beside CSV or JSON, the `summary` goes to standard error. A `Report` has its own."""
    report.provenance["command"] = ["fmct", *args.words]
    if args.format == "table":
        print(report)
    else:
        # These are read by programs, whatever code page the terminal or a redirect has.
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        print(report.to_csv() if args.format == "csv" else report.to_json(), end="")
        summary = summary or [
            render.heading(report),
            render.conclusion(report),
            *render.messages(report),
        ]
        for line in summary:
            say(line)
    if args.plot is not None:
        report.plot().savefig(args.plot, dpi=150)
    if args.report is not None:
        report.to_html(args.report)
        say(f"Wrote {args.report}.")


def check_table_file(flag: str, path: Path | None, inputs: Iterable[Path | None]) -> None:
    if path is None:
        return
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"{flag} needs a file in a folder that exists; got {path}")
    if path.exists() and any(own and own.exists() and own.samefile(path) for own in inputs):
        raise ValueError(f"{flag} would write over the input {path}")


def write_entries(report: Report, path: Path) -> None:
    """Of each tested predictor, one below the other. A name that ends in .tsv gets tabs."""
    table, frames = report.to_frame(), {}
    report._questions(table.index[0]).check_has_entries()
    for name in table.index[table["pvalue"].notna()]:
        try:
            frames[name] = report.entries(name)
        except ValueError as reason:
            say(f"{reason}.")
    if not frames:
        raise ValueError("--entries: no predictor has a test of the entries")
    rows = pd.concat(frames, names=["predictor"]).reset_index()
    for name in rows.select_dtypes(exclude=["number", "bool"]):
        rows[name] = rows[name].map(spreadsheet_safe)
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    text = rows.to_csv(sep=separator, index=False, float_format="%.7g", lineterminator="\n")
    write_atomically(path, text)
    counts = (f"{own['selected'].sum():,} selected for {name}" for name, own in frames.items())
    say(f"Wrote {path}: {', '.join(counts)}.")
