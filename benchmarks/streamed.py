"""Level and power of the default test where it streams over the rows.

    python benchmarks/streamed.py --rows 8000 --chunk 1000 --replications 300
    python benchmarks/streamed.py --rows 1000000 --only linear --replications 20

Column 0 has an effect of 3 standard errors, which least squares finds 85% of the time. Column 1 has
a strong one. Column 2 is the null that a design makes hard, and columns 3 to 7 are plain nulls.
"""

import argparse

import jax
import numpy as np

import fmct_jax as fmct
from fmct_jax.methods.orthogonal import stream

CAUSES = {
    "linear": lambda x: x[1],
    "square": lambda x: x[1] ** 2,
    "wave": lambda x: 1.4 * np.sin(5 * x[1]),
    "threshold": lambda x: 2.0 * (x[1] > 0.4),
    "sorted codes": lambda x: x[1],
}


def sample(design: str, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng([20261223, n, seed])
    x = rng.normal(size=(8, n))
    x = np.round(x) if design == "sorted codes" else x
    cause = CAUSES[design](x)
    x[2] += cause
    y = 3 * x[0] / (x[0].std() * n**0.5) + x[1] + cause + rng.normal(size=n)
    order = np.lexsort([y, *x]) if design == "sorted codes" else np.arange(n)
    return x.T[order], y[order]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, required=True)
    parser.add_argument("--chunk", type=int, default=stream.CHUNK_ROWS)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--only", default=",".join(CAUSES))
    args = parser.parse_args()
    stream.CHUNK_ROWS = args.chunk
    print("| design | rows | chunk | replications | power | hard null | flagged | plain nulls |")
    print("| --- " * 8 + "|")
    for design in args.only.split(","):
        samples = (sample(design, args.rows, seed) for seed in range(args.replications))
        # The strong effect is not tested: it is always found, and takes the most time.
        options = {"coordinates": (0, *range(2, 8)), "num_bootstrap": 19}
        tests = (fmct.coordinate_test(jax.random.key(0), *data, **options) for data in samples)
        pvalue, status = np.array([(test.pvalue, test.status) for test in tests]).swapaxes(0, 1)
        rates = ((pvalue <= 0.05) & (status == 0)).mean(0)
        figures = [*rates[:2], (status[:, 1] != 0).mean(), rates[2:].mean()]
        sizes = f"{args.rows:,} | {args.chunk:,} | {args.replications}"
        print(f"| {design} | {sizes} |", *(f"{figure:.3f} |" for figure in figures), flush=True)


if __name__ == "__main__":
    main()
