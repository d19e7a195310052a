"""The learners under "centered": their fit of a null predictor, and how often it is rejected.

python benchmarks/network.py [--replications 500] [--seed 31]
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np

import fmct_jax as fmct
from designs.nonlinear import NULL, curved, product
from fmct_jax._math.numerics import TIE
from fmct_jax.simulation import example1
from fmct_jax.simulation.summary import mean_and_error

# Each with the least residual variance that a fit can reach.
DESIGNS = {
    "Example 1, 100 + 400": (partial(example1, n=100), 0.91 / 1.09),
    "`curved`, 200 + 800": (partial(curved, n_unlabeled=800), 0.25),
    "`product`, 200 + 800": (partial(product, n_unlabeled=800), 0.25),
}
LEARNERS = [fmct.MLP(), fmct.MLP(plain=True), fmct.Lasso()]


def replicate(design: Any, learner: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    sample_key, test_key = jax.random.split(key)
    x, y, _, unlabeled, _ = design(sample_key)
    options = {"method": "centered", "nuisance": learner, "coordinates": [NULL]}
    result = fmct.coordinate_test(test_key, x, y, x_unlabeled=unlabeled, **options)
    return result.residuals[0].var(ddof=1), result.pvalue[0] <= 0.05 * TIE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--seed", type=int, default=31)
    args = parser.parse_args()
    keys = jax.random.split(jax.random.key(args.seed), args.replications)
    print(
        "| design | X10 | best | `MLP()` | `MLP(plain=True)` | `Lasso()` |\n" + "| --- " * 6 + "|"
    )
    for name, (design, best) in DESIGNS.items():
        runs = [jax.lax.map(partial(replicate, design, learner), keys) for learner in LEARNERS]
        starts = f"{name} | residual variance | {best:.3f}", " | rejected | 0.05"
        for start, row in zip(starts, zip(*runs, strict=True), strict=True):
            cells = ("{:.3f} ± {:.3f}".format(*mean_and_error(np.array(v, float))) for v in row)
            print(f"| {start} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
