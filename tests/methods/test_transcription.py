"""The default test against its formulas, which catches what a simulation is too coarse for."""

import numpy as np
import pytest
from helpers import KEY, N, P, predictors
from transcription import default_pvalue

import fmct_jax as fmct
from fmct_jax._engines import eagerly
from fmct_jax.methods.orthogonal import evidence, flexible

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


@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.parametrize("name", RESPONSES)
def test_without_the_flexible_step(monkeypatch, name, dependence):
    monkeypatch.setattr(evidence, "extend", lambda inputs, *_: flexible.no_extension(inputs))
    (x, y), (options, labels) = sample(name, len(name + dependence)), DEPENDENCE[dependence]
    with eagerly():
        found = fmct.coordinate_test(KEY, x, y, **options)
    expected = [default_pvalue(x, y, j, labels) for j in range(P)]
    np.testing.assert_allclose(found.pvalue, expected, rtol=3e-3)
    np.testing.assert_allclose(found.statistic, -np.log10(expected), atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_program_on_linear_data(seed):
    x, y = sample("linear", seed)
    expected = [default_pvalue(x, y, j) for j in range(P)]
    np.testing.assert_allclose(fmct.coordinate_test(KEY, x, y).pvalue, expected, rtol=0.02)
