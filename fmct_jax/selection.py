"""From p-values to a selected set: calibrators, e-BH and the classical rules."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import TIE, as_float
from fmct_jax._runtime.checks import check_choice, check_fraction
from fmct_jax._runtime.meshes import portable

__all__ = [
    "Selection",
    "boosted_calibrator",
    "e_bh",
    "integrated_calibrator",
    "power_calibrator",
    "select",
]

RULES = ("by", "paper", "bh", "holm")


class Selection(NamedTuple):
    """The result of `select`, one entry for each hypothesis."""

    selected: Bool[Array, " m"]
    """At the error rate `alpha`."""
    adjusted: Float[Array, " m"]
    """The smallest level at which the hypothesis is selected, at most 1."""
    evalue: Float[Array, " m"]
    """Boosted under `"paper"`; from the step calibrator of `"by"` under the other rules."""


@jax.jit
@portable
def power_calibrator(
    pvalue: Float[ArrayLike, "*shape"], exponent: float = 0.5, cap: float = float("inf")
) -> Float[Array, "*shape"]:
    """e = min(λ p^(λ − 1), cap), for λ between 0 and 1. Algorithm 2 has cap = m / α.

    Args:
        pvalue: The p-values.
        exponent: λ.
        cap: The largest e-value.

    Returns:
        An e-value for each p-value.

    Examples:
        >>> float(power_calibrator(0.25))
        1.0
    """
    evalue = _capped(lambda p: exponent * p ** (exponent - 1), as_float(pvalue), cap)
    return jnp.where((exponent > 0) & (exponent < 1), evalue, jnp.nan)


@jax.jit
@portable
def integrated_calibrator(
    pvalue: Float[ArrayLike, "*shape"], cap: float = float("inf")
) -> Float[Array, "*shape"]:
    """e = min((1 − p + p log p) / (p log² p), cap): the power calibrator averaged over λ.

    Args:
        pvalue: The p-values.
        cap: The largest e-value.

    Returns:
        An e-value for each p-value.

    Examples:
        >>> round(float(integrated_calibrator(0.01)), 2)
        4.45
    """

    def evalue(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        t = -jnp.log(p)
        # The closed form cancels near p = 1, so use its series there.
        series, far = 1 / 2 + t / 6 + t**2 / 24 + t**3 / 120, jnp.where(t < 0.1, 1, t)
        closed = jnp.where(jnp.isposinf(t), jnp.inf, (jnp.expm1(far) - far) / far**2)
        return jnp.where(t < 0.1, series, closed)

    return _capped(evalue, as_float(pvalue), cap)


def _capped(evalue: Callable[[Array], Array], pvalue: Array, cap: float) -> Float[Array, "*shape"]:
    """min(evalue(p), cap). Where the cap binds, as at p = 0, no infinity enters the derivative."""
    xp = namespace(pvalue)
    binds = evalue(pvalue) >= cap
    return xp.where(binds, cap, evalue(xp.where(binds, 1, pvalue)))


@jax.jit
@portable
def boosted_calibrator(pvalue: Float[ArrayLike, " m"], alpha: float) -> Float[Array, " m"]:
    """e = min(√(2 / α) / (2 √p), m / α), of the paper's Section 5.3. For e-BH at level α only.

    Args:
        pvalue: The m p-values of one family.
        alpha: The false discovery rate that e-BH will be run at.

    Returns:
        An e-value for each p-value.

    Examples:
        >>> [round(e, 2) for e in boosted_calibrator(jnp.array([0.05, 0.0]), 0.1).tolist()]
        [10.0, 20.0]
    """
    return _boosted(as_float(pvalue), alpha)


def _boosted(pvalue: Float[Array, " m"], alpha: float) -> Float[Array, " m"]:
    return _capped(lambda p: ops.rsqrt(2 * alpha * p), pvalue, pvalue.shape[-1] / alpha)


@jax.jit
@portable
def e_bh(evalue: Float[ArrayLike, " m"], alpha: float) -> Bool[Array, " m"]:
    """Select the k largest e-values, for the largest k with k e₍ₖ₎ ≥ m / α (Wang and Ramdas).

    Args:
        evalue: The m e-values of one family.
        alpha: The false discovery rate, which holds under any dependence.

    Returns:
        Whether each hypothesis is selected.

    Examples:
        >>> e_bh(jnp.array([30.0, 15.0, 2.0]), 0.1).tolist()
        [True, True, False]
    """
    evalue = as_float(evalue)
    if evalue.ndim != 1:
        raise ValueError(f"evalue must be a vector; got shape {evalue.shape}")
    inverse = jnp.where(evalue > 0, 1 / evalue, jnp.inf)
    return _step_up(inverse, lambda rank: len(inverse) / rank) <= alpha * TIE


def select(pvalue: Float[ArrayLike, " m"], alpha: float, *, rule: str = "by") -> Selection:
    """Choose hypotheses at false discovery rate `alpha`, or family-wise error under `"holm"`.

    A p-value that is NaN or outside [0, 1] is never selected, but counts as a hypothesis.

    Args:
        pvalue: One for each hypothesis.
        alpha: The error rate, between 0 and 1.
        rule: `"by"` (Benjamini–Yekutieli), `"paper"` (Algorithm 2 with the boosted calibrator) and
            `"holm"` hold under any dependence; `"bh"` needs positive dependence.

    Returns:
        A `Selection`: `selected`, `adjusted` and `evalue`.

    Examples:
        >>> select(jnp.array([0.001, 0.02, 0.6]), 0.1).selected.tolist()
        [True, True, False]
    """
    check_choice("rule", rule, RULES)
    if not isinstance(alpha, jax.core.Tracer):
        check_fraction("alpha", alpha.item() if hasattr(alpha, "item") else alpha)
    pvalue = as_float(pvalue)
    if pvalue.ndim != 1 or not len(pvalue):
        raise ValueError(f"pvalue must be a vector (vmap over several); got shape {pvalue.shape}")
    return _compiled_select(pvalue, alpha, rule)


def _select(pvalue: Float[Array, " m"], alpha: float, rule: str) -> Selection:
    """Each rule as adjusted p-values: the smallest level at which a hypothesis is selected.

    Holm's steps down from the smallest p-value, and multiplies the k-th by m − k + 1. The others
    step up from the largest, and multiply it by a factor that falls with k.
    """
    xp = namespace(pvalue)
    m = len(pvalue)
    usable = (pvalue >= 0) & (pvalue <= 1)
    p = xp.where(usable, pvalue, xp.inf)
    if rule == "holm":
        order = xp.argsort(p)
        stepped = ops.cummax(p[order] * xp.arange(m, 0, -1, dtype=p.dtype))
        adjusted = ops.put(p, order, stepped)
    else:
        adjusted = _step_up(p, lambda rank: _factor(rank, m, rule))
    if rule == "paper":
        evalue = _boosted(p, alpha)
    else:
        step = xp.maximum(xp.ceil(p * _factor(1, m, "by") / (alpha * TIE)), 1)
        evalue = xp.where(step <= m, m / (alpha * step), 0)
    return Selection(
        usable & (adjusted <= alpha * TIE) & (alpha < 1),
        xp.where(usable, xp.minimum(adjusted, 1), xp.nan),
        xp.where(usable, evalue, xp.nan),
    )


def _factor(rank: Any, m: int, rule: str) -> Any:
    if rule == "by":
        return sum(1 / k for k in range(1, m + 1)) * m / rank
    # The paper's is k e ≥ m / α, solved for α.
    return {"bh": m / rank, "paper": 2 * (m / rank) ** 2, "holm": m - rank + 1}[rule]


def threshold(rank: int, m: int, alpha: float, rule: str) -> float:
    """What the p-value of this `rank` among `m` must reach."""
    return alpha / _factor(rank, m, rule)


_compiled_select = jax.jit(portable(_select), static_argnums=2)


def select_in_numpy(pvalue: Float[Any, " m"], alpha: float, rule: str) -> Selection:
    """`select` with checked options, in float64 and without compiling."""
    with np.errstate(all="ignore"):
        return _select(cast(Array, np.asarray(pvalue, np.float64)), alpha, rule)


def _step_up(p: Float[Array, " m"], factor: Callable[[Array], Array]) -> Float[Array, " m"]:
    """The least of p₍ⱼ₎ factor(j) over the ranks j from each p-value's own."""
    xp = namespace(p)
    order = xp.argsort(p)
    scaled = p[order] * factor(xp.arange(1, len(p) + 1, dtype=p.dtype))
    return ops.put(p, order, -ops.cummax(-scaled[::-1])[::-1])
