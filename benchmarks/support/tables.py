"""A command line for a script whose parts each print one table."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np


def print_tables(tables: list[Callable[..., Any]], description: str, seed: int) -> None:
    """Each of the `tables` yields its header, and then its rows."""
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", default=",".join(parts))
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=seed)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in args.only.split(","):
        lines = parts[name](np.random.default_rng(args.seed), args.replications)
        header = " | ".join(next(lines))
        print(f"\n| {header} |\n" + "| --- " * (header.count("|") + 1) + "|")
        for line in lines:
            print(f"| {' | '.join(line)} |", flush=True)
