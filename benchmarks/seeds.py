"""How far the key and the order of the rows move the default test's p-values from 0.001 to 0.05.

python benchmarks/seeds.py [--replications 300]
"""

import argparse

import jax
import numpy as np
from everyday import CAUSES, POWER, TESTED, shared_cause

import fmct_jax as fmct

DESIGNS = {
    "plain": (POWER["plain"], 200),
    "smooth3, weakly active": (shared_cause(*CAUSES["smooth3"], effect=0.35), 200),
    "years, weakly active": (shared_cause(*CAUSES["years"], effect=0.2), 600),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    count, rng = parser.parse_args().replications, np.random.default_rng(20261222)
    print("| design | rows | p-values in range | median factor | over 1.3 | largest factor |")
    print("| --- " * 6 + "|")
    for name, (generator, n) in DESIGNS.items():
        generate, factors = jax.jit(generator, static_argnums=1), []
        for key in jax.random.split(jax.random.key(20261222), count):
            sample_key, *keys = jax.random.split(key, 3)
            x, y = map(np.asarray, generate(sample_key, n)[:2])
            pair = [
                float(fmct.coordinate_test(k, x[rows], y[rows], coordinates=(TESTED,)).pvalue[0])
                for k, rows in zip(keys, [np.arange(n), rng.permutation(n)], strict=True)
            ]
            if 0.001 <= pair[0] <= 0.05:
                factors.append(max(pair) / min(pair))
        over = np.sum(np.array(factors) > 1.3)
        figures = f"{len(factors)} | {np.median(factors):.4f} | {over} | {max(factors):.2f}"
        print(f"| {name} | {n} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
