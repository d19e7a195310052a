"""From a formula to the study's predictors: which columns it reads, and what it makes of them."""

from collections.abc import Collection, Hashable, Mapping

import pandas as pd

from fmct_jax.inputs.account import Account, listing
from fmct_jax.inputs.cells.table import Table
from fmct_jax.inputs.predictors import roles
from fmct_jax.inputs.predictors.columns import Encoded
from fmct_jax.inputs.predictors.formula import Formula, parse_formula
from fmct_jax.inputs.predictors.products import find_products
from fmct_jax.inputs.predictors.terms import (
    ModelTerms,
    Term,
    assemble,
    cell_labels,
    empty_cells,
)
from fmct_jax.inputs.predictors.typed import name_of
from fmct_jax.inputs.request import Request
from fmct_jax.inputs.rows.matching import Matched


def read_formula(x: Table, matched: Matched, request: Request) -> tuple[Formula, Request]:
    """The formula, and the request that names its columns in `test`."""
    if request.test is not None:
        raise ValueError("--formula names the terms to test, so leave --test out")
    labels, adjusted = roles.label_columns(x, request), x.resolve(request.adjust, "--adjust")
    dropped = x.resolve(request.drop, "--drop")
    every = roles.predictor_columns(x, matched.y, matched.key, matched.values, ())
    others = [j for j in every if j not in {*labels, *adjusted, *dropped}]
    formula = parse_formula(request.formula, x, others)
    places = {v: x.resolve([v.column], "the formula")[0] for v in formula.variables}
    for variable, place in places.items():
        if place in labels or place in dropped:
            why = "is dropped" if place in dropped else "names the units, clusters or strata"
            raise ValueError(f"{variable.column!r} {why}, so it cannot be in the formula too")
    numbers = {place for variable, place in places.items() if not variable.is_factor}
    factors = {*places.values()} - numbers - {*adjusted}
    factors |= {*x.resolve(request.categorical, "categorical")}
    return formula, request._replace(
        test=[x.names[j] for j in dict.fromkeys(places.values()) if j not in adjusted],
        categorical=[x.names[j] for j in factors],
    )


def derive(table: pd.DataFrame, x: Table, formula: Formula, request: Request) -> pd.DataFrame:
    """The formula's variables in place of the columns that they are made from."""
    made = {variable.name: variable.values(table) for variable in formula.variables}
    spent = [name_of(x, j) for j in x.resolve(request.test, "the formula")]
    rest = {name: column for name, column in table.items() if name not in [*spent, *made]}
    return pd.DataFrame(made | rest, copy=False)


def check_usable(formula: Formula, reasons: Mapping[Hashable, str]) -> None:
    """A column can be left out with a note, but not once the formula asks for it."""
    for name in (variable.name for variable in formula.variables if variable.name in reasons):
        raise ValueError(
            f"the formula cannot use {name!r} ({reasons[name].split(':')[0]}). Leave it out, or if "
            "it names what was sampled more than once, give it as --units"
        )


def describe(model: ModelTerms, table: pd.DataFrame, account: Account) -> None:
    """Tell what the formula was taken to mean, where that differs from what it says."""
    if clash := [name for name in model.terms if name in table]:
        raise ValueError(f"{clash[0]!r} is a column and also an interaction; rename the column")
    if model.added:
        account.remark(f"An interaction is tested given its factors: added {listing(model.added)}.")


def with_interactions(
    encoded: Encoded, asked: Mapping[Hashable, Term], n: int, recognize: bool, account: Account
) -> tuple[Encoded, dict[Hashable, Term]]:
    """With the columns of those `asked` for, and of the products that the table already holds."""
    taken: Collection[Hashable] = {factor for term in asked.values() for factor in term.factors}
    found = find_products(encoded, n) if recognize else {}
    found = {name: term for name, term in found.items() if name not in taken}
    for name, (factors, _) in found.items():
        account.remark(
            f"{name!r} is the product of {factors[0]!r} and {factors[1]!r}, so it is treated as "
            "their interaction, and each of them is tested without it."
        )
    if not (terms := {**found, **asked}):
        return encoded, {}
    blocks = {name: encoded.matrix[:, places] for name, places in encoded.columns.items()}
    return assemble(blocks, terms, n), terms


def with_cells(
    table: pd.DataFrame,
    terms: Mapping[Hashable, Term],
    formula: Formula | None,
    notes: dict[Hashable, str],
) -> pd.DataFrame:
    """With a column for each interaction, after the formula's variables. It adds to the `notes`."""
    if not terms:
        return table
    for name, term in terms.items():
        if empty := empty_cells(table, term):
            notes[name] = empty
    names, place = list(table), 0 if formula is None else len(formula.variables)
    names[place:place] = [name for name in terms if name not in names]
    cells = {name: cell_labels(table, term) for name, term in terms.items()}
    return pd.DataFrame({name: cells[name] if name in cells else table[name] for name in names})
