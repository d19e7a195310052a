"""A predictor's predicted effect, drawn in the response's own terms."""

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import colormaps, rcParams
from matplotlib.figure import Figure

from fmct_jax._math.numerics import spread_indices
from fmct_jax._runtime.escaping import printable
from fmct_jax.report.findings import Effect, EntryTests
from fmct_jax.report.plots import AS_TEXT, band, label, new_figure, short
from fmct_jax.spaces.curves import HOURS
from fmct_jax.spaces.kinds import Clouds, Curves, Directions, Distributions, Matrices, grid

_MOVERS = 15
_MAX_POINTS = 1000
_MAX_LEVELS = 12
_NAMED_NODES = 40
_MAX_CURVES = 7
_COURSE_INCHES = 2.2


def draw(effect: Effect, tests: EntryTests | None) -> Figure:
    if (objects := effect.objects) is None:
        return _with_course(ordination(effect), effect)
    match effect.space:
        case Matrices() if objects.shape[1] > 1:
            figure = _changes(effect, tests, objects)
        case Distributions():
            figure = _quantiles(effect, objects, effect.entries)
        case Curves():
            figure = _curves(effect, tests, objects)
        case Clouds():
            figure = _clouds(effect, objects)
        case Directions() if effect.space.is_seen_whole(objects.shape):
            figure = _directions(effect, objects)
        case _ if objects[0].size == 1:
            figure = _line(effect, objects.ravel())
        case _:
            drawn = objects if effect.prevalence is None else effect.prevalence
            figure = _movers(effect, tests, drawn.reshape(len(drawn), -1))
    title = f"Predicted response by {label(effect.values.name)}, other predictors at their means"
    figure.suptitle(title, size=11, **AS_TEXT)
    return figure if objects[0].size == 1 else _with_course(figure, effect)


def _with_course(figure: Figure, effect: Effect) -> Figure:
    """Colours cannot show a curve that turns, so add a panel with the predictor along its axis."""
    if effect.course is None:
        return figure
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, height + _COURSE_INCHES)
    share = _COURSE_INCHES / (height + _COURSE_INCHES)
    figure.set_layout_engine("constrained", rect=(0, share, 1, 1 - share))
    axes = figure.add_axes((0.12, 0.3 * share, 0.8, 0.62 * share))
    _against_values(axes, effect, effect.course.values, effect.course.margins)
    axes.set_ylabel(label(effect.course.name), **AS_TEXT)
    return figure


def _names(effect: Effect) -> list[str]:
    for digits in (3, 6, 15):
        names = [label(short(value, digits)) for value in effect.values]
        if len(set(names)) == len(names) and "e+0" not in "".join(names):
            break
    return names


def _is_factor(effect: Effect) -> bool:
    return isinstance(effect.observed.dtype, pd.CategoricalDtype)


def _colors(effect: Effect) -> np.ndarray:
    count = len(effect.values)
    if count == 2 or (_is_factor(effect) and count <= 20):
        return colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    return colormaps["viridis"](np.linspace(0, 0.9, count))


def _legend(figure: Figure, effect: Effect, handles: Sequence[Any]) -> None:
    shown = spread_indices(len(handles), _MAX_LEVELS)
    names = _names(effect)
    legend = figure.legend(
        [handles[k] for k in shown],
        [names[k] for k in shown],
        title=label(effect.values.name),
        loc="outside right center",
        frameon=False,
    )
    for text in [*legend.get_texts(), legend.get_title()]:
        text.update(AS_TEXT)
    for axes in figure.axes:
        if axes.name == "rectilinear":
            axes.spines[["top", "right"]].set_visible(False)


def _entry(effect: Effect, index: int, word: str) -> str:
    return f"{word} {index}" if effect.entries is None else label(effect.entries[index])


def _quantiles(effect: Effect, curves: Float[np.ndarray, "k m"], levels: Any) -> Figure:
    return _along(effect, curves, levels, "probability", "predicted quantile")


