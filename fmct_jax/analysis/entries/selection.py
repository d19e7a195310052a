"""Which entries a predictor moves: its plan as a design for them, and their selection."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int, PRNGKeyArray

from fmct_jax._math.arrays import numpy_generator
from fmct_jax._runtime.memory import require_memory
from fmct_jax.analysis.effects.curves import cosines, with_own_curves
from fmct_jax.analysis.effects.prediction import typical_rows
from fmct_jax.analysis.entries.design import EntryDesign
from fmct_jax.analysis.entries.labels import entries_of, readable
from fmct_jax.analysis.entries.method import of_abundances, of_measurements
from fmct_jax.analysis.planning.recoding import without_baselines
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.inputs.cells.lineages import spelled
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.predictors.terms import Block, is_factor, products, standardized
from fmct_jax.inputs.study import Study
from fmct_jax.report.findings import EntryTests
from fmct_jax.scores.units import dependence_units
from fmct_jax.selection import select_in_numpy

_STEPS = 21


def select_entries(
    key: PRNGKeyArray, plan: Plan, alpha: float, rule: str, curved: bool = False
) -> EntryTests:
    """Test every entry under the `plan`, and select among those that have a p-value."""
    entries, name = entries_of(plan.study), plan.names[0]
    if reason := plan.study.untestable.get(name, plan.refusal):
        raise ValueError(f"{name!r} is not tested: {reason}")
    require_memory(4 * entries.values.nbytes, "testing the entries", "use fewer rows or entries")
    # An empty sample has no ratios.
    rows = np.flatnonzero(entries.values.any(1) | (not entries.relative))
    rows, design = _design(plan, rows)
    step = _step(plan.view.whole, name)
    if curved and len(plan.columns) == 1:
        design, step = _with_curve(design, plan, rows)
    try:
        if entries.relative:
            tested = of_abundances(entries.values[rows], design, numpy_generator(key))
        else:
            tested = of_measurements(entries.values[rows], design)
    except ValueError as reason:
        raise ValueError(f"{name!r} has no test of the entries: {reason}") from None

    known = np.isfinite(tested.pvalue)
    adjusted, selected = np.full(len(known), np.nan), np.zeros(len(known), bool)
    if known.any():
        selected[known], adjusted[known], _ = select_in_numpy(tested.pvalue[known], alpha, rule)
    columns = {"change": tested.change, "pvalue": tested.pvalue, "adjusted": adjusted}
    frame = pd.DataFrame(columns | {"selected": selected}, entries.labels)
    if (taxonomy := plan.study.lineages) is not None:
        frame["taxonomy"] = list(map(spelled, taxonomy))
    names = readable(entries.labels, taxonomy)
    return EntryTests(frame, entries.places, names, entries.relative, tested.thinned, step)


def _with_curve(
    design: EntryDesign, plan: Plan, rows: Int[np.ndarray, " m"]
) -> tuple[EntryDesign, str]:
    """The predictor as the curve of its prediction, and in words what a change then means."""
    waves = max(len(with_own_curves(plan.view.fit, plan.columns)[1]) - 3, 0)
    x, column = standardized(design.tested, len(rows)), plan.study.table[plan.names[0]].iloc[rows]
    powers = x ** np.arange(1, min(4, column.nunique()))
    tested = np.hstack([powers, cosines(x, 3 + waves)[:, 3:]])
    low, *others = typical_rows(column, _STEPS)
    start = f"{column.iloc[low]:.3g}" if column.dtype.kind == "f" else column.iloc[low]
    step = f"from {plan.names[0]} = {start} to the value where it differs most"
    return replace(design, tested=tested, steps=tested[others] - tested[low]), step


def _step(study: Study, name: Hashable) -> str:
    """In words, what `_coded` makes a change mean."""

    def step(factor: Hashable) -> str:
        column = study.table[factor]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return f"for each unit of {factor}"
        first, *rest = column.drop_duplicates().sort_values()
        return f"from {first} to {rest[0] if len(rest) == 1 else 'the level that differs most'}"

    if name in study.terms and (enclosing := study.terms[name].enclosing):
        inner = [step(k) for k in study.factors_of(name) if k not in enclosing]
        return f"{' and '.join(inner)}, where it is largest"
    return ", in the change ".join(map(step, study.factors_of(name)))


def _design(plan: Plan, rows: Int[np.ndarray, " m"]) -> tuple[Int[np.ndarray, " m"], EntryDesign]:
    """The rows, with each unit's together, and their design."""
    study, (own, related) = without_baselines(plan.study, [plan.columns, plan.related or ()])
    units = dependence_units(len(study.x), plan.view.block_length, study.clusters)
    starts = None
    if units is not None:
        rows = rows[np.argsort(units[rows], kind="stable")]
        starts = np.flatnonzero(np.diff(units[rows], prepend=-1))
    others = np.setdiff1d(np.arange(study.x.shape[1]), own)
    blocks = study.blocks if study.strata is None else study.strata
    return rows, EntryDesign(
        tested=_coded(plan.view.whole, plan.names[0])[rows],
        x=unit_columns(study.x[np.ix_(rows, others)]),
        related=np.isin(others, related),
        strata=None if study.strata is None else study.strata[rows],
        blocks=None if blocks is None else blocks[rows],
        starts=starts,
        time=None if study.time is None else study.time[rows],
    )


def _coded(study: Study, name: Hashable) -> Block:
    """Numbers as they are, each level against the first, and an interaction as their products."""
    enclosing = study.terms[name].enclosing if name in study.terms else frozenset()

    def coded(factor: Hashable) -> Block:
        column, block = study.table[factor], study.block(factor)
        if not (block.shape[1] > 1 or (factor in enclosing and is_factor(column))):
            # From 0, a product of large numbers would be lost in its factors.
            return block if factor in enclosing else block - block.min()
        indicators = pd.get_dummies(column, dtype=float).to_numpy()
        return indicators[:, indicators.any(0)][:, 0 if factor in enclosing else 1 :]

    return products(map(coded, study.factors_of(name)))
