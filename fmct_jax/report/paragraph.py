"""A paragraph for a methods section, and the call that repeats an analysis."""

import json
import shlex
from typing import Any

from fmct_jax._text import printable
from fmct_jax.report.findings import Findings
from fmct_jax.report.render import error_rate
from fmct_jax.study.account import listing

_DISTANCES = {
    "euclidean": "Euclidean distance",
    "wasserstein": "2-Wasserstein distance between distributions",
    "log_cholesky": "log-Cholesky distance between matrices",
    "log_euclidean": "log-Euclidean distance between matrices",
    "sphere": "great-circle distance",
    "frobenius": "Frobenius distance between matrices",
    "composition": "geodesic distance between the square roots of shares",
    "precomputed": "distances as supplied",
    "bray_curtis": "Bray–Curtis dissimilarity",
    "jaccard": "Jaccard distance on presence and absence",
    "aitchison": "Aitchison distance",
    "affine_invariant": "affine-invariant distance between matrices",
    "bures_wasserstein": "Bures–Wasserstein distance between matrices",
    "sliced_wasserstein": "sliced 2-Wasserstein distance between clouds of points",
}


def methods(report: Findings) -> str:
    settings, table, rows = report.settings, report.to_frame(), report.rows
    tested = table.index[table["pvalue"].notna()]
    adjusted = table.index[table["note"].str.startswith("adjusted for")]
    distance = _DISTANCES.get(str(settings["space"]), "distance that we defined")
    release = report.provenance.get("versions", {}).get("fmct-jax", "")
    several = len(tested) > 1
    given = ["the rest of these"] * several + [listing(list(adjusted), 30)] * bool(len(adjusted))
    sentences = [
        f"We tested whether the response depends on {'each of ' * several}"
        + listing(list(tested), 30)
        + f", given {' and '.join(given)}" * bool(given)
        + f", in {len(rows['used']):,} observations"
        + f" ({len(rows['left_out']):,} more were left out)" * bool(rows["left_out"])
        + f", using the {distance}.",
        f"The test was the {settings['method']!r} method of fmct-jax {release}, "
        + ("which builds on" if settings["method"] != "paper" else "which is")
        + " the Fréchet marginal coordinate test of Chen, Qiu, Wang and Yu.",
        "It adjusts both the predictor and the response for the other predictors, and refers the "
        "remaining association to a weighted chi-square distribution, with a variance that allows "
        "for unequal spreads."
        if settings["method"] == "orthogonal"
        else f"P-values came from {settings['num_bootstrap']} draws of a multiplier bootstrap.",
    ]
    if rows["unlabeled"]:
        count = len(rows["unlabeled"])
        sentences.append(f"{count:,} observations without a response helped in the adjustment.")
    for option, text in [
        ("strata", "Observations were compared within strata{}."),
        ("clusters", "Dependence within clusters{} was allowed for."),
    ]:
        if (labels := settings.get(option)) is not None:
            sentences.append(text.format(f" ({labels})" if isinstance(labels, str) else ""))
    if (settings["block_length"] or 1) > 1:
        length = settings["block_length"]
        sentences.append(f"Serial dependence was allowed for by blocks of {length} observations.")
    sentences.append(f"Predictors were selected at {error_rate(report)}.")
    if table["r2"].notna().any():
        sentences.append(
            "R² is the share of the total Fréchet variance that a predictor alone explains in a "
            "linear model, corrected for chance, with a 95% confidence interval."
        )
    return printable(" ".join(sentences))


def rerun(report: Findings) -> str:
    if words := report.provenance.get("command"):
        return printable(shlex.join(words))
    given = [
        f"{name}={_literal(value)}"
        for name, value in report.settings.items()
        if value is not None and not (isinstance(value, list | tuple) and not value)
    ]
    seed = json.dumps(report.seed)
    return printable(f"fmct.analyze({', '.join([seed, 'predictors', 'response', *given])})")


def _literal(value: Any) -> str:
    return repr(value.tolist() if hasattr(value, "tolist") else value)
