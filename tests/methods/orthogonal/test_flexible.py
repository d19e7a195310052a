"""Steps 6 and 7 of the default test, part by part, in NumPy."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import rankdata

from dense import standard
from fmct_jax._math.observed import EVERY_ROW
from fmct_jax.methods import Orthogonal
from fmct_jax.methods.orthogonal.design.inputs import Inputs
from fmct_jax.methods.orthogonal.search import flexible, kernel, pursuit, screen, spectrum
from fmct_jax.scores.strata import Strata
from helpers import in_numpy, predictors
from transcribed_search import matern

TUNING = Orthogonal()


@pytest.fixture(autouse=True)
def discarded_branches_may_overflow():
    with np.errstate(all="ignore"):
        yield


def linear_terms(x):
    return np.linalg.qr(np.column_stack([np.ones(len(x)), x]))[0].T


# Each is in reach of one of the screen's statistics alone.
HIDDEN = {
    "nothing": lambda x: 0 * x[0],
    "a fast wave": lambda x: np.sin(25 * x[0]),
    "a checkerboard": lambda x: 0.8 * np.prod(np.sign(np.abs(x[:2]) - 0.674), axis=0),
    "a product of three": lambda x: 0.4 * x[0] * x[1] * x[2],
    "a thin bowl": lambda x: 0.06 * np.sum(x**2, axis=0),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_the_screen(name):
    def suspected(seed):
        x, rng = predictors(seed, 400, 10, 0.0)
        linear, noisy = linear_terms(x), HIDDEN[name](x.T) + rng.normal(size=400)
        ranks = np.pad((2 * rankdata(x.T, axis=1) - 401) / 400, [(0, 1), (0, 0)])
        target = standard(noisy - linear.T @ (linear @ noisy))
        inputs = Inputs(x.T, ranks[:-1], np.ones(10, bool), np.ones(10, bool))
        return screen.screen(target, inputs, ranks, linear, np.arange(64), 400, EVERY_ROW, TUNING)[
            0
        ]

    share = np.mean([suspected(seed) for seed in range(30)])
    assert share < 0.2 if name == "nothing" else share > 0.75


@pytest.mark.parametrize(("sign", "correlation"), [(1, 0.0), (-1, 0.0), (1, 0.5), (0, -0.5)])
def test_amplitudes_tell_a_shared_process_from_a_true_effect(sign, correlation):
    x, rng = predictors(0, 300, 2, 0.0)
    linear, root = linear_terms(x), np.linalg.cholesky(matern(1.5 * x) + 1e-8 * np.eye(300))
    geometry = kernel.Geometry(np.log([1.5, 1.5, 1]), np.zeros(2), 0)
    found = spectrum.kernel_spectrum(geometry, x.T, np.arange(300), linear, Strata(), EVERY_ROW)

    def estimate():
        own, other = rng.normal(size=(2, 300)) @ root.T * 2**0.5
        noise = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 300).T
        sides = np.stack([own, sign * own if sign else other]) + noise
        sides -= sides @ linear.T @ linear
        fit = spectrum.fit_amplitudes(sides / np.linalg.norm(sides, axis=1)[:, None], found, 297)
        return fit.multiples[1] / fit.multiples[0], fit.shared, fit.correlation

    slope, shared, between = np.mean([estimate() for _ in range(60)], axis=0)
    assert slope == pytest.approx(sign, abs=0.1)
    assert shared == pytest.approx(2 * abs(sign), abs=0.3)
    assert between == pytest.approx(correlation, abs=0.03)


def pursued(ranks, x, sides, linear):
    n, q = x.shape
    inputs = pursuit.Searched(ranks, x.T, np.full(q, 1 / q), np.ones(q, bool))
    return pursuit.pursue(inputs, sides, linear, np.arange(n), n, EVERY_ROW, TUNING)


SHAPES = {
    "nothing": lambda x: 0 * x[0],
    "a box": lambda x: 3.0 * (x[0] > 0) * (x[1] > 0),
    "a wave": lambda x: 1.5 * np.sin(5 * x[2]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_pursuit_stops_when_only_noise_is_left(name):
    x, rng = predictors(0, 240, 4, 0.0)
    linear, shape = linear_terms(x), SHAPES[name](x.T)
    sides, ranks = shape + rng.normal(size=(2, 240)), (2 * rankdata(x.T, axis=1) - 241) / 240
    sides -= sides @ linear.T @ linear
    found = pursued(ranks, x, sides, linear)
    kept = found.terms[found.clear | found.explanatory]
    if name == "nothing":
        assert not len(kept)
    else:
        assert 1 <= len(kept) <= 3 and found.explanatory[0]
        assert max(abs(np.corrcoef(row, shape)[0, 1]) for row in kept) > 0.85


def test_a_curve_of_the_response_alone_explains_no_association_away():
    """In 40 rows, the terms that fit the curve could take in a real slope as well."""

    def explained_away(seed, share):
        x, rng = predictors(seed, 40, 8, 0.0)
        linear, curve = linear_terms(x), 2 * np.sin(3 * x[:, 0])
        own = share * curve + rng.normal(size=40) / 2
        sides = np.stack([own, curve + (1 - share) * own + rng.normal(size=40) / 4])
        sides -= sides @ linear.T @ linear
        ranks = (2 * rankdata(x.T, axis=1) - 41) / 40
        return pursued(ranks, x, sides, linear).explanatory[0]

    assert sum(explained_away(seed, 0) for seed in range(60)) <= 1
    assert sum(explained_away(seed, 1) for seed in range(20)) >= 16


def confounded(seed, cause, p=5, share=1.0, n=200):
    """The last column is null, and has this share of the response's cause."""
    x, rng = predictors(seed, n, p)
    shared, (own, error) = cause(x.T), 0.6 * rng.normal(size=(2, n))
    x[:, -1] = share * shared + own
    return x, shared + error


