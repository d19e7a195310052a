"""Plots of the evidence. Figures are made without pyplot, so they need no display."""

import io
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import rcParams
from matplotlib.figure import Figure

from fmct_jax._runtime.escaping import printable
from fmct_jax.report import render
from fmct_jax.report.findings import Findings

SELECTED, OTHER = "#c2410c", "#94a3b8"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_MAX_PREDICTORS = 50
_LARGEST_EXPONENT = 12


class InlineFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return InlineFigure(figsize=(width, height), layout="constrained")


def label(value: Any) -> str:
    text = printable(value)
    return text if len(text) <= 36 else text[:35] + "…"


def short(value: Any, digits: int = 6) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.date() if digits <= 3 else value)
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def evidence(report: Findings) -> Figure:
    full = report.to_frame().sort_values("pvalue", kind="stable")
    full = full[~full["note"].str.contains("adjusted for, but not tested")]
    table, rows = full.head(_MAX_PREDICTORS), np.arange(min(len(full), _MAX_PREDICTORS))
    cut = -np.log10(report._threshold)
    resolution = 1 / report.settings["num_bootstrap"]
    pvalue = table["pvalue"].where(table["pvalue"] != 0, min(resolution, 10**-cut) / 2)
    lengths = np.minimum(-np.log10(pvalue), _LARGEST_EXPONENT).fillna(0).to_numpy()

    figure = new_figure(7.5, 1.8 + 0.28 * len(table))
    axes = figure.subplots()
    axes.barh(rows, lengths, color=np.where(table["selected"], SELECTED, OTHER).tolist())
    for row, length, value in zip(rows, lengths, table["pvalue"], strict=True):
        text = "no p-value" if np.isnan(value) else render.pvalue_text(report, value)
        box = {"facecolor": axes.get_facecolor(), "edgecolor": "none", "pad": 1}
        axes.annotate(
            text, (length, row), (4, 0), textcoords="offset points", va="center", size=8, bbox=box
        )
    axes.axvline(
        cut,
        color=rcParams["text.color"],
        ls="--",
        lw=1,
        zorder=2,
        label=f"selection threshold, p = {10**-cut:.2g}",
    )
    axes.set_yticks(rows, [label(name) for name in table.index], **AS_TEXT)
    axes.set(xlim=(0, 1.15 * max(lengths.max(), cut)), ylim=(len(table) - 0.4, -0.6))
    axes.set_xlabel(f"−log₁₀ p (bars end at {_LARGEST_EXPONENT})")
    shown = f", strongest {len(table)} of {len(full)}" if len(table) < len(full) else ""
    axes.set_title(f"Evidence for each predictor, given the others{shown}")
    figure.legend(loc="outside lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def null_distribution(report: Findings, name: Hashable, draws: Float[np.ndarray, " b"]) -> Figure:
    row = report.to_frame().loc[name]
    figure = new_figure(6.5, 3.6)
    axes = figure.subplots()
    axes.hist(draws, bins=40, color=OTHER, label=f"{len(draws)} null draws")
    observed = f"observed, p-value {render.pvalue_text(report, row['pvalue'])}"
    axes.axvline(row["statistic"], color=SELECTED, lw=2, label=observed)
    axes.set(xlabel="statistic", ylabel="draws")
    axes.set_title(f"{label(name)} against its null distribution", **AS_TEXT)
    axes.legend()
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def band(axes: Any, positions: Any, middle: np.ndarray, margin: np.ndarray, color: Any) -> None:
    axes.fill_between(positions, middle - margin, middle + margin, color=color, alpha=0.18, lw=0)
