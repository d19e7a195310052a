"""What goes into `templates/page.html`: one page that needs no other file, and runs no script."""

import base64
import io
from collections.abc import Hashable, Iterator, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmct_jax.inputs.account import listing
from fmct_jax.report import paragraph, render
from fmct_jax.report.findings import Effect, EntryTests, Findings
from fmct_jax.report.tables import Row, Table, as_html
from fmct_jax.spaces.curves import HOURS
from fmct_jax.spaces.kinds import Curves

_MAX_FINDINGS = 8
_MAX_LEVELS = 12
_MAX_ENTRIES = 25
_KINDS = {
    "location": "It mostly shifts the response.",
    "spread": "It mostly changes how much the response varies, which neither R² nor a mean shows.",
    "interaction": "Its effect depends on another predictor. R² and the plot show its average.",
    "nonlinear": "Its effect is nonlinear. The prediction, R² and the entries count the curve.",
}
_INTERACTION = "The effect of each of its factors depends on the others."


class Image(NamedTuple):
    description: str
    width: int
    png: str

    @classmethod
    def of(cls, figure: Any, description: str) -> "Image":
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
        encoded = base64.b64encode(picture.getvalue()).decode()
        return cls(description, round(90 * figure.get_figwidth()), encoded)


class Finding(NamedTuple):
    """The section on one predictor."""

    name: Hashable
    selected: bool
    kind: str
    images: Sequence[Image] = ()
    remark: str = ""
    tests: EntryTests | None = None
    entries: Table | None = None
    levels: int = 0
    contrasts: Table | None = None


def as_page(report: Findings) -> str:
    table, evidence = report.to_frame(), None
    found = table[table["selected"] | (table["kind"] != "")].sort_values("pvalue", kind="stable")
    findings = [_finding(report, name, row) for name, row in found.head(_MAX_FINDINGS).iterrows()]
    methods = [paragraph.methods(report)]
    if shown := [finding.tests for finding in findings if finding.tests is not None]:
        methods.append(paragraph.of_entries(report, shown))
    if find_spec("matplotlib"):
        evidence = Image.of(drawing("plots").evidence(report), "The evidence for each predictor")
    return as_html(
        "page.html",
        heading=render.heading(report),
        conclusion=render.conclusion(report),
        cautions=render.cautions(report),
        results=render.results(report, "R²"),
        overall=_overall(report),
        evidence=evidence,
        stored=report._further is None,
        findings=findings,
        undrawn=listing(list(found.index[_MAX_FINDINGS:])),
        account=[*account_of(report.rows), *report.remarks],
        methods=methods,
        rerun=paragraph.rerun(report),
        provenance=report.provenance,
    )


def drawing(module: str) -> Any:
    try:
        return import_module(f"fmct_jax.report.{module}")
    except ModuleNotFoundError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error


def account_of(rows: dict[str, list[str]]) -> Iterator[str]:
    yield f"{len(rows['used']):,} rows were used."
    for key, words in [("unlabeled", "Without a response"), ("left_out", "Left out")]:
        if labels := rows[key]:
            yield f"{words} ({len(labels):,}): {listing(labels, 20)}."


def _overall(report: Findings) -> str:
    overall, figures = report.overall, []
    if pd.notna(overall["pvalue"]):
        figures.append(f"p-value {render.pvalue_text(report, overall['pvalue'])}")
    if pd.notna(overall["r2"]):
        figures.append(f"R² {overall['r2']:.3f} (95% interval {render.interval(overall)})")
    return "; ".join(filter(None, [*figures, overall["note"]]))


def _finding(report: Findings, name: Hashable, row: pd.Series) -> Finding:
    interaction = any(test["interaction"] and name in test["predictors"] for test in report._tests)
    kind = _INTERACTION if interaction else _KINDS.get(row["kind"], "")
    finding = Finding(name, row["selected"], kind)
    if report._further is None:
        return finding
    try:
        effect = report._effect(name)
    except ValueError as reason:
        return finding._replace(remark=f"No prediction: {reason}.")
    try:
        tests = report._further.entries_to_show(name)
    except ValueError as reason:
        finding, tests = finding._replace(remark=f"{reason}."), None
    if tests is not None and isinstance(effect.space, Curves):
        finding = finding._replace(remark=_on_stretches(report, effect, tests))
    elif tests is not None:
        finding = finding._replace(remark=_on_entries(report, tests), entries=_entries(tests))
    levels = report._further.levels_compared(name)
    return finding._replace(
        images=list(_images(name, effect, tests)) if find_spec("matplotlib") else (),
        tests=tests,
        levels=levels,
        contrasts=_contrasts(report, name) if 2 < levels <= _MAX_LEVELS else None,
    )


