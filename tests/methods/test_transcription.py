"""The default test against its formulas, which catches what a simulation is too coarse for."""

import numpy as np
import pytest
from helpers import KEY, N, P, in_numpy, predictors
from scipy.linalg import orth
from transcription import allow_for_misfit, default_pvalue

import fmct_jax as fmct
from fmct_jax.methods.orthogonal import evidence, flexible, scores

# Each but the first gives one look the decisive word.
RESPONSES = {
    "linear": lambda x, e: 0.3 * x[0] + x[1] + e[0],
    "quiet": lambda x, e: np.column_stack([5 * e[0], 0.35 * x[0] + e[1], x[2] + e[2], 3 * e[3]]),
    "spread": lambda x, e: np.exp(0.4 * x[0]) * e[0],
    "interaction": lambda x, e: np.column_stack([0.5 * x[0] * x[3] + e[0], e[1]]),
    "square": lambda x, e: 0.35 * x[0] ** 2 + e[0],
    "outliers": lambda x, e: 0.8 * x[0] + e[0] ** 5,
}
DEPENDENCE = {
    "rows": ({}, None),
    "clusters": ({"clusters": np.arange(N) % 23 * 5}, np.arange(N) % 23),
    "blocks": ({"block_length": 4}, np.arange(N) // 4),
}


def sample(name, seed):
    x, rng = predictors(seed)
    return x, RESPONSES[name](x.T, rng.normal(size=(4, N)))


@pytest.fixture
def run(monkeypatch):
    """The test in NumPy. The flexible step adds no terms, and reports what is in `search`."""

    def run(x, y, search=(), **options):
        def extend(inputs, *_):
            reported = {name: np.array(value) for name, value in dict(search).items()}
            return flexible.no_extension(inputs)._replace(**reported)

        monkeypatch.setattr(evidence, "extend", extend)
        return in_numpy(x, y, **options)

    return run


@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.parametrize("name", RESPONSES)
def test_without_the_flexible_step(run, name, dependence):
    (x, y), (options, labels) = sample(name, len(name + dependence)), DEPENDENCE[dependence]
    found = run(x, y, **options)
    expected = [default_pvalue(x, y, j, labels) for j in range(P)]
    np.testing.assert_allclose(found.pvalue, expected, rtol=3e-3)
    np.testing.assert_allclose(found.statistic, -np.log10(expected), atol=2e-3)


@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.parametrize("name", ["quiet", "interaction", "square"])
def test_groups_and_sums_within_units(run, monkeypatch, name, dependence):
    monkeypatch.setattr(scores, "_DENSE_ROWS", 0)
    (x, y), (options, labels) = sample(name, 1), DEPENDENCE[dependence]
    groups = [(1, 0), (2, 3, 4)]
    expected = [default_pvalue(x, y, group, labels) for group in groups]
    np.testing.assert_allclose(run(x, y, groups=groups, **options).pvalue, expected, rtol=3e-3)


@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_with_terms_from_the_flexible_step(monkeypatch, dependence):
    (x, y), (options, labels) = sample("quiet", 2), DEPENDENCE[dependence]
    y[:, 0] += 2 * x[:, 0]
    extra = np.random.default_rng(0).normal(size=(20, N))

    def extend(inputs, own, response, design, *_):
        nothing = flexible.no_extension(inputs)
        terms = orth((extra - extra @ design.T @ design).T).T
        terms = np.pad(terms, [(0, len(nothing.terms) - len(terms)), (0, 0)])
        return nothing._replace(terms=terms, used=np.array(True))

    monkeypatch.setattr(evidence, "extend", extend)
    found = in_numpy(x, y, coordinates=[0], **options).pvalue
    np.testing.assert_allclose(found, default_pvalue(x, y, 0, labels, extra), rtol=3e-3)


def test_a_design_with_many_curves(run):
    """The three selections together take more terms than one may."""
    x, rng = predictors(0, 200, 12, 0.0)
    x[:, 11] = np.sum(x[:, :10] ** 2, axis=1) + rng.normal(size=200)
    y = np.sum(x[:, :10] * x[:, 1:11], axis=1) + 0.3 * rng.normal(size=200)
    found = run(x, y, coordinates=[11]).pvalue
    np.testing.assert_allclose(found, default_pvalue(x, y, 11), rtol=3e-3)


def test_the_allowance_for_a_misfit(run):
    (x, rng), flags = predictors(3), []
    noise = rng.normal(size=N)
    for slope in np.linspace(0, 0.8, 11):
        y = slope * x[:, 0] + noise
        plain = default_pvalue(x, y, 0)
        for delta in (0.5, 2.0, 4.0):
            found = run(x, y, {"bias": delta}, coordinates=[0])
            pvalue, flagged = allow_for_misfit(plain, delta if plain < 0.2 else 0)
            assert found.pvalue[0] == pytest.approx(pvalue, rel=0.01)
            assert found.status[0] == flagged * fmct.Status.POSSIBLE_SHARED_CAUSE
            flags.append(flagged)
        undone = run(x, y, {"interpolates": True}, coordinates=[0])
        assert undone.status[0] == (plain < 0.05) * fmct.Status.POSSIBLE_SHARED_CAUSE
    assert 3 < sum(flags) < 25


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_program_on_linear_data(seed):
    x, y = sample("linear", seed)
    expected = [default_pvalue(x, y, j) for j in range(P)]
    np.testing.assert_allclose(fmct.coordinate_test(KEY, x, y).pvalue, expected, rtol=0.02)
