"""A study's test results as a report."""

import hashlib
import platform
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from itertools import compress
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax import __version__
from fmct_jax.analysis.design import MIN_FREEDOM
from fmct_jax.analysis.effects.curves import given_curves, single_columns, with_own_curves
from fmct_jax.analysis.effects.explained import Explained, explained
from fmct_jax.analysis.effects.kinds import kind_of
from fmct_jax.analysis.further import Further
from fmct_jax.analysis.notes.allowances import allowed_for, only_through_totals, remarks_on
from fmct_jax.analysis.notes.design import design_note, independent_units, status_note
from fmct_jax.analysis.notes.diagnostics import has_gross_outlier, nearest_twins
from fmct_jax.analysis.notes.disagreement import compare, explain
from fmct_jax.analysis.planning.views import LEVEL, Plan
from fmct_jax.analysis.running.permanova import TOO_SLOW
from fmct_jax.analysis.running.testing import Outcome
from fmct_jax.inputs.account import listing
from fmct_jax.inputs.study import Study
from fmct_jax.methods import CoordinateTest, Orthogonal
from fmct_jax.report.report import Report
from fmct_jax.selection import select_in_numpy
from fmct_jax.spaces import UniFrac
from fmct_jax.status import Status, was_tested

_OUTLIER = "one extreme value has nearly all the leverage: check it, or transform the column"
# Each lookup parses a file, and a loop of small analyses would feel that.
_version = cache(version)
_COLUMNS = (
    *("statistic", "pvalue", "adjusted", "evalue", "selected", "effect_size", "note"),
    *("r2", "r2_low", "r2_high", "kind", "permanova", "spread"),
)


def write_report(
    further: Further,
    plans: Sequence[Plan],
    outcome: Outcome,
    permanova: Float[np.ndarray, " h"] | None,
    cautions: list[str],
) -> Report:
    """Select, describe what was found, and gather every note on it."""
    data, fit, result = further.study, further.fit, further.result
    figures = _selection(result, further.question.alpha, further.question.rule)
    # A predictor that is not selected may still have evidence to describe.
    found = figures["selected"] | (figures["pvalue"] <= LEVEL)
    figures["kind"] = list(map(_kind, plans, found & figures["tested"]))
    nonlinear = compress(plans, figures["kind"] == "nonlinear")
    further = replace(further, curved=frozenset(name for plan in nonlinear for name in plan.names))
    figures = figures.join(_effects(plans, figures, further.curved))
    figures["permanova"] = np.nan if permanova is None else permanova
    allowances = allowed_for(plans)
    remarks = [
        *remarks_on(allowances),
        *data.remarks,
        *([TOO_SLOW] if permanova is None else []),
    ]
    if fit.freedom < MIN_FREEDOM:
        remarks.append("R² and kind are empty: they need more rows than predictor columns.")
    elif len(fit.rows) < len(data.x):
        remarks.append(f"R², kinds and predictions rest on a sample of {len(fit.rows):,} rows.")
    if unaided := _unaided(data, plans):
        remarks.append(
            f"The rows without a response were not used for {listing(unaided)}: a test by "
            "permutation, or one that allows for dependence, needs each row's response."
        )
    provenance = _provenance(data) | _design(plans, outcome)
    provenance["adjusted_for"] = _only_adjusted_for(data, plans, figures["tested"])
    provenance |= {"allowances": allowances} if allowances else {}
    provenance |= {"without_unlabeled": unaided} if unaided else {}
    provenance |= {"dropped": dict(data.dropped)} if data.dropped else {}
    provenance["method"] = further.procedure.method.name
    return Report(
        _table=_by_predictor(further, plans, outcome, figures),
        seed=further.procedure.seed,
        settings={},
        rows=data.rows,
        hypotheses=int(figures["tested"].sum()),
        warnings=cautions,
        remarks=remarks,
        provenance=provenance,
        _further=further,
    )


def _selection(result: CoordinateTest, alpha: float, rule: str) -> pd.DataFrame:
    """A row for each hypothesis."""
    names, count = ("statistic", "pvalue", "effect_size"), len(result.pvalue)
    figures: dict[str, Any] = {name: np.asarray(getattr(result, name), float) for name in names}
    figures |= {name: np.full(count, np.nan) for name in ("adjusted", "evalue")}
    figures["selected"] = np.zeros(count, bool)
    # Whether a predictor can be tested does not depend on its evidence, so only those count.
    tested = was_tested(result.status)
    # A flag does depend on it, so a flagged predictor counts, and brings no evidence.
    trusted = np.where(result.status == Status.OK, result.pvalue, 1)
    if tested.any():
        selection = select_in_numpy(trusted[tested], alpha, rule)
        for name, values in selection._asdict().items():
            figures[name][tested] = values
    for name in ("adjusted", "evalue"):
        figures[name][np.isnan(figures["pvalue"])] = np.nan
    return pd.DataFrame(figures | {"trusted": trusted, "tested": tested})


