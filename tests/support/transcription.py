"""The default test of docs/methods.md in float64, with n × n matrices and no shortcut.

It holds for a Euclidean response, at most 12 predictors, and 60 to 256 rows. Observations are rows
here. The search for a shared cause is in `transcribed_search.py`, and the filters of dependent rows
in `transcribed_dependence.py`. None shares code or constants with the package.
"""

from itertools import combinations

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.stats import norm, rankdata

from dense import annihilator, squared_lengths, standard, whitened
from transcribed_dependence import cluster_filter, filtered, inflation, serial_filter
from transcribed_search import search


def typical(a):
    return np.mean(squared_lengths(a) ** 0.25) ** 4


def bounded(a, knee):
    return a / np.sqrt(1 + squared_lengths(a) / (knee * typical(a)))


def coordinates(z, y):
    """Step 1: Φ, Φ with outliers pulled in, its leading directions, and the ridge for whitening."""
    phi = y.reshape(len(z), -1) - y.mean(0)
    phi = tamed = phi / np.sqrt(phi.var(0).sum())
    for _ in range(3):
        tamed = tamed * np.sqrt(np.minimum(36 * typical(tamed) / squared_lengths(tamed), 1))
        tamed = tamed - tamed.mean(0)
    _, roots, directions = np.linalg.svd(annihilator(z) @ tamed, full_matrices=False)
    ridge = roots[len(roots) // 2] ** 2 * (0.2 + 3 * (len(roots) / len(z)) ** 2)
    return phi, tamed, tamed @ directions[:8].T, ridge


def candidates(z, ranks, hidden=()):
    """Each term, with its columns and the chi-square value that admits it."""
    others, size = [k for k in range(z.shape[1]) if k not in hidden], max(z.shape[1], 5)
    for k in others:
        yield z[:, k], {k}, 2 * np.log(size)
        for curve in (z[:, k] ** 2, *chebvander(ranks[:, k], 4).T[1:]):
            yield curve, {k}, 2 * np.log(5 * size)
    for k, m in combinations(others, 2):
        yield z[:, k] * z[:, m], {k, m}, 2 * np.log(size**2)


def select(terms, targets, clusters):
    """Step 2: the chosen terms, each with its columns."""
    n, chosen, terms = len(targets), [], [(standard(term), *rest) for term, *rest in terms]
    for step in range(min(n // 5, round(2 * n ** (1 / 3)), 32)):
        r = annihilator(np.ones(n), *(terms[k][0] for k in chosen))
        left = r @ targets
        total = np.sum(left**2)
        spread = np.sum((left.T @ left) ** 2) / total**2
        merits = []
        for term, _, threshold in terms:
            new = r @ term
            fresh = new @ new > 2e-4 * n * term.var()
            gain = np.sum((new @ left) ** 2) / (new @ new) if fresh else 0
            merits.append(gain / (1 + (threshold - 1) * (spread**0.5 + spread) / 2))
        term = terms[np.argmax(merits)][0]
        new = r @ term / np.linalg.norm(r @ term)
        r = r - np.outer(new, new)
        sums = clusters.T * new
        free = np.maximum(np.diag(sums @ (r + 1 / n) @ sums.T) / np.diag(sums @ sums.T), 0.02)
        sandwich = free**-2 @ squared_lengths(sums @ r @ targets)[:, 0]
        if max(merits) <= max(total / (n - step - 1), sandwich):
            break
        chosen.append(np.argmax(merits))
    return [terms[k][:2] for k in chosen]


def tail(ratio, squares, largest, m):
    """P(Σ λ χ²₁ > ratio χ²ₘ / m) by Barndorff-Nielsen's r*, with all λ but the largest equal."""
    rest, near = (squares - largest**2) / (1 - largest), 0.05 * np.sqrt(squares + 1 / m)
    ratio = 1 + near if abs(ratio - 1) < near else max(ratio, 1e-6)
    w, v = np.array([largest, rest, -ratio / m]), np.array([1, (1 - largest) / rest, m])
    t = brentq(lambda t: v @ (w / (1 - 2 * t * w)), -0.4999999 * m / ratio, 0.4999999 / largest)
    signed = np.sign(t) * np.sqrt(v @ np.log(1 - 2 * t * w))
    scaled = t * np.sqrt(2 * v @ (w / (1 - 2 * t * w)) ** 2)
    return norm.sf(signed + np.log(scaled / signed) / signed)


def foretold(e, ranks):
    """Each row's e², by averaging regressions on one rank, one squared rank or nothing."""
    size, n = np.linalg.norm(e, axis=1), len(e)
    terms = standard(np.hstack([ranks, ranks**2]))
    correlations = terms.T @ standard(size) / n
    odds = (1 - correlations**2) ** (-n / 2) / (2 * len(correlations))
    return (
        np.maximum(size.mean() + size.std() * terms @ (correlations * odds) / (1 + odds.sum()), 0)
        ** 2
    )


def eigenvalues(gram, covariance, weights):
    """Σ λ² and the largest λ, from the units' Gram matrix and its form under white noise."""
    gram = gram * np.sqrt(np.outer(weights, weights)) / (weights @ np.diag(gram))
    deviations, both = np.sqrt(np.diag(covariance)), np.outer(np.diag(gram), np.diag(gram))
    correlation = covariance / np.outer(deviations, deviations)
    hollow = (gram - correlation * np.sqrt(both)) / np.sqrt(
        np.sum(both * (1 - correlation**2) ** 2)
    )
    squares = np.clip(np.sum(hollow**2), 1e-5, 0.98)
    vector = np.linalg.matrix_power(hollow, 15) @ np.sum(hollow**2, axis=0)
    largest = np.linalg.norm(hollow @ vector) / np.linalg.norm(vector) / np.sqrt(1 - np.trace(both))
    return squares, np.clip(largest, squares, 0.999 * np.sqrt(squares))


def look(features, e, r, units, ranks, smeared, serial):
    """Step 4 for one look. `units` has a column of indicators for each independent unit.

    In a series, `serial` says whether the variance's inflation is judged with the effect taken out.
    """
    f, p, rank = r @ features / np.linalg.norm(r @ features), e @ e.T, e.shape[1]
    full = r - p
    left, h = full @ f, np.maximum(np.diag(full), 0.02)

    def by_unit(matrix):
        return units.T @ (matrix * p) @ units

    mass = np.diag(by_unit(np.eye(len(e))))
    share, free = mass / rank, np.maximum(np.diag(by_unit(full)) / mass, 0.02)
    expected = units.T @ (foretold(e, ranks) * h)
    expected, nu = expected / expected.sum(), 1 / np.sum(share**2 / free)
    trifle = 1e-6 / len(mass)
    weights = (nu * share + 7 * expected) / (nu + 7) / (share + trifle)
    covariance = by_unit(r)
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0.02 * mass))
    squares, largest = eigenvalues(by_unit(f @ f.T), covariance, weights)
    directions = max(1 / (squares * rank), 1)

    present = share / (share + trifle)
    variances = np.diag(by_unit(left @ left.T)) / (mass + trifle) / free / present
    pooled = np.average(variances, weights=free * present)
    scatter = np.average((variances / pooled - 1) ** 2, weights=free * present)
    trust = 30 / (30 + nu) / max(directions * scatter / 2, 1) if len(mass) == len(e) else 0
    own, hc2, lengths = share @ (variances * present), np.diag(p) / h, squared_lengths(left)[:, 0]
    if smeared:
        own *= hc2 @ lengths / (full**2 @ hc2 / h @ lengths)
    prior = np.average(variances, weights=expected * present)
    variance = rank * max((1 - trust) * own + trust * prior, 0.7 * pooled)
    if len(mass) < len(e):
        parts = share * variances * present / (share @ (variances * present))
        nu = min(nu, (1 + 2 / directions) / np.sum(parts**2 / free))
    m = directions / ((1 - trust) / nu + trust * np.sum(expected**2 / free))
    if serial is not None:
        factor = inflation(left if serial else f, e, r)
        raised, variance = largest + factor - 1, variance * factor
        squares = np.clip((squares - largest**2 + raised**2) / factor**2, 1e-5, 0.98)
        largest = np.clip(raised / factor, squares, 0.999 * np.sqrt(squares))
    return tail(np.sum((f.T @ e) ** 2) / variance, squares, largest, m)


def six_looks(response, sides, ranks, fitted, r, units, root, serial):
    """Steps 3 to 5, after the filter `root`: the combined p-value, and the strongest look."""
    (*response, ridge), n, r = response, len(r), filtered(root, r)
    phi, tamed, leading = (root @ each for each in response)
    sides = [root @ side for side in sides]
    own, bends, waves = (r @ side / np.sqrt(np.mean(side**2, 0) + 1e-300) for side in sides)
    own, bends, waves = orth(own), *(orth(e[:, np.mean(e**2, 0) > 1e-5]) for e in (bends, waves))
    spread = np.sqrt(squared_lengths(bounded(r @ tamed, 3)))
    moderators = standard(np.column_stack([ranks, np.tanh(2 * standard(fitted))]))
    follows = [n * np.mean(standard(moderators**k) * standard(spread), 0) ** 2 for k in (1, 2)]
    trace = np.clip(np.maximum(*follows) / 4.5 - 1, 0, 1)
    importance = np.append(np.ones(len(trace) - 1), 24) * (1 + 3 * trace) + 12 * trace
    tamer, ample = bounded(r @ leading, 3), min(n / 100, 1)
    products = (
        tamer[:, : 3 if own.shape[1] == 1 else 1, None] * (moderators * importance**0.5)[:, None]
    )
    looks = [
        (0.5 * np.clip(np.sum((r @ tamed) ** 2) / np.sum((r @ phi) ** 2), 0.1, 1), phi, own),
        (0.2, bounded(whitened(r @ tamed, ridge), 8), own),
        (0.02 * ample, spread, own),
        (0.045 * ample * (1 + 3 * trace.max()), products.reshape(n, -1), own),
        (0.04 * ample, tamer, bends),
        (0.19 * (waves.shape[1] / 11) ** 2, leading, waves),
    ]
    weights = np.array([weight if e.size else 0 for weight, _, e in looks])
    pvalues = np.ones(6)
    for k, (_, f, e) in enumerate(looks):
        f = f - f.mean(0) if 0 < k < 5 else f
        if e.size:
            pvalues[k] = look(f, e, r, units, ranks, e is own, k == 0 if serial else None)
    strongest = np.argmax(weights / pvalues)

    pvalues = np.append(weights[:2].sum() / np.sum(weights[:2] / pvalues[:2]), pvalues[2:])
    weights = np.append(weights[:2].sum(), weights[2:]) / weights.sum()
    return min(p / weights[pvalues <= p].sum() for p in pvalues), strongest


def default_test(x, y, j, labels=None, serial=False):
    """The p-value, whether it is flagged, and the terms that the search added.

    `j` is a column, or a list of them. The rows have the `labels` of clusters, or are `serial`.
    """
    z, n, j = standard(x), len(x), np.ravel(j)
    phi, tamed, leading, ridge = response = coordinates(z, y)
    ranks = (2 * rankdata(z, axis=0) - 1 - n) / n
    ranks = ranks * np.sign(squared_lengths(leading).T @ ranks)

    units = np.eye(n) if labels is None else 1.0 * (labels[:, None] == np.unique(labels))

    def filter_off(r):
        if serial:
            return serial_filter(leading, r)
        return np.eye(n) if labels is None else cluster_filter(leading, r, units)

    from_all = select(candidates(z, ranks), leading, units)
    for_response = [(term, columns) for term, columns in from_all if columns.isdisjoint(j)]
    chosen = for_response + select(candidates(z, ranks, j), z[:, j], units)
    r = annihilator(np.delete(z, j, axis=1), *(term for term, _ in chosen))
    fitted = leading[:, 0] - annihilator(np.ones(n), *(t for t, _ in for_response)) @ leading[:, 0]

    angles = np.pi * (ranks[:, j] + 1) / 2
    half_cycles = np.arange(2, min(12, n // 12) + 1)
    waves = np.cos(angles * half_cycles) if len(j) == 1 else np.zeros((n, 1))
    sides = [standard(side) for side in (z[:, j], np.cos(2 * angles), waves)]
    others, dependence = np.delete(ranks, j, axis=1), (units, filter_off(r), serial)
    pvalue, strongest = six_looks(response, sides, others, fitted, r, *dependence)

    visible, found = ~np.isin(np.arange(z.shape[1]), j), None
    if pvalue < 0.2:
        active = np.isin(np.arange(z.shape[1]), [k for _, columns in chosen for k in columns])
        order = np.argsort(np.ravel(squared_lengths(z) + squared_lengths(phi)))
        side, whitening = sides[max(strongest - 3, 0)], ridge if strongest == 1 else None
        found = search(z * visible, ranks * visible, active, side, tamed, whitening, r, order)
    if found is None:
        return pvalue, False, 0
    after, bias, association = found
    pvalue, _ = six_looks(response, sides, others, fitted, after, *dependence)
    return *allow_for_misfit(pvalue, bias, association), round(np.trace(r - after))


def allow_for_misfit(pvalue, bias, association):
    """Step 8: the p-value, and whether it is flagged."""
    allowed = pvalue ** (max(1 - bias / max(association, np.sqrt(-2 * np.log(pvalue))), 0) ** 2)
    return allowed, pvalue < 0.025 and allowed > 0.05
