"""Level, power, speed and memory with many responses. The timed parts need an idle machine.

    python benchmarks/many.py [--only familywise,tail,methylation,cells,speed,memory,peer]

`methylation` and `cells` need `../shared/data`, and `peer` needs `Rscript` with the package MDMR.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import jax
import numpy as np
import pandas as pd
from scipy import sparse

import fmct_jax as fmct
from fmct_jax.selection import select_in_numpy
from support.paths import DATA
from support.processes import timed
from support.tables import print_tables
from support.timing import warm

Lines = Iterator[list[str]]
LEVEL, ROWS, RESPONSES, EFFECTS = 0.05, 100, 200, 20
CAUSES: dict[str, Callable[..., np.ndarray]] = {
    "a square": lambda u, v: (u**2 - 1) / 1.4,
    "a wave": lambda u, v: 1.4 * np.sin(4 * u),
    "a threshold": lambda u, v: 2.2 * (u > 0.5),
    "a gate of two": lambda u, v: 2.3 * (u > 0) * (v > 0),
}
MDMR = """
suppressMessages(library(MDMR))
folder <- commandArgs(TRUE)
x <- read.csv(file.path(folder, "x.csv"))
ys <- as.matrix(read.csv(file.path(folder, "ys.csv"), header = FALSE))
n <- nrow(x)
seconds <- system.time(p <- sapply(seq_len(nrow(ys) / n), function(k) {
  mdmr(x, dist(ys[(k - 1) * n + seq_len(n), ]), perm.p = FALSE)$pv[2, 1]
}))[["elapsed"]]
cat(seconds, p)
"""
PEAK = """
import resource, sys, jax, numpy as np, fmct_jax as fmct
rng = np.random.default_rng(0)
x, ys = rng.normal(size=(100, 5)), rng.normal(size=(int(sys.argv[1]), 100, 25))
if sys.argv[2] == "analyze_many":
    fmct.analyze_many(0, x, ys, coordinates=["x0"], progress=False)
else:
    fmct.multi_response_test(jax.random.key(0), x, ys, coordinates=[0])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - ys.nbytes)
"""


@jax.jit
def first_column(key: jax.Array, x: Any, ys: Any, **rows: Any) -> fmct.MultiResponseTest:
    result = fmct.multi_response_test(key, x, ys, coordinates=[0], **rows)
    return jax.tree.map(lambda part: part[:, 0], result)


def key_from(rng: np.random.Generator) -> jax.Array:
    return jax.random.key(rng.integers(2**31))


def noise(rng: np.random.Generator, correlation: float, rows: int = ROWS) -> np.ndarray:
    """Responses of width 3, in four blocks."""
    common = np.tile(rng.normal(size=(4, rows, 3)), (RESPONSES // 4, 1, 1))
    return correlation**0.5 * common + (1 - correlation) ** 0.5 * rng.normal(size=common.shape)


def studies(rng: np.random.Generator) -> Iterator[tuple[str, Callable[[], tuple[Any, ...]]]]:
    """Each draws predictors, null responses, and options."""

    def plain(correlation: float, rows: int = ROWS) -> tuple[Any, ...]:
        x = rng.normal(size=(rows, 4 if rows == ROWS else 2))
        x[:, 0] = x[:, 0] if rows == ROWS else np.arange(rows) % 2
        return x, noise(rng, correlation, rows), {}

    def caused(cause: Callable[..., np.ndarray], strength: float) -> tuple[Any, ...]:
        x, ys, _ = plain(0.5)
        shared = cause(x[:, 1], x[:, 2])
        x[:, 0] += strength * shared
        return x, ys + shared[:, None] * rng.normal(size=(RESPONSES, 1, 3)), {}

    def unequal() -> tuple[Any, ...]:
        x, ys, _ = plain(0.5)
        x[:, 0] = x[:, 0] + x[:, 1] > 1
        return x, ys * np.exp(x[:, 1:2] / 2), {}

    def clustered() -> tuple[Any, ...]:
        (x, ys, _), labels = plain(0.5), np.arange(ROWS) // 4
        x[:, 0] = x[labels, 0]
        return x, ys + noise(rng, 0)[:, labels], {"clusters": labels}

    def series() -> tuple[Any, ...]:
        x, ys, _ = plain(0.5)
        for step in range(1, ROWS):
            x[step] += 0.7 * x[step - 1]
            ys[:, step] += 0.7 * ys[:, step - 1]
        return x, ys, {"time": np.arange(ROWS)}

    for correlation in (0, 0.5, 0.9):
        yield f"correlation {correlation}", partial(plain, correlation)
    yield "unequal spreads", unequal
    for name, cause in CAUSES.items():
        for words, strength in [("faintly", 0.3), ("strongly", 1)]:
            yield f"{name}, shared {words}", partial(caused, cause, strength)
    yield "25 clusters", clustered
    yield "a time series", series
    yield "12 rows, in two groups", partial(plain, 0.5, 12)


def rates(results: list[Any], null: np.ndarray) -> list[str]:
    """The nulls' rejections, the family-wise error, and the mean findings by it and by Holm."""
    pvalues = np.array([each.pvalue for each in results])
    found = np.array([each.familywise for each in results]) <= LEVEL
    holm = np.array([select_in_numpy(row, LEVEL, "holm").selected for row in pvalues])
    errors = np.mean(pvalues[:, null] <= LEVEL), found[:, null].any(1).mean()
    findings = (f"{each[:, ~null].sum(1).mean():.1f}" for each in (found, holm))
    return [*(f"{rate:.3f}" for rate in errors), *findings]


