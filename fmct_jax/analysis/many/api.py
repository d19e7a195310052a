"""`analyze_many`: read the responses, test them, and write the report."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fmct_jax._runtime.checks import check_choice, check_fraction
from fmct_jax._runtime.progress import show_progress
from fmct_jax.analysis.api import analyze
from fmct_jax.analysis.effects.prediction import observe
from fmct_jax.analysis.many.members import Members
from fmct_jax.analysis.many.survey import Survey
from fmct_jax.analysis.notes.allowances import allowed_for, dependence_cautions, remarks_on
from fmct_jax.analysis.notes.design import design_note
from fmct_jax.analysis.planning.hypotheses import Names
from fmct_jax.analysis.procedure import Procedure, Question, seed_of
from fmct_jax.analysis.results import toolchain
from fmct_jax.inputs import limits
from fmct_jax.inputs.account import Account
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.cells.containers import is_anndata, table_of_columns, table_of_rows
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.many.anndata import of_anndata
from fmct_jax.inputs.many.sources import Alone, Columns, Source, listed
from fmct_jax.inputs.request import Request, for_python
from fmct_jax.methods.many.design import DRAWS, METHOD
from fmct_jax.methods.options import Options
from fmct_jax.report.findings import Observed
from fmct_jax.report.many import ManyReport
from fmct_jax.report.report import Report
from fmct_jax.selection import RULES

# Options of `analyze` that go with one response alone.
_NOT_SHARED = ("nuisance", "transforms", "multipliers", "x_unlabeled")


def analyze_many(
    seed: int | PRNGKeyArray,
    predictors: Any,
    responses: Any = None,
    *,
    sets: Any = None,
    alpha: float = 0.1,
    rule: str = "by",
    method: str = "orthogonal",
    coordinates: Sequence[Hashable] | None = None,
    groups: Any = None,
    num_bootstrap: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    independent: bool = False,
    equalize: bool = True,
    **reading: Any,
) -> ManyReport:
    """Test each predictor against each of many responses, and select responses at rate `alpha`.

    A response that is constant or invalid gets a note, and one with gaps is tested in its own rows.

    Args:
        seed: An integer seed, or a PRNG key.
        predictors: A table; or an AnnData alone. With `space="wasserstein"` and `units` naming the
            donors of its cells, each gene is a response: its distribution in each donor.
        responses: An array of shape (responses, rows, ...), a dict or list of responses, an
            AnnData, or a table with a response in each column.
        sets: For a table: each response's columns by its name, or each column's response.
        alpha: The false discovery rate among the responses, for each predictor by itself.
        rule: How to select: `"by"` (Benjamini–Yekutieli), `"bh"`, `"holm"` or `"paper"`, as in
            `select`.
        method: Only the default test is offered.
        coordinates: The predictors to test, given all the others.
        groups: Predictors to test together.
        num_bootstrap: The draws behind `familywise`; 499 by default.
        batch_size: The responses that are read at once.
        mesh: Devices to spread the responses over.
        progress: Whether work of more than a few seconds shows its progress.
        independent: You vouch that the rows are independent, beyond any declared units.
        equalize: Whether to allow for unequal read depths and sample sizes.
        **reading: The options of `analyze` that say how to read the study, such as `space`, `test`,
            `adjust`, `formula`, `units` and `form`.

    Returns:
        A `ManyReport`, with a row for each response and predictor.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> people = pd.DataFrame({"age": rng.uniform(20, 80, 60), "dose": rng.normal(size=60)})
        >>> regions = {name: rng.normal(size=(60, 4)) for name in ["amygdala", "insula", "putamen"]}
        >>> regions["insula"] += people[["dose"]].to_numpy()
        >>> analyze_many(0, people, regions, test="dose", adjust="age").selected
        {'dose': ['insula']}
    """
    check_fraction("alpha", alpha)
    check_choice("rule", rule, RULES)
    request = _request(method, reading)
    question, block_length = Question(coordinates, groups, alpha, rule), request.block_length
    draws = DRAWS if num_bootstrap is None else num_bootstrap
    shared = Options.of(METHOD, num_bootstrap=draws, block_length=block_length)
    limits.check_method_size(0, METHOD, draws)
    options = Options.of(method, block_length=block_length, batch_size=batch_size, mesh=mesh)
    procedure = Procedure(seed_of(seed), options, None, bool(independent), bool(equalize), progress)

    from_files = predictors is None or isinstance(predictors, Table)
    explained, account = str if from_files else for_python, Account()
    try:
        with show_progress("Matching and checking the data", None, progress):
            source = _source(predictors, responses, sets, request, account)
            dropped = dict(account.dropped)  # each response's own go to its note
            members = Members(source, question, procedure, shared, account)
            main, plans = members.main, list(members.main.plans.values())
            cautions = [*main.study.warnings, *dependence_cautions(main.planner, plans)]
    except ValueError as error:
        error.args = (explained(str(error)),)
        raise
    cautions = list(dict.fromkeys(map(explained, cautions)))
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)

    survey = Survey(members, question, procedure)
    with show_progress("Testing responses", len(source.names), progress) as advance:
        survey.test_all(advance)
    found = survey.to_confirm()
    with show_progress("Checking findings", int(found.any(1).sum()), progress) as advance:
        survey.confirm(found, advance)

    terms = {_label(names): names for names in members.hypotheses}
    notes = {_label(plan.names): design_note(plan, None, True) for plan in plans}
    question = question._replace(groups=members.groups or None)
    settings: dict[str, Any] = {
        "num_bootstrap": draws,
        "independent": bool(independent),
        "equalize": bool(equalize),
    }
    settings |= question._asdict() | ({} if sets is None else {"sets": dict(sets)})
    study, allowances = main.study, allowed_for(plans)
    tested = {name for names in members.hypotheses for name in names}
    adjusted = [name for name in study.columns if name not in tested]
    return ManyReport(
        survey.table(source.names, list(terms)),
        seed=procedure.seed,
        settings=settings | request.as_settings(study.cluster_labels, study.strata_labels),
        rows=study.rows,
        warnings=cautions,
        remarks=[
            *remarks_on(allowances),
            *(f"{term}: {note}." for term, note in notes.items() if note),
            *(f"{name}: {note}." for name, note in study.notes.items()),
            *dict.fromkeys([*account.remarks, *study.remarks]),
        ],
        provenance=toolchain()
        | {
            "adjusted_for": adjusted,
            "allowances": allowances,
            "distribution_functions": survey.weighted,
            "dropped": dropped,
        },
        _responses=_Responses(source, terms, question, procedure),
    )


def _request(method: Any, reading: dict[str, Any]) -> Request:
    given = [name for name in _NOT_SHARED if reading.pop(name, None) is not None]
    if given or not (isinstance(method, str) and method == METHOD.name):
        raise ValueError(
            f"many responses share one fit of the default test, which takes no "
            f"{given[0] if given else 'other method'}; use analyze for each"
        )
    if unknown := reading.keys() - {*Request._fields}:
        raise TypeError(f"analyze_many() got an unexpected keyword argument {min(unknown)!r}")
    return Request(**reading)


def _source(
    predictors: Any, responses: Any, sets: Any, request: Request, account: Account
) -> Source:
    if is_anndata(predictors) and responses is None:
        predictors, responses = None, predictors
    x = None
    if predictors is not None or not is_anndata(responses):
        predictors = predictors.obs if is_anndata(predictors) else predictors
        limits.check_input_sizes(predictors, None, None, limits.ANY_COLUMNS)
        x = table_of_columns(predictors, "predictors")
        account.opened(x)
    tabular = isinstance(responses, Table | pd.DataFrame) or hasattr(responses, "columns")
    if responses is None and request.value is None and sets is None:
        raise ValueError("give the responses, or name their columns in the one table with --value")
    if x is not None and (responses is None or tabular):
        y = x if responses is None or responses is predictors else table_of_rows(responses)
        account.opened(y)
        return Columns(x, y, sets, request, account)
    if sets is not None:
        raise ValueError("--sets groups the columns of a table, and these responses are no table")
    if x is None or is_anndata(responses):
        return of_anndata(x, responses, request, account)
    if not (source := listed(x, responses, request)).names:
        raise ValueError("there are no responses")
    return source


def _label(names: Names) -> Hashable:
    return names[0] if len(names) == 1 else ", ".join(map(str, names))


@dataclass(frozen=True)
class _Responses:
    """What a report can still ask of each response."""

    source: Source
    terms: dict[Hashable, Names]
    question: Question
    procedure: Procedure

    def analyze(self, name: Hashable) -> Report:
        (predictors, response, request), procedure = self._alone(name), self.procedure
        options = request._asdict() | self.question._asdict()
        options |= {"independent": procedure.independent, "equalize": procedure.equalize}
        del options["products"]
        return analyze(procedure.seed, predictors, response, progress=procedure.progress, **options)  # type: ignore[arg-type]

    def observed(self, name: Hashable, term: Hashable) -> Observed:
        predictors, response, request = self._alone(name)
        return observe(build_study(predictors, response, None, request), self.terms[term][0])

    def _alone(self, name: Hashable) -> Alone:
        """With copies of the tables, since an analysis spends those of a file."""
        alone = self.source.alone(self.source.names.index(name))
        return Alone(*(replace(part) if isinstance(part, Table) else part for part in alone))  # type: ignore[arg-type]
