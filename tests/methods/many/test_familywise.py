"""The step-down maximum, on drawn levels whose dependence is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fmct_jax.methods.many.familywise import familywise, tally_draws
from fmct_jax.selection import select_in_numpy


def adjusted(pvalues, deviates, tested=None, parts=1, undrawn=0):
    """`deviates` of shape (responses, draws) stand for one look."""
    tested = np.ones(len(pvalues), bool) if tested is None else tested
    levels = (20 * deviates[:, None]).clip(0, 95).astype(np.int32)
    given = pvalues, tested, levels, np.ones((len(pvalues), 1))
    first, *rest = map(tally_draws, *(np.array_split(each, parts) for each in given))
    for other in rest:
        first = first.merged(other)
    return familywise(pvalues, tested, first, undrawn)


def equicorrelated(rng, count, correlation, draws=20_000):
    common, own = rng.normal(size=draws), rng.normal(size=(count, draws))
    return correlation**0.5 * common + (1 - correlation) ** 0.5 * own


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9, 1 - 1e-9])
def test_the_smallest_pvalue_gets_the_chance_of_the_maximum(correlation):
    pvalues = np.append(1e-3, np.full(49, 0.5))
    found = adjusted(pvalues, equicorrelated(np.random.default_rng(0), 50, correlation))[0]
    common = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    below = (stats.norm.isf(1e-3) - correlation**0.5 * common) / (1 - correlation) ** 0.5
    assert found == pytest.approx(1 - np.mean(stats.norm.cdf(below) ** 50), rel=0.1)


def test_it_steps_down_past_the_findings():
    """Forty independent findings, and ten copies of one response."""
    rng = np.random.default_rng(1)
    deviates = np.concatenate([equicorrelated(rng, 40, 0), equicorrelated(rng, 10, 1)])
    found = adjusted(np.repeat([1e-9, 0.01], [40, 10]), deviates)
    np.testing.assert_allclose(found[40:], 0.01, rtol=0.25)


def test_few_distinct_draws_give_no_licence():
    """No draw reaches as far as the p-value, so nothing speaks against Bonferroni's bound."""
    deviates = np.random.default_rng(2).integers(0, 3, (200, 499)).astype(float)
    assert adjusted(np.append(2e-4, np.full(199, 0.5)), deviates)[0] == pytest.approx(0.04)


def test_responses_without_draws_count_as_by_bonferroni():
    pvalues, deviates = np.full(20, 0.002), equicorrelated(np.random.default_rng(3), 20, 1)
    extra = adjusted(pvalues, deviates, undrawn=5) - adjusted(pvalues, deviates)
    np.testing.assert_allclose(extra, 5 * 0.002)


@given(st.integers(0, 2**31), st.integers(3, 40), st.floats(0, 1))
def test_it_lies_between_the_pvalue_and_holms_however_it_is_streamed(seed, count, correlation):
    rng = np.random.default_rng(seed)
    tested = np.append(True, rng.random(count - 1) < 0.8)
    pvalues = np.where(tested, rng.random(count) ** 6, np.nan)
    deviates = equicorrelated(rng, count, correlation, 199)
    found = adjusted(pvalues, deviates, tested)
    np.testing.assert_allclose(adjusted(pvalues, deviates, tested, parts=3), found)
    np.testing.assert_allclose(adjusted(pvalues[tested], deviates[tested]), found[tested])
    found, pvalues = found[tested], pvalues[tested]
    assert (found >= pvalues).all()
    assert (found <= select_in_numpy(pvalues, 0.1, "holm").adjusted * (1 + 1e-9)).all()
    assert (np.diff(found[np.argsort(pvalues)]) >= 0).all()


def test_the_looks_shares_add_up():
    """Independent responses cost what Šidák says, however the level is split among the looks."""
    deviates = np.random.default_rng(3).normal(size=(50, 2, 20_000))
    pvalues, tested = np.full(50, 0.001), np.ones(50, bool)
    levels = (20 * deviates).clip(0, 95).astype(np.int32)
    draws = tally_draws(pvalues, tested, levels, np.full((50, 2), 0.5))
    np.testing.assert_allclose(familywise(pvalues, tested, draws), 1 - 0.999**50, rtol=0.1)
