"""From the user's inputs to one `Study`, with an account of every row and column."""

from collections.abc import Hashable, Sized
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from fmct_jax.inputs import limits, suspect_values
from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.containers import is_anndata, table_of_columns, table_of_rows
from fmct_jax.inputs.cells.conversion import Missing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors import model, roles
from fmct_jax.inputs.predictors.columns import encode, reason_to_leave_out
from fmct_jax.inputs.predictors.terms import ModelTerms
from fmct_jax.inputs.predictors.typed import (
    name_of,
    typed_predictors,
    unlabeled_labels,
    unlabeled_table,
)
from fmct_jax.inputs.request import Request, for_python
from fmct_jax.inputs.response import Reader, entry_of_each_row, response_fields
from fmct_jax.inputs.rows import grouping, strata, time_order
from fmct_jax.inputs.rows.inclusion import sort_rows
from fmct_jax.inputs.rows.keys import row_labels
from fmct_jax.inputs.rows.markers import read_markers
from fmct_jax.inputs.rows.matching import Matched
from fmct_jax.inputs.study import Study, with_indicators
from fmct_jax.scores.units import MIN_PERMUTED_UNITS
from fmct_jax.spaces import Space


def build_study(predictors: Any, response: Any, unlabeled: Any, request: Request) -> Study:
    """The inputs are Python containers, or the `Table` of a file. `response` may be None.

    A file's table is spent by this: its text would take a tenth of a large test's memory.
    """
    if is_anndata(predictors):
        alone = response is None and request.value is None
        predictors, response = predictors.obs, predictors if alone else response
    # Refuse by the shapes, before anything is copied. Columns that are no predictors are spare.
    named = (option for option in (request.drop, request.value) if option is not None)
    spare = sum(len(option) if isinstance(option, Sized) else 1 for option in named)
    all_read = request.test is None and request.formula is None
    spare += limits.MAX_KEY_COLUMNS if all_read else limits.ANY_COLUMNS
    limits.check_input_sizes(predictors, response, unlabeled, spare)
    x = table_of_columns(predictors, "predictors")
    y = x if response is None or response is predictors else table_of_rows(response)
    extra = None if unlabeled is None else unlabeled_table(unlabeled, x)
    explained = str if x.source else for_python
    try:
        if response is None and request.value is None:
            raise ValueError("give a response, or name its columns in the one table with --value")
        account, reader = Account(), Reader.of(request)
        for given in (x, y) if extra is None else (x, y, extra):
            account.opened(given)
        matched, space = reader.read(reader.place(x, y, account), account)
        study = study_of(x, matched, space, extra, request, account)
    except ValueError as error:
        error.args = (explained(str(error)),)
        raise
    for table in (x, y, extra):
        if table is not None and table.source:
            table.release()
    return study._replace(warnings=list(map(explained, study.warnings)))


def study_of(
    x: Table,
    matched: Matched,
    space: Space,
    extra: Table | None,
    request: Request,
    account: Account,
) -> Study:
    """Each step needs the last: the columns' roles, the usable rows, and the terms."""
    missing, one_table = Missing.of(request.missing), x is matched.y

    # The key and the response are known, so the other columns can be given roles and types.
    formula = None
    if request.formula is not None:
        formula, request = model.read_formula(x, matched, request)
    if one_table and matched.alignment.members is not None:
        unread = x.resolve(request.drop, "--drop") + roles.unnamed(x, request)
        roles.check_constant(x, matched.key, matched.values, unread, matched.alignment)
    groups = grouping.Declared.of(x, request, account)
    if groups.strata is not None and extra is not None:
        raise ValueError("an unlabeled sample cannot be used with strata; leave it out")
    table, notes = _predictors(x, extra, matched, groups, request, missing, account)

    # The table has the rows of `x`, and then the unlabeled ones. All row numbers below are its own.
    labels = matched.labels
    if extra is not None:
        labels = labels.append(unlabeled_labels(extra, matched.names))
    rows = np.append(
        time_order.in_time(x, matched, table, request.block_length is not None, account),
        np.arange(len(x), len(table)),
    )

    # Columns are left out before rows are, so that a gap in a useless column costs no row.
    tested, adjusted = ([name_of(x, j) for j in part] for part in roles.named(x, request))
    numeric = {name_of(x, j) for j in x.resolve(request.numeric, "numeric")}
    declared = {*numeric, *tested}
    table, doubts = suspect_values.without_codes(table, {*notes, *numeric}, missing, account)
    labeled, asked = entry_of_each_row(matched, len(table)) >= 0, ModelTerms({}, [], [])
    if formula is not None:
        table, asked = model.derive(table, x, formula, request), ModelTerms.of(formula)
        declared |= {variable.name for variable in formula.variables}
        model.describe(asked, table, account)
    notes |= _unusable(table.drop(columns=list(notes)), labeled, declared, adjusted)
    if formula is not None:
        model.check_usable(formula, notes)
    in_use = table.drop(columns=list(notes))
    used, spare, left_out = sort_rows(in_use, rows, labeled, len(x), groups.strata, account)

    # Only now are the levels known that the rows in use have, and so the indicators.
    kept, n = table.iloc[np.append(used, spare)], len(used)
    encoded = encode(kept, notes)

    # Any column may show dependence between the rows, also one that is dropped or not named.
    places = sorted({*range(len(x.names))} - {*(matched.values if one_table else ())})
    designed = {*(part.left.place for part in matched.key), *groups.notes}
    designed |= {labels.place for labels in row_labels(x)}
    places = [j for j in places if j >= x.index or j in designed]
    markers = read_markers(x, places, designed, table, used, missing)

    response = response_fields(matched, space, used, labels[used], account)
    (matrix, columns), crossed = model.with_interactions(
        encoded, asked.terms, n, request.products, account
    )
    table = kept.iloc[:n].set_axis(labels[used])
    table = model.with_cells(table, crossed, formula, notes)
    study = Study(
        table=table,
        x=matrix[:n],
        x_unlabeled=matrix[n:],
        columns=columns,
        factors=[own for name, own in columns.items() if len(own) > 1 and name not in crossed],
        notes=notes,
        places=used,
        clusters=None if groups.clusters is None else groups.clusters.of(used, labels),
        cluster_labels=None if groups.clusters is None else groups.clusters.stored,
        markers=markers,
        rows={
            "used": labels[used].tolist(),
            "unlabeled": labels[spare].tolist(),
            "left_out": [*labels[left_out], *matched.alignment.unmatched],
        },
        remarks=[],
        warnings=account.warnings,
        adjusted=[*adjusted, *asked.added, *asked.nested],
        strata=None,
        strata_labels=None if groups.strata is None else groups.strata.stored,
        terms=crossed,
        nested=asked.nested,
        units=[
            grouping.Unit(name, unit.of(used, labels, repr(name)))
            for name, unit in groups.units.items()
        ],
        **response,
    )
    doubted = {k: doubts[f] for k in columns for f in study.factors_of(k) if f in doubts}
    study = study._replace(untestable=doubted)
    if groups.strata is not None:
        crossed_with = "units" if study.units else "blocks" if request.block_length else None
        study = _stratified(study, groups.strata.of(used, labels), crossed_with, account)
    return study._replace(remarks=account.remarks, dropped=+account.dropped)


