"""causal-learn's PC with our test and with KCI. Needs an idle machine, and `../shared/data/sachs`.

    python benchmarks/causal.py [--seed 0] [--graphs 4]

Both run at a level of 0.05, and take turns. An edge counts whatever its direction.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from causallearn.search.ConstraintBased.PC import pc

from fmct_jax.integrations.causal_learn import register
from support.paths import DATA

ROWS, VARIABLES, EDGE_CHANCE = 300, 8, 0.3
LINKS = (lambda v: v, np.tanh, lambda v: v**2 / 2, lambda v: np.sin(2 * v))
Study = tuple[np.ndarray, np.ndarray]


def simulated(rng: np.random.Generator, curved: bool) -> Study:
    edges = np.triu(rng.random((VARIABLES, VARIABLES)) < EDGE_CHANCE, 1)
    data = rng.normal(size=(ROWS, VARIABLES))
    for child in range(VARIABLES):
        for parent in np.flatnonzero(edges[:, child]):
            link = LINKS[rng.integers(len(LINKS)) if curved else 0]
            data[:, child] += rng.uniform(0.6, 1.2) * link(data[:, parent] / data[:, parent].std())
    return data, edges | edges.T


def sachs(rows: int | None, rng: np.random.Generator) -> Study:
    table, pairs = (pd.read_csv(DATA / "sachs" / name) for name in ("data.csv", "edges.csv"))
    edges = np.zeros((table.shape[1],) * 2, bool)
    edges[tuple(table.columns.get_indexer(pairs[side]) for side in pairs)] = True
    return table.sample(rows or len(table), random_state=rng).to_numpy(), edges | edges.T


def cases(seed: int, graphs: int) -> Iterator[tuple[str, list[Study]]]:
    rng = np.random.default_rng(seed)
    for name, curved in [("linear", False), ("curved", True)]:
        yield f"{name}, {ROWS} rows", [simulated(rng, curved) for _ in range(graphs)]
    yield f"sachs, {ROWS} rows", [sachs(ROWS, rng) for _ in range(graphs)]
    if graphs > 2:
        yield "sachs, all 853 rows", [sachs(None, rng)]


def search(study: Study, test: str) -> list[float]:
    """Seconds, true edges, false edges and missed ones."""
    (data, edges), start = study, time.perf_counter()
    found = pc(data, 0.05, test, show_progress=False).G.graph != 0
    kinds = found & edges, found & ~edges, ~found & edges
    return [time.perf_counter() - start, *(kind.sum() / 2 for kind in kinds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--graphs", type=int, default=4)
    args = parser.parse_args()
    register()
    print("| data | KCI | ours | ratio | KCI: true, false, missed | ours |\n" + "| --- " * 6 + "|")
    for name, studies in cases(args.seed, args.graphs):
        runs = np.mean([[search(study, test) for test in ("kci", "fmct")] for study in studies], 0)
        times = " | ".join(f"{seconds:.2f} s" for seconds in runs[:, 0])
        edges = " | ".join(", ".join(f"{count:.3g}" for count in row[1:]) for row in runs)
        print(f"| {name} | {times} | {runs[0, 0] / runs[1, 0]:.1f} | {edges} |", flush=True)


if __name__ == "__main__":
    main()
