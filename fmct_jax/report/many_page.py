"""A report on many responses, as text and as HTML."""

import shlex
from collections.abc import Hashable, Iterator
from importlib.util import find_spec
from typing import NamedTuple

import pandas as pd

from fmct_jax._runtime.escaping import printable
from fmct_jax.inputs.account import count, listing
from fmct_jax.report import page, render
from fmct_jax.report.many_findings import ManyFindings, ranked
from fmct_jax.report.tables import Row, Table, as_html, wrapped

_ROWS_IN_TEXT, _ROWS_ON_PAGE = 10, 25
_DRAWN_FOR_EACH, _DRAWN_IN_ALL = 3, 9
_DISTRIBUTION_FUNCTIONS = (
    "Samples of unequal size entered as their empirical distribution functions, weighted by their "
    "precision as in a random-effects meta-regression."
)


class Section(NamedTuple):
    term: Hashable
    summary: str
    ranking: Table | None
    images: list[page.Image]


def heading(report: ManyFindings) -> str:
    space = report.settings["space"] if isinstance(report.settings["space"], str) else "custom"
    responses = count(report._table["response"].nunique(), f"{space} response")
    seed = report.seed if isinstance(report.seed, int) else report.seed["data"]
    unused = render.unused(report.rows, report.provenance)
    rows = ", ".join([f"{len(report.rows['used']):,} rows", *unused])
    return f"FMCT of {responses}: {rows}; seed {seed}"


def summary(report: ManyFindings, term: Hashable, rows: pd.DataFrame) -> str:
    tested, alpha = rows["pvalue"].notna(), report.settings["alpha"]
    notes = rows["note"][~tested]
    if not tested.any():
        return f"{term}: no response has a p-value ({notes.mode().iloc[0]})."
    text = (
        f"{term}: of {count(int(tested.sum()), 'response')}, {rows['selected'].sum():,} selected "
        f"at {render.error_rate(report.settings)}, and {(rows['familywise'] <= alpha).sum():,} at "
        f"a family-wise error rate of {alpha}."
    )
    if len(notes):
        first = rows["response"][~tested].iloc[0]
        text += f" {len(notes):,} more without a p-value, such as {first} ({notes.iloc[0]})."
    return text


def conclusions(report: ManyFindings) -> list[str]:
    return [printable(summary(report, *each)) for each in ranked(report._table).items()]


def messages(report: ManyFindings) -> list[str]:
    return [printable(text) for text in [*report.remarks, *_cautions(report)]]


def _cautions(report: ManyFindings) -> list[str]:
    return [f"Warning: {warning}" for warning in report.warnings]


def _sections(report: ManyFindings, shown: int, r2: str) -> Iterator[Section]:
    for term, rows in ranked(report._table).items():
        top = rows[rows["pvalue"].notna()].head(shown)
        cells = (
            [
                row.response,
                *map(render.probability, (row.pvalue, row.adjusted, row.familywise)),
                render.share_text(row.r2),
                "yes" if row.selected else "no",
            ]
            for row in top.itertuples()
        )
        lines = list(map(Row, cells, top["note"], top["selected"]))
        header = ["response", "p-value", "adjusted", "family-wise", r2, "selected"]
        ranking = Table(header, lines, range(1, 5)) if lines else None
        yield Section(term, summary(report, term, rows), ranking, [])


def as_text(report: ManyFindings) -> str:
    parts = [heading(report)]
    for section in _sections(report, _ROWS_IN_TEXT, "R2"):
        parts.append(wrapped(section.summary))
        if section.ranking:
            parts += [str(section.ranking), section.ranking.notes()]
    return "\n\n".join(filter(None, [*parts, "\n".join(map(wrapped, messages(report)))]))


def for_notebook(report: ManyFindings) -> str:
    sections = list(_sections(report, _ROWS_IN_TEXT, "R²"))
    return as_html(
        "many_notebook.html", heading=heading(report), sections=sections, closing=messages(report)
    )


def as_page(report: ManyFindings) -> str:
    sections, quantiles = list(_sections(report, _ROWS_ON_PAGE, "R²")), None
    if find_spec("matplotlib"):
        quantiles = page.Image.of(report.plot(), "A QQ plot of the p-values of each term")
        _draw_strongest(report, {section.term: section for section in sections})
    command = report.provenance.get("command")
    return as_html(
        "many.html",
        heading=heading(report),
        cautions=_cautions(report),
        quantiles=quantiles,
        sections=sections,
        account=[*page.account_of(report.rows), *report.remarks],
        methods=_methods(report),
        command=command and shlex.join(command),
        provenance=report.provenance,
    )


def _draw_strongest(report: ManyFindings, sections: dict[Hashable, Section]) -> None:
    """The selected ones; or where there are none, the one with the smallest p-value."""
    if report._responses is None:
        return
    table = report._table.dropna(subset="pvalue").sort_values("pvalue", kind="stable")
    table = table[table["selected"]] if table["selected"].any() else table.head(1)
    strongest = table.groupby("predictor", sort=False).head(_DRAWN_FOR_EACH).head(_DRAWN_IN_ALL)
    for row in strongest.itertuples():
        figure = report.plot_response(row.response, row.predictor)
        sections[row.predictor].images.append(
            page.Image.of(figure, f"{row.response} by {row.predictor}")
        )


def _methods(report: ManyFindings) -> str:
    provenance, settings = report.provenance, report.settings
    adjusted = provenance.get("adjusted_for")
    given = f", and for {listing(adjusted)}" if adjusted else ""
    allowed = [
        f"The test of {listing(each['predictors'])} allowed for {each['what']}."
        for each in provenance.get("allowances", ())
    ]
    return " ".join(
        [
            "Each term was tested against each response by the default test of fmct-jax "
            f"{provenance['versions']['fmct-jax']}, which builds on the Fréchet marginal "
            "coordinate test of Chen, Qiu, Wang and Yu. It looked for a shift, a change of spread "
            f"and a nonlinear effect, with nonlinear adjustment for the other terms{given}.",
            *allowed,
            *[_DISTRIBUTION_FUNCTIONS] * bool(provenance.get("distribution_functions")),
            f"For each term, responses were selected at {render.error_rate(settings)}. Family-wise "
            "p-values came from the step-down maximum (Westfall and Young, 1993) over "
            f"{settings['num_bootstrap']:,} sign flips that all responses shared.",
        ]
    )
