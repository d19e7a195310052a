"""The default test of docs/methods.md in float64, with n × n matrices and no shortcut.

It covers steps 1, 2, 5, 6 and 7, for a Euclidean response and at most 12 predictors. Observations
are rows here. It shares no code with the package.
"""

from itertools import combinations

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import orth
from scipy.optimize import brentq
from scipy.stats import norm, rankdata


def standard(a):
    a = a - a.mean(0)
    return a / np.where(a.std(0) > 1e-9, a.std(0), np.inf)


def annihilator(*columns):
    basis = orth(np.column_stack([np.ones(len(columns[0])), *columns]), 1e-8)
    return np.eye(len(basis)) - basis @ basis.T


def squared_lengths(a):
    return np.sum(a**2, axis=1, keepdims=True)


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


def candidates(z, ranks, group):
    """Each term, with the chi-square value that admits it."""
    (n, p), size = z.shape, max(z.shape[1], 5)
    others = [k for k in range(p) if k not in group]
    for k in others:
        yield z[:, k], 2 * np.log(size)
        for curve in (z[:, k] ** 2, *chebvander(ranks[:, k], 4).T[1:]):
            yield curve, 2 * np.log(5 * size)
    for k, m in combinations(others, 2):
        yield z[:, k] * z[:, m], 2 * np.log(size**2) * max(27 / n, 1)


def select(terms, targets, steps):
    """Step 2: the chosen terms, and what they leave of the targets."""
    n, chosen = len(targets), [np.zeros(len(targets))]
    for step in range(steps):
        r = annihilator(*chosen)
        left = r @ targets
        total = np.sum(left**2)
        spread = np.sum((left.T @ left) ** 2) / total**2
        merits = []
        for term, threshold in terms:
            new = r @ term
            fresh = new @ new > 2e-4 * n * term.var()
            gain = np.sum((new @ left) ** 2) / (new @ new) if fresh else 0
            merits.append(gain / (1 + (threshold - 1) * (spread**0.5 + spread) / 2))
        if max(merits) * (n - step - 1) <= total:
            break
        chosen.append(terms[np.argmax(merits)][0])
    return chosen, annihilator(*chosen) @ targets


def tail(x, a, v):
    """P(a (χ²ᵥ − v) + a normal > x), at variance 2, by Barndorff-Nielsen's r*."""
    x, normal = 0.05 if abs(x) < 0.05 else x, 2 * (1 - a**2 * v)
    t = brentq(lambda t: a * v / (1 - 2 * a * t) - a * v + normal * t - x, -1e9, 0.5 / a - 1e-12)
    cumulant = -v / 2 * np.log(1 - 2 * a * t) - a * v * t + normal * t**2 / 2
    w = np.sign(t) * np.sqrt(2 * (t * x - cumulant))
    u = t * np.sqrt(2 * v * (a / (1 - 2 * a * t)) ** 2 + normal)
    return norm.sf(w + np.log(u / w) / w)


def look(features, target, r, units):
    """Step 6 for one look. `units` has a column of indicators for each independent unit."""
    f, e, free, together = r @ features, r @ target, np.diag(r), units @ units.T
    f, e = f / np.linalg.norm(f), orth(e)
    gram, u, independent = f @ f.T, e / np.sqrt(free)[:, None], e.shape[1] / free.sum()
    flipped = units.T @ (gram * (u @ u.T)) @ units
    projected = np.sum(together * gram * (r @ (together * (u @ u.T)) @ r))
    scale = mean = np.trace(flipped) * np.sum(together * gram * (e @ e.T)) / projected
    if units.shape[1] == len(e):
        rows = e.shape[1] ** 2 / np.sum(squared_lengths(e) ** 2)
        scale = (rows * mean + 3 * independent) / (rows + 3)
    squares, diagonal = np.sum(gram**2), np.diag(gram) ** 2
    real = np.clip((squares - np.sum(diagonal / free)) / (squares - diagonal.sum()), 0.05, 1)

    hollow = (flipped - np.diag(np.diag(flipped))) / np.trace(flipped)
    second, third, fourth = (np.sum(np.linalg.eigvalsh(hollow) ** k) for k in (2, 3, 4))
    skew = np.clip(third / second**1.5, 0.05, 0.999)
    kurtosis = (fourth - 2 * np.sum(np.diag(hollow @ hollow) ** 2)) / second**2
    a = np.clip(1.15 * kurtosis / skew, 1.001 * skew, np.cbrt(skew) + 0.001)
    deviation = max(scale, 0.7 * independent) * np.sqrt(second * real)
    return tail((np.trace(e.T @ gram @ e) - mean) / deviation, a, skew / a**3)


