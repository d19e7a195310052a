import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import false_discovery_control

import fmct_jax as fmct
from fmct_jax import selection
from fmct_jax.simulation import printed

PVALUES = st.lists(st.floats(1e-6, 1) | st.floats(1e-6, 0.02), min_size=8, max_size=8).map(np.array)


@pytest.mark.parametrize("alpha", [0.05, 0.1])
def test_table_4(alpha):
    chosen = fmct.select(np.array(printed.TABLE_4_PVALUES), alpha, rule="paper")
    np.testing.assert_allclose(chosen.evalue, printed.TABLE_4_EVALUES[alpha], atol=0.01)
    assert np.flatnonzero(chosen.selected).tolist() == [1, 4]


@given(p=PVALUES, rule=st.sampled_from(["by", "bh"]))
def test_adjusted_pvalues_match_scipy(p, rule):
    expected = false_discovery_control(p, method=rule)
    np.testing.assert_allclose(fmct.select(p, 0.1, rule=rule).adjusted, expected, rtol=1e-5)


@given(p=PVALUES)
def test_holm_steps_down(p):
    passes = np.cumprod(np.sort(p) <= 0.1003 / np.arange(8, 0, -1)).sum()
    chosen = fmct.select(p, 0.1003, rule="holm")
    assert chosen.selected.sum() == passes
    adjusted = np.maximum.accumulate(np.sort(p) * np.arange(8, 0, -1)).clip(0, 1)
    np.testing.assert_allclose(chosen.adjusted[np.argsort(p)], adjusted, rtol=1e-5)


@given(p=PVALUES, rule=st.sampled_from(["by", "paper"]))
def test_rules_are_e_bh_on_their_evalues(p, rule):
    chosen = fmct.select(p, 0.1003, rule=rule)
    assert (selection.e_bh(chosen.evalue, 0.1003) == chosen.selected).all()


@pytest.mark.parametrize("rule", selection.RULES)
def test_bad_pvalues_are_never_selected(rule):
    batched = jax.jit(jax.vmap(lambda p, alpha: fmct.select(p, alpha, rule=rule)))
    chosen = batched(np.array([[np.nan, 0, -1, 0.9]]), np.array([0.1]))
    assert chosen.selected.tolist() == [[False, True, False, False]]
    assert np.isnan(chosen.adjusted[0, 0])
    lacking, idle = (fmct.select(np.array([0.01, p]), 0.1, rule=rule) for p in (np.nan, 1))
    assert lacking.adjusted[0] == idle.adjusted[0]


@pytest.mark.parametrize("p", [1e-8, 0.03, 0.5, 0.95, 1.0])
def test_integrated_calibrator_averages_the_power_calibrators(p):
    expected = quad(lambda k: k * p ** (k - 1), 0, 1)[0]
    assert selection.integrated_calibrator(p) == pytest.approx(expected, rel=1e-4)
    assert selection.power_calibrator(p, 0.3, 50.0) == pytest.approx(min(0.3 * p**-0.7, 50), 1e-5)


@pytest.mark.parametrize(("alpha", "rule"), [(0, "by"), (5, "by"), ("0.1", "by"), (0.1, "other")])
def test_wrong_options(alpha, rule):
    with pytest.raises(ValueError, match=r"alpha|rule"):
        fmct.select(np.ones(3), alpha, rule=rule)
