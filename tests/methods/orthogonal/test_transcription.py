"""The default test against its formulas, which catches what a simulation is too coarse for."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

import fmct_jax as fmct
from helpers import KEY, N, P, in_numpy, predictors
from transcription import default_test

# Each but the first gives one look the decisive word.
RESPONSES = {
    "linear": lambda x, e: 0.3 * x[0] + x[1] + e[0],
    "quiet": lambda x, e: np.column_stack([5 * e[0], 0.35 * x[0] + e[1], x[2] + e[2], 3 * e[3]]),
    "spread": lambda x, e: np.exp(0.4 * x[0]) * e[0],
    "interaction": lambda x, e: np.column_stack([0.5 * x[0] * x[3] + e[0], e[1]]),
    "square": lambda x, e: 0.35 * x[0] ** 2 + e[0],
    "waves": lambda x, e: 0.8 * np.sin(5 * x[0]) + e[0],
    "outliers": lambda x, e: 0.8 * x[0] + e[0] ** 5,
}
DEPENDENCE = {
    "rows": ({}, None),
    "clusters": ({"clusters": np.arange(N) % 23 * 5}, np.arange(N) % 23),
    "series": ({"time": np.arange(N)}, None),
}


def sample(name, seed):
    x, rng = predictors(seed)
    return x, RESPONSES[name](x.T, rng.normal(size=(4, N)))


def compare(x, y, groups, dependence="rows", test=in_numpy, tolerance=0.01):
    """Returns whether each group was flagged, and how many terms its search added."""
    options, labels = DEPENDENCE[dependence]
    serial = dependence == "series"
    pvalues, flags, terms = np.array([default_test(x, y, j, labels, serial) for j in groups]).T
    found = test(x, y, groups=groups, **options)
    count = len(x) if labels is None else labels.max() + 1
    expected = np.where(flags, np.nan, np.log(np.maximum(pvalues, 2.0 ** (1 - count))))
    np.testing.assert_allclose(np.log(found.pvalue), expected, tolerance, tolerance)
    np.testing.assert_array_equal(found.status, flags * fmct.Status.POSSIBLE_SHARED_CAUSE)
    return flags, terms


@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.parametrize("name", RESPONSES)
def test_single_columns(name, dependence):
    compare(*sample(name, len(name + dependence)), [(0,), (3,), (4,)], dependence)


@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.parametrize("name", ["quiet", "interaction", "square"])
def test_groups(name, dependence):
    compare(*sample(name, 1), [(1, 0), (2, 3, 4)], dependence)


@pytest.mark.parametrize("dependence", ["clusters", "series"])
@pytest.mark.parametrize("name", ["linear", "quiet", "square"])
def test_rows_that_are_dependent(name, dependence):
    x, rng = predictors(3)
    noise = rng.normal(size=(4, N))
    if dependence == "series":
        x, noise = lfilter([0.6], [1, -0.8], x, axis=0), lfilter([0.6], [1, -0.8], noise)
    else:
        noise += rng.normal(size=(4, 23))[:, np.arange(N) % 23]
    compare(x, RESPONSES[name](x.T, noise), [(0,), (3,)], dependence)


def test_a_small_sample():
    compare(*(part[:70] for part in sample("interaction", 2)), [(0,), (1,)])


CAUSES = {
    "wave": lambda x: 1.4 * np.sin(9 * x[0]),
    "boxes": lambda x: np.where(x[0] > 0, 2.0 * (x[2] > 0.3), -2.0 * (x[1] > -0.3)),
    "folded": lambda x: np.abs(x[:4].sum(0)) / 1.2,
    "too fine": lambda x: 1.5 * np.sin(2.2 * x[0] * x[2]),
}


def confounded(name, seed, effect, width=1):
    x, rng = predictors(seed)
    shared, own = CAUSES[name](x.T), 0.6 * rng.normal(size=N)
    x[:, 4] = shared + own
    return x, (shared + effect * own)[:, None] + 0.6 * rng.normal(size=(N, width))


@pytest.mark.parametrize(
    ("effect", "width", "dependence"), [(0, 1, "rows"), (0.7, 3, "rows"), (0.7, 1, "clusters")]
)
@pytest.mark.parametrize("name", CAUSES)
def test_with_the_search(name, effect, width, dependence):
    _, terms = compare(*confounded(name, 1, effect, width), [(4,)], dependence)
    assert terms > 0


def test_the_search_follows_the_look_that_made_the_finding():
    """Only the predictor's spread follows the wave, so its bend and its waves share the cause."""
    x, rng = predictors(1)
    wave = np.sin(5 * x[:, 0])
    x[:, 4] = np.exp(1.2 * wave) * rng.normal(size=N)
    _, terms = compare(x, wave + 0.4 * rng.normal(size=N), [(4,)])
    assert terms > 0


def test_a_flag():
    flags = [compare(*confounded("too fine", seed, 0), [(4,)])[0] for seed in range(1, 5)]
    assert np.any(flags)


def test_a_design_with_many_curves():
    x, rng = predictors(0, 200, 12, 0.0)
    x[:, 11] = np.sum(x[:, :10] ** 2, axis=1) + rng.normal(size=200)
    compare(x, np.sum(x[:, :10] * x[:, 1:11], axis=1) + 0.3 * rng.normal(size=200), [(11,)])


@pytest.mark.parametrize(
    "data", [sample("linear", 0), sample("waves", 1), confounded("wave", 2, 1)]
)
def test_the_compiled_program(data):
    compare(
        *data, [(j,) for j in range(P)], test=partial(fmct.coordinate_test, KEY), tolerance=0.03
    )
