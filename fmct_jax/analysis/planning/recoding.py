"""The same study with other columns: fewer terms, a factor split, no baselines, or curves."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np

from fmct_jax.inputs.predictors.terms import Block, Term, assemble, standardized
from fmct_jax.inputs.study import Study

_FEW_VALUES, _ROWS_PER_VALUE = 12, 4


def blocks_of(study: Study) -> dict[Hashable, Block]:
    """Each predictor's columns, in the labeled rows and then the unlabeled ones."""
    pooled = np.concatenate([study.x, study.x_unlabeled])
    return {name: pooled[:, places] for name, places in study.columns.items()}


def with_blocks(
    study: Study,
    blocks: Mapping[Hashable, Block],
    terms: Mapping[Hashable, Term],
    new_factors: Collection[Hashable] = (),
) -> Study:
    """These predictors in place of its own. The indicators of strata stay, as the last columns."""
    n, named = len(study.x), study.named_columns
    matrix, columns = assemble(blocks, {}, n)
    levelled = {name for name, own in study.columns.items() if own in study.factors}
    factors = [own for name, own in columns.items() if name in levelled or name in new_factors]
    shift = matrix.shape[1] - named
    factors += [tuple(j + shift for j in own) for own in study.factors if own[0] >= named]
    indicators = np.concatenate([study.x[:, named:], study.x_unlabeled[:, named:]])
    matrix = np.hstack([matrix, indicators])
    return study._replace(
        x=matrix[:n],
        x_unlabeled=matrix[n:],
        columns=columns,
        factors=[own for own in factors if len(own) > 1],
        terms=terms,
    )


def without(study: Study, names: Collection[Hashable]) -> Study:
    """As if these predictors had never been among its terms."""
    if not names:
        return study
    blocks = {name: block for name, block in blocks_of(study).items() if name not in names}
    return with_blocks(study, blocks, {k: term for k, term in study.terms.items() if k in blocks})


def split(study: Study, name: Hashable, contrast: Block, rest: Block) -> Study:
    """With a factor's `contrast` under its name, and its other levels as another predictor.

    Each interaction that holds the factor is split likewise.
    """
    blocks, terms = blocks_of(study) | {name: contrast}, dict(study.terms)
    # A name that no column of the user's can have.
    others = object()
    if rest.size:
        blocks[others] = rest
        for term in (term for term in study.terms.values() if name in term.factors):
            factors, enclosing = ([others if f == name else f for f in part] for part in term)
            terms[object()] = Term(tuple(factors), frozenset(enclosing))
    blocks |= {key: term.columns(blocks, len(study.x)) for key, term in terms.items()}
    return with_blocks(study, blocks, terms, [others])


def without_baselines(
    data: Study, groups: list[tuple[int, ...]]
) -> tuple[Study, list[tuple[int, ...]]]:
    """Append each baseline's indicator to the columns, and to the group that holds its factor.

    Straight lines span the same space with it. But the default test's products, cells and kernels
    treat each column by itself, so without it they would depend on which level is the baseline.
    """
    if not data.factors:
        return data, groups
    x, unlabeled = (
        np.column_stack([rows, *(1 - rows[:, factor].sum(1) for factor in data.factors)])
        for rows in (data.x, data.x_unlabeled)
    )
    added = list(enumerate(data.factors, data.x.shape[1]))
    groups = [(*group, *(j for j, factor in added if factor[0] in group)) for group in groups]
    return data._replace(x=x, x_unlabeled=unlabeled, factors=[]), groups


def with_curves(study: Study, factors: Collection[Hashable]) -> tuple[Study, tuple[int, ...]]:
    """With curves of an interaction's numeric factors as further columns, and their places.

    Where its factors go together, or where groups are seen at different times, a factor's own
    curve looks much like the product. So it is not left to a selection. A number with few values,
    such as the day of a visit, gets an indicator for each, and any other its square.
    """
    blocks, n = blocks_of(study), len(study.x)
    curves = []
    for column in (blocks[name] for name in factors if name in blocks):
        values = np.unique(column[:n])
        if column.shape[1] > 1 or len(values) <= 2:
            continue
        few = len(values) <= min(_FEW_VALUES, n / _ROWS_PER_VALUE)
        curves.append(column == values[1:-1] if few else standardized(column, n) ** 2)
    matrix = np.hstack([np.concatenate([study.x, study.x_unlabeled]), *curves])
    places = tuple(range(study.x.shape[1], matrix.shape[1]))
    return study._replace(x=matrix[:n], x_unlabeled=matrix[n:]), places
