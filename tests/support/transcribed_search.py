"""Steps 6 and 7 of docs/methods.md in float64, for `transcription.py`.

The columns under test are columns of zeros in `z` and `ranks`.
"""

from itertools import combinations_with_replacement, product

import numpy as np
from scipy.linalg import null_space, orth
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from dense import annihilator, squared_lengths, standard, whitened


def matern(points, roughness=0):
    distances = np.sqrt(np.minimum(3 * cdist(points, points) ** 2, 400) + 1e-3)
    smooth, rough = (1 + distances) * np.exp(-distances), np.exp(-distances)
    return (1 - roughness) * smooth + roughness * rough


def nystroem(kernel, landmarks):
    among = kernel[np.ix_(landmarks, landmarks)] + 0.01 * np.eye(len(landmarks))
    return kernel[:, landmarks] @ np.linalg.solve(among, kernel[landmarks])


def deviate(ratio, freedom):
    return (np.cbrt(max(ratio, 0)) - 1 + 2 / (9 * freedom)) * np.sqrt(4.5 * freedom)


def agreement(t, ranks, bins):
    """Of the rows in each cell of a grid on these `ranks`."""
    n, cells = len(t), np.floor((0.9999 * ranks + 1) * bins / 2)
    together = np.all(cells[:, None] == cells, axis=2)
    apart, freedom = together & ~np.eye(n, dtype=bool), n**2 / (t**2 @ together @ t**2 + 1)
    return deviate(1 + t @ apart @ t / np.sqrt(max(t**2 @ apart @ t**2, n / 4) * freedom), freedom)


