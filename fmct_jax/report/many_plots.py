"""The p-values of many responses against those that chance gives."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from fmct_jax.report.plots import AS_TEXT, OTHER, SELECTED, label, new_figure

_MOST_TERMS, _ACROSS = 12, 3
_MOST_POINTS, _NAMED = 2000, 5


def quantiles(ranked: Mapping[Hashable, pd.DataFrame]) -> Figure:
    """Of the terms with the smallest p-values. The band holds 95% of independent nulls."""
    tested = {term: rows.dropna(subset="pvalue") for term, rows in ranked.items()}
    terms = [term for term, rows in tested.items() if len(rows)]
    kept = set(sorted(terms, key=lambda term: tested[term]["pvalue"].iloc[0])[:_MOST_TERMS])
    across = min(max(len(kept), 1), _ACROSS)
    down = max(math.ceil(len(kept) / across), 1)
    figure = new_figure(max(3.4 * across, 5), 3.2 * down + 0.4)
    for place, term in enumerate((term for term in terms if term in kept), 1):
        rows, axes = tested[term], figure.add_subplot(down, across, place)
        count = len(rows)
        ranks = np.unique(np.geomspace(1, count, min(20 * count, _MOST_POINTS)).round().astype(int))
        rows, expected = rows.iloc[ranks - 1], -np.log10(ranks / (count + 1))
        band = (-np.log10(special.betaincinv(ranks, count + 1 - ranks, q)) for q in (0.975, 0.025))
        observed = -np.log10(rows["pvalue"].to_numpy())
        axes.fill_between(expected, *band, color=OTHER, alpha=0.25, lw=0)
        axes.plot(expected, expected, color=OTHER, lw=1)
        axes.scatter(expected, observed, s=10, c=np.where(rows["selected"], SELECTED, "#475569"))
        names = "\n".join(map(label, rows["response"][rows["selected"]].head(_NAMED)))
        corner: dict[str, Any] = {
            "xycoords": "axes fraction",
            "va": "top",
            "color": SELECTED,
            "size": 8,
        }
        axes.annotate(names, (0.04, 0.97), **corner, **AS_TEXT)
        axes.set_title(label(term), **AS_TEXT)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("−log₁₀ p that chance gives", size=10)
    figure.supylabel("−log₁₀ p observed", size=10)
    return figure
