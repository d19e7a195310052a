"""`analyze`: make a study of the user's inputs, test it, and write the report."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.checks import check_choice, check_count, check_fraction
from fmct_jax._runtime.progress import show_progress
from fmct_jax._runtime.ticks import listening
from fmct_jax.analysis.further import Further
from fmct_jax.analysis.notes.allowances import dependence_cautions
from fmct_jax.analysis.planning.hypotheses import choose_hypotheses, columns_of, named_groups
from fmct_jax.analysis.planning.nesting import nest_units
from fmct_jax.analysis.planning.plans import Planner
from fmct_jax.analysis.results import write_report
from fmct_jax.analysis.running.permanova import permanova_beside
from fmct_jax.analysis.running.testing import (
    key_and_seed,
    learner_cautions,
    run_plans,
    strata_cautions,
)
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.limits import check_method_size
from fmct_jax.inputs.request import Request
from fmct_jax.methods.api import DEFAULTS, KERNEL_METHODS, METHODS, check_permanova
from fmct_jax.report.report import Report
from fmct_jax.selection import RULES
from fmct_jax.spaces import Space, UniFrac


def analyze(
    key: int | PRNGKeyArray,
    predictors: Any,
    response: Any = None,
    *,
    space: str | Space = "euclidean",
    alpha: float = 0.1,
    rule: str = "by",
    x_unlabeled: Any = None,
    method: str = "orthogonal",
    nuisance: Any = None,
    transforms: Any = None,
    coordinates: Sequence[Hashable] | None = None,
    groups: Any = None,
    num_bootstrap: int | None = None,
    multipliers: str | None = None,
    block_length: int | None = None,
    clusters: Any = None,
    form: str | None = None,
    bins: Any = None,
    shrinkage: float | None = None,
    categorical: Sequence[Hashable] = (),
    numeric: Sequence[Hashable] = (),
    on: Any = None,
    response_on: Any = None,
    value: Any = None,
    drop: Any = None,
    missing: Any = None,
    test: Any = None,
    adjust: Any = None,
    strata: Any = None,
    formula: str | None = None,
    units: Any = None,
    tree: Any = None,
    rank: str | None = None,
    taxonomy: Any = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    independent: bool = False,
    equalize: bool = True,
) -> Report:
    """Test which predictors matter given the others, and select them at error rate `alpha`.

    Rows are matched on the key that both inputs hold, in an index or in columns. Rows without a
    response become the unlabeled sample, and rows with a missing predictor are left out. Data
    that cannot be used, or that could be read in two ways, raises `ValueError`.
    Options not listed here are those of `coordinate_test` and `select`; columns go by name.

    Args:
        key: An integer seed, or a PRNG key.
        predictors: A DataFrame or a 2-D array. A text or categorical column is one hypothesis.
        response: One entry for each row, in any form that docs/spaces.md lists.
        nuisance: Also any scikit-learn regressor.
        groups: Predictors to test together. The others are still tested, each alone.
        clusters: A column's name, several that together name a cluster, or a label for each row.
        form: `"samples"`, `"histogram"` or `"density"` for distributions; `"lonlat"`, `"degrees"`
            or `"radians"` for directions; `"triangle"` or `"lower_triangle"` for matrices.
        bins: The histograms' edges, or the densities' grid.
        shrinkage: Replace each matrix S by (1 − s) S + s (tr S / m) I, to make it invertible.
        categorical: Columns whose numbers are codes.
        numeric: Columns to test although they look like identifiers.
        on: The key's column or columns; `response_on`, if the response names them otherwise.
        value: The response's columns. Without `response`, they are among the predictors'.
        drop: Columns that are not predictors.
        missing: More values that mean missing, such as −9999. An empty list says there is none.
        test: The columns to test. Those that no option names are then not read.
        adjust: Columns to adjust for, but not to test.
        strata: A column's name, or a label for each row: subjects, pairs or blocks to adjust for.
        formula: In place of `test`, the terms in R's notation, such as `"arm * day + log(dose)"`.
        units: The columns that name what was sampled more than once, in any order.
        tree: For UniFrac, the tree: Newick text, a file of it, or a QIIME 2 artifact.
        rank: Sum the counts to this rank of their taxonomy, such as `"genus"`.
        taxonomy: The taxa's lineages, if the response does not carry them: a file or a table.
        independent: You vouch that the rows are independent, beyond any declared units, as after
            a randomization. No dependence is then looked for, or allowed for.
        equalize: Where the rows' read depths or sample sizes go with a predictor, even them out.
            Give `False` if they are part of the response, as for counted animals.

    >>> weather, delays = fmct.datasets.flights()
    >>> analyze(0, weather, delays, space="wasserstein").selected
    ['humidity', 'weekend']
    """
    prng_key, seed = key_and_seed(key)
    check_fraction("alpha", alpha)
    check_choice("rule", rule, RULES)
    check_choice("method", method, METHODS)
    given = {"nuisance": nuisance, "transforms": transforms, "multipliers": multipliers}
    check_permanova(method, given)
    given |= {"num_bootstrap": num_bootstrap}
    options = {
        name: v if given[name] is None else given[name] for name, v in DEFAULTS[method].items()
    }
    options |= {"space": space, "method": method, "block_length": block_length}
    options |= {"independent": bool(independent), "equalize": bool(equalize)}

    # The inputs as one study.
    reading = {"on": on, "response_on": response_on, "value": value, "missing": missing}
    reading |= {"drop": drop, "test": test, "adjust": adjust, "strata": strata}
    reading |= {"formula": formula, "units": units, "rank": rank}
    reading = {name: option for name, option in reading.items() if option is not None}
    reading |= {"form": form, "bins": bins, "shrinkage": shrinkage}
    reading |= {"categorical": categorical, "numeric": numeric}
    linear = method not in KERNEL_METHODS
    files = {"tree": tree, "taxonomy": taxonomy}
    request = Request(space, clusters, block_length, products=linear, **files, **reading)
    with show_progress("Matching and checking the data", None, progress):
        study = build_study(predictors, response, x_unlabeled, request)
    if isinstance(study.space, UniFrac):
        options["space"] = study.space
    if study.terms and not linear:
        raise ValueError(f"method {method!r} cannot test an interaction; use the default")
    draws = check_count("num_bootstrap", options["num_bootstrap"], 19)
    check_method_size(len(study.x), method, draws)

    # How each hypothesis is to be tested. Warnings come now, before any long wait.
    grouped = named_groups(groups, study, test is None and formula is None)
    hypotheses = choose_hypotheses(study, coordinates, grouped)
    with show_progress("Measuring distances", 100, progress) as advance, listening(advance):
        study.distances.measure()
    study = nest_units(study)
    planner = Planner(study, options)
    with show_progress("Looking for dependence", None, progress):
        plans = [planner.plan(names) for names in hypotheses]
    cautions = study.warnings + dependence_cautions(planner, plans)
    cautions += learner_cautions(method, nuisance) + strata_cautions(method, plans)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)

    # The tests, and then the figures that stand beside them.
    outcome = run_plans(prng_key, plans, options, progress, batch_size=batch_size, mesh=mesh)
    tested = [columns_of(study, names) for names in hypotheses]
    further = Further(study, seed, options, tested, outcome.result, progress, planner)
    settings = options | {"space": space, "alpha": alpha, "rule": rule, "coordinates": coordinates}
    settings |= {"groups": grouped or None, "clusters": study.cluster_labels, **reading}
    settings |= {} if strata is None else {"strata": study.strata_labels}
    with show_progress("Estimating effects", None, progress):
        permanova: Any = outcome.result.pvalue
        if method != "permanova":
            permanova = permanova_beside(prng_key, study, plans, options)
        report = write_report(further, plans, outcome, permanova, settings, cautions)
    inputs = {"x_unlabeled": x_unlabeled, **files}
    report.provenance["further_inputs"] = [k for k, each in inputs.items() if each is not None]
    return report