def screen(t, z, ranks, active, linear, order):
    """Step 6: where the kernel's scales start, or None if nothing is suspected."""
    (n, q), finest = ranks.shape, 2 ** max(round(np.log2(len(t) / 3)), 3)
    weights = np.where(active, 1, 0.3) * z.any(0)
    landmarks = order[np.arange(64) * (n - 1) // 63]
    kernel = linear @ nystroem(matern(z * weights / np.linalg.norm(weights)), landmarks) @ linear
    freedom = np.trace(kernel) ** 2 / np.sum(kernel**2)
    ratio = t @ kernel @ t / (np.trace(kernel) * n / np.trace(linear))
    smooth = deviate(ratio, freedom) / np.sqrt(max(1 - freedom / n, 0.6)) > 2.3 * min(n / 100, 1)

    scales, grid = np.full(q, 0.12), min(round(np.sqrt(n / 4)), 8)
    levels, needed = [b for b in (finest, finest // 4) if b >= 8], np.clip(0.033 * n, 2, 3.3)
    singles = [max((agreement(t, ranks[:, [k]], b) - needed, b) for b in levels) for k in range(q)]
    chance = np.sqrt(2 * np.log(len(list(combinations_with_replacement(range(q), 3)))))
    for k, (alone, bins) in enumerate(singles):
        pairs = any(
            agreement(t, ranks[:, [k, m]], grid) - 3.3 > max(alone, singles[m][0], 0)
            for m in range(q)
        )
        terms = (
            t * ranks[:, [k, *two]].prod(1) for two in combinations_with_replacement(range(q), 2)
        )
        triples = max(abs(term.sum()) / (np.linalg.norm(term) + 1e-300) for term in terms)
        if alone > 0:
            scales[k] = bins / 10
        elif pairs or triples > chance or (smooth and k < q - 1 and active[k]):
            scales[k] = 0.5
    return scales if smooth or (scales != 0.12).any() else None


def learn(z, sides, contrasts, scales, slopes):
    """Adam on the penalized restricted likelihood, by differences: the kernel, and the index."""
    q, sides = z.shape[1], contrasts.T @ sides

    def kernel_and_index(theta):
        index = z @ (slopes + 0.06 * theta[q + 1 : -2])
        roughness = expit(theta[-2]) if len(z) >= 100 else 0
        return matern(np.column_stack([z, index]) * np.exp(theta[: q + 1]), roughness), index

    def gain(theta):
        kernel = contrasts.T @ kernel_and_index(theta)[0] @ contrasts
        covariance = np.eye(len(kernel)) + np.exp(theta[-1]) * kernel
        left = np.sum(sides * np.linalg.solve(covariance, sides), axis=0) / np.sum(sides**2, axis=0)
        return -len(kernel) / 2 * np.log(left).sum() - np.linalg.slogdet(covariance)[1]

    def loss(theta):
        return 3 * np.exp(theta[: q + 1]).sum() + np.sum(theta[q + 1 : -2] ** 2) / 2 - gain(theta)

    theta, mean, square = np.hstack([np.log(scales), np.zeros(q), logit(0.03), 0]), 0, 0
    for step in range(1, 26):
        before, base = gain(theta), loss(theta)
        gradient = np.array([loss(theta + h) - base for h in 1e-6 * np.eye(len(theta))]) / 1e-6
        mean, square = 0.7 * mean + 0.3 * gradient, 0.9 * square + 0.1 * gradient**2
        change = mean / (1 - 0.7**step) / (np.sqrt(square / (1 - 0.9**step)) + 0.3)
        theta = np.minimum(theta - (0.35 - 0.28 * (step - 1) / 25) * change, 4)
        if step >= 8 and before <= 3:
            break
    return kernel_and_index(theta)


def amplitude(loadings, values, unresolved):
    """One side's gain in likelihood, its kernel's multiple of the noise, and the noise."""

    def fit(ratio):
        floor = 1 + ratio * unresolved / len(values)
        inflation = 1 + ratio / floor * values
        variance = np.mean(loadings**2 / inflation)
        return (
            -(len(values) * np.log(variance) + np.log(inflation).sum()) / 2,
            ratio,
            variance / floor,
        )

    fits = [fit(ratio) for ratio in np.exp(np.linspace(-12, 8, 201))]
    return max(fits)[0] - fits[0][0], *max(fits)[1:]


def boxes(ranks, sides, linear):
    """Indicators that explain both sides, each an earlier box or a half cut along one input."""
    n, found = len(ranks), []
    cuts = np.linspace(-0.9999, 0.9999, n // 3 + 1)[1:-1]
    upper = [column > cut for column in ranks.T for cut in cuts]
    grown, seeds = [], [np.ones(n, bool), *(ranks > 0).T]
    for _ in range(min(n // 12, 12)):
        pairs = list(product(grown + seeds, upper))
        terms = linear @ np.array([parent & side for parent, side in pairs], float).T
        left, norms = linear @ sides, np.sum(terms**2, axis=0)
        gains = np.abs(terms.T @ left / np.linalg.norm(left, axis=0)).sum(1) ** 2 / 2
        gains = np.trace(linear) * gains / np.where(norms > 3, norms, np.inf)
        if gains.max() <= 22:
            break
        (parent, side), term = pairs[gains.argmax()], terms[:, gains.argmax()]
        grown += [parent & side, parent & ~side]
        found.append(1.0 * (parent & side))
        linear = linear - np.outer(term, term) / (term @ term)
    return found


def two_sides(own, tamed, ridge, linear):
    """The predictor's best combination, and the response's leave-one-out prediction of it."""
    e, features = orth(linear @ own), linear @ tamed
    features = features if ridge is None else whitened(features, ridge)
    gram = features @ features.T
    if features.shape[1] > 1:
        gram = gram - np.diag(squared_lengths(features)[:, 0] / np.diag(linear))
    best = e @ np.linalg.eigh(e.T @ gram @ e)[1][:, -1]
    sides = standard(np.column_stack([best, gram @ best]))
    sides = sides * np.sign(np.sum(sides[:, 1] ** 3))
    clipped = linear @ sides.clip(-3, 3)
    return own @ own.T @ sides[:, 0], clipped / np.linalg.norm(clipped, axis=0)


def search(z, ranks, active, own, tamed, ridge, r, order):
    """The annihilator with the new terms, the bias and the association; None if it adds none."""
    (n, q), linear = z.shape, annihilator(z)
    contrasts = null_space(np.column_stack([np.ones(n), z]).T)
    predictor, sides = two_sides(own, tamed, ridge, linear)
    slopes = np.linalg.solve(z.T @ z + 0.01 * n * np.eye(q), z.T @ predictor)
    slopes = slopes / np.std(z @ slopes)

    def with_index(index):
        return np.column_stack([ranks, np.tanh(0.85 * standard(index))])

    scales = screen(standard(sides.sum(1)), z, with_index(z @ slopes), active, linear, order)
    if scales is None:
        return None
    kernel, index = learn(z, sides, contrasts, scales, slopes)
    kernel = nystroem(kernel, np.arange(n))
    unresolved = n - np.trace(kernel)
    values, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    values, vectors = values[::-1], contrasts @ vectors[:, ::-1]
    values = np.where(values > 1e-5 * values[0] + 1e-4, values, 0)
    a, b = loadings = sides.T @ vectors
    gains, ratios, noises = np.array([amplitude(each, values, unresolved) for each in loadings]).T

    weights = 1 / np.prod(1 + np.outer(ratios, values), axis=0)
    (own_slope, _), (slope, intercept) = (
        np.polyfit(values, a * v, 1, w=weights**0.5) for v in (a, b)
    )
    noise, information = (
        np.sqrt(noises.prod()),
        weights.sum() * np.cov(values, aweights=weights, ddof=0),
    )
    chance = 1 + 3 * min((intercept / noise) ** 2, 1)
    coupled = abs(slope) / noise * np.sqrt(information) > 1.5 * chance
    if not (gains[0] > 10 or (coupled and gains.sum() > 10 * chance)):
        return None

    share = np.clip(n / 500, 0.2, 0.35)
    wanted = min(abs(slope) / noise, np.sqrt(ratios.prod())) * values > 0.4
    wanted &= np.arange(len(values)) < min(share * np.trace(r), round(share * n))
    found = boxes(with_index(index), sides, linear) if coupled else []
    r = annihilator(null_space(r, 1e-8), vectors[:, wanted], *found)
    a, b = (r @ sides).T
    beta, missed = a @ b / (a @ a), np.trace(r @ kernel) + unresolved
    error = np.linalg.norm(a) * np.linalg.norm(b - beta * a) / np.sqrt(np.trace(r))
    bias = max((slope - beta * own_slope) * missed * np.sign(beta), 0)
    return r, bias / error, abs(a @ b) / error
