"""What a finding's evidence mostly is: location, spread, an interaction, or a curve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fmct_jax._math.numerics import spread_indices
from fmct_jax.analysis.design import MIN_FREEDOM, off, span
from fmct_jax.analysis.effects.curves import cosines, places
from fmct_jax.analysis.effects.linear import LinearModel
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.scores.tail import KNOWN, Eigenvalues, log_tail

Matrix = Float[np.ndarray, "n _"]
_DIRECTIONS = 48
_MODERATORS = 5
# A term with less of its norm outside the design adds nothing.
_FRESH = 1e-3
_HALF_CYCLES = 12
_MAX_PRODUCTS = 10_000_000
# Evidence is −log p. Chance rarely gives a term this much.
_CLEAR = 6
# A plain shift is the usual effect, so any other kind needs this much more evidence.
_PRIOR = 1.5
# A curve or an interaction mostly has a linear part too, so it counts from this share of that.
_RIVAL_SHARE = 0.5


class KindEvidence(NamedTuple):
    strength: float
    share: float
    """Of the variance, less what chance would explain."""
    terms: Matrix
    unwhitened: bool = False
    """Whether it is clear without whitening."""


def kind_of(fit: LinearModel, columns: Sequence[int]) -> str:
    """The kind with the most evidence, or of several clear ones that which explains most.

    Each kind is a set of terms, scored by `weigh`. Clear curves and products are fitted before the
    spread is looked at, since a misfit would lengthen the residuals too.
    """
    if fit.freedom < MIN_FREEDOM or not (own := fit.own(columns)).shape[1]:
        return ""
    others = np.delete(np.arange(fit.x.shape[1]), list(columns))
    x, response = fit.x[:, list(columns)], _leading(fit)
    curved = x[:, [len(np.unique(column)) > 2 for column in x.T]][:, :4]
    squares = [curved**2] if curved.size else []
    curves = [*squares, *_curves(curved)] if curved.size else []
    moderators = _moderators(fit, off(response, fit.basis), x, others)
    products = [x * fit.x[:, [k]] for k in moderators]
    bends = _bends_of_others(fit, response, others, squares + products)
    design = np.concatenate([fit.basis, bends], axis=1)
    rest = off(response, design)

    location = weigh(fit, rest + own @ (own.T @ response), own)
    means = {
        "location": location._replace(strength=location.strength + _PRIOR),
        "nonlinear": _best(fit, rest, design, curves, len(curves)),
        "interaction": _best(fit, rest, design, products, len(others)),
    }
    for found in (means["nonlinear"], means["interaction"]):
        if found.strength > _CLEAR:
            design = np.concatenate([design, _new(fit, found.terms, design)], axis=1)
    residuals = off(fit.coordinates[:, fit.signs > 0], design)
    lengths = np.sqrt(np.sum(residuals**2, axis=1) / fit.free_share(design))[:, None]
    without = span(off(fit.basis, own), _FRESH)
    if fit.strata is None or np.bincount(fit.strata).max() > 2:
        spread = _best(fit, off(fit.within(lengths), without), without, [x, *squares], 1)
        if spread.strength > max(found.strength for found in means.values()):
            return "spread"
    best = max(means, key=lambda kind: means[kind].strength)
    clear = [kind for kind in means if means[kind].strength > _CLEAR or kind == best]
    # Whitening also magnifies a space's own curvature, in which every shift bends.
    clear = [kind for kind in clear if means[kind].unwhitened] or clear
    return max(clear, key=lambda k: means[k].share * (_RIVAL_SHARE if k == "location" else 1))


def _leading(fit: LinearModel) -> Matrix:
    """The response's directions of most variance, in that order."""
    coordinates = fit.coordinates[:, fit.signs > 0]
    sample = coordinates[spread_indices(len(coordinates), 1000)]
    _, values, directions = np.linalg.svd(sample, full_matrices=False)
    count = min(_DIRECTIONS, np.count_nonzero(values > 1e-5 * values[0]))
    return coordinates @ directions[:count].T


def _new(fit: LinearModel, terms: Matrix, design: Matrix) -> Matrix:
    return span(off(fit.within(unit_columns(terms)), design), _FRESH) if terms.size else terms