def _curves(effect: Effect, tests: EntryTests | None, curves: Float[np.ndarray, "k m"]) -> Figure:
    """A bar along the axis marks the stretches where the predictor acts."""
    space, positions = effect.space, np.asarray(effect.entries)
    figure = _along(effect, curves, positions, label(space.entry_name), label(space.measure))
    for axes in figure.axes:
        if space.entry_name == HOURS:
            axes.set_xticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])
        # A whole day ends at 24:00, one step after its last reading.
        whole_day = space.entry_name == HOURS and positions[-1] >= 23
        axes.set_xlim(positions[0], max(positions[-1], 24 * whole_day))
    if tests is not None:
        right, half = figure.axes[1], np.gradient(positions) / 2
        for first, last in tests.stretches:
            span = positions[first] - half[first], positions[last] + half[last]
            right.axvspan(*span, 0, 0.025, color=rcParams["text.color"], lw=0)
        words = "bar: where it acts" if tests.stretches else "no stretch is selected"
        right.set_title(f"{right.get_title()}; {words}", size=9)
    return figure


def _along(
    effect: Effect, curves: Float[np.ndarray, "k m"], positions: Any, axis: str, measure: str
) -> Figure:
    """The predictions, and their changes from the first. The largest have their bands."""
    if len(curves) > _MAX_CURVES and not _is_factor(effect):
        kept = np.linspace(0, len(curves) - 1, _MAX_CURVES).round().astype(int)
        margins = None if effect.change_margins is None else effect.change_margins[kept]
        effect = effect._replace(values=effect.values[kept], change_margins=margins)
        curves = curves[kept]
    figure, changes = new_figure(9, 3.9), curves - curves[0]
    left, right = figure.subplots(1, 2)
    banded = {
        len(curves) - 1,
        *np.argsort(-np.sum(changes**2, axis=1))[: 1 + 2 * _is_factor(effect)],
    }
    for k, color in enumerate(_colors(effect)):
        left.plot(positions, curves[k], color=color)
        right.plot(positions, changes[k], color=color)
        if effect.change_margins is not None and k in banded:
            band(right, positions, changes[k], effect.change_margins[k], color)
            right.set_title("shaded: 95% band", size=9)
    first = _names(effect)[0]
    start = first if _is_factor(effect) else f"{label(effect.values.name)} = {first}"
    for axes, name in [(left, measure), (right, f"change from {start}")]:
        axes.set_xlabel(axis, **AS_TEXT)
        axes.set_ylabel(name, **AS_TEXT)
    _legend(figure, effect, left.get_lines())
    return figure


def _line(effect: Effect, predicted: Float[np.ndarray, " k"]) -> Figure:
    figure = new_figure(7, 3.9)
    axes = figure.subplots()
    _against_values(
        axes, effect, predicted, None if effect.margins is None else effect.margins.ravel()
    )
    axes.set_ylabel("predicted response")
    return figure


def _against_values(
    axes: Any, effect: Effect, predicted: Float[np.ndarray, " k"], margins: np.ndarray | None
) -> None:
    if margins is not None:
        axes.set_title("with 95% intervals", size=9, loc="right")
    if _is_factor(effect) or len(predicted) == 2 or effect.values.dtype.kind not in "iufM":
        axes.scatter(np.arange(len(predicted)), predicted, s=60, color=_colors(effect))
        axes.errorbar(
            np.arange(len(predicted)), predicted, margins, fmt="none", ecolor=_colors(effect)
        )
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(predicted) > 5 else {}
        axes.set_xticks(np.arange(len(predicted)), _names(effect), **slant, **AS_TEXT)
        axes.margins(0.15)
    else:
        axes.plot(effect.values, predicted, marker="o" if len(predicted) <= _MAX_LEVELS else "")
        if margins is not None:
            band(axes, effect.values, predicted, margins, "C0")
        axes.tick_params("x", labelrotation=30 * (effect.values.dtype.kind == "M"))
    axes.set_xlabel(label(effect.values.name), **AS_TEXT)
    axes.spines[["top", "right"]].set_visible(False)


