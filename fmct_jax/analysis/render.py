"""A report as text and as HTML."""

import html
import textwrap
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from rich.cells import cell_len

from fmct_jax._text import printable

if TYPE_CHECKING:
    from fmct_jax.analysis.report import Report

_HEADER = ("predictor", "p-value", "adjusted", "effect", "selected", "note")
_NUMERIC = (1, 2, 3)
_RULES = {
    "by": "false discovery rate {} (Benjamini-Yekutieli)",
    "bh": "false discovery rate {} (Benjamini-Hochberg)",
    "paper": "false discovery rate {} (e-BH, boosted calibrator)",
    "holm": "family-wise error rate {} (Holm)",
}


def threshold(report: "Report") -> float:
    """The p-value that the last selected hypothesis had to reach; or a first one, if none did."""
    table, m = report.to_frame(), max(report.hypotheses, 1)
    alpha, chosen = report.settings["alpha"], table[table["selected"]]
    # The members of a group share their figures, and count once.
    k = max(len(chosen.drop_duplicates(["statistic", "pvalue"])), 1)
    return {
        "by": alpha * k / m / sum(1 / i for i in range(1, m + 1)),
        "bh": alpha * k / m,
        "paper": alpha * (k / m) ** 2 / 2,
        "holm": alpha / (m - k + 1),
    }[report.settings["rule"]]


def pvalue_text(report: "Report", value: float) -> str:
    if value == 0:
        return f"<{1 / report.settings['num_bootstrap']:.2g}"
    return "-" if pd.isna(value) else f"{value:.3f}" if value >= 0.001 else f"{value:.1e}"


def _cells(report: "Report") -> list[list[str]]:
    return [
        [
            printable(name),
            pvalue_text(report, row["pvalue"]),
            "0" if row["adjusted"] == 0 else pvalue_text(report, row["adjusted"]),
            "-" if pd.isna(row["effect_size"]) else f"{row['effect_size']:.2f}",
            "yes" if row["selected"] else "-" if pd.isna(row["pvalue"]) else "no",
            printable(row["note"]),
        ]
        for name, row in report.to_frame().iterrows()
    ]


def heading(report: "Report") -> str:
    settings, rows = report.settings, report.rows
    counts = [f"{len(rows['used']):,} rows"]
    counts += [
        f"{len(rows[k]):,} {k.replace('_', ' ')}" for k in ("unlabeled", "left_out") if rows[k]
    ]
    if settings["block_length"]:
        counts.append(f"blocks of {settings['block_length']}")
    if settings["clusters"] is not None:
        counts.append("in clusters")
    space = settings["space"] if isinstance(settings["space"], str) else "custom"
    seed = report.seed if isinstance(report.seed, int) else report.seed["data"]
    return f"FMCT, {settings['method']} method, {space} response: {', '.join(counts)}; seed {seed}"


def conclusion(report: "Report") -> str:
    level = _RULES[report.settings["rule"]].format(report.settings["alpha"])
    if report.selected:
        return f"Selected at {level}: {', '.join(map(printable, report.selected))}."
    why = "no predictor could be tested"
    pvalues = report.to_frame()["pvalue"]
    if report.hypotheses and pvalues.min() < threshold(report):
        why = "the smallest p-value cannot be trusted, as its note says"
    elif report.hypotheses:
        smallest = pvalue_text(report, pvalues.min())
        why = (
            f"the smallest p-value is {smallest}, and a first discovery among "
            f"{report.hypotheses} hypotheses needs {threshold(report):.2g}"
        )
    return (
        f"Nothing is selected at {level}: {why}. This does not show independence: an effect may "
        "be too weak for these rows, or shared by correlated predictors."
    )


def messages(report: "Report") -> list[str]:
    lines = [*report.remarks, *(f"Warning: {warning}" for warning in report.warnings)]
    if (report.to_frame()["pvalue"] == 0).any():
        lines.append(
            "Warning: a p-value of 0 only means that no bootstrap draw reached the statistic, so "
            "its selection may be optimistic. The default method resolves the tail."
        )
    return [printable(line) for line in lines]


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Collection[int]) -> str:
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * width for width in widths[:-1]] + ["-" * cell_len(header[-1])]

    def line(cells: Sequence[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        padded = (gaps[k] + cell if k in right else cell + gaps[k] for k, cell in enumerate(cells))
        return "  ".join(padded).rstrip()

    return "\n".join(map(line, [header, rule, *rows]))


def as_text(report: "Report") -> str:
    rows = _cells(report)
    width = len(_HEADER) - (not any(row[-1] for row in rows))
    table = text_table(_HEADER[:width], [row[:width] for row in rows], _NUMERIC)
    closing = (
        textwrap.fill(text, 96, break_on_hyphens=False)
        for text in [conclusion(report), *messages(report)]
    )
    return "\n\n".join([heading(report), table, "\n".join(closing)])


def as_html(report: "Report") -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        weight = ' style="font-weight:bold"' if cells[4] == "yes" else ""
        sides = ("right" if k in _NUMERIC else "left" for k in range(len(cells)))
        inner = "".join(
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr{weight}>{inner}</tr>"

    body = "".join(row(cells, "td") for cells in _cells(report))
    closing = "".join(f"<p>{html.escape(t)}</p>" for t in [conclusion(report), *messages(report)])
    # The classes keep MathJax from reading dollar signs in names as formulas.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(heading(report))}</p>'
        f"<table><thead>{row(_HEADER, 'th')}</thead><tbody>{body}</tbody></table>{closing}</div>"
    )