def _images(name: Hashable, effect: Effect, tests: EntryTests | None) -> Iterator[Image]:
    if effect.values.nlevels > 1:
        yield Image.of(drawing("course_plots").draw(effect, tests), f"The trajectories of {name}")
        return
    plots = drawing("effect_plots")
    if effect.objects is not None:
        yield Image.of(plots.draw(effect, tests), f"The predicted response by {name}")
    if not isinstance(effect.space, Curves):
        yield Image.of(plots.ordination(effect), f"An ordination by {name}")


def _on_entries(report: Findings, tests: EntryTests) -> str:
    frame, selected = tests.frame, len(tests.selected)
    kinds = "taxa" if tests.relative else "edges" if frame.index.nlevels > 1 else "entries"
    tested, level = int(frame["pvalue"].notna().sum()), render.error_rate(report.settings)
    verb = "is" if selected == 1 else "are"
    sentences = [f"Of {tested:,} {kinds} tested, {selected:,} {verb} selected at {level}."]
    if tested < len(frame):
        sentences.append(f"The other {len(frame) - tested:,} vary in too few rows to test.")
    if not selected:
        smallest = f" The smallest p-value is {frame['pvalue'].min():.2g}." if tested else ""
        sentences.append(f"An effect can be clear in the whole, and not in any one.{smallest}")
    elif tests.relative:
        sentences.append("Each is compared with the typical taxon, and not with the total.")
    if tests.thinned:
        sentences.append(
            "Read depth is associated with this predictor, so reads were thinned to equalize it."
        )
    if selected > _MAX_ENTRIES:
        sentences.append(f"These are the first {_MAX_ENTRIES}; entries() or --entries gives all.")
    return " ".join(sentences)


def _on_stretches(report: Findings, effect: Effect, tests: EntryTests) -> str:
    axis, level = effect.space.entry_name, render.error_rate(report.settings)
    if not tests.stretches:
        return f"No single point of the curve is selected at {level}."

    def at(k: int) -> str:
        position = tests.frame.index[k]
        return (
            "{:02}:{:02}".format(*divmod(round(60 * position), 60))
            if axis == HOURS
            else f"{position:.4g}"
        )

    spans = [at(a) if a == b else f"{at(a)} to {at(b)}" for a, b in tests.stretches]
    changes = tests.frame["change"].where(tests.frame["selected"]).to_numpy()
    peak = int(np.nanargmax(np.abs(changes)))
    return (
        f"Where it acts, by {axis}: {listing(spans, 8)}. These are {len(tests.selected):,} of "
        f"{len(changes):,} points, selected at {level}. The largest change in "
        f"{effect.space.measure} is {changes[peak]:+.3g}, at {at(peak)}, {tests.step}."
    )


def _entries(tests: EntryTests) -> Table | None:
    rows = []
    for k in tests.selected[:_MAX_ENTRIES]:
        entry = tests.frame.iloc[k]
        figures = f"{entry['change']:+.3g}", f"{entry['pvalue']:.2g}", f"{entry['adjusted']:.2g}"
        rows.append(Row([tests.names[k], *figures], entry.get("taxonomy", "")))
    return Table(("", tests.measure, "p-value", "adjusted"), rows, (1, 2, 3)) if rows else None


def _contrasts(report: Findings, name: Hashable) -> Table:
    pairs, rows = report.contrasts(name), []
    sides = [side for side in ("factor", "first", "second") if side in pairs]
    for _, pair in pairs.iterrows():
        pvalues = (render.pvalue_text(report, pair[column]) for column in ("pvalue", "adjusted"))
        cells = [*pair[sides], *pvalues, render.share_text(pair["r2"])]
        rows.append(Row(cells, pair["note"], bold=pair["adjusted"] <= 0.05))
    return Table((*sides, "p-value", "adjusted", "R²"), rows, range(len(sides), len(sides) + 3))