def default_pvalue(x, y, j, labels=None, extra=()):
    """`j` is a column, or a list of them. `extra` stands for the terms of step 4."""
    z, n, j = standard(x), len(x), np.ravel(j)
    ranks, own = (2 * rankdata(z, axis=0) - 1 - n) / n, z[:, j]
    phi, tamed, leading, ridge = coordinates(z, y)

    terms, steps = list(candidates(z, ranks, j)), min(n // 5, round(2 * n ** (1 / 3)), 32)
    for_response, unexplained = select(terms, leading, steps)
    for_predictor, noise = select(terms, own, steps)
    base = standard(noise + np.clip((noise.var(0) - 0.4) / 0.25, 0, 1) * (own - noise))
    shape = standard(base**2 / (3 * np.abs(base).mean(0) ** 2 + base**2))
    for_shape, _ = select(terms, shape, steps // 2)
    r = annihilator(np.delete(z, j, axis=1), *for_response, *for_predictor, *for_shape, *extra)

    left = r @ tamed
    gram = left.T @ left
    whitening = np.linalg.cholesky(gram + (ridge + 2e-6 * np.trace(gram)) * np.eye(len(gram)))
    spread = np.sqrt(squared_lengths(bounded(left, 2)))
    fitted = np.tanh(2 * standard((leading - unexplained)[:, 0]))
    moderators = standard(np.column_stack([np.delete(ranks, j, axis=1), fitted]))
    follows = [n * np.mean(standard(moderators**k) * standard(spread), 0) ** 2 for k in (1, 2)]
    trace = np.clip((np.maximum(*follows) - 6) / 6, 0, 1)
    importance = np.append(np.full(len(trace) - 1, 0.25), 6) * (1 + 2 * trace) + 3 * trace
    interacting = bounded(r @ leading[:, : 3 if len(j) == 1 else 1], 1)
    products = interacting[:, :, None] * (moderators * importance**0.5)[:, None]
    looks = [
        (0.57 * np.clip(np.sum(left**2) / np.sum((r @ phi) ** 2), 0.1, 1), phi, own),
        (0.24, bounded(np.linalg.solve(whitening, left.T).T, 4), own),
        (0.03, spread, own),
        (0.09 * (1 + 2 * trace.max()), products.reshape(n, -1), own),
        (0.07, bounded(left, 2), shape),
    ]
    units = np.eye(n) if labels is None else 1.0 * (labels[:, None] == np.unique(labels))
    weights = np.array([weight for weight, *_ in looks])
    pvalues = np.array([look(f, target, r, units) for _, f, target in looks])

    pvalues = np.append(weights[:2].sum() / np.sum(weights[:2] / pvalues[:2]), pvalues[2:])
    weights = np.append(weights[:2].sum(), weights[2:]) / weights.sum()
    return min(p / weights[pvalues <= p].sum() for p in pvalues)


def allow_for_misfit(pvalue, delta):
    """Step 7, for a bias of `delta` standard errors: the p-value, and whether it is flagged."""
    deviate = norm.isf(pvalue / 2)
    likely, pessimistic = (
        norm.sf(deviate - shift) + norm.sf(deviate + shift)
        for shift in (0.7 * delta, max(delta, 1.5 * (delta - 1)))
    )
    return likely, pvalue < 0.05 and pessimistic > max(0.05, 2 * pvalue)
