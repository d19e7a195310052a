"""The test of spread where Levene's is too ready to reject: in small groups."""

import numpy as np
import pandas as pd
from scipy import stats

from fmct_jax.analysis.effects.linear import fit_linear
from fmct_jax.analysis.effects.spread import Spread
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.request import Request


def pvalue(groups, y):
    study = build_study(pd.DataFrame({"group": groups}), y, None, Request())
    fit = fit_linear(study, None)
    return Spread(fit, fit).pvalue(study.columns["group"])


def test_equal_spreads_in_groups_of_four_keep_the_level():
    rng, groups = np.random.default_rng(0), np.repeat(list("abcdef"), 4)
    samples = rng.standard_t(3, size=(200, 24))
    pvalues = np.array([pvalue(groups, y) for y in samples])
    levenes = np.array([stats.levene(*y.reshape(6, 4), center="mean").pvalue for y in samples])
    assert np.isfinite(pvalues).all()
    assert np.mean(pvalues <= 0.05) <= 0.08 < np.mean(levenes <= 0.05)
    assert 0.3 < np.mean(pvalues <= 0.5) < 0.7


def test_in_large_groups_it_is_levenes_test():
    rng, groups = np.random.default_rng(0), np.repeat(["a", "b"], 100)
    samples = rng.normal(size=(20, 200)) * np.where(groups == "a", 1, 1.3) + 3 * (groups == "a")
    pvalues = np.array([pvalue(groups, y) for y in samples])
    levenes = [stats.levene(*y.reshape(2, 100), center="mean").pvalue for y in samples]
    np.testing.assert_allclose(np.log(pvalues), np.log(levenes), rtol=0.15, atol=0.1)
    assert np.mean(pvalues <= 0.05) > 0.5
