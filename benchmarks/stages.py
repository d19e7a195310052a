"""Where a first call's time goes, on 70 rows, 5 predictors and 35 shares.

python benchmarks/stages.py
"""

import time
from functools import partial

import jax
import numpy as np
from speed import KEY, timed, warm

import fmct_jax as fmct


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(70, 5)), rng.dirichlet(np.ones(35), 70)
    print("| call | tracing | lowering | compiling | running |\n" + "| --- " * 5 + "|")
    for method in ("orthogonal", "paper"):
        test = jax.jit(partial(fmct.coordinate_test, space="composition", method=method))
        clock = [time.perf_counter()]
        program = test.trace(KEY, x, y)
        for stage in ("lower", "compile"):
            clock.append(time.perf_counter())
            program = getattr(program, stage)()
        seconds = np.diff([*clock, time.perf_counter()])
        running = warm(partial(program, KEY, x, y))[0]
        cells = " | ".join(f"{value:.1f} s" for value in seconds)
        print(f'| `coordinate_test`, `"{method}"` | {cells} | {1e3 * running:.0f} ms |')
    analyze = partial(fmct.analyze, 0, x, y, space="composition")
    print(f"| `analyze`, in NumPy | | | | {1e3 * timed(analyze)[0]:.0f} ms |")


if __name__ == "__main__":
    main()