def _movers(
    effect: Effect, tests: EntryTests | None, predicted: Float[np.ndarray, "k d"]
) -> Figure:
    """The selected entries, with their changes beside them; or else those that move most."""
    width = predicted.shape[1]
    any_selected = tests is not None and len(tests.selected) > 0
    if tests is not None and any_selected:
        moved, count = tests.selected[:_MOVERS], len(tests.selected)
        which = f"{len(moved)} of the {count:,}" if count > len(moved) else f"the {count}"
        which = f"\n{which} selected, of {width:,}"
    else:
        moved = np.argsort(-np.ptp(predicted, axis=0), kind="stable")[:_MOVERS]
        which = f": the {_MOVERS} of {width:,} that move most" if width > _MOVERS else ""
        which += "" if tests is None else "; none is selected"
    figure = new_figure(10 if any_selected else 7.5, max(1.4 + 0.26 * len(moved), 3.2))
    axes, *beside = figure.subplots(1, 1 + any_selected, sharey=True, squeeze=False)[0]
    rows, shown = np.arange(len(moved)), predicted[:, moved]
    axes.hlines(rows, shown.min(0), shown.max(0), color="lightgrey", zorder=1)
    # A slight offset keeps equal predictions from hiding one another.
    offsets = np.linspace(-0.15, 0.15, len(shown))
    if effect.margins is not None and len(shown) <= _MAX_CURVES:
        margins = effect.margins.reshape(len(shown), -1)[:, moved]
        for values, margin, offset, color in zip(
            shown, margins, offsets, _colors(effect), strict=True
        ):
            axes.hlines(rows + offset, values - margin, values + margin, color=color, lw=1)
        axes.set_title("lines: 95% intervals", size=9, loc="right")
    handles = [
        axes.scatter(values, rows + offset, color=color, s=28)
        for values, offset, color in zip(shown, offsets, _colors(effect), strict=True)
    ]
    names = [_entry(effect, k, "column") if tests is None else label(tests.names[k]) for k in moved]
    axes.set_yticks(rows, names, **AS_TEXT)
    axes.set(ylim=(len(moved) - 0.5, -0.5), xlabel=effect.space.measure + which)
    if tests is not None and any_selected:
        beside[0].barh(rows, tests.frame["change"].iloc[moved], 0.6, color="slategrey")
        beside[0].axvline(0, color=rcParams["text.color"], lw=0.8)
        beside[0].set_xlabel(fill(printable(f"{tests.measure} {tests.step}"), 40), **AS_TEXT)
    _legend(figure, effect, handles)
    return figure