def _stratified(
    study: Study, codes: Int[np.ndarray, " n"], crossed_with: str | None, account: Account
) -> Study:
    """With its strata adjusted for. What is constant within them can have no test."""
    indicators, within, clusters = strata.stratify(codes, study.clusters, crossed_with, account)
    # An interaction with what went to the strata can be tested against them, if they are enough.
    fixed = study.assigned_to if codes.max() + 1 < MIN_PERMUTED_UNITS else study.fixed_by
    return with_indicators(study, indicators)._replace(
        clusters=clusters,
        strata=within,
        blocks=codes,
        untestable={**study.untestable, **dict.fromkeys(fixed(codes), strata.CONSTANT_WITHIN)},
    )


def _predictors(
    x: Table,
    unlabeled: Table | None,
    matched: Matched,
    groups: grouping.Declared,
    request: Request,
    missing: Missing,
    account: Account,
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """The typed table, and the notes of columns that are listed but not used."""
    categorical, numeric = (x.resolve(getattr(request, o), o) for o in ("categorical", "numeric"))
    dropped, (tested, adjusted) = x.resolve(request.drop, "--drop"), roles.named(x, request)
    why = groups.notes
    label, unread = list(why), roles.unnamed(x, request)
    if x is matched.y and (both := {*tested, *adjusted} & set(matched.values)):
        raise ValueError(f"{x.names[min(both)]!r} is named as a predictor, and also in --value")
    declared = categorical + numeric + tested + adjusted
    places = roles.predictor_columns(x, matched.y, matched.key, matched.values, declared)
    if unused := [name_of(x, j) for j in sorted(set(places) & set(unread) - set(dropped))]:
        account.remark(f"Neither tested nor adjusted for: {listing(unused, 5)}.")
    if dropped:
        account.remark(f"Dropped from the predictors: {listing([name_of(x, j) for j in dropped])}.")
    if len(matched.key) > 1 and not any(part.left.place in places for part in matched.key):
        account.remark("A part of the key is no predictor, unless declared categorical or numeric.")
    if not (places := sorted(set(places) - {*dropped, *unread})):
        raise ValueError("the predictors have no column beside their key")
    limits.check_predictor_size(len(x), len(places))
    factors = {*categorical, *label, *x.categorical.difference(numeric)}
    table = typed_predictors(x, places, unlabeled, factors, label, missing, account)
    for name in (name_of(x, j) for j in numeric if j in places):
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            raise ValueError(f"column {name!r} was declared numeric, but holds categories")
    notes = {name_of(x, j): why[j] for j in label if j in places}
    return table, notes


def _unusable(
    table: pd.DataFrame,
    labeled: Bool[np.ndarray, " all"],
    declared: set[Hashable],
    adjusted: list[Hashable],
) -> dict[Hashable, str]:
    """Why columns cannot be predictors. One that the user wants adjusted for must be."""
    reasons = {}
    for name, column in table.items():
        if reason := reason_to_leave_out(column[labeled], name in declared or name in adjusted):
            if name in adjusted:
                raise ValueError(
                    f"cannot adjust for {name!r} ({reason.split(':')[0]}). Leave it out, or if it "
                    "has many levels, give it as strata (--strata)"
                )
            reasons[name] = reason
    return reasons
