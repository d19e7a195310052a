"""The note for a predictor that PERMANOVA would find, and that the default test does not."""

from collections.abc import Sequence

from fmct_jax.effects.linear import MIN_FREEDOM, LinearFit
from fmct_jax.effects.rivals import linear_pvalue, rival_curves
from fmct_jax.study.account import listing
from fmct_jax.study.build import Study

_LEVEL = 0.05
# The linear p-value is no more exact than PERMANOVA's with 999 permutations.
_SMALLEST = 0.001


def explain(data: Study, fit: LinearFit, columns: Sequence[int], trusted: float) -> str:
    """Empty unless the linear p-value is small, and well below the `trusted` one."""
    if fit.freedom < MIN_FREEDOM or trusted <= _LEVEL / 5:
        return ""
    linear = linear_pvalue(fit, columns)
    if linear > min(_LEVEL, trusted / 2):
        return ""
    figure = f"p < {_SMALLEST}" if linear < _SMALLEST else f"p = {linear:.2g}"
    owners = {j: name for name, own in data.columns.items() for j in own if j not in columns}
    unequal = "unequal spreads or chance"
    if not owners:
        return f"{figure} for a plain shift, which {unequal} could account for"
    rivals = rival_curves(fit, columns, list(owners))
    names = list(dict.fromkeys(owners[j] for j in rivals.columns))
    opening = f"{figure} given only straight lines of the others"
    if not names:
        return f"{opening}; {unequal} could account for that"
    curves = f"curves of {listing(names, 4)} could account for"
    if rivals.share > 0.5:
        return f"{opening}; {curves} that"
    return f"{opening}; {curves} {rivals.share:.0%} of that, and {unequal} for the rest"
