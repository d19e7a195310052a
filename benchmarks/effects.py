"""Strata, R², kinds, contrasts and the overall test on simulated studies.

python benchmarks/effects.py [--only strata,r2] [--replications 1000]
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import ndtr

import fmct_jax as fmct
from designs.everyday import unit
from designs.small_studies import SHAPES
from fmct_jax.analysis.effects.explained import explained
from fmct_jax.analysis.effects.linear import fit_linear
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.request import Request
from support.tables import print_tables

SEED = 20261225
Line = tuple[str, str]


def analyze(x: Any, y: Any, **options: Any) -> fmct.Report:
    # The default test's p-values do not use the draws.
    draws = None if options.get("method") == "centered" else 19
    return fmct.analyze(0, x, y, num_bootstrap=draws, progress=False, **options)


def rates(rows: list[pd.Series]) -> str:
    table = pd.DataFrame(rows)
    flagged = table["note"].str.contains("share a cause")
    pvalue = table["pvalue"].where(~flagged, 1)
    shares = (pvalue <= 0.05).mean(), (pvalue <= 0.001).mean(), flagged.mean()
    return " | ".join(f"{share:.3f}" for share in shares)


def correlated(rng: Generator, n: int, p: int = 5) -> np.ndarray:
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(0.4 ** np.abs(np.arange(p) - np.c_[:p])).T


def stratified(rng: Generator, design: str, levels: int, size: int) -> tuple[Any, Any, Any]:
    """Column 0 is under test. Each stratum's own effect is 5 times the noise."""
    labels, n = np.repeat(np.arange(levels), size), levels * size
    own = rng.normal(size=(levels, 3))[labels]
    x, noise = correlated(rng, n, 4), rng.normal(size=(n, 3))
    shift = 0.5 * x[:, 1]
    if design in ("treatment", "no treatment"):
        x[:, 0] = rng.permuted(np.tile(np.arange(size) % 2, (levels, 1)), axis=1).ravel()
        shift += 0.5 * x[:, 0] * (design == "treatment")
    elif design == "follows the stratum":
        x[:, 0] += 2 * own[:, 0]
    elif design == "unequal spreads":
        x[:, 0], noise = x[:, 0] * np.exp(own[:, 0] / 2), noise * np.exp(own[:, :1] / 2)
    else:
        cause = {"square": x[:, 1] ** 2, "wave": 1.4 * np.sin(3 * x[:, 1])}[design]
        x[:, 0], shift = cause + 0.6 * rng.normal(size=n), cause
    return x, 5 * own + shift[:, None] + noise, labels


def strata(rng: Generator, count: int) -> Iterator[Line]:
    yield "design | strata × rows | method", "p ≤ 0.05 | p ≤ 0.001 | flagged"
    plain = ["treatment", "no treatment", "follows the stratum", "unequal spreads"]
    for levels, size, method, designs in [
        (80, 2, "orthogonal", [*plain, "square", "wave"]),
        (15, 2, "orthogonal", plain[:3]),
        (10, 4, "orthogonal", plain[:3]),
        (40, 5, "orthogonal", ["follows the stratum", "wave"]),
        (1000, 2, "orthogonal", ["follows the stratum", "wave"]),
        (80, 2, "centered", plain[:3]),
    ]:
        for design in designs:
            samples = (stratified(rng, design, levels, size) for _ in range(count))
            reports = (
                analyze(x, y, strata=s, method=method, coordinates=[0]) for x, y, s in samples
            )
            found = rates([report.to_frame().iloc[0] for report in reports])
            yield f"{design} | {levels:,} × {size} | {method}", found


def _shares(rng: Generator, design: str, n: int, size: float) -> tuple[Any, Any, dict[str, Any]]:
    x, width = correlated(rng, n), {"3 dimensions": 3, "100 dimensions": 100}.get(design, 1)
    noise, options = rng.normal(size=(n, width)), {}
    if design == "heavy tails":
        noise = rng.standard_t(5, size=(n, 1)) * 0.6**0.5
    elif design == "unequal spreads":
        noise *= np.abs(x[:, :1])
    elif design == "clusters of 5":
        options["clusters"] = labels = np.arange(n) // 5
        x = (x + correlated(rng, n)[labels]) / 2**0.5
        noise = (noise + rng.normal(size=(n, 1))[labels]) / 2**0.5
    # What column 0 adds to the others has variance 1.
    own = (x[:, :1] - 0.4 * x[:, 1:2]) / 0.84**0.5
    others = 0 if design == "alone" else 0.15
    y = size**0.5 * own + others**0.5 * x[:, 2:3] + (1 - size - others) ** 0.5 * noise
    return x, y, options


