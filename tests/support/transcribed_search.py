"""Steps 6 and 7 of docs/methods.md in float64, for `transcription.py`.

The columns under test are columns of zeros in `z` and `ranks`.
"""

from itertools import combinations, combinations_with_replacement, product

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
    """Step 6: whether anything is suspected, and where the kernel's scales start."""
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
    grids = [(*pair, third) for pair in combinations(range(q), 2) for third in range(q)]
    evidence, trio = max((agreement(t, ranks[:, list(each)], 3), each) for each in grids)
    trio = trio if n >= 100 and evidence - 3.6 > max(max(singles)[0], 0) else ()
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
        elif pairs or k in trio or triples > chance or (smooth and k < q - 1 and active[k]):
            scales[k] = 0.5
    return smooth or (scales != 0.12).any(), scales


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


def involvement(z, sides, originals, linear):
    """Each input's prior chance, from its slope's chi-square; the index's comes last."""
    whole = 0
    for side, columns in zip(sides.T, originals, strict=True):
        combination = columns @ (linear @ columns).T @ side
        whole = whole + combination / np.linalg.norm(linear @ combination)
    duals = standard(z) @ np.linalg.inv(z.T @ z / len(z) + 1e-3 * np.eye(z.shape[1]))
    squares = (duals.T @ whole) ** 2 / (np.sum(duals**2, axis=0) + 1e-300)
    squares *= (len(z) - z.shape[1]) / (2 + 2 * max(sides[:, 0] @ sides[:, 1], 0))
    odds = (1 + np.minimum(squares, 8)) * z.any(0)
    return np.append(odds, odds.max() / 2) / (odds.sum() + odds.max() / 2)


def pursue(ranks, inputs, prior, sides, linear):
    """Boxes and waves in their order of entry; how many are clear; and how many explain."""
    n, prices = len(ranks), -2 * np.log(prior + 1e-9)
    heights, cuts, parents = np.linspace(-0.9999, 0.9999, n // 3 + 1)[1:-1], [], []
    for column, price in zip(ranks.T, prices, strict=True):
        choices = max(len({np.sum(column > height) for height in heights}) / 2, 1)
        cuts += [(column > height, price + 2 * np.log(choices)) for height in heights]
        for start, upper in product((-0.45, 0, 0.45), (True, False)):
            parents.append(((column > start) == upper, price + 2 * np.log(min(choices, 3))))
    parents.append((np.ones(n, bool), 2 * np.log(3)))
    places = 2 * (inputs - inputs.min(0)) / (np.ptp(inputs, axis=0) + 1e-300) - 1
    shapes = list(product(range(1, min(n // 4, 24) + 1), range(4)))
    waves = [np.cos(np.pi * (u * k / 2 + phase / 4)) for u in places.T for k, phase in shapes]
    wave_prices = np.repeat(prices + 2 * np.log(len(shapes)), len(shapes))

    def slope():
        a, b = (linear @ sides).T
        return a @ b / (a @ a)

    found, clear, profits, slopes = [], 0, [], [slope()]
    spare, paid, lengths = np.trace(linear), [], [np.linalg.norm(linear @ sides[:, 0])]
    for step in range(min(n // 12, 12)):
        left, freedom = linear @ sides / np.linalg.norm(linear @ sides, axis=0), np.trace(linear)
        pooled = linear @ np.tanh(standard(left.sum(1)) / 1.5)
        boxes = list(product(parents, cuts))
        candidates = np.array([parent & side for (parent, _), (side, _) in boxes] + waves)
        terms = candidates @ linear
        norms = np.sum(terms**2, axis=1)
        norms = np.append(
            np.where(norms > 3, norms, np.inf)[: len(boxes)], norms[len(boxes) :] + n / 100
        )
        shares = (terms @ pooled) ** 2 / norms / (pooled @ pooled)
        costs = [*(a + b for (_, a), (_, b) in boxes), *wave_prices]
        gains = -freedom * np.log(1 - shares) - costs
        best = gains.argmax()
        if best < len(boxes):
            (parent, _), (side, _) = boxes[best]
            parents += [(parent & half, 2 * np.log(3)) for half in (side, ~side)]
        term = terms[best] / np.linalg.norm(terms[best])
        linear = linear - np.outer(term, term)
        clear += clear == step and freedom * np.abs(term @ left).sum() ** 2 / 2 > 26
        found, profits, slopes = (
            [*found, candidates[best]],
            [*profits, gains[best]],
            [*slopes, slope()],
        )
        paid.append(costs[best])
        lengths.append(np.linalg.norm(linear @ sides[:, 0]))
        if step >= 2 and clear <= step and gains[best] <= 0:
            break
    count = np.cumsum(profits).argmax() + 1
    explains = sum(profits[:count]) > 2.5 * np.log(n) and slopes[count] < 0.55 * slopes[0]
    needed = min(sum(paid[:count]), 26)
    bends = (2 * spare - needed) * np.log(lengths[0] / lengths[count]) > needed
    return found, clear, count * (explains and bends)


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
    return own @ own.T @ sides[:, 0], sides / np.linalg.norm(sides, axis=0)


def search(z, ranks, active, own, tamed, ridge, r, order):
    """The annihilator with the new terms, the bias and the association; None if it adds none."""
    (n, q), linear = z.shape, annihilator(z)
    contrasts = null_space(np.column_stack([np.ones(n), z]).T)
    predictor, sides = two_sides(own, tamed, ridge, linear)
    slopes = np.linalg.solve(z.T @ z + 0.01 * n * np.eye(q), z.T @ predictor)
    slopes = slopes / np.std(z @ slopes)

    def with_index(index):
        return np.column_stack([ranks, np.tanh(0.85 * standard(index))])

    pooled = standard(sides.sum(1))
    suspected, scales = screen(pooled, z, with_index(z @ slopes), active, linear, order)
    if not (suspected or (n < 100 and sides[:, 0] @ sides[:, 1] > 0.5)):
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
    prior, inputs = involvement(z, sides, [own, tamed], linear), np.column_stack([z, index])
    pursued, clear, explanatory = pursue(with_index(index), inputs, prior, sides, linear)
    if not (gains[0] > 10 or (coupled and gains.sum() > 10 * chance) or explanatory):
        return None

    share = np.clip(n / 500, 0.2, 0.35)
    wanted = min(abs(slope) / noise, np.sqrt(ratios.prod())) * values > 0.4
    wanted &= np.arange(len(values)) < min(share * np.trace(r), round(share * n))
    found = pursued[: max(clear * coupled, explanatory)]
    r = annihilator(null_space(r, 1e-8), vectors[:, wanted], *found)
    a, b = (r @ sides).T
    beta, missed = a @ b / (a @ a), np.trace(r @ kernel) + unresolved
    error = np.linalg.norm(a) * np.linalg.norm(b - beta * a) / np.sqrt(np.trace(r))
    bias = max((slope - beta * own_slope) * missed * np.sign(beta), 0)
    return r, bias / error, abs(a @ b) / error