def _curves(x: Matrix) -> list[Matrix]:
    """Polynomials of the ranks, which bend most at the ends, and waves, which bend anywhere."""
    angles, n = np.arccos(2 * places(x) - 1), len(x)
    polynomials = np.hstack([np.cos(k * angles) for k in range(1, 8 if n > 80 else 4)])
    return [polynomials, cosines(x, min(max(n // 12, 3), _HALF_CYCLES))]


def _strongest(rest: Matrix, terms: Matrix) -> Float[np.ndarray, " terms"]:
    """Each term's squared score, over its sandwich variance."""
    noise = np.sum(rest**2, axis=1) @ terms**2
    return np.sum((terms.T @ rest) ** 2, axis=1) / np.maximum(noise, 1e-300)


def _moderators(fit: LinearModel, rest: Matrix, x: Matrix, others: np.ndarray) -> np.ndarray:
    """The other columns whose products with `x` the residuals follow most."""
    merit = sum(_strongest(rest, fit.within(fit.x[:, others] * v[:, None])) for v in x.T[:8])
    return others[np.argsort(-np.asarray(merit))[:_MODERATORS]]


def _bends_of_others(
    fit: LinearModel, response: Matrix, others: np.ndarray, own_terms: list[Matrix]
) -> Matrix:
    """The others' own squares and products, which would otherwise pass for this predictor's."""
    affordable = [terms for terms in own_terms if terms.shape[1] <= fit.freedom // 10]
    design = fit.basis
    for terms in affordable[: fit.freedom // 8]:
        design = np.concatenate([design, _new(fit, terms, design)], axis=1)
    first, second = (others[k] for k in np.triu_indices(len(others)))
    near = np.flatnonzero((first == second) | np.isin(second, others[:12]))
    if len(fit.x) * len(near) > _MAX_PRODUCTS:
        # So many rows need only the most promising products, and a sample shows which.
        rows = spread_indices(len(fit.x), _MAX_PRODUCTS // len(near))
        sample = unit_columns(fit.x[np.ix_(rows, first[near])] * fit.x[np.ix_(rows, second[near])])
        near = near[np.argsort(-_strongest(off(response, design)[rows], sample))[: 2 * _MODERATORS]]
    candidates = unit_columns(fit.x[:, first[near]] * fit.x[:, second[near]])
    real: list[int] = []
    for _ in range(min(_MODERATORS, fit.freedom // 10, len(near))):
        rest, terms = off(response, design), off(fit.within(candidates), design)
        best = int(np.argmax(_strongest(rest, terms) * (np.sum(terms**2, axis=0) > 1e-6)))
        new = span(terms[:, [best]], _FRESH)
        if weigh(fit, rest, new).strength < _CLEAR:
            break
        real, design = [*real, best], np.concatenate([design, new], axis=1)
    return _new(fit, candidates[:, real], fit.basis)


def _best(
    fit: LinearModel, rest: Matrix, design: Matrix, sets: list[Matrix], tried: int
) -> KindEvidence:
    """The strongest of these `sets` of terms, with Bonferroni's charge for the number `tried`."""
    found = [weigh(fit, rest, _new(fit, terms, design)) for terms in sets]
    best = max(found, key=lambda each: each.strength, default=KindEvidence(0, 0, rest[:, :0]))
    # Ranks give the most evidence of a curve with long tails, and a square explains the most.
    alike = [
        each for each in found if each.strength > _CLEAR and each.unwhitened == best.unwhitened
    ]
    share = max(each.share for each in [best, *alike])
    return best._replace(strength=best.strength - math.log(max(tried, 1)), share=share)


def weigh(fit: LinearModel, rest: Matrix, terms: Matrix) -> KindEvidence:
    """Against flips of the units' signs, in the response as it is and whitened.

    `Design.score_test` would take ten times as long, and names the same kinds.
    """
    if not terms.size or not rest.any():
        return KindEvidence(0, 0, terms)
    rest = rest[:, : max(256 // terms.shape[1], 3)]
    variances, directions = np.linalg.eigh(rest.T @ rest)
    whitened = rest @ directions / np.sqrt(np.abs(variances) + 0.2 * np.median(np.abs(variances)))
    strengths, shares = [], []
    for features in (rest, whitened) if rest.shape[1] > 1 else (rest,):
        scores = fit.by_unit((terms[:, :, None] * features[:, None]).reshape(len(rest), -1))
        squares, total = np.sum(scores**2, axis=1), np.sum(scores.sum(0) ** 2)
        chance = squares.sum() + 1e-300
        # Σ λ², from the products of different units' scores.
        spread = np.sum((scores.T @ scores / chance) ** 2) - np.sum((squares / chance) ** 2)
        with np.errstate(all="ignore"):
            log_pvalue = log_tail(total / chance, Eigenvalues.feasible(spread, spread), KNOWN)
        strengths.append(-float(log_pvalue))
        shares.append((total - chance) / np.sum(features**2))
    plain = strengths[0] > _CLEAR
    return KindEvidence(max(strengths), shares[0] if plain else max(shares), terms, plain)
