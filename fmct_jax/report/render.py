"""A report as text and as HTML."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from fmct_jax._runtime.escaping import printable
from fmct_jax.inputs.account import left_out
from fmct_jax.report.findings import Findings
from fmct_jax.report.tables import Row, Table, as_html, wrapped

_RULES = {
    "by": "false discovery rate {} (Benjamini-Yekutieli)",
    "bh": "false discovery rate {} (Benjamini-Hochberg)",
    "paper": "false discovery rate {} (e-BH, boosted calibrator)",
    "holm": "family-wise error rate {} (Holm)",
}


def pvalue_text(report: Findings, value: float) -> str:
    if value == 0:
        return f"<{1 / report.settings['num_bootstrap']:.2g}"
    return probability(value)


def probability(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.3f}" if value >= 0.001 else f"{value:.1e}"


def share_text(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.3f}"


def interval(row: pd.Series) -> str:
    return "" if pd.isna(row["r2"]) else f"{row['r2_low']:.3f} to {row['r2_high']:.3f}"


def results(report: Findings, r2: str = "R2") -> Table:
    """Without R², the effect size stands in."""
    table = report.to_frame()
    shares = bool(table["r2"].notna().any())
    beside = [name for name in ("permanova", "spread") if table[name].notna().any()]
    beside = [name for name in beside if name != report._method]
    rows = []
    for name, row in table.iterrows():
        cells = [
            name,
            pvalue_text(report, row["pvalue"]),
            "0" if row["adjusted"] == 0 else pvalue_text(report, row["adjusted"]),
            *(pvalue_text(report, row[column]) for column in beside),
            share_text(row["r2" if shares else "effect_size"]),
            *([interval(row), row["kind"]] if shares else []),
            "yes" if row["selected"] else "-" if pd.isna(row["pvalue"]) else "no",
        ]
        rows.append(Row(cells, row["note"], bold=row["selected"]))
    figures = ["p-value", "adjusted", *beside, *([r2, "95% interval"] if shares else ["effect"])]
    header = ["predictor", *figures, *(["kind"] if shares else []), "selected"]
    return Table(header, rows, range(1, 1 + len(figures)))


def unused(rows: Mapping[str, list[str]], provenance: Mapping[str, Any]) -> list[str]:
    """The counts of what did not enter the test."""
    kinds = {"unlabeled": "without a response", "left_out": "left out"}
    counts = [f"{len(rows[kind]):,} {words}" for kind, words in kinds.items() if rows[kind]]
    return [*counts, *left_out(provenance.get("dropped", {}))]


def heading(report: Findings) -> str:
    settings, rows = report.settings, report.rows
    counts = [f"{len(rows['used']):,} rows"]
    counts += unused(rows, report.provenance)
    if settings["block_length"]:
        counts.append(f"blocks of {settings['block_length']}")
    if settings["clusters"] is not None:
        counts.append("in clusters")
    if settings.get("units") is not None:
        counts.append("in units")
    if settings.get("strata") is not None:
        counts.append("within strata")
    space = settings["space"] if isinstance(settings["space"], str) else "custom"
    seed = report.seed if isinstance(report.seed, int) else report.seed["data"]
    return f"FMCT, {report._method} method, {space} response: {', '.join(counts)}; seed {seed}"


def error_rate(settings: Mapping[str, Any]) -> str:
    return _RULES[settings["rule"]].format(settings["alpha"])


def conclusion(report: Findings) -> str:
    """What is selected; or why nothing is, and that this shows no independence."""
    level = error_rate(report.settings)
    if report.selected:
        return f"Selected at {level}: {', '.join(map(printable, report.selected))}."
    why = "no predictor could be tested"
    pvalues = report.to_frame()["pvalue"]
    if report.hypotheses and pvalues.isna().all():
        why = "no predictor has a p-value, as the notes say"
    elif report.hypotheses and pvalues.min() < report._threshold:
        # Stored reports may hold a flagged p-value.
        why = "the smallest p-value cannot be trusted, as its note says"
    elif report.hypotheses:
        smallest = pvalue_text(report, pvalues.min())
        why = (
            f"the smallest p-value is {smallest}, and a first discovery among "
            f"{report.hypotheses} hypotheses needs {report._threshold:.2g}"
        )
    return (
        f"Nothing is selected at {level}: {why}. This does not show independence: an effect may "
        "be too weak for these rows, or shared by correlated predictors."
    )


def messages(report: Findings) -> list[str]:
    return [*map(printable, report.remarks), *cautions(report)]


def cautions(report: Findings) -> list[str]:
    lines = [f"Warning: {warning}" for warning in report.warnings]
    if (report.to_frame()["pvalue"] == 0).any():
        lines.append(
            "Warning: a p-value of 0 only means that no bootstrap draw reached the statistic, so "
            "its selection may be optimistic. The default method resolves the tail."
        )
    return [printable(line) for line in lines]


def as_text(report: Findings) -> str:
    table = results(report)
    parts = [heading(report), str(table), wrapped(conclusion(report)), table.notes()]
    return "\n\n".join(filter(None, [*parts, "\n".join(map(wrapped, messages(report)))]))


def for_notebook(report: Findings) -> str:
    closing = [conclusion(report), *messages(report)]
    return as_html(
        "notebook.html", heading=heading(report), results=results(report, "R²"), closing=closing
    )
