"""Print a report, and save its plot and its page."""

import argparse
import sys
from importlib.util import find_spec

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


def show(report: Report, args: argparse.Namespace) -> None:
    report.provenance["command"] = ["fmct", *args.words]
    if args.format == "table":
        print(report)
    else:
        # These are read by programs, whatever code page the terminal or a redirect has.
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        print(report.to_csv() if args.format == "csv" else report.to_json(), end="")
        for line in [render.heading(report), render.conclusion(report), *render.messages(report)]:
            say(line)
    if args.plot is not None:
        report.plot().savefig(args.plot, dpi=150)
    if args.report is not None:
        report.to_html(args.report)
        say(f"Wrote {args.report}.")