def r2(rng: Generator, count: int) -> Iterator[Line]:
    sizes = (0, 0.02, 0.2, 0.6)
    covered = " | ".join(f"covers {size}" for size in sizes)
    yield "design | rows", f"{covered} | mean at 0.2 | width at 0.2"
    designs = ["alone", "one number", "3 dimensions", "100 dimensions", "heavy tails"]
    designs += ["unequal spreads", "clusters of 5"]
    for design, n in [*((name, 200) for name in designs), ("one number", 40), ("3 dimensions", 40)]:
        found = np.zeros((len(sizes), count, 3))
        for place, index in np.ndindex(len(sizes), count):
            x, y, options = _shares(rng, design, n, sizes[place])
            study = build_study(x, y, None, Request(**options))
            found[place, index] = explained(fit_linear(study, None), [0])
        truth = np.array(sizes)[:, None]
        figures = [*((found[..., 1] <= truth) & (truth <= found[..., 2])).mean(1)]
        figures += [found[2, :, 0].mean(), np.mean(found[2, :, 2] - found[2, :, 1])]
        yield f"{design} | {n}", " | ".join(f"{figure:.3f}" for figure in figures)


KINDS: dict[str, tuple[str, Callable[[Any, Any], Any]]] = {
    "slope": ("location", lambda x, e: 0.4 * x[0] + e),
    "steep slope": ("location", lambda x, e: 3 * x[0] + e),
    "beside a curve": ("location", lambda x, e: 0.5 * x[0] + x[1] ** 2 + e),
    "beside a product": ("location", lambda x, e: 0.6 * x[0] + x[1] * x[2] + e),
    "two groups": ("location", lambda x, e: x[0] + e),
    "growing noise": ("spread", lambda x, e: x[1] + np.exp(0.6 * x[0]) * e),
    "two groups' noise": ("spread", lambda x, e: x[1] + (1 + 1.5 * x[0]) * e),
    "product": ("interaction", lambda x, e: x[0] * x[3] + e),
    "product with a neighbour": ("interaction", lambda x, e: x[0] * x[1] + e),
    "two groups' slopes": ("interaction", lambda x, e: (2 * x[0] - 1) * x[2] + e),
    "square": ("nonlinear", lambda x, e: x[0] ** 2 + x[1] + e),
    "fold": ("nonlinear", lambda x, e: 1.5 * np.abs(x[0]) + e),
    "wave": ("nonlinear", lambda x, e: 1.5 * np.cos(2 * x[0]) + e),
}
KINDS |= {
    name: ("nonlinear", lambda x, e, f=f: 0.4 * np.asarray(unit(f(ndtr(x[0])))) + x[1] + e)
    for name, f in SHAPES.items()
}


def kinds(rng: Generator, count: int) -> Iterator[Line]:
    yield "design | kind", "found, one number | right | found, 5 dimensions | right"
    for design, (kind, response) in KINDS.items():
        figures = []
        for width in (1, 5):
            named: Counter[str] = Counter()
            for _ in range(count):
                x = correlated(rng, 200)
                x[:, 0] = x[:, 0] > 0 if "groups" in design else x[:, 0]
                y = response(x.T[:, :, None], rng.normal(size=(200, width)))
                named[analyze(x, y, coordinates=[0]).to_frame()["kind"].iloc[0]] += 1
            figures += [1 - named[""] / count, named[kind] / (count - named[""])]
        yield f"{design} | {kind}", " | ".join(f"{figure:.3f}" for figure in figures)


def further(rng: Generator, count: int) -> Iterator[Line]:
    yield "question", "rate at 0.05"
    found = []
    for _ in range(count):
        x, levels = correlated(rng, 120, 2), rng.permutation(np.arange(120) % 4)
        x[:, 0] += levels / 2
        y = (x[:, 0] + (levels == 3))[:, None] + (1 + (levels == 0))[:, None] * correlated(
            rng, 120, 3
        )
        table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "f": np.array(list("pqrs"))[levels]})
        pairs = analyze(table, y, coordinates=["f"]).contrasts("f").set_index(["first", "second"])
        found.append(
            [pairs.loc[("q", "r"), "pvalue"], *pairs.loc[[("q", "r"), ("q", "s")], "adjusted"]]
        )
    for name, rate in zip(
        ["contrast of equal levels", "the same, adjusted", "contrast of one noise unit, adjusted"],
        (np.array(found) <= 0.05).mean(0),
        strict=True,
    ):
        yield name, f"{rate:.3f}"
    for design, n, p in [
        ("null", 40, 8),
        ("null", 200, 20),
        ("shared curve", 200, 5),
        ("twins", 200, 5),
    ]:
        rows = []
        for _ in range(count):
            x, y = correlated(rng, n, p), rng.normal(size=(n, 3))
            if design == "shared curve":
                x[:, 1], y = x[:, 1] + x[:, 0] ** 2, y + x[:, :1] ** 2
            elif design == "twins":
                x[:, 1], y = x[:, 2] + 0.02 * x[:, 1], y + 0.3 * x[:, 2:3]
            rows.append(analyze(x, y, adjust=[0]).overall)
        yield f"overall, {design}, {n} × {p}", rates(rows).split(" | ")[0]


if __name__ == "__main__":
    print_tables([strata, r2, kinds, further], __doc__, SEED)
