"""UniFrac beside scikit-bio's, from the counts and the tree's text. Needs an idle machine.

python benchmarks/unifrac.py [--samples 500] [--tips 10000] [--x64]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from skbio import TreeNode
from skbio.diversity import beta_diversity

import fmct_jax as fmct


def random_tree(rng: np.random.Generator, tips: tuple[str, ...]) -> str:
    clades = list(tips)
    while len(clades) > 1:
        pair = (clades.pop(rng.integers(len(clades))) for _ in range(2))
        clades.append(f"({','.join(f'{clade}:{rng.exponential():.5f}' for clade in pair)})")
    return clades[0] + ";"


def theirs(y: np.ndarray, newick: str, tips: tuple[str, ...], weighted: bool) -> np.ndarray:
    metric = "weighted_unifrac" if weighted else "unweighted_unifrac"
    options = {"normalized": True} if weighted else {}
    return beta_diversity(metric, y, taxa=tips, tree=TreeNode.read([newick]), **options).data


def ours(y: np.ndarray, newick: str, tips: tuple[str, ...], weighted: bool) -> np.ndarray:
    return np.asarray(fmct.pairwise_distances(y, space=fmct.spaces.UniFrac(newick, tips, weighted)))


def analysis(y: np.ndarray, newick: str, tips: tuple[str, ...], weighted: bool) -> fmct.Report:
    x, space = np.random.default_rng(0).normal(size=(len(y), 5)), fmct.spaces.UniFrac
    return fmct.analyze(0, x, y, space=space(newick, tips, weighted), progress=False)


def timed(work: Callable[[], object]) -> tuple[float, object]:
    """Any compiling counts."""
    jax.clear_caches()
    start, result = time.perf_counter(), work()
    return time.perf_counter() - start, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--tips", type=int, default=10_000)
    parser.add_argument("--x64", action="store_true")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", args.x64)  # importing scikit-bio turns it on
    rng, tips = np.random.default_rng(0), tuple(f"t{k}" for k in range(args.tips))
    newick = random_tree(rng, tips)
    y = rng.poisson(
        np.exp(rng.normal(-3, 2, args.tips) + rng.normal(size=(args.samples, args.tips)))
    )
    print("| UniFrac | scikit-bio | `pairwise_distances` | all of `analyze` | largest difference |")
    print("| --- " * 5 + "|")
    for weighted in (False, True):
        runs = [timed(partial(run, y, newick, tips, weighted)) for run in (theirs, ours, analysis)]
        times = " | ".join(f"{seconds:.2f} s" for seconds, _ in runs)
        gap = np.abs(np.subtract(runs[0][1], runs[1][1])).max()
        print(f"| {'weighted' if weighted else 'unweighted'} | {times} | {gap:.0e} |")


if __name__ == "__main__":
    main()
