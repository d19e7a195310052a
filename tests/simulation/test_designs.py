import jax
import numpy as np
import pytest
from scipy.stats import norm

import fmct_jax as fmct
from fmct_jax.simulation.comparators import knockoff_filter
from fmct_jax.simulation.designs import EXAMPLES
from helpers import KEY


def noise_of(number, x, y):
    """The noise that the paper's formula leaves, and its stated standard deviation."""
    if number == 1:
        return y - x[:4].sum(0) / np.sqrt(2), 0.5
    if number == 2:
        return y - (x[0] + x[1]) / (0.5 + (1.5 + x[2] + x[3]) ** 2), 0.1
    if number == 3:
        radius, sigma = np.hypot(x[0], x[1]), np.abs(np.sin(np.pi / 2 * (x[3] + x[4])) + x[3] ** 2)
        return y[:, 89] - radius * np.log(radius) - sigma * norm.ppf(0.895), 0.1
    if number == 4:
        values, vectors = np.linalg.eigh(y)
        off = np.sum(vectors[:, 0] * np.log(values) * vectors[:, 1], axis=1)
        return off - 3 * np.sin(x[0]) - 3 * np.sin(x[1]), 0.2 / np.sqrt(2)
    if number == 5:
        return (np.arccos(y[:, 2]) - x[0] - x[1])[x[0] + x[1] > 0.5], 0.2
    return y - 5 * np.sin(x[0]) - 5 * np.sin(x[19]) - np.exp(-2 * x[2]), 0.1


@pytest.mark.parametrize("number", EXAMPLES)
def test_examples_follow_the_paper(number):
    sample = jax.jit(EXAMPLES[number], static_argnums=1)(KEY, 600)
    x, y = np.asarray(sample.x, float).T, np.asarray(sample.y, float)
    noise, deviation = noise_of(number, x, y)
    assert np.sqrt(np.mean(noise**2)) == pytest.approx(deviation, rel=0.1)
    correlation = {1: 0.3, 2: 0.01, 3: 0, 4: 0.89, 5: 0.48, 6: 0.5}[number]
    assert np.corrcoef(sample.x_unlabeled.T)[7, 8] == pytest.approx(correlation, abs=0.06)


@pytest.mark.slow
def test_comparators_on_example_1():
    def score(test):
        return lambda key, sample: test(sample.x, sample.y)

    methods = {
        "spline": score(fmct.simulation.spline_score),
        "decorrelated": score(fmct.simulation.decorrelated_score),
        "knockoffs": lambda key, sample: fmct.simulation.knockoffs(key, sample.x, sample.y, 0.2),
    }
    table = fmct.sweep(KEY, fmct.simulation.example1, methods=methods, replications=10)
    rates = table.groupby(["quantity", "method"])["value"].first()
    assert (rates["selection_power"] > 0.85).all()
    assert rates["level"].between(0.01, 0.11).all()
    assert rates["fdr", "knockoffs"] < 0.35


def test_knockoff_threshold():
    w = np.array([5.0, 4, 3, 2, -1.5, 1, 0])
    assert knockoff_filter(w, 0.2, 0).sum() == 5
    assert knockoff_filter(w, 0.25, 1).sum() == 4
    assert knockoff_filter(w, 0.2, 1).sum() == 0
