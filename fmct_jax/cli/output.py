"""Print a report, and save its plot."""

import argparse
from importlib.util import find_spec

from fmct_jax.analysis import Report, render
from fmct_jax.cli import say

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_plot(args: argparse.Namespace) -> None:
    """Before the test runs, so that a typo does not cost its result."""
    if args.plot is None:
        return
    if args.plot.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot needs a name that ends in one of {', '.join(_PLOT_FORMATS)}")
    if not args.plot.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {args.plot.parent}")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def show(report: Report, args: argparse.Namespace) -> None:
    report.provenance["command"] = ["fmct", *args.words]
    if args.format == "table":
        print(report)
    else:
        print(report.to_csv() if args.format == "csv" else report.to_json(), end="")
        for line in [render.heading(report), render.conclusion(report), *render.messages(report)]:
            say(line)
    if args.plot is not None:
        report.plot().savefig(args.plot, dpi=150)
