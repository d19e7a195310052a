"""The response at low, middle and high values of a predictor, drawn in its own space."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from fmct_jax._math.linalg import symmetric_map
from fmct_jax._math.numerics import spread_indices
from fmct_jax.inputs.responses.matrices import DEFINITE_SPACES, MATRIX_SPACES
from fmct_jax.inputs.responses.quantiles import probabilities
from fmct_jax.report.findings import PlotData
from fmct_jax.report.plots import AS_TEXT, label, new_figure, short
from fmct_jax.spaces.base import embed_on_host
from fmct_jax.spaces.measured import Measured

Bands = dict[str, Bool[np.ndarray, " n"]]
_MAX_BANDS = 8
_MAX_POINTS = 1000


def response_by_predictor(data: PlotData, name: Hashable, axial: bool) -> Figure:
    y, bands, space = data.response, _bands(data.predictors[name]), data.space_name
    if not bands:
        raise ValueError(f"{name!r} is empty, so there is nothing to plot")
    if space in MATRIX_SPACES:
        figure = _heat_maps(y, bands, logarithmic=space in DEFINITE_SPACES)
    else:
        figure = new_figure(7, 4.4)
        if space == "wasserstein":
            axes = _quantile_curves(figure, data, bands)
        elif space == "sphere" and y.shape[1] <= 3:
            axes = _directions(figure, y, bands, axial)
        elif space == "composition":
            axes = _shares(figure, y, bands)
        elif space == "euclidean" and y[0].size == 1:
            axes = _cumulative(figure, y.ravel(), bands)
        else:
            axes = _scaling(figure, data, bands)
        handles = axes.get_legend_handles_labels()[0]
        legend = figure.legend(handles, list(bands), loc="outside right center")
        for text in legend.get_texts():
            text.update(AS_TEXT)
    figure.suptitle(f"The response by {label(name)} (others not adjusted for)", **AS_TEXT)
    return figure


def _bands(column: pd.Series) -> Bands:
    """The rows of each category or value; or of each quarter, if there are many values."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= _MAX_BANDS:
        counts = column.value_counts()
        values = counts[counts > 0].head(_MAX_BANDS).sort_index().index
        return {label(short(v)): column.eq(v).fillna(False).to_numpy(bool) for v in values}
    quarter = np.ceil(4 * column.rank(pct=True).to_numpy(float, na_value=np.nan))
    members = [quarter == k for k in range(1, 5) if (quarter == k).any()]
    ranges = [(column[rows].min(), column[rows].max()) for rows in members]
    for digits in (3, 6, 15):
        names = [f"{short(low, digits)} to {short(high, digits)}" for low, high in ranges]
        if len(set(names)) == len(names) and "e+0" not in "".join(names):
            break
    return dict(zip(names, members, strict=True))


def _colored(bands: Bands) -> list[tuple[Bool[np.ndarray, " n"], dict[str, Any]]]:
    colors = colormaps["viridis"](np.linspace(0, 0.9, len(bands)))
    return [
        (rows, {"color": color, "label": "band"})
        for rows, color in zip(bands.values(), colors, strict=True)
    ]


def _quantile_curves(figure: Figure, data: PlotData, bands: Bands) -> Any:
    axes, y = figure.subplots(), data.response
    for rows, style in _colored(bands):
        axes.plot(probabilities(data.entries, y.shape[1]), y[rows].mean(0), lw=2, **style)
    axes.set(xlabel="probability", ylabel="mean quantile")
    return axes


def _cumulative(figure: Figure, y: Float[np.ndarray, " n"], bands: Bands) -> Any:
    axes = figure.subplots()
    for rows, style in _colored(bands):
        axes.ecdf(y[rows], lw=2, **style)
    axes.set(xlabel="response", ylabel="share of rows at or below")
    return axes


def _shares(figure: Figure, y: Float[np.ndarray, "n d"], bands: Bands) -> Any:
    axes, width, parts = figure.subplots(), 0.8 / len(bands), np.arange(y.shape[1])
    for place, (rows, style) in enumerate(_colored(bands)):
        axes.bar(parts - 0.4 + (place + 0.5) * width, y[rows].mean(0), width, **style)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="part", ylabel="mean share")
    return axes


def _directions(figure: Figure, y: Float[np.ndarray, "n d"], bands: Bands, axial: bool) -> Any:
    """Points on a circle or a map, and each band's mean direction as a star."""
    axes: Any = figure.add_subplot(projection="polar" if y.shape[1] == 2 else "mollweide")

    def position(points: Float[np.ndarray, "k d"], ring: int) -> tuple[np.ndarray, np.ndarray]:
        angle = np.arctan2(points[:, 1], points[:, 0])
        if y.shape[1] == 2:
            return angle % (2 * np.pi) / 2 if axial else angle, np.full(len(points), 3.0 + ring)
        return angle, np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))

    for ring, (rows, style) in enumerate(_colored(bands)):
        axes.scatter(*position(y[rows][:_MAX_POINTS], ring), s=8, alpha=0.6, **style)
        mean = position(y[rows].mean(0, keepdims=True), ring)
        axes.scatter(*mean, s=220, marker="*", color=style["color"], edgecolor="black", zorder=3)
    if y.shape[1] == 2:
        axes.set(yticks=[], ylim=(0, len(bands) + 3))
    axes.tick_params(labelsize=7)
    axes.grid(True, alpha=0.4)
    return axes


def _scaling(figure: Figure, data: PlotData, bands: Bands) -> Any:
    """Classical multidimensional scaling, which needs only distances."""
    sample = spread_indices(len(data.response), _MAX_POINTS)
    points = embed_on_host(data.space, data.response)
    squares = Measured(data.space, points).between(sample, sample) ** 2
    gram = (squares.mean(0) + squares.mean(1, keepdims=True) - squares - squares.mean()) / 2
    values, vectors = np.linalg.eigh(gram)
    plane = float(points.unit) * vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    axes = figure.subplots()
    for members, style in _colored(bands):
        first, second = plane[members[sample]].T
        axes.scatter(first, second, s=12, **style)
    axes.set(xlabel="first principal coordinate", ylabel="second principal coordinate")
    return axes


def _heat_maps(y: Float[np.ndarray, "n a b"], bands: Bands, logarithmic: bool) -> Figure:
    """Each band's mean matrix, and below it the difference from the mean of all rows."""
    flat = symmetric_map(np.log, y) if logarithmic else y
    means = np.stack([flat[rows].mean(0) for rows in bands.values()] + [flat.mean(0)])
    means = symmetric_map(np.exp, means) if logarithmic else means
    changes = means[:-1] - means[-1]
    reach = np.abs(changes).max() or 1.0
    figure = new_figure(1.6 + 2 * max(len(bands), 3), 4.8)
    top, bottom = figure.subplots(2, len(bands), squeeze=False)
    kind = "log-Euclidean mean" if logarithmic else "mean"
    for row, matrices, caption, scale in [
        (top, means[:-1], kind, {"cmap": "viridis", "vmin": means.min(), "vmax": means.max()}),
        (
            bottom,
            changes,
            "change from all rows",
            {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach},
        ),
    ]:
        for axes, matrix in zip(row, matrices, strict=True):
            image = axes.imshow(matrix, **scale)
            axes.set(xticks=[], yticks=[])
        figure.colorbar(image, ax=list(row), label=caption, shrink=0.85)
    for axes, name in zip(top, bands, strict=True):
        axes.set_title(name, size=10, **AS_TEXT)
    return figure