RATES = ["nulls rejected", "family-wise error", "found", "by Holm"]


def familywise(rng: np.random.Generator, replications: int) -> Lines:
    yield ["design", *RATES]
    null = np.arange(RESPONSES) >= EFFECTS
    for name, draw in studies(rng):
        results = []
        for _ in range(replications):
            x, ys, options = draw()
            ys[~null] += (3 if len(x) < ROWS else 0.3) * x[:, :1]
            results.append(first_column(key_from(rng), x, ys, **options))
        yield [name, *rates(results, null)]


def tail(rng: np.random.Generator, _: int) -> Lines:
    """A million nulls on 40 rows: 200 draws of the predictors, with 5,000 responses each."""
    levels = [1e-3, 1e-4, 1e-5]
    yield ["predictors", "noise", *(f"under {level:g}" for level in levels)]
    noises = {
        "t, 3 degrees": lambda: rng.standard_t(3, (5000, 40, 1)),
        "log-normal": lambda: rng.lognormal(size=(5000, 40, 1)),
        "t, 3 degrees, width 5": lambda: rng.standard_t(3, (5000, 40, 5)),
    }
    for name, draw in noises.items():
        draws = ((key_from(rng), rng.lognormal(size=(40, 3)), draw()) for _ in range(200))
        pvalues = np.array([first_column(*given).pvalue for given in draws])
        yield ["log-normal", name, *(f"{np.sum(pvalues < level):,}" for level in levels)]


def methylation(rng: np.random.Generator, replications: int) -> Lines:
    """A made-up predictor, beside age, sex and diagnosis. It moves 20 of the 500 real sites."""
    yield ["predictor", *RATES]
    people = pd.read_csv(DATA / "blood_methylation" / "subjects.csv")
    sites = np.load(DATA / "blood_methylation" / "responses.npz")["y"]
    age = ((people["age"] - people["age"].mean()) / people["age"].std()).to_numpy()
    given = np.column_stack([age, people["sex"] == "F", people["diagnosis"] == "arthritis"])
    null, spreads = np.arange(len(sites)) >= EFFECTS, sites.std(1, keepdims=True)
    for name, curve in [("noise", 0 * age), ("a curve of age, as the sites are", np.cos(2 * age))]:
        results = []
        for _ in range(replications):
            own = rng.normal(size=len(age)) + curve
            moved = 0.13 * ~null[:, None, None] * own[:, None] + 0.5 * curve[:, None]
            x = np.column_stack([own, given])
            results.append(first_column(key_from(rng), x, sites + spreads * moved))
        yield [name, *rates(results, null)]


def autism_cells() -> anndata.AnnData:
    stored = np.load(DATA / "autism_cells" / "cells.npz")
    donors = pd.read_csv(DATA / "autism_cells" / "donors.csv", index_col="donor")
    obs = donors.loc[stored["donor"]].reset_index().rename(index=str)
    return anndata.AnnData(
        sparse.csr_matrix(stored["counts"]), obs, pd.DataFrame(index=stored["genes"])
    )


def cells(rng: np.random.Generator, _: int) -> Lines:
    yield ["question", "result"]
    data = autism_cells()
    ask = partial(fmct.analyze_many, 0, space="wasserstein", units="donor", progress=False)
    for adjust in (None, ["diagnosis", "age", "batch", "RIN"]):
        selected = ask(data, test="sex", adjust=adjust).selected["sex"]
        yield [f"sex, given {', '.join(adjust or ['nothing'])}", ", ".join(selected)]
    shares, selected = [], 0
    for _ in range(10):
        obs = data.obs[["donor", "cells"]].sample(frac=1, random_state=rng).set_axis(data.obs.index)
        obs["many"] = obs.pop("cells") > data.obs.groupby("donor")["cells"].first().median()
        table = ask(anndata.AnnData(data.X, obs, data.var)).to_frame()
        shares.append(np.mean(table["pvalue"] <= LEVEL))
        selected += table["selected"].sum()
    spread = f"{np.mean(shares):.3f} rejected (at most {max(shares):.3f}), {selected} selected"
    yield ['"many cells", in 10 new deals of the cells', spread]
    with tempfile.TemporaryDirectory() as folder:
        data.write_h5ad(Path(folder, "cells.h5ad"))
        words = "many cells.h5ad --space wasserstein --units donor --test sex --report sex.html"
        seconds = timed([sys.executable, "-m", "fmct_jax", *words.split()], Path(folder))[0]
    yield ["from the file to the page, without a cache", f"{seconds:.0f} s"]


