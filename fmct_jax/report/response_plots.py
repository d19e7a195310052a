"""The response at low, middle and high values of a predictor, drawn in its own space."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from fmct_jax._math.numerics import spread_indices
from fmct_jax.report.findings import Observed
from fmct_jax.report.plots import AS_TEXT, label, new_figure, short
from fmct_jax.spaces.kinds import Abundances, Curves, Directions, Distributions, Matrices, Vectors
from fmct_jax.spaces.spd import Definite

_MAX_POINTS = 1000


def draw(observed: Observed, axial: bool, name: Any = "The response") -> Figure:
    space, y = observed.space, observed.response
    if isinstance(space, Matrices):
        figure = _heat_maps(observed)
    else:
        figure = new_figure(7, 4.4)
        match space:
            case Distributions():
                axes = _mean_curves(figure, observed, "quantile")
            case Curves():
                axes = _mean_curves(figure, observed, space.measure)
            case Directions() if space.is_seen_whole(y.shape):
                axes = _directions(figure, observed, axial)
            case Abundances(as_shares=True):
                axes = _shares(figure, observed)
            case Vectors() if y[0].size == 1:
                axes = _cumulative(figure, observed)
            case _:
                axes = _scaling(figure, observed)
        handles = axes.get_legend_handles_labels()[0]
        legend = figure.legend(handles, _names(observed), loc="outside right center")
        for text in legend.get_texts():
            text.update(AS_TEXT)
    figure.suptitle(f"{label(name)} by {label(observed.name)} (others not adjusted for)", **AS_TEXT)
    return figure


def _names(observed: Observed) -> list[str]:
    if all(low == high for low, high in observed.ranges):
        return [label(short(value)) for value, _ in observed.ranges]
    for digits in (3, 6, 15):
        names = [" to ".join(short(end, digits) for end in ends) for ends in observed.ranges]
        if len(set(names)) == len(names) and "e+0" not in "".join(names):
            break
    return names


def _bands(observed: Observed) -> Iterator[tuple[np.ndarray, np.ndarray, dict[str, Any]]]:
    """Each one's rows, its mean, and its style."""
    colors = colormaps["viridis"](np.linspace(0, 0.9, len(observed.members)))
    styles = ({"color": color, "label": "band"} for color in colors)
    return zip(observed.members, observed.means[:-1], styles, strict=True)


def _mean_curves(figure: Figure, observed: Observed, measure: str) -> Any:
    axes: Any = figure.subplots()
    for _, mean, style in _bands(observed):
        axes.plot(observed.entries, mean, lw=2, **style)
    axes.set_xlabel(label(observed.space.entry_name), **AS_TEXT)
    axes.set_ylabel(label(f"mean {measure}"), **AS_TEXT)
    return axes


def _cumulative(figure: Figure, observed: Observed) -> Any:
    axes = figure.subplots()
    for rows, _, style in _bands(observed):
        axes.ecdf(observed.response[rows].ravel(), lw=2, **style)
    axes.set(xlabel="response", ylabel="share of rows at or below")
    return axes


def _shares(figure: Figure, observed: Observed) -> Any:
    axes, width = figure.subplots(), 0.8 / len(observed.members)
    for place, (_, mean, style) in enumerate(_bands(observed)):
        axes.bar(np.arange(len(mean)) - 0.4 + (place + 0.5) * width, mean, width, **style)
    axes.locator_params("x", integer=True)
    axes.set(xlabel="part", ylabel="mean share")
    return axes


def _directions(figure: Figure, observed: Observed, axial: bool) -> Any:
    """Points on a circle or a map, and each band's mean direction as a star."""
    y = observed.response
    axes: Any = figure.add_subplot(projection="polar" if y.shape[1] == 2 else "mollweide")

    def position(points: Float[np.ndarray, "k d"], ring: int) -> tuple[np.ndarray, np.ndarray]:
        angle = np.arctan2(points[:, 1], points[:, 0])
        if y.shape[1] == 2:
            return angle % (2 * np.pi) / 2 if axial else angle, np.full(len(points), 3.0 + ring)
        return angle, np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))

    for ring, (rows, mean, style) in enumerate(_bands(observed)):
        axes.scatter(*position(y[rows][:_MAX_POINTS], ring), s=8, alpha=0.6, **style)
        star = position(mean[None], ring)
        axes.scatter(*star, s=220, marker="*", color=style["color"], edgecolor="black", zorder=3)
    if y.shape[1] == 2:
        axes.set(yticks=[], ylim=(0, len(observed.members) + 3))
    axes.tick_params(labelsize=7)
    axes.grid(True, alpha=0.4)
    return axes


def _scaling(figure: Figure, observed: Observed) -> Any:
    """Classical multidimensional scaling, which needs only distances."""
    rows, plane = observed.plane()
    sample = spread_indices(len(rows), _MAX_POINTS)
    axes = figure.subplots()
    for members, _, style in _bands(observed):
        first, second = plane[sample[members[rows[sample]]]].T
        axes.scatter(first, second, s=12, **style)
    axes.set(xlabel="first principal coordinate", ylabel="second principal coordinate")
    return axes


def _heat_maps(observed: Observed) -> Figure:
    """Each band's mean matrix, and below it the difference from the mean of all rows."""
    means, names = observed.means, _names(observed)
    changes = means[:-1] - means[-1]
    reach = np.abs(changes).max() or 1.0
    figure = new_figure(1.6 + 2 * max(len(names), 3), 4.8)
    top, bottom = figure.subplots(2, len(names), squeeze=False)
    kind = "log-Euclidean mean" if isinstance(observed.space, Definite) else "mean"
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
    for axes, name in zip(top, names, strict=True):
        axes.set_title(name, size=10, **AS_TEXT)
    return figure
