"""The paper's Theorems 2, 3 and 5 against simulation.

    python benchmarks/theory.py [--replications 1000]

Z is standard normal, Y = Z + Δ and Xⱼ = Z / 2 + ε + ϱ Δ, which is the construction of the paper's
Section 3.4. The Lasso is fitted on 50 unlabeled rows for each labeled one.
"""

import argparse
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import ks_2samp

import fmct_jax as fmct

SIZES, TAU, LEVEL = (50, 200, 800), 4.0, 0.05
# The drift is τ / √n times (n / 200) to this power.
REGIMES = {"slower than 1/√n": 0.5, "τ/√n": 0.0, "faster than 1/√n": -0.5}


def draw(key: Array, rows: int, drift: float) -> tuple[Array, Array, Array]:
    z, delta, epsilon = jax.random.normal(key, (3, rows))
    return jnp.stack([z / 2 + epsilon + drift * delta, z], axis=1), z + delta, delta


def limit_draws(count: int = 200_000) -> tuple[np.ndarray, np.ndarray]:
    """Q₀ and Q_τ. As ε is independent with variance 1, the ζ are the kernel's eigenvalues."""
    x, y, delta = draw(jax.random.key(1), 3000, 0.0)
    values, vectors = np.linalg.eigh(np.asarray(fmct.kernels.product_kernel(x, y, 0)) / len(y))
    weights = values[-100:]
    shift = (
        vectors[:, -100:].T @ np.asarray((delta - delta.mean()) / delta.std()) / math.sqrt(len(y))
    )
    normal = np.random.default_rng(0).normal(size=(count, 100))
    return (normal**2 - 1) @ weights, ((normal + TAU * shift) ** 2 - 1) @ weights


@partial(jax.jit, static_argnums=1)
def replicate(keys: Array, n: int, drift: float) -> tuple[Array, Array, Array]:
    def one(key: Array) -> tuple[Array, Array, Array]:
        data_key, test_key = jax.random.split(key)
        x, y, _ = draw(data_key, 51 * n, drift)
        options = {"x_unlabeled": x[n:], "method": "paper", "coordinates": (0,)}
        result = fmct.coordinate_test(test_key, x[:n], y[:n], **options)
        return result.statistic[0], result.null_draws[0, 0], result.pvalue[0]

    return jax.lax.map(one, keys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    count = parser.parse_args().replications
    null, shifted = limit_draws()
    print(f"| n | KS, statistic | KS, bootstrap | level | {' | '.join(REGIMES)} |\n{'| --- ' * 7}|")
    for n in SIZES:
        keys = jax.random.split(jax.random.key(n), count)
        statistic, bootstrap, pvalue = replicate(keys, n, 0.0)
        drifts = [TAU / math.sqrt(n) * (n / 200) ** power for power in REGIMES.values()]
        pvalues = [pvalue, *(replicate(keys, n, drift)[2] for drift in drifts)]
        cells = [ks_2samp(values, null).statistic for values in (statistic, bootstrap)]
        cells += [np.mean(values <= LEVEL * (1 + 1e-6)) for values in pvalues]
        print(f"| {n} | {' | '.join(f'{cell:.3f}' for cell in cells)} |", flush=True)
    power = np.mean(shifted > np.quantile(null, 1 - LEVEL))
    print(f"| limit | 0 | 0 | {LEVEL} | 1 | {power:.3f} | {LEVEL} |")
    print(f"\nA KS distance below {1.36 / math.sqrt(count):.3f} is within Monte Carlo error.")


if __name__ == "__main__":
    main()
