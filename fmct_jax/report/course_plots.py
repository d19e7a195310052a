"""An interaction: the course along one factor, at each level of the others."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.figure import Figure

from fmct_jax.report.findings import Effect, EntryTests
from fmct_jax.report.plots import AS_TEXT, band, label, new_figure, short
from fmct_jax.spaces.kinds import Distributions

_ENTRIES = 4
_PROBABILITIES = (0.1, 0.35, 0.65, 0.9)
_MARKERS = "os^Dv"
Panel = tuple[str, Float[np.ndarray, " k"], Float[np.ndarray, " k"] | None]
"""A title, the predictions, and the margins of their 95% intervals."""


def draw(effect: Effect, tests: EntryTests | None) -> Figure:
    *moderators, along = effect.values.names
    lines, levels = effect.values.droplevel(-1).factorize()
    places, ticks = _places(effect.values.get_level_values(-1))
    panels = list(_panels(effect, tests))
    rows, columns = (2, (len(panels) + 1) // 2) if len(panels) > 3 else (1, len(panels))
    figure = new_figure(2.4 + max(2.8 * columns, 4.6), 1.1 + 2.5 * rows)
    grid_of_axes = figure.subplots(rows, columns, squeeze=False, sharex=True)
    colors = colormaps["tab10"](np.arange(len(levels)) % 10)
    for axes in grid_of_axes.T.ravel()[len(panels) :]:
        axes.remove()
    for axes, (title, values, margins) in zip(grid_of_axes.T.ravel(), panels, strict=False):
        for k, color in enumerate(colors):
            marker = _MARKERS[k % len(_MARKERS)]
            axes.plot(places[lines == k], values[lines == k], color=color, marker=marker, ms=5)
            if margins is not None:
                band(axes, places[lines == k], values[lines == k], margins[lines == k], color)
        if ticks is not None:
            slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(ticks) > 3 else {}
            axes.set_xticks(range(len(ticks)), ticks, **slant, **AS_TEXT)
            axes.margins(x=0.15)
        axes.set_title(title, size=10, **AS_TEXT)
        axes.spines[["top", "right"]].set_visible(False)
    names = [", ".join(label(short(v, 3)) for v in _parts(level)) for level in levels]
    title = ", ".join(map(label, moderators))
    handles = grid_of_axes[0, 0].get_lines()
    legend = figure.legend(handles, names, title=title, loc="outside right center", frameon=False)
    for text in [*legend.get_texts(), legend.get_title()]:
        text.update(AS_TEXT)
    figure.supxlabel(label(along), size=10, **AS_TEXT)
    heading = f"Predictions by {label(along)}, for each {title}; others at their means; 95% bands"
    figure.suptitle(heading, size=11, **AS_TEXT)
    return figure


def _parts(level: Any) -> tuple[Any, ...]:
    return level if isinstance(level, tuple) else (level,)


def _places(values: pd.Index) -> tuple[np.ndarray, list[str] | None]:
    """Along the axis, and the labels of its ticks unless the places are the numbers themselves."""
    if values.dtype.kind in "iuf" and values.nunique() > 2:
        return values.to_numpy(float), None
    places, levels = values.factorize()
    return places, [label(short(level, 3)) for level in levels]


def _panels(effect: Effect, tests: EntryTests | None) -> Iterator[Panel]:
    """The response as a whole; then selected entries, or those whose courses differ most."""
    objects = effect.objects if effect.prevalence is None else effect.prevalence

    def of_entry(title: str, k: Any) -> Panel:
        parts = (
            each if each is None else each.reshape(len(each), -1)[:, k]
            for each in (objects, effect.margins)
        )
        return title, *parts  # type: ignore[return-value]

    if objects is not None and objects[0].size == 1:
        yield of_entry("predicted response", 0)
        return
    for k, word in enumerate(["first", "second"]):
        margins = None if effect.path_margins is None else effect.path_margins[:, k]
        yield f"{word} principal coordinate", effect.path[:, k], margins
    if objects is None or effect.space.without_entries:
        return
    if isinstance(effect.space, Distributions):
        levels = np.asarray(effect.entries)
        for probability in _PROBABILITIES:
            nearest = np.abs(levels - probability).argmin()
            yield of_entry(f"{levels[nearest]:.2f} quantile", nearest)
        return
    if tests is not None and len(tests.selected):
        for k in tests.selected[:_ENTRIES]:
            yield of_entry(label(tests.names[k]), tests.places[k])
        return
    for k in effect.unparallel[:_ENTRIES]:
        yield of_entry(_entry(effect, np.unravel_index(k, objects.shape[1:]), objects.shape[1:]), k)


def _entry(effect: Effect, place: tuple[Any, ...], shape: tuple[int, ...]) -> str:
    if effect.entries is None or any(size != len(effect.entries) for size in shape):
        return f"entry {', '.join(map(str, place))}"
    return label(" – ".join(str(effect.entries[k]) for k in place))