# Each needs one device: boxes, the index, and a screen that pools both sides.
CAUSES = {
    "steps": (lambda x: np.where(x[0] > 0, 3.0 * (x[2] > 0.3), -3.0 * (x[1] > -0.3)), 5, 1),
    "ridge": (lambda x: 1.3 * np.sin(x[:8].sum(0) / 1.75) + x[:8].sum(0) / 3.5, 10, 1),
    "faint": (lambda x: 2 * np.sin(9 * x[0]), 5, 0.12),
}


@pytest.mark.parametrize("name", CAUSES)
def test_a_cause_is_fitted_and_not_only_flagged(name):
    datasets = (confounded(seed, *CAUSES[name]) for seed in range(6))
    results = [in_numpy(x, y, coordinates=[x.shape[1] - 1]) for x, y in datasets]
    assert np.median([result.statistic[0] for result in results]) < 1.2


def test_the_kernel_grows_rough_for_jumps_alone(monkeypatch):
    calls = record(monkeypatch, "learn_geometry")

    def roughness(cause):
        calls.clear()
        for seed in range(6):
            in_numpy(*confounded(seed, cause), coordinates=[4])
        return np.median([geometry.roughness for _, geometry in calls])

    assert roughness(lambda x: 3.5 * (1.5 * x[0] % 1)) > 0.3
    assert roughness(lambda x: 1.4 * np.sin(4 * x[0])) < 0.1


def test_seventy_rows_mostly_show_a_season():
    def fooled(seed, first=0):
        x, y = confounded(seed, lambda x: 1.4 * np.sin(10 * np.pi * ndtr(x[0])), p=12, n=70)
        result = in_numpy(x[:, first:], y, coordinates=[11 - first])
        return result.status[0] == 0 and result.pvalue[0] <= 0.05

    assert np.mean([fooled(seed) for seed in range(30)]) <= 0.3
    assert sum(fooled(seed, first=1) for seed in range(5)) >= 4  # the season is left out


def test_a_wide_response_does_not_copy_the_predictor(monkeypatch):
    calls, (x, rng) = record(monkeypatch, "_associated_sides"), predictors(0, 100)
    y = rng.normal(size=(100, 90)) + 0.08 * x[:, :1]
    in_numpy(x, y, coordinates=[0])
    ((_, (_, sides)),) = calls
    assert abs(sides[0] @ sides[1]) < 0.55


def record(monkeypatch, name):
    """The arguments and the result of each call to this function of `flexible`."""
    calls, function = [], getattr(flexible, name)

    def recorded(*arguments):
        calls.append((arguments, function(*arguments)))
        return calls[-1][1]

    monkeypatch.setattr(flexible, name, recorded)
    return calls
