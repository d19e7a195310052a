"""The test of spread where Levene's is too ready to reject: in small groups."""

import numpy as np
import pandas as pd

from fmct_jax.analysis.effects.linear import fit_linear
from fmct_jax.analysis.effects.spread import Spread
from fmct_jax.inputs.build import build_study
from fmct_jax.inputs.request import Request


def test_equal_spreads_in_groups_of_four_keep_the_level():
    rng, groups = np.random.default_rng(0), pd.DataFrame({"group": np.repeat(list("abcdef"), 4)})

    def pvalue():
        study = build_study(groups, rng.standard_t(3, size=24), None, Request())
        fit = fit_linear(study, None)
        return Spread(fit, fit).pvalue(study.columns["group"])

    pvalues = np.array([pvalue() for _ in range(200)])
    assert np.isfinite(pvalues).all()
    assert np.mean(pvalues <= 0.05) <= 0.08