def _changes(
    effect: Effect, tests: EntryTests | None, matrices: Float[np.ndarray, "k a b"]
) -> Figure:
    """The first prediction, and beside it what changes from there. Dots mark selected entries."""
    names, size = _names(effect), matrices.shape[2]
    changes = matrices - matrices[0]
    later, curved = [len(names) - 1], effect.course is not None
    if _is_factor(effect) or curved:
        largest = np.argsort(-np.sum(changes[1:] ** 2, axis=(1, 2)))[
            : 3 if _is_factor(effect) else 1
        ]
        later = sorted({*(1 + largest).tolist(), *later * curved})
    figure = new_figure(1 + 4.4 * (1 + len(later)), 4.6)
    first, *rest = figure.subplots(1, 1 + len(later))
    # With a fixed aspect, the layout lets titles overlap.
    image = first.imshow(matrices[0], cmap="viridis", aspect="auto")
    figure.colorbar(image, ax=first, shrink=0.75)
    first.set_title(f"at {names[0]}", size=10, **AS_TEXT)
    reach = np.abs(changes[later]).max() or 1.0
    for axes, k in zip(rest, later, strict=True):
        image = axes.imshow(changes[k], cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
        axes.set_title(f"change from {names[0]} to {names[k]}", size=10, **AS_TEXT)
        if tests is not None:
            rows, columns = np.divmod(tests.places[tests.selected], size)
            axes.scatter(columns, rows, s=np.clip(300 / size, 1, 30), color="black", lw=0)
            axes.set_xlabel(f"dots: the {len(rows):,} selected" if len(rows) else "none selected")
    figure.colorbar(image, ax=rest, shrink=0.75)
    for axes in (first, *rest):
        axes.locator_params(integer=True)
        if effect.entries is not None and matrices.shape[1] == size <= _NAMED_NODES:
            nodes, font = list(map(label, effect.entries)), 9 if size < 15 else 6
            axes.set_xticks(range(size), nodes, size=font, rotation=90, **AS_TEXT)
            axes.set_yticks(range(size), nodes, size=font, **AS_TEXT)
    return figure


def _clouds(effect: Effect, clouds: Float[np.ndarray, "k m d"]) -> Figure:
    if clouds.shape[2] == 1:
        return _quantiles(effect, np.sort(clouds[..., 0], axis=1), grid(clouds.shape[1]))
    change = np.ptp(clouds.mean(1), axis=0) + np.ptp(clouds.std(1), axis=0)
    across, up = sorted(np.argsort(-change)[:2])
    figure = new_figure(7, 4.6)
    axes, size = figure.subplots(), np.clip(600 / clouds.shape[1], 6, 40)
    handles = [
        axes.scatter(cloud[:, across], cloud[:, up], s=size, alpha=0.7, color=color)
        for cloud, color in zip(clouds, _colors(effect), strict=True)
    ]
    axes.set_xlabel(_entry(effect, across, "dimension"), **AS_TEXT)
    axes.set_ylabel(_entry(effect, up, "dimension"), **AS_TEXT)
    _legend(figure, effect, handles)
    return figure


def _directions(effect: Effect, units: Float[np.ndarray, "k d"]) -> Figure:
    figure, circle = new_figure(7, 4.4), units.shape[1] == 2
    axes: Any = figure.add_subplot(projection="polar" if circle else None)
    angles = np.arctan2(units[:, 1], units[:, 0])
    if circle:
        # An orientation is a whole diameter.
        ends = np.outer(angles, [1, 1, 1])
        ends, radii = (ends / 2 + [np.pi, 0, 0], [1, 0, 1]) if effect.axial else (ends, [0, 0, 1])
        lines = zip(ends, _colors(effect), strict=True)
        handles = [axes.plot(own, radii, color=color, lw=2)[0] for own, color in lines]
        axes.set(yticks=[], ylim=(0, 1.05))
    else:
        middle = np.arctan2(*units[:, 1::-1].sum(0))
        longitudes = middle + (angles - middle + np.pi) % (2 * np.pi) - np.pi
        places = np.degrees([longitudes, np.arcsin(units[:, 2].clip(-1, 1))])
        if not _is_factor(effect):
            axes.plot(*places, color="lightgrey", zorder=1)
        points = zip(places.T, _colors(effect), strict=True)
        handles = [axes.scatter(*place, s=60, color=color) for place, color in points]
        axes.set(xlabel="longitude, in degrees", ylabel="latitude, in degrees")
    _legend(figure, effect, handles)
    return figure


def ordination(effect: Effect) -> Figure:
    """Each row, once the other predictors are taken out, and the predictions as stars."""
    figure, colors = new_figure(7, 4.6), _colors(effect)
    axes: Any = figure.subplots()
    sample = spread_indices(len(effect.plane), _MAX_POINTS)
    observed = pd.Index(effect.observed.iloc[sample].tolist())
    nearest = effect.values.get_indexer(observed, None if _is_factor(effect) else "nearest")
    axes.scatter(*effect.plane[sample].T, s=16, alpha=0.75, color=colors[nearest], lw=0)
    if not _is_factor(effect):
        axes.plot(*effect.path.T, color=rcParams["text.color"], lw=0.8)
    if effect.path_margins is not None and len(effect.path) <= _MAX_LEVELS:
        across, up = effect.path_margins.T
        axes.errorbar(*effect.path.T, up, across, fmt="none", ecolor=rcParams["text.color"], lw=0.8)
        axes.set_title("crosses: 95% intervals", size=9, loc="right")
    handles = [
        axes.scatter(*place, s=200, marker="*", color=color, edgecolor="black", zorder=3)
        for place, color in zip(effect.path, colors, strict=True)
    ]
    axes.set(xlabel="first principal coordinate", ylabel="second principal coordinate")
    axes.set_aspect("equal", adjustable="datalim")
    _legend(figure, effect, handles)
    title = f"Rows by {label(effect.values.name)}, adjusted for the other predictors (★ predicted)"
    figure.suptitle(title, size=11, **AS_TEXT)
    return figure
