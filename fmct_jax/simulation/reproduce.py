"""The paper's Tables 1 to 4, recomputed beside its printed figures."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._math.numerics import TIE
from fmct_jax.methods import coordinate_test
from fmct_jax.selection import select
from fmct_jax.simulation import printed
from fmct_jax.simulation.comparators import decorrelated_score, knockoffs, spline_score
from fmct_jax.simulation.designs import EXAMPLE_SPACES, EXAMPLES, PREDICTORS, Sample
from fmct_jax.simulation.store import Cell, Run
from fmct_jax.simulation.summary import mean_and_error, rejections, selection_rates
from fmct_jax.simulation.sweeps import simulate

PAPER_REPLICATIONS = {1: 500, 2: 500, 3: 100}
LEVEL, FDR_LEVELS = 0.05, (0.1, 0.2)
# Examples 3 to 5 of Table 3 are in the paper's supplement, so they have no printed figure here.
_EXAMPLES = {1: (1, 2), 2: (3, 4, 5), 3: (1, 6, 3, 4, 5)}
_SIZES = {1: (100, 150, 200), 2: (40, 120, 200), 3: (120, 160, 200)}
# The paper gives no grid; this one comes nearest to its Example 3.
_QUANTILES = 200


class Family(NamedTuple):
    """Rows of a table that share their computation."""

    run: Callable[[Array, Sample], Array]
    labels: tuple[str, ...]
    rule: str


def reproduce(
    key: PRNGKeyArray,
    table: int,
    replications: int | None = None,
    mlp_replications: int | None = None,
    checkpoints: Path | None = None,
) -> pd.DataFrame:
    """Table 1, 2 or 3 in long form, one row for each cell."""
    replications = PAPER_REPLICATIONS[table] if replications is None else replications
    figures, rows = printed.printed_figures(table), []
    for example in _EXAMPLES[table]:
        columns = tuple(range(PREDICTORS))
        if table < 3:
            names = figures[example, _SIZES[table][0], "FMCT-NN"]
            columns = tuple(int(name[1:]) - 1 for name in names)
        extra = {"quantiles": [_QUANTILES]} if example == 3 else {}
        for name, family in _families(table, example, columns).items():
            cells = simulate(
                jax.random.fold_in(key, 10 * table + example),
                EXAMPLES[example],
                {"n": _SIZES[table], **extra},
                {name: partial(_outcomes, family.run, columns)},
                replications=mlp_replications
                if name == "mlp" and mlp_replications
                else replications,
                out=checkpoints and checkpoints / f"table{table}-example{example}-{name}",
                title=f"Example {example}, {name}",
            )
            for cell in cells:
                for method, quantity, values in _cells(table, cell, family, columns):
                    n, (value, error) = cell.setting["n"], mean_and_error(values)
                    figure = figures.get((example, n, method.split(" (")[0]), {}).get(quantity)
                    rows.append((example, n, method, quantity, value, error, figure, len(values)))
    header = ["example", "n", "method", "quantity", "value", "standard_error", "printed"]
    frame = pd.DataFrame(rows, columns=[*header, "replications"]).astype({"printed": float})
    frame["differs"] = _differs(frame, PAPER_REPLICATIONS[table])
    return frame.sort_values(["example", "n"], kind="stable", ignore_index=True)


def _families(table: int, example: int, columns: tuple[int, ...]) -> dict[str, Family]:
    """The methods that the paper prints for this example, and the default test beside them."""
    options = {"space": EXAMPLE_SPACES[example], "coordinates": columns}
    families = {
        nuisance: Family(
            partial(_paper_and_centered, nuisance, options),
            (f"{label} (paper)", f"{label} (centered)"),
            "paper",
        )
        for nuisance, label in [("mlp", "FMCT-NN"), ("lasso", "FMCT-Lasso")]
    }
    families["orthogonal"] = Family(partial(_default, options), ("orthogonal",), "by")
    if EXAMPLE_SPACES[example] == "euclidean":
        families["spline"] = Family(partial(_score, spline_score, columns), ("Wn-Lasso",), "bh")
        if table == 1:
            run = partial(_score, decorrelated_score, columns)
            families["decorrelated"] = Family(run, ("TNL-Lasso",), "bh")
        else:
            labels = ("Knockoff", "Knockoff+")
            families["knockoffs"] = Family(_knockoffs, labels, "bh")
    return families


def _outcomes(
    run: Callable[[Array, Sample], Array], columns: Sequence[int], key: PRNGKeyArray, sample: Sample
) -> Run:
    outcomes = run(key, sample)
    return Run(outcomes, sample.active[np.array(columns)], jnp.full(outcomes.shape, jnp.nan))


def _paper_and_centered(
    nuisance: str, options: dict[str, Any], key: PRNGKeyArray, sample: Sample
) -> Float[Array, "2 h"]:
    """Both forms from one fit of the nuisance, which is most of the work."""
    test = partial(coordinate_test, key, sample.x, sample.y, **options)
    paper = test(method="paper", nuisance=nuisance, x_unlabeled=sample.x_unlabeled)
    return jnp.stack([paper.pvalue, test(method="centered", residuals=paper.residuals).pvalue])


def _default(options: dict[str, Any], key: PRNGKeyArray, sample: Sample) -> Float[Array, "1 h"]:
    result = coordinate_test(key, sample.x, sample.y, x_unlabeled=sample.x_unlabeled, **options)
    return result.pvalue[None]


def _score(
    test: Callable[..., Array], columns: Sequence[int], _: PRNGKeyArray, sample: Sample
) -> Float[Array, "1 h"]:
    return test(sample.x, sample.y)[None, np.array(columns)]


def _knockoffs(key: PRNGKeyArray, sample: Sample) -> Array:
    """Selections, by offset and by level."""

    def at_levels(offset: int) -> Array:
        choose: Any = partial(knockoffs, key, sample.x, sample.y, offset=offset)
        return jax.vmap(choose)(jnp.array(FDR_LEVELS, jnp.float32))

    return jnp.stack([at_levels(0), at_levels(1)])


def _cells(
    table: int, cell: Cell, family: Family, columns: Sequence[int]
) -> Iterator[tuple[str, str, Float[np.ndarray, " replications"]]]:
    for index, label in enumerate(family.labels):
        row = cell._replace(outcomes=cell.outcomes[:, index])
        if table < 3:
            for column, rejected in zip(columns, rejections(row, LEVEL).T, strict=True):
                yield label, f"X{column + 1}", rejected
            continue
        for place, alpha in enumerate(FDR_LEVELS):
            outcomes = row.outcomes[:, place] if row.outcomes.dtype == bool else row.outcomes
            rates = selection_rates(row._replace(outcomes=outcomes), alpha, family.rule)
            yield label, f"fdr@{alpha}", rates["fdr"]
            yield label, f"power@{alpha}", rates["selection_power"]


def _differs(frame: pd.DataFrame, paper_replications: int) -> pd.Series:
    """More than three standard errors apart, counting the paper's Monte Carlo error too."""
    count = frame["replications"]
    pooled = (frame["value"] * count + frame["printed"] * paper_replications) / (
        count + paper_replications
    )
    # Exact for a rejection rate, and a bound for a mean of proportions.
    variance = pooled * (1 - pooled)
    own = frame["standard_error"] ** 2 * count
    variance = variance.where(frame["quantity"].str.startswith("X") | ~(own > 0), own)
    error = np.sqrt(variance * (1 / count + 1 / paper_replications))
    return (frame["value"] - frame["printed"]).abs() > 3 * error


