"""Times on JAX's default device, under the caller's `jit`, and where a GPU spends them.

    python benchmarks/accelerator.py [--only default,paper] [--profile]

Studies have 20 predictors and a response of width 5, and a program returns only its p-values. The
first case compiles alone, with XLA's defaults. The others then compile side by side, on a GPU
without its tuner of matrix products, which would take all the host's cores for each. PERMANOVA's
peer needs scikit-bio 0.7.4 or later.
"""

import argparse
import os
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

import fmct_jax as fmct
from support.timing import warm

PREDICTORS, WIDTH, DRAWS, MEDIAN_ROWS = 20, 5, 500, 2000


class Case(NamedTuple):
    name: str
    test: Callable[..., Array]
    rows: int
    replications: int = 1

    def arguments(self) -> tuple[Array, ...]:
        """Two predictors act. For PERMANOVA the only one is a factor of 3 levels."""
        rng, shape = np.random.default_rng(0), (self.replications, self.rows)
        x = rng.normal(size=(*shape, PREDICTORS))
        y = rng.normal(size=(*shape, WIDTH)) + 0.3 * (x[..., :1] + x[..., 1:2])
        if self.name == "permanova":
            x = np.eye(3)[rng.integers(3, size=shape), 1:]
        batch = jax.random.split(jax.random.key(0), self.replications), *jax.device_put([x, y])
        return batch if self.replications > 1 else tuple(part[0] for part in batch)

    def trace(self) -> jax.stages.Traced:
        test = jax.vmap(self.test) if self.replications > 1 else self.test
        return jax.jit(test).trace(*self.arguments())


def pvalues(*given: Array, **options: Any) -> Float[Array, " hypotheses"]:
    return fmct.coordinate_test(*given, **options).pvalue


def plain_formula(
    key: PRNGKeyArray, x: Float[Array, "n p"], y: Float[Array, "n w"]
) -> Float[Array, " p"]:
    """The paper's test with whole matrices, least squares for the Lasso, and a median of a part."""

    def squared_distances(points: Float[Array, "n k"]) -> Float[Array, "n n"]:
        return jnp.sum((points[:, None] - points) ** 2, axis=-1)

    def test(column: Float[Array, " n"], residuals: Float[Array, " n"]) -> Float[Array, ""]:
        distances = joint - (column[:, None] - column) ** 2 / PREDICTORS
        kernel = jnp.exp(-distances / jnp.median(distances[:MEDIAN_ROWS, :MEDIAN_ROWS]))
        weighted = residuals[:, None] * multipliers
        statistics = jnp.sum(weighted * (kernel @ weighted), axis=0)
        return jnp.mean(statistics >= statistics[0])

    with jax.default_matmul_precision("highest"):
        x = x - x.mean(0)
        duals = jnp.linalg.solve(x.T @ x, x.T)
        joint = jnp.sqrt(squared_distances(y)) + squared_distances(x) / PREDICTORS
        multipliers = jax.random.normal(key, (len(x), DRAWS + 1)).at[:, 0].set(1)
        return jax.lax.map(lambda pair: test(*pair), (x.T, duals))


paper = partial(pvalues, method="paper")
permanova = partial(pvalues, method="permanova", groups=((0, 1),))
CASES = [
    Case("default", pvalues, 200),
    Case("default", pvalues, 200, 100),
    Case("default", pvalues, 5000),
    Case("default", pvalues, 100_000),
    Case("paper", paper, 200, 500),
    Case("paper", paper, 5000),
    Case("plain formula", plain_formula, 5000),
    Case("permanova", permanova, 2000),
    Case("permanova", permanova, 20_000),
]


def scikit_bio_seconds(case: Case) -> float:
    """Its array-API path, on the same device, given the distances."""
    import skbio

    jax.config.update("jax_enable_x64", False)  # importing scikit-bio turns it on
    _, x, y = case.arguments()
    distances = skbio.DistanceMatrix(jnp.linalg.norm(y[:, None] - y, axis=-1))
    levels = np.asarray(x) @ [1, 2]
    return warm(partial(skbio.stats.distance.permanova, distances, levels), 1)


def print_profile(work: Callable[[], Any]) -> None:
    """The kernels that one call launches on a GPU, those that take longest first."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(work())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    planes = [plane for plane in profile.planes if plane.name.startswith("/device:GPU")]
    streams = [line for plane in planes for line in plane.lines if line.name.startswith("Stream")]
    counts, times = Counter[str](), Counter[str]()
    for event in (event for stream in streams for event in stream.events):
        kind = event.name.rstrip("_0123456789")[:70]
        counts[kind] += 1
        times[kind] += round(event.duration_ns)
    print(f"{counts.total():9,} {times.total() / 1e6:9.1f} ms  in all")
    for kind, nanoseconds in times.most_common(8):
        print(f"{counts[kind]:9,} {nanoseconds / 1e6:9.1f} ms  {kind}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="names of cases, separated by commas")
    parser.add_argument("--profile", action="store_true")
    args = parser.parse_args()
    cases = [case for case in CASES if not args.only or case.name in args.only.split(",")]
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")

    square = jax.random.normal(jax.random.key(0), (4096, 4096))
    rate = 2 * len(square) ** 3 / warm(partial(jnp.matmul, square, square, precision="highest"))
    print(f"A float32 matrix product at the highest precision: {rate / 1e12:.2f} TFLOP/s")

    start = time.perf_counter()
    programs = [cases[0].trace().lower().compile()]
    print(f"The first case traces and compiles in {time.perf_counter() - start:.0f} s", flush=True)
    with ThreadPoolExecutor() as pool:
        untuned = {"xla_gpu_autotune_level": 0}
        pending = [pool.submit(case.trace().lower().compile, untuned) for case in cases[1:]]
    programs += [program.result() for program in pending]

    calls = [partial(p, *case.arguments()) for p, case in zip(programs, cases, strict=True)]
    print("\n| test | rows | replications | warm |\n" + "| --- " * 4 + "|")
    for case, call in zip(cases, calls, strict=True):
        sizes = f"{case.rows:,} | {case.replications}"
        print(f"| {case.name} | {sizes} | {1e3 * warm(call):,.0f} ms |", flush=True)
    for case in (case for case in cases if (case.name, case.rows) == ("permanova", 2000)):
        print(f"| scikit-bio's permanova | 2,000 | 1 | {1e3 * scikit_bio_seconds(case):,.0f} ms |")
    if args.profile:
        for case, call in zip(cases, calls, strict=True):
            print(f"\n{case.name}, {case.replications} × {case.rows:,} rows: launches and time")
            print_profile(call)


if __name__ == "__main__":
    main()
