"""Interactions: their columns, which are products of their factors', and their cells."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import reduce
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax.inputs import limits
from fmct_jax.inputs.account import listing
from fmct_jax.inputs.predictors.columns import Encoded
from fmct_jax.inputs.predictors.formula import Formula

Block = Float[np.ndarray, "rows k"]
MAX_COLUMNS = 500
# A column of numbers with more values than this is cut in two, to make cells for a plot.
_FEW_VALUES = 4


class Term(NamedTuple):
    """An interaction of two or more predictors."""

    factors: tuple[Hashable, ...]
    enclosing: frozenset[Hashable] = frozenset()
    """The a of `a / b`: the term is the effect of b within each of its levels."""

    def holds(self, factors: Iterable[Hashable]) -> bool:
        """Whether it has all these factors, and another."""
        return set(factors) < set(self.factors)

    def columns(self, blocks: Mapping[Hashable, Block], n: int) -> Block:
        """From each factor's columns. The first `n` rows are the study's, and set the centers."""
        coded = [self.coded(name, blocks[name], n) for name in self.factors]
        width = math.prod(block.shape[1] for block in coded)
        what = f"columns for the interaction of {listing(self.factors)}"
        limits.refuse_above(width, MAX_COLUMNS, what, "merge levels, or give a factor as --units")
        columns = products(coded)
        return columns[:, columns[:n].any(0)] if self.enclosing and columns.any() else columns

    def coded(self, name: Hashable, block: Block, n: int) -> Block:
        """One factor's columns, as they enter the products.

        Every level has an indicator, so that none is a baseline. In a crossed term they are
        centered, which keeps the product apart from its margins. An enclosing factor's are left at
        0 and 1, to give the inner factor an effect of its own in each level.
        """
        if block.shape[1] > 1:
            levels = with_baseline(block)
            return levels if self.enclosing else levels - levels[:n].mean(0)
        if name not in self.enclosing:
            return standardized(block, n)
        low, high = block[:n].min(), block[:n].max()
        if np.isin(block[:n], [low, high]).all() and low < high:
            return np.column_stack([block - low, high - block]) / (high - low)
        return block


def with_baseline(indicators: Block) -> Block:
    return np.column_stack([indicators, 1 - indicators.sum(1)])


def standardized(block: Block, n: int) -> Block:
    """By the first `n` rows. A column that is constant there becomes 0."""
    ranges = np.ptp(block[:n], axis=0)
    moved = (block - block[0]) / np.where(ranges > 0, ranges, np.inf)
    return (moved - moved[:n].mean(0)) / np.where(ranges > 0, moved[:n].std(0), 1)


def products(blocks: Iterable[Block]) -> Block:
    """Of one column from each block, in every way."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), blocks)


class ModelTerms(NamedTuple):
    """What a formula asks for, by the names of its variables."""

    terms: dict[Hashable, Term]
    added: list[Hashable]
    """Margins of its interactions that it does not name. They are adjusted for."""
    nested: list[Hashable]
    """The b of `a / b`, which is no term by itself."""

    @classmethod
    def of(cls, formula: Formula) -> "ModelTerms":
        """`a:b` without `a` gets that margin added, unless the formula nests a in b.

        Without its margins, an interaction would be found wherever one of its factors has an
        effect.
        """
        named = {frozenset(t): t for t in (tuple(v.name for v in term) for term in formula.terms)}
        parts = (
            c for term in named.values() for k in range(1, len(term)) for c in combinations(term, k)
        )
        lacking = {frozenset(part): part for part in parts if frozenset(part) not in named}
        added = {key: part for key, part in lacking.items() if key not in formula.omitted}
        present = named | added
        terms: dict[Hashable, Term] = {
            name_for(term): Term(term, frozenset(f for f in term if key - {f} not in present))
            for key, term in sorted(present.items(), key=lambda item: len(item[0]))
            if len(term) > 1
        }
        return cls(
            terms,
            [part[0] if len(part) == 1 else name_for(part) for part in added.values()],
            [part[0] for key, part in lacking.items() if len(part) == 1 and key not in added],
        )


def name_for(factors: Iterable[Hashable]) -> str:
    return ":".join(map(str, factors))


def assemble(blocks: Mapping[Hashable, Block], terms: Mapping[Hashable, Term], n: int) -> Encoded:
    """The blocks side by side, with the columns of each of the `terms` computed anew."""
    every = {**blocks, **{name: term.columns(blocks, n) for name, term in terms.items()}}
    ends = np.cumsum([block.shape[1] for block in every.values()]).tolist()
    limits.check_predictor_size(n, ends[-1])
    places = (tuple(range(start, end)) for start, end in zip([0, *ends], ends, strict=False))
    return Encoded(np.hstack(list(every.values())), dict(zip(every, places, strict=True)))


def is_factor(column: pd.Series) -> bool:
    """Categories, or numbers with only two values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    # The first rows mostly settle it, at no cost.
    return column.iloc[:100].nunique() <= 2 and column.nunique() <= 2


def _spelled(level: Hashable) -> str:
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def cell_labels(table: pd.DataFrame, term: Term) -> pd.Series:
    """Each row's combination of levels."""

    def levels(column: pd.Series) -> pd.Series:
        if is_factor(column) or column.nunique() <= _FEW_VALUES:
            return column
        return (column.rank(pct=True) > 0.5).map({False: "low", True: "high"})

    parts = [levels(table[name]) for name in term.factors]
    codes, cells = pd.MultiIndex.from_arrays(parts).factorize(sort=True)
    names = [", ".join(map(_spelled, cell)) for cell in cells]
    return pd.Series(np.array(names)[codes], table.index, pd.CategoricalDtype(dict.fromkeys(names)))


def empty_cells(table: pd.DataFrame, term: Term) -> str:
    """A note on the combinations of its factors' levels that no row has."""
    names: Collection[Hashable] = [name for name in term.factors if is_factor(table[name])]
    if len(names) < 2 or term.enclosing:
        return ""
    seen = set(table[list(names)].drop_duplicates().itertuples(index=False, name=None))
    every = product(*(table[name].drop_duplicates().sort_values() for name in names))
    if not (empty := [cell for cell in every if cell not in seen]):
        return ""
    first = " with ".join(
        f"{name} = {_spelled(level)}" for name, level in zip(names, empty[0], strict=True)
    )
    which = "one cell is" if len(empty) == 1 else f"{len(empty)} cells are"
    return f"{which} empty: no row has {first}"