def speed(rng: np.random.Generator, _: int) -> Lines:
    """2,000 responses of 100 rows by 25, and one of 5 predictors. Power is over five draws."""
    yield ["effect", "vmap of the default", "ours", "ratio", "its rejections", "ours"]
    default = jax.jit(
        jax.vmap(
            lambda *given: fmct.coordinate_test(*given, coordinates=[0]).pvalue, (None, None, 0)
        )
    )
    effects = {
        "none": lambda x, ys: ys,
        "a shift": lambda x, ys: ys + 0.11 * x,
        "a square": lambda x, ys: ys + 0.12 * x**2,
        "a spread": lambda x, ys: ys * np.exp(0.06 * x),
        "a wave": lambda x, ys: ys + 0.22 * np.sin(2.5 * x),
    }
    for name, effect in effects.items():
        runs = []
        for _ in range(5):
            x = rng.normal(size=(ROWS, 5))
            given = (
                key_from(rng),
                *jax.device_put((x, effect(x[:, :1], rng.normal(size=(2000, ROWS, 25))))),
            )
            tests = partial(default, *given), lambda given=given: first_column(*given).pvalue
            runs.append([(warm(test, 1), np.mean(test() <= LEVEL)) for test in tests])
        (theirs, ours), power = np.median(runs, 0)[:, 0], np.mean(runs, 0)[:, 1]
        times = f"{theirs:.2f} s", f"{ours:.2f} s", f"{theirs / ours:.1f}"
        yield [name, *times, *(f"{rate:.3f}" for rate in power)]


def memory(*_: Any) -> Lines:
    """The peak of a new process, less the responses themselves."""
    yield ["function", "2,000 responses", "20,000"]
    for name in ("multi_response_test", "analyze_many"):
        with tempfile.TemporaryDirectory() as folder:
            commands = ([sys.executable, "-c", PEAK, count, name] for count in ("2000", "20000"))
            runs = [timed(command, Path(folder)) for command in commands]
        yield [name, *(f"{int(peak) / 2**30:.2f} GiB, {seconds:.0f} s" for seconds, peak in runs)]


def by_mdmr(x: np.ndarray, ys: np.ndarray) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(x).add_prefix("x").to_csv(Path(folder, "x.csv"), index=False)
        np.savetxt(Path(folder, "ys.csv"), np.concatenate(ys), delimiter=",")
        Path(folder, "mdmr.R").write_text(MDMR)
        printed = subprocess.check_output(["Rscript", Path(folder, "mdmr.R"), folder])
    seconds, *pvalues = map(float, printed.split())
    return seconds, np.array(pvalues)


def peer(rng: np.random.Generator, _: int) -> Lines:
    """R's MDMR with its analytic p-values: 10 studies of 100 responses, of 100 rows by 10."""
    yield ["design", "MDMR rejects", "we do", "MDMR, each response", "we, once compiled"]
    for name in ("no effect", "no effect, a shared square", "a shift", "a square"):
        runs = []
        for _ in range(10):
            x, ys = rng.normal(size=(ROWS, 3)), rng.normal(size=(100, ROWS, 10))
            square = (x[:, 1:2] ** 2 - 1) * ("shared" in name)
            x[:, :1] += square / 2
            ys += square / 4 + {"a shift": 0.14 * x[:, :1], "a square": 0.15 * x[:, :1] ** 2}.get(
                name, 0
            )
            ours, (seconds, theirs) = partial(first_column, key_from(rng), x, ys), by_mdmr(x, ys)
            rejected = np.mean(theirs <= LEVEL), np.mean(ours().pvalue <= LEVEL)
            runs.append([*rejected, seconds / len(ys), warm(ours, 1) / len(ys)])
        means = np.mean(runs, 0)
        yield [name, *(f"{m:.3f}" for m in means[:2]), *(f"{1e3 * m:.2g} ms" for m in means[2:])]


if __name__ == "__main__":
    print_tables([familywise, tail, methylation, cells, speed, memory, peer], __doc__, seed=34)
