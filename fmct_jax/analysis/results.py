"""A study's test results as a report."""

import hashlib
import platform
from collections.abc import Hashable
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import pandas as pd

from fmct_jax import __version__
from fmct_jax._engines import eagerly
from fmct_jax.analysis.depth import depth_cautions
from fmct_jax.analysis.diagnostics import has_gross_outlier, nearest_twins
from fmct_jax.analysis.explanation import explain
from fmct_jax.analysis.further import Further
from fmct_jax.analysis.hypotheses import Names, note_for
from fmct_jax.effects.explained import Explained, explained
from fmct_jax.effects.kinds import kind_of
from fmct_jax.effects.linear import MIN_FREEDOM
from fmct_jax.report.findings import PlotData
from fmct_jax.report.report import Report
from fmct_jax.selection import select
from fmct_jax.status import Status
from fmct_jax.study.build import Study
from fmct_jax.study.strata import CONSTANT_WITHIN

# A predictor that is not selected still has evidence to describe at this p-value.
EVIDENCE = 0.05


def write_report(
    further: Further,
    hypotheses: list[Names],
    settings: dict[str, Any],
    cautions: list[str],
) -> Report:
    data, fit, result = further.study, further.fit, further.result
    draws_of = zip(hypotheses, np.asarray(result.null_draws), strict=True)
    null_draws = {name: values for names, values in draws_of for name in names}
    table = _results_table(further, hypotheses, settings["alpha"], settings["rule"])
    findings = table.index[table["selected"] | (table["pvalue"] <= EVIDENCE)]
    remarks = list(data.remarks)
    if fit.freedom < MIN_FREEDOM:
        remarks.append("R² and kind are empty: they need more rows than predictor columns.")
    elif len(fit.rows) < len(data.x):
        remarks.append(f"R², kinds and predictions rest on a sample of {len(fit.rows):,} rows.")
    return Report(
        _table=table,
        seed=further.seed,
        settings=settings,
        rows=data.rows,
        hypotheses=int(np.isfinite(result.pvalue).sum()),
        warnings=cautions + depth_cautions(data, fit, list(findings)),
        remarks=remarks,
        provenance=_provenance(data),
        _plot_data=PlotData(data.table, data.response, data.space_name, data.space, null_draws),
        _further=further,
    )


def _results_table(
    further: Further, hypotheses: list[Names], alpha: float, rule: str
) -> pd.DataFrame:
    data, fit, result = further.study, further.fit, further.result
    figures = pd.DataFrame(
        {
            "statistic": result.statistic,
            "pvalue": result.pvalue,
            "adjusted": np.nan,
            "evalue": np.nan,
        },
        dtype=float,
    ).assign(selected=False, effect_size=np.asarray(result.effect_size, float))
    # Whether a predictor can be tested does not depend on its evidence, so only those count.
    tested = np.isfinite(result.pvalue)
    # A flag does depend on it, so a flagged predictor counts, and brings no evidence.
    trusted = np.where(result.status == Status.OK, result.pvalue, 1)
    if tested.any():
        with eagerly():
            selection = select(trusted[tested], alpha, rule=rule)
        for name, values in selection._asdict().items():
            figures.loc[tested, name] = np.asarray(values).astype(figures[name].dtype)
    found = (figures["selected"] | (figures["pvalue"] <= EVIDENCE)) & (result.status == Status.OK)
    effects = pd.DataFrame(
        explained(fit, columns) if known else Explained()
        for columns, known in zip(further.tested, tested, strict=True)
    )
    effects["kind"] = [
        kind_of(fit, c) if f else "" for c, f in zip(further.tested, found, strict=True)
    ]
    missed = np.flatnonzero(tested & ~figures["selected"] & further.is_default).tolist()
    explanations = {k: explain(data, fit, further.tested[k], trusted[k]) for k in missed}
    place = {name: k for k, names in enumerate(hypotheses) for name in names}
    names, twins = data.table.columns, nearest_twins(data)

    def note(name: Hashable) -> str:
        if name not in place or data.notes.get(name) == CONSTANT_WITHIN:
            return data.notes.get(name, "adjusted for, but not tested")
        status = Status(int(result.status[place[name]]))
        text = note_for(
            name, hypotheses[place[name]], status, twins.get(name), len(data.columns[name])
        )
        outlier = "one extreme value hides the rest: check it, or transform the column"
        notes = [text, explanations.get(place[name]), data.notes.get(name)]
        if has_gross_outlier(data, name):
            notes.append(outlier)
        return "; ".join(filter(None, notes))

    rows = [place.get(name, -1) for name in names]
    table, effects = figures.reindex(rows), effects.reindex(rows).fillna({"kind": ""})
    table = table.assign(selected=table["selected"].eq(True), note=[note(name) for name in names])
    table = table.assign(**{column: effects[column].to_numpy() for column in effects})
    return table.set_axis(pd.Index(list(names), name="predictor"))


def _provenance(data: Study) -> dict[str, Any]:
    digest = hashlib.sha256()
    for array in (data.x, data.x_unlabeled, data.response):
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    libraries = ("jax", "jaxlib", "flax", "optax", "numpy", "pandas")
    versions = {"fmct-jax": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: version(name) for name in libraries},
        "backend": jax.default_backend(),
        "x64": jax.dtypes.canonicalize_dtype(np.float64) == np.float64,
        "data_sha256": digest.hexdigest(),
    }
