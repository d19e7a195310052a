"""A report as text and as HTML."""

import html
import textwrap
from collections.abc import Collection, Iterable, Sequence

import pandas as pd
from rich.cells import cell_len

from fmct_jax._runtime.escaping import printable
from fmct_jax.report.findings import Findings

_RULES = {
    "by": "false discovery rate {} (Benjamini-Yekutieli)",
    "bh": "false discovery rate {} (Benjamini-Hochberg)",
    "paper": "false discovery rate {} (e-BH, boosted calibrator)",
    "holm": "family-wise error rate {} (Holm)",
}


def threshold(report: Findings) -> float:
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


def pvalue_text(report: Findings, value: float) -> str:
    if value == 0:
        return f"<{1 / report.settings['num_bootstrap']:.2g}"
    return "-" if pd.isna(value) else f"{value:.3f}" if value >= 0.001 else f"{value:.1e}"


def share_text(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.3f}"


def interval(row: pd.Series) -> str:
    return "" if pd.isna(row["r2"]) else f"{row['r2_low']:.3f} to {row['r2_high']:.3f}"


def _cells(report: Findings) -> tuple[list[str], list[list[str]], range]:
    """The header, the rows, and the columns of numbers. Without R², the effect size stands in."""
    table = report.to_frame()
    shares = bool(table["r2"].notna().any())
    sizes = ["R2", "95% interval"] if shares else ["effect"]
    beside = [name for name in ("permanova", "spread") if table[name].notna().any()]
    if report.settings["method"] == "permanova":
        beside = [name for name in beside if name != "permanova"]
    rows = [
        [
            printable(name),
            pvalue_text(report, row["pvalue"]),
            "0" if row["adjusted"] == 0 else pvalue_text(report, row["adjusted"]),
            *(pvalue_text(report, row[column]) for column in beside),
            share_text(row["r2" if shares else "effect_size"]),
            *([interval(row), printable(row["kind"])] if shares else []),
            "yes" if row["selected"] else "-" if pd.isna(row["pvalue"]) else "no",
            printable(row["note"]),
        ]
        for name, row in table.iterrows()
    ]
    figures = ["p-value", "adjusted", *beside, *sizes]
    header = ["predictor", *figures, *(["kind"] if shares else []), "selected", "note"]
    return header, rows, range(1, 1 + len(figures))


def heading(report: Findings) -> str:
    settings, rows = report.settings, report.rows
    counts = [f"{len(rows['used']):,} rows"]
    counts += [
        f"{len(rows[k]):,} {k.replace('_', ' ')}" for k in ("unlabeled", "left_out") if rows[k]
    ]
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
    return f"FMCT, {settings['method']} method, {space} response: {', '.join(counts)}; seed {seed}"


def error_rate(report: Findings) -> str:
    return _RULES[report.settings["rule"]].format(report.settings["alpha"])


def conclusion(report: Findings) -> str:
    """What is selected; or why nothing is, and that this shows no independence."""
    level = error_rate(report)
    if report.selected:
        return f"Selected at {level}: {', '.join(map(printable, report.selected))}."
    why = "no predictor could be tested"
    pvalues = report.to_frame()["pvalue"]
    if report.hypotheses and pvalues.isna().all():
        why = "no predictor has a p-value, as the notes say"
    elif report.hypotheses and pvalues.min() < threshold(report):
        # Stored reports may hold a flagged p-value.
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


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Collection[int]) -> str:
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
    rule = ["-" * width for width in widths[:-1]] + ["-" * cell_len(header[-1])]

    def line(cells: Sequence[str]) -> str:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
        padded = (gaps[k] + cell if k in right else cell + gaps[k] for k, cell in enumerate(cells))
        return "  ".join(padded).rstrip()

    return "\n".join(map(line, [header, rule, *rows]))


def as_text(report: Findings) -> str:
    header, rows, numeric = _cells(report)
    has_notes = any(row[-1] for row in rows)
    width = len(header) if has_notes else len(header) - 1
    table = text_table(header[:width], [row[:width] for row in rows], numeric)
    closing = (
        textwrap.fill(text, 96, break_on_hyphens=False)
        for text in [conclusion(report), *messages(report)]
    )
    return "\n\n".join([heading(report), table, "\n".join(closing)])


def html_table(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    right: Collection[int],
    bold: Iterable[bool],
) -> str:
    """The last cell of each row is a note. It goes below the row, where it has room."""
    sides = ["right" if k in right else "left" for k in range(len(header) - 1)]

    def line(cells: Sequence[str], tag: str, strong: bool = False) -> str:
        inner = "".join(
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=False)
        )
        return f'<tr style="font-weight:bold">{inner}</tr>' if strong else f"<tr>{inner}</tr>"

    def note(text: str) -> str:
        cell = f'<td colspan="{len(sides) - 1}" style="text-align:left">{html.escape(text)}</td>'
        return f'<tr class="note"><td></td>{cell}</tr>' if text else ""

    lines = zip(rows, bold, strict=True)
    body = "".join(line(cells, "td", strong) + note(cells[-1]) for cells, strong in lines)
    return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"


def results_table(report: Findings) -> str:
    header, rows, numeric = _cells(report)
    return html_table(
        [name.replace("R2", "R²") for name in header], rows, numeric, report.to_frame()["selected"]
    )


def as_html(report: Findings) -> str:
    closing = "".join(f"<p>{html.escape(t)}</p>" for t in [conclusion(report), *messages(report)])
    # The classes keep MathJax from reading dollar signs in names as formulas.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(heading(report))}</p>'
        f"{results_table(report)}{closing}</div>"
    )
