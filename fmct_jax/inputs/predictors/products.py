"""Columns that are the interaction of two others: their product, or their levels pasted together.

With A and B the columns of two predictors, and AB their products, a third is their interaction if
it adds the same to (1, A, B) as AB does. That holds however the three are coded or centered.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations

import numpy as np
from jaxtyping import Float

from fmct_jax._math.numerics import spread_indices
from fmct_jax.inputs.predictors.columns import Encoded, unit_columns
from fmct_jax.inputs.predictors.terms import MAX_COLUMNS, Block, Term, products

# The search is cubic in their number.
_MAX_PREDICTORS = 100
_SCREENED_ROWS, _CHECKED_ROWS, _PAIRS_AT_ONCE = 128, 20_000, 256
# Of what a column adds to its factors, this share may be rounding in a file.
_ROUNDING = 1e-4
Pair = tuple[Hashable, Hashable]


def find_products(encoded: Encoded, n: int) -> dict[Hashable, Term]:
    """Screen all pairs on a few rows, and confirm on many. No product is also a factor."""
    if not 3 <= len(encoded.columns) <= _MAX_PREDICTORS:
        return {}
    if not (screened := list(_screen(_sample(encoded, n, _SCREENED_ROWS)))):
        return {}
    checked = _sample(encoded, n, _CHECKED_ROWS)
    candidates = [each for each in screened if _is_product(checked, *each)]
    # Coded as ±1, each of three is the product of the other two. Then go by name, or by order.
    order = list(encoded.columns)
    candidates.sort(key=lambda c: (-sum(str(f) in str(c[0]) for f in c[1]), -order.index(c[0])))
    found: dict[Hashable, Term] = {}
    for name, pair in candidates:
        factors = {factor for term in found.values() for factor in term.factors}
        if name not in found and name not in factors and not found.keys() & pair:
            found[name] = Term(pair)
    return found


def _sample(encoded: Encoded, n: int, size: int) -> dict[Hashable, Block]:
    rows = unit_columns(encoded.matrix[spread_indices(n, size)])
    return {name: rows[:, places] for name, places in encoded.columns.items()}


def _screen(blocks: Mapping[Hashable, Block]) -> Iterator[tuple[Hashable, Pair]]:
    """The predictors whose first column needs the products of a pair, and nothing more."""
    names, by_shape = list(blocks), defaultdict(list)
    firsts = np.column_stack([block[:, 0] for block in blocks.values()])
    for a, b in combinations(names, 2):
        widths = blocks[a].shape[1], blocks[b].shape[1]
        if (widths[0] + 1) * (widths[1] + 1) < min(len(firsts) - 1, MAX_COLUMNS):
            by_shape[widths].append((a, b))
    for widths, every in by_shape.items():
        for start in range(0, len(every), _PAIRS_AT_ONCE):
            pairs = every[start : start + _PAIRS_AT_ONCE]
            designs = np.stack([_design(blocks[a], blocks[b]) for a, b in pairs])
            beyond, left = (_left(firsts, designs[..., :k]) for k in (1 + sum(widths), None))
            for k, j in np.argwhere((beyond > 1e-8) & (left < _ROUNDING * beyond)):
                yield names[j], pairs[k]


def _is_product(blocks: Mapping[Hashable, Block], name: Hashable, pair: Pair) -> bool:
    """Whether the predictor and the products each span the other, given the two factors."""
    (a, b), own = (blocks[factor] for factor in pair), blocks[name]
    linear, joint = np.split(_design(a, b), [1 + a.shape[1] + b.shape[1]], axis=1)
    return all(
        _left(one, np.hstack([linear, other])).sum() < _ROUNDING * _left(one, linear).sum()
        for one, other in [(own, joint), (joint, own)]
    )


def _design(a: Block, b: Block) -> Block:
    """The constant, both blocks, and their products, all of a norm near 1."""
    root = len(a) ** 0.5
    return np.column_stack([np.full(len(a), 1 / root), a, b, root * products([a, b])])


def _left(
    columns: Block, designs: Float[np.ndarray, "*lead rows d"]
) -> Float[np.ndarray, "*lead k"]:
    """Each column's residual sum of squares."""
    variances, directions = np.linalg.eigh(designs.mT @ designs)
    along = directions.mT @ (designs.mT @ columns)
    inverse = (variances > 1e-10) / np.maximum(variances, 1e-10)
    return np.sum(columns**2, axis=0) - np.sum(along**2 * inverse[..., None], axis=-2)
