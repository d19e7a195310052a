"""A report as one HTML page that needs no other file, and runs no script."""

import base64
import html
import io
from collections.abc import Hashable, Iterator, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import pandas as pd

from fmct_jax._runtime.escaping import printable
from fmct_jax.inputs.account import listing
from fmct_jax.report import paragraph, render
from fmct_jax.report.findings import EntryTests, Findings

_MAX_FINDINGS = 8
_MAX_LEVELS = 12
_MAX_ENTRIES = 25
_KINDS = {
    "location": "It mostly shifts the response.",
    "spread": "It mostly changes how much the response varies, which neither R² nor a mean shows.",
    "interaction": "Its effect depends on another predictor. R² and the plot show its average.",
    "nonlinear": "Its effect is curved, so the prediction is a cubic. R² counts the straight part.",
}
_INTERACTION = "The effect of each of its factors depends on the others."
_BESIDE = (
    "Permanova: the p-value of the marginal PERMANOVA, which looks for a straight shift, adjusts "
    "for straight lines and assumes equal spreads. Where the two disagree, the note says why. "
    "Spread: the p-value for a change in how far responses lie from their prediction. Neither "
    "plays a part in the selection, or allows for the number of predictors."
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1e293b; background: white;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.25rem; margin-top: 2.2rem } h3 { margin-bottom: 0 }
.wide { overflow-x: auto } table { border-collapse: collapse; font-size: 0.92rem }
th, td { padding: 0.3rem 0.55rem; white-space: nowrap } th { border-bottom: 1px solid #64748b }
td { border-top: 1px solid #e2e8f0 } td:first-child { white-space: normal; min-width: 6rem }
.note td { border: none; padding-top: 0; white-space: normal; color: #475569; font-size: 0.85rem }
img { display: block; max-width: 100%; margin: 0.8rem 0; break-inside: avoid }
pre { background: #f1f5f9; padding: 0.8rem; white-space: pre-wrap }
.warning { background: #fff7ed; border-left: 4px solid #c2410c; padding: 0.6rem 0.9rem }
.small { color: #475569; font-size: 0.88rem }
"""


def as_page(report: Findings) -> str:
    body = "\n".join(_sections(report))
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"<title>Which predictors matter?</title><style>{_STYLE}</style></head>\n"
        f"<body>\n{body}\n</body></html>\n"
    )


def _tag(name: str, text: Any, kind: str = "") -> str:
    attribute = f" class={kind}" if kind else ""
    return f"<{name}{attribute}>{html.escape(printable(text))}</{name}>"


def _sections(report: Findings) -> Iterator[str]:
    plots = find_spec("matplotlib") is not None
    yield _tag("h1", "Which predictors matter?")
    yield _tag("p", render.heading(report), "small")
    yield _tag("p", render.conclusion(report))
    yield from (_tag("p", text, "warning") for text in render.cautions(report))
    yield f"<div class=wide>{render.results_table(report)}</div>"
    yield _tag(
        "p",
        "Each p-value asks whether a predictor adds anything, given all the others. Adjusted: the "
        "smallest error rate at which it is selected. R²: the share of the response's variance "
        "that it alone explains linearly, corrected for chance. Kind: what the evidence mostly is.",
        "small",
    )
    if report.to_frame()[["permanova", "spread"]].notna().any(axis=None):
        yield _tag("p", _BESIDE, "small")
    yield _tag("p", _overall(report))
    if plots:
        yield _image(_drawing("plots").evidence(report), "The evidence for each predictor")
    else:
        yield _tag("p", "This page has no plots, because matplotlib is not installed.")
    shown: list[EntryTests] = []
    yield from _findings(report, plots, shown)

    yield _tag("h2", "What happened to the data")
    rows = [f"{len(report.rows['used']):,} rows were used."]
    for key, words in [("unlabeled", "Without a response"), ("left_out", "Left out")]:
        if labels := report.rows[key]:
            rows.append(f"{words} ({len(labels):,}): {listing(labels, 20)}.")
    yield "<ul>" + "".join(_tag("li", text) for text in rows + report.remarks) + "</ul>"
    yield _tag("h2", "For a methods section")
    yield _tag("p", paragraph.methods(report))
    if shown:
        yield _tag("p", paragraph.of_entries(report, shown))
    yield _tag("h2", "To run it again")
    yield _tag("pre", paragraph.rerun(report))
    versions = ", ".join(" ".join(pair) for pair in report.provenance.get("versions", {}).items())
    yield _tag("p", f"{versions}. Data digest: {report.provenance.get('data_sha256')}.", "small")


def _overall(report: Findings) -> str:
    overall = report.overall
    figures = []
    if pd.notna(overall["pvalue"]):
        figures.append(f"p-value {render.pvalue_text(report, overall['pvalue'])}")
    if pd.notna(overall["r2"]):
        figures.append(f"R² {overall['r2']:.3f} (95% interval {render.interval(overall)})")
    return (
        f"All tested predictors together: {'; '.join(filter(None, [*figures, overall['note']]))}."
    )


def _findings(report: Findings, plots: bool, shown: list[EntryTests]) -> Iterator[str]:
    """The tests of entries that it shows are added to `shown`."""
    table = report.to_frame()
    found = table[table["selected"] | (table["kind"] != "")].sort_values("pvalue", kind="stable")
    interactions = [k for test in report._tests if test["interaction"] for k in test["predictors"]]
    if len(found):
        yield _tag("h2", "What each predictor does")
        if report._further is None:
            yield _tag("p", "A stored report holds no data, so it has no predictions or contrasts.")
    for name, row in found.head(_MAX_FINDINGS).iterrows():
        yield _tag("h3", name)
        doubt = "Not selected: its evidence does not survive the number of predictors tested. "
        kind = _INTERACTION if name in interactions else _KINDS.get(row["kind"], "")
        yield _tag("p", kind if row["selected"] else doubt + kind)
        if report._further is not None:
            yield from _details(report, name, plots, shown)
    if len(found) > _MAX_FINDINGS:
        yield _tag("p", f"Not drawn here: {listing(list(found.index[_MAX_FINDINGS:]))}.")


def _details(
    report: Findings, name: Hashable, plots: bool, shown: list[EntryTests]
) -> Iterator[str]:
    try:
        effect = report._effect(name)
    except ValueError as reason:
        yield _tag("p", f"No prediction: {reason}.")
        return
    tests, why_not = None, []
    try:
        tests = report._entries_to_show(name)
    except ValueError as reason:
        why_not = [_tag("p", f"{reason}.")]
    if plots:
        drawing = _drawing("effect_plots")
        if effect.values.nlevels > 1:
            yield _image(_drawing("course_plots").draw(effect, tests), f"The courses of {name}")
        else:
            if effect.objects is not None:
                yield _image(drawing.draw(effect, tests), f"The predicted response by {name}")
            yield _image(drawing.ordination(effect), f"An ordination by {name}")
    yield from why_not
    if tests is not None:
        shown.append(tests)
        yield from _entries(report, tests)
    assert report._further is not None
    levels = report._further.levels_compared(name)
    if levels > _MAX_LEVELS:
        yield _tag("p", f"{levels} levels make too many pairs to list; contrasts() gives them.")
    elif levels > 2:
        yield _tag("p", "Between its levels, adjusted for the number of pairs by Holm's rule:")
        yield _contrasts(report, report.contrasts(name))


def _entries(report: Findings, tests: EntryTests) -> Iterator[str]:
    frame, selected = tests.frame, tests.selected
    kinds = "taxa" if tests.relative else "edges" if frame.index.nlevels > 1 else "entries"
    tested, level = int(frame["pvalue"].notna().sum()), render.error_rate(report)
    sentences = [
        f"Of {tested:,} {kinds} tested, {len(selected):,} "
        f"{'is' if len(selected) == 1 else 'are'} selected at {level}."
    ]
    if tested < len(frame):
        sentences.append(f"The other {len(frame) - tested:,} vary in too few rows to test.")
    if not len(selected):
        smallest = f" The smallest p-value is {frame['pvalue'].min():.2g}." if tested else ""
        sentences.append(f"An effect can be clear in the whole, and not in any one.{smallest}")
    elif tests.relative:
        sentences.append("Each is compared with the typical taxon, and not with the total.")
    if tests.thinned:
        sentences.append(
            "The depth goes with this predictor, so reads were thinned to even it out."
        )
    if len(selected) > _MAX_ENTRIES:
        sentences.append(f"These are the first {_MAX_ENTRIES}; entries() or --entries gives all.")
    yield _tag("p", " ".join(sentences))
    if not len(selected):
        return
    cells = [
        [
            printable(tests.names[k]),
            f"{frame['change'].iloc[k]:+.3g}",
            *(f"{frame[column].iloc[k]:.2g}" for column in ("pvalue", "adjusted")),
            printable(frame["taxonomy"].iloc[k]) if "taxonomy" in frame else "",
        ]
        for k in selected[:_MAX_ENTRIES]
    ]
    header = ("", tests.measure, "p-value", "adjusted", "note")
    table = render.html_table(header, cells, (1, 2, 3), [False] * len(cells))
    yield f"<div class=wide>{table}</div>"
    yield _tag("p", f"The {tests.measure} is {tests.step}, given the other predictors.", "small")


def _contrasts(report: Findings, pairs: pd.DataFrame) -> str:
    sides = [side for side in ("factor", "first", "second") if side in pairs]
    cells: list[Sequence[str]] = [
        [
            *(printable(row[side]) for side in sides),
            *(render.pvalue_text(report, row[name]) for name in ("pvalue", "adjusted")),
            render.share_text(row["r2"]),
            row["note"],
        ]
        for _, row in pairs.iterrows()
    ]
    header = (*sides, "p-value", "adjusted", "R²", "note")
    table = render.html_table(
        header, cells, range(len(sides), len(sides) + 3), pairs["adjusted"] <= 0.05
    )
    return f"<div class=wide>{table}</div>"


def _drawing(module: str) -> Any:
    return import_module(f"fmct_jax.report.{module}")


def _image(figure: Any, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    width = round(90 * figure.get_figwidth())
    return f'<img alt="{html.escape(printable(description))}" width="{width}" src="{source}">'
