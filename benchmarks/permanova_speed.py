"""`method="permanova"`, warm and with 999 permutations, beside its peers. Needs an idle machine.

    python benchmarks/permanova_speed.py [--only scikit-bio|adonis]

Every side is given the distances. "Product" is the share of this machine's rate for a square matrix
product that the whole test reaches, counting only the products that symmetry leaves to do.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import skbio
from scipy.spatial.distance import pdist, squareform

import fmct_jax as fmct
from fmct_jax.methods.permutation.forms import folded_bands
from support.timing import warm

DRAWS = 999
ADONIS = """
suppressMessages(library(vegan))
paths <- commandArgs(TRUE)
x <- read.table(paths[1])
d <- as.dist(read.table(paths[2]))
cat(system.time(adonis2(d ~ ., x, 999, by = "margin"))[["elapsed"]])
"""


def distances(rows: int) -> np.ndarray:
    return squareform(pdist(np.random.default_rng(rows).poisson(5, (rows, 30)), "braycurtis"))


def ours(x: np.ndarray, d: np.ndarray, **options: object) -> float:
    test = jax.jit(
        partial(fmct.coordinate_test, space="precomputed", method="permanova", **options)
    )
    return warm(partial(test, jax.random.key(0), jnp.asarray(x), jnp.asarray(d)))


def beside_scikit_bio() -> None:
    square = jnp.ones((2000, 2000))
    rate = 2 * 2000**3 / warm(lambda: square @ square)
    print("| rows | scikit-bio | ours | ratio | product |\n" + "| --- " * 5 + "|")
    for rows in (200, 2000, 5000):
        d, levels = distances(rows), np.arange(rows) % 3
        permanova = skbio.stats.distance.permanova
        theirs = warm(partial(permanova, skbio.DistanceMatrix(d), levels), 5 if rows < 1000 else 1)
        seconds = ours(np.eye(3)[levels][:, 1:], d, groups=((0, 1),))
        entries = sum(band.size for band in jax.eval_shape(folded_bands, d))
        share = 2 * (2 * DRAWS) * entries / seconds / rate
        times = f"{1e3 * theirs:,.0f} ms | {1e3 * seconds:,.1f} ms"
        print(f"| {rows:,} | {times} | {theirs / seconds:.1f} | {share:.0%} |", flush=True)


def beside_adonis() -> None:
    x, d = np.random.default_rng(0).normal(size=(200, 20)), distances(200)
    with tempfile.TemporaryDirectory() as work:
        script, *files = (Path(work, name) for name in ("adonis.R", "x.txt", "d.txt"))
        script.write_text(ADONIS)
        for file, values in zip(files, (x, d), strict=True):
            np.savetxt(file, values)
        theirs = float(subprocess.check_output(["Rscript", script, *files]))
    seconds = ours(x, d)
    print(
        f"\n200 rows, 20 predictors: adonis2 {theirs:.1f} s, ours {1e3 * seconds:.1f} ms,", end=" "
    )
    print(f"a ratio of {theirs / seconds:,.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["scikit-bio", "adonis"])
    only = parser.parse_args().only
    jax.config.update("jax_enable_x64", False)  # importing scikit-bio turns it on
    for name, compare in [("scikit-bio", beside_scikit_bio), ("adonis", beside_adonis)]:
        if only in (None, name):
            compare()


if __name__ == "__main__":
    main()
