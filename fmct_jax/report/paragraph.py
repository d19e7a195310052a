"""A paragraph for a methods section, and the call that repeats an analysis."""

import json
import shlex
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from fmct_jax._runtime.escaping import printable
from fmct_jax.inputs.account import listing
from fmct_jax.methods import Method
from fmct_jax.methods.options import METHODS
from fmct_jax.report.findings import EntryTests, Findings
from fmct_jax.report.render import error_rate
from fmct_jax.spaces import NAMED, Space


def methods(report: Findings) -> str:
    """What was tested, how, and against which units, from the facts that the report stores."""
    settings, table, rows = report.settings, report.to_frame(), report.rows
    tested = list(table.index[table["statistic"].notna()])
    sentences = [_question(report, tested, table["note"]), *_test_sentences(report)]
    if settings.get("rank") is not None:
        sentences.append(f"Counts were summed by {settings['rank']}.")
    unaided = report.provenance.get("without_unlabeled", [])
    if rows["unlabeled"] and not _all_permuted(report) and len(unaided) < len(tested):
        helped = f"{len(rows['unlabeled']):,} observations without a response helped"
        exception = f", except for {listing(unaided, 30)}" if unaided else ""
        sentences.append(f"{helped} in the adjustment{exception}.")
    if any(test["interaction"] for test in report._tests):
        sentences.append(
            "An interaction was tested given its factors, and a factor without the interactions "
            "that hold it."
        )
    if (
        settings.get("units") is not None
        and report._tests
        and report._tests[0]["units"] is not None
    ):
        units, count = report._tests[0]["units"], report._tests[0]["count"]
        sentences.append(f"The {count:,} units of {units} were taken as independent.")
    for option, text in [
        ("strata", "Observations were compared within strata{}."),
        ("clusters", "Dependence within clusters{} was allowed for."),
    ]:
        if (labels := settings.get(option)) is not None:
            sentences.append(text.format(f" ({labels})" if isinstance(labels, str) else ""))
    if (settings["block_length"] or 1) > 1:
        length = settings["block_length"]
        sentences.append(f"Serial dependence was allowed for by blocks of {length} observations.")
    for allowance in report.provenance.get("allowances", []):
        names = listing(allowance["predictors"], 30)
        sentences.append(f"The test of {names} allowed for {allowance['what']}.")
    sentences.append(f"Predictors were selected at {error_rate(report.settings)}.")
    if table["r2"].notna().any():
        sentences.append(
            "R² is the share of the total Fréchet variance that a predictor alone explains in a "
            "linear model, with a smooth term where its effect was nonlinear. It is corrected for "
            "chance, and has a 95% confidence interval."
        )
    return printable(" ".join(sentences))


def of_entries(report: Findings, shown: Sequence[EntryTests]) -> str:
    sentences = [
        "Each entry of the response was tested by the score of a linear model on its ranks (for an "
        "interaction, on its values), with the same adjustment and independent units, and entries "
        f"were selected at {error_rate(report.settings)}, for each predictor by itself."
    ]
    if any(tests.relative for tests in shown):
        sentences.append("Abundances were first divided by a sum over the taxa that changed least.")
    if any(tests.thinned for tests in shown):
        sentences.append(
            "Where read depth was associated with a predictor, reads were thinned to equalize it."
        )
    return " ".join(sentences)


def _question(report: Findings, tested: list[Hashable], notes: pd.Series) -> str:
    rows = report.rows
    # Reports of earlier releases have this only in their notes.
    noted = notes.index[notes.str.startswith("adjusted for")]
    adjusted = list(report.provenance.get("adjusted_for", noted))
    hypotheses = _hypotheses(tested, report.settings.get("groups") or [])
    subject, given = listing(hypotheses, 30), []
    if len(hypotheses) > 1:
        subject, given = f"each of {subject}", ["the rest of these"]
    if adjusted:
        given.append(listing(adjusted, 30))
    sentence = f"We tested whether the response depends on {subject}"
    if given:
        sentence += f", given {' and '.join(given)}"
    sentence += f", in {len(rows['used']):,} observations"
    if rows["left_out"]:
        sentence += f" ({len(rows['left_out']):,} more were left out)"
    distance = NAMED.get(str(report.settings["space"]), Space).description
    return f"{sentence}, using the {distance}."


def _hypotheses(tested: list[Hashable], groups: Sequence[Sequence[Hashable]]) -> list[str]:
    """Each tested predictor, but a group only once."""
    words = {str(name): str(name) for name in tested}
    for group in groups:
        if len(members := [name for name in map(str, group) if name in words]) > 1:
            words |= dict.fromkeys(members, f"the group ({listing(members, 30)})")
    return list(dict.fromkeys(words.values()))


def _all_permuted(report: Findings) -> bool:
    return bool(report._tests) and all(test["permutation"] for test in report._tests)


def _test_sentences(report: Findings) -> list[str]:
    method = METHODS.get(report._method, Method)
    facts = {"name": report._method, "draws": report.settings["num_bootstrap"]}
    facts["release"] = report.provenance.get("versions", {}).get("fmct-jax", "")
    sentences = [method.citation.format(**facts)]
    if not isinstance(report.settings["method"], str) or report.settings["method"] not in METHODS:
        sentences.append(f"It was set up as {report.settings['method']}.")
    if method.summary and not _all_permuted(report):
        sentences.append(method.summary.format(**facts))
    if method.always_permutes:
        return sentences
    for way in ("exact", "approximate"):
        if names := [k for t in report._tests if t["permutation"] == way for k in t["predictors"]]:
            sentences.append(
                f"With so few independent units, the p-value for {listing(names, 30)} came from an "
                f"{way} permutation test of the pseudo-F."
            )
    return sentences


def rerun(report: Findings) -> str:
    if words := report.provenance.get("command"):
        return printable(shlex.join(words))
    given = [
        f"{name}={_literal(value)}"
        for name, value in report.settings.items()
        if value is not None and not (isinstance(value, list | tuple) and not value)
    ]
    given = [f"{name}={name}" for name in report.provenance.get("further_inputs", [])] + given
    seed = json.dumps(report.seed)
    return printable(f"fmct.analyze({', '.join([seed, 'predictors', 'response', *given])})")


def _literal(value: Any) -> str:
    return repr(value.tolist() if hasattr(value, "tolist") else value)