def _kind(plan: Plan, found: bool) -> str:
    if not found:
        return ""
    return "interaction" if plan.interaction else kind_of(plan.view.fit, plan.columns)


def _effects(plans: Sequence[Plan], figures: pd.DataFrame, curved: frozenset) -> pd.DataFrame:
    def describe(plan: Plan, tested: bool, pvalue: float) -> dict[str, Any]:
        if not tested:
            return Explained()._asdict() | {"spread": np.nan}
        fit, columns = plan.view.fit, list(plan.columns)
        spread = np.nan if np.isnan(pvalue) else plan.view.spread.pvalue(columns)
        if curved.issuperset(plan.names):
            others = given_curves(fit, columns, single_columns(plan.study, curved))
            fit, columns = with_own_curves(others, columns)
        return explained(fit, columns)._asdict() | {"spread": spread}

    return pd.DataFrame(map(describe, plans, figures["tested"], figures["pvalue"]))


def _by_predictor(
    further: Further, plans: Sequence[Plan], outcome: Outcome, figures: pd.DataFrame
) -> pd.DataFrame:
    """A row for each of the table's columns, tested or not. A group's members share figures."""
    data, twins = further.study, nearest_twins(further.study)
    by_default = isinstance(further.procedure.method, Orthogonal)
    place = {name: k for k, plan in enumerate(plans) for name in plan.names}

    def evidence_note(plan: Plan, row: pd.Series, permuted: Any) -> str:
        if not row["tested"]:
            return ""
        lost = by_default and not row["selected"] and not plan.permutes
        reason = "" if row["selected"] or row["trusted"] <= LEVEL else only_through_totals(plan)
        reason = reason or (explain(plan, row["trusted"], row["permanova"]) if lost else "")
        reason = reason or compare(plan, row["trusted"], row["permanova"], row["kind"])
        return "; ".join(filter(None, [design_note(plan, permuted, by_default), reason]))

    rows = (row for _, row in figures.iterrows())
    shared = list(map(evidence_note, plans, rows, outcome.permuted))

    def note(name: Hashable) -> str:
        if name in data.nested:
            return "enters only within the terms that hold it"
        if name not in place:
            return data.notes.get(name, "adjusted for, but not tested")
        if name in data.untestable:
            return f"not tested: {data.untestable[name]}"
        k = place[name]
        status = status_note(name, plans[k], Status(int(outcome.result.status[k])), twins.get(name))
        outlier = _OUTLIER if name not in data.terms and has_gross_outlier(data, name) else ""
        return "; ".join(filter(None, [status, shared[k], data.notes.get(name), outlier]))

    names = list(data.table.columns)
    table = figures.reindex([place.get(name, -1) for name in names]).fillna({"kind": ""})
    table = table.assign(selected=table["selected"].eq(True), note=[note(name) for name in names])
    return table[list(_COLUMNS)].set_axis(pd.Index(names, name="predictor"))


def _only_adjusted_for(data: Study, plans: Sequence[Plan], tested: pd.Series) -> list[Hashable]:
    """The terms that some test is given, and that have no p-value of their own."""
    run = [plan for plan, has_pvalue in zip(plans, tested, strict=True) if has_pvalue]
    given = {name for view in {plan.view for plan in run} for name in view.study.columns}
    given -= {name for plan in run for name in plan.names}
    return [name for name in data.columns if name in given]


def _unaided(data: Study, plans: Sequence[Plan]) -> list[Hashable]:
    """The tested terms for which the study's unlabeled rows are of no use."""
    unaided = (plan for plan in plans if plan.permutes or not len(plan.study.x_unlabeled))
    return [name for plan in unaided for name in plan.names] if data.rows["unlabeled"] else []


def _design(plans: Sequence[Plan], outcome: Outcome) -> dict[str, Any]:
    """How each hypothesis was tested, unless all were tested in the ordinary way."""
    if not any(plan.permutes or plan.interaction or plan.study.units for plan in plans):
        return {}
    tests = []
    for plan, permuted in zip(plans, outcome.permuted, strict=True):
        units, count = independent_units(plan) or (None, len(plan.study.x))
        way = None if permuted is None else "exact" if permuted.exact else "approximate"
        test = {"predictors": list(plan.names), "interaction": plan.interaction}
        tests.append(test | {"units": units, "count": count, "permutation": way})
    return {"tests": tests}


def _provenance(data: Study) -> dict[str, Any]:
    """The versions, and a digest of the arrays that were tested."""
    digest = hashlib.sha256()
    for array in (data.x, data.x_unlabeled, data.response):
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    if isinstance(data.space, UniFrac):
        digest.update(repr((data.space.newick, data.space.tips)).encode())
    return toolchain() | {"data_sha256": digest.hexdigest()}


def toolchain() -> dict[str, Any]:
    libraries = ("jax", "jaxlib", "flax", "optax", "numpy", "pandas")
    versions = {"fmct-jax": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: _version(name) for name in libraries},
        "backend": jax.default_backend(),
        "x64": jax.dtypes.canonicalize_dtype(np.float64) == np.float64,
    }