def decision_stars(pvalue: Float[Any, " h"], rule: str) -> np.ndarray:
    """Table 4's marks: 1 for p ≤ 0.05, 2 for selection at FDR 0.1, 3 for selection at 0.05."""
    marks = [np.asarray(pvalue) <= LEVEL * TIE]
    marks += [np.asarray(select(pvalue, alpha, rule=rule).selected) for alpha in (0.1, 0.05)]
    return (np.stack(marks) * np.arange(1, 4)[:, None]).max(0)


def recompute_table4() -> pd.DataFrame:
    """Table 4's e-values and decisions from its printed p-values. No data is analysed."""
    pvalue = np.array(printed.TABLE_4_PVALUES)
    quantities = {
        f"evalue@{alpha}": (np.asarray(select(pvalue, alpha, rule="paper").evalue), figures)
        for alpha, figures in printed.TABLE_4_EVALUES.items()
    }
    quantities["stars"] = (decision_stars(pvalue, "paper"), printed.TABLE_4_STARS)
    frame = pd.DataFrame(
        [
            {
                "example": "taxi",
                "n": 212,
                "method": "FMCT-Lasso",
                "quantity": f"X{j + 1} {name}",
                "value": float(values[j]),
                "standard_error": 0.0,
                "printed": float(figures[j]),
                "replications": 0,
            }
            for j in range(len(pvalue))
            for name, (values, figures) in quantities.items()
        ]
    )
    return frame.assign(differs=(frame["value"] - frame["printed"]).abs() > 0.01)
