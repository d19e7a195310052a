"""`analyze`: make a study of the user's inputs, test it, and write the report."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.checks import check_choice, check_fraction
from fmct_jax._runtime.progress import show_progress
from fmct_jax._runtime.ticks import listening
from fmct_jax.analysis.further import Further
from fmct_jax.analysis.notes.allowances import dependence_cautions
from fmct_jax.analysis.notes.methods import method_cautions
from fmct_jax.analysis.planning.hypotheses import choose_hypotheses, named_groups
from fmct_jax.analysis.planning.nesting import nest_units
from fmct_jax.analysis.planning.plans import Planner
from fmct_jax.analysis.procedure import Procedure, Question, seed_of
from fmct_jax.analysis.results import write_report
from fmct_jax.analysis.running.permanova import permanova_beside
from fmct_jax.analysis.running.testing import run_plans
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.limits import check_method_size
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.study import Study
from fmct_jax.methods import Method
from fmct_jax.methods.options import Options, as_given, with_defaults
from fmct_jax.report.report import Report
from fmct_jax.selection import RULES
from fmct_jax.spaces import Space


def analyze(
    key: int | PRNGKeyArray,
    predictors: Any,
    response: Any = None,
    *,
    space: str | Space = "euclidean",
    alpha: float = 0.1,
    rule: str = "by",
    x_unlabeled: Any = None,
    method: str | Method = "orthogonal",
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
    response help only to fit the predictors, and rows with a missing predictor are left out.
    Time series, groups and unequal read depths are found and allowed for.

    Args:
        key: An integer seed, or a PRNG key.
        predictors: A DataFrame or a 2-D array. A text or categorical column is one hypothesis.
        response: One entry for each row: a table, an array, a list of samples, or a long table
            whose key repeats. Leave it out if `value` names columns of `predictors`.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.
        alpha: The false discovery rate of the selection, or under `"holm"` its family-wise error.
        rule: How to select: `"by"` (Benjamini–Yekutieli), `"bh"`, `"holm"` or `"paper"`, as in
            `select`.
        x_unlabeled: More rows of predictors from the same population, without a response.
        method: `"orthogonal"`, `"centered"`, `"paper"`, `"permanova"`, or a `methods.Method`.
        nuisance: The regression of each predictor on the others: `"lasso"`, `"mlp"`, a
            `nuisance.Learner` or any scikit-learn regressor.
        transforms: Functions of the predictor to test, as in `coordinate_test`.
        coordinates: The predictors to test. Unlike `test`, it adjusts for all the others.
        groups: Predictors to test together. The others are still tested, each alone.
        num_bootstrap: The number of bootstrap draws, or of permutations.
        multipliers: The wild bootstrap's: `"rademacher"`, `"normal"` or `"mammen"`.
        block_length: The rows are a time series, dependent over about this many. The default test
            finds that by itself.
        clusters: A column's name, several that together name a cluster, or a label for each row.
        form: What a row of the response holds: `"quantiles"`, `"samples"`, `"histogram"` or
            `"density"` for distributions; `"lonlat"`, `"degrees"`, `"radians"` or `"axial"` for
            directions; `"triangle"`, `"lower_triangle"` or `"series"` for matrices.
        bins: The histograms' edges, or the grid of densities or curves.
        shrinkage: Replace each matrix S by (1 − s) S + s (tr S / m) I, to make it invertible.
        categorical: Columns whose numbers are codes.
        numeric: Columns to test although they look like identifiers.
        on: The key's column or columns, where they are not found by themselves.
        response_on: The response's key, if it names those columns otherwise.
        value: The response's columns. Without `response`, they are among the predictors'.
        drop: Columns that are not predictors.
        missing: More values that mean missing, such as −9999. An empty list says there is none.
        test: The columns to test. Those that no option names are then not read.
        adjust: Covariates to adjust for, but not to test.
        strata: A column's name, or a label for each row: subjects, pairs or blocks to adjust for.
        formula: In place of `test`, the terms in R's notation, such as `"arm * day + log(dose)"`.
        units: The columns that name what was sampled more than once, in any order.
        tree: For UniFrac, the tree: Newick text, a file of it, or a QIIME 2 artifact.
        rank: Sum the counts to this rank of their taxonomy, such as `"genus"`.
        taxonomy: The taxa's lineages, if the response does not carry them: a file or a table.
        batch_size: Hypotheses computed at once; by default chosen from the shapes.
        mesh: Devices to spread the hypotheses over.
        progress: Whether work of more than a few seconds shows its progress.
        independent: You vouch that the rows are independent, beyond any declared units, as after a
            randomization. No dependence is then looked for, or allowed for.
        equalize: Where the rows' read depths or sample sizes are associated with a predictor,
            subsample them to one size. Give `False` if they are part of the response, as for
            counted animals.

    Returns:
        A `Report`, with a p-value, an R² and a note for each predictor.

    Raises:
        ValueError: For data that cannot be used, or that could be read in two ways.

    Examples:
        >>> weather, delays = fmct.datasets.flights()
        >>> analyze(0, weather, delays, space="wasserstein").selected
        ['humidity', 'weekend']
    """
    check_fraction("alpha", alpha)
    check_choice("rule", rule, RULES)
    regressor = nuisance if hasattr(nuisance, "get_params") else None
    options = Options.of(
        method,
        nuisance=nuisance,
        transforms=transforms,
        num_bootstrap=num_bootstrap,
        multipliers=multipliers,
        block_length=block_length,
        batch_size=batch_size,
        mesh=mesh,
        fitted_outside=regressor is not None,
    )
    procedure = Procedure(
        seed_of(key), options, regressor, bool(independent), bool(equalize), progress
    )
    request = Request(
        space=space,
        clusters=clusters,
        block_length=block_length,
        on=on,
        response_on=response_on,
        value=value,
        drop=drop,
        missing=missing,
        categorical=categorical,
        numeric=numeric,
        form=form,
        bins=bins,
        shrinkage=shrinkage,
        test=test,
        adjust=adjust,
        strata=strata,
        formula=formula,
        units=units,
        tree=tree,
        rank=rank,
        taxonomy=taxonomy,
        products=options.method.tests_interactions,
    )
    with show_progress("Matching and checking the data", None, progress):
        study = build_study(predictors, response, x_unlabeled, request)
    grouped = named_groups(groups, study, test is None and formula is None)
    question = Question(coordinates, grouped or None, alpha, rule)
    report = _answer(study, question, procedure)

    # What repeats the analysis, in the user's own terms.
    given = {"nuisance": nuisance, "transforms": transforms, "multipliers": multipliers}
    report.settings.update(
        with_defaults(options.method, **given, num_bootstrap=num_bootstrap),
        method=as_given(method),
        independent=procedure.independent,
        equalize=procedure.equalize,
        **question._asdict(),
        **request.as_settings(study.cluster_labels, study.strata_labels),
    )
    inputs = {"x_unlabeled": x_unlabeled, "tree": tree, "taxonomy": taxonomy}
    report.provenance["further_inputs"] = [k for k, each in inputs.items() if each is not None]
    return report


def _answer(study: Study, question: Question, procedure: Procedure) -> Report:
    method, progress = procedure.method, procedure.progress
    if study.terms and not method.tests_interactions:
        raise ValueError(f"method {method.name!r} cannot test an interaction; use the default")
    check_method_size(len(study.x), method, procedure.draws)

    # How each hypothesis is to be tested. Warnings come now, before any long wait.
    hypotheses = choose_hypotheses(study, question.coordinates, question.groups or [])
    with show_progress("Measuring distances", 100, progress) as advance, listening(advance):
        study.distances.compute()
    planner = Planner(nest_units(study), procedure.anywhere())
    with show_progress("Looking for dependence", None, progress):
        plans = [planner.plan(names) for names in hypotheses]
    cautions = planner.study.warnings + dependence_cautions(planner, plans)
    cautions += method_cautions(procedure, plans)
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)

    # The tests, and then the figures that stand beside them.
    outcome = run_plans(plans, procedure)
    with show_progress("Estimating effects", None, progress):
        permanova: Any = outcome.result.pvalue
        if not method.always_permutes:
            permanova = permanova_beside(planner.study, plans, procedure)
        further = Further(planner, question, hypotheses, outcome.result)
        return write_report(further, plans, outcome, permanova, cautions)
