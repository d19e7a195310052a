"""What must not become a finding, and what must."""

import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct
from fmct_jax.analysis.many import survey
from fmct_jax.methods.many.design import pooled_sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table(x, ys, **options):
    return fmct.analyze_many(0, x, ys, **{"coordinates": ["x0"], **options}).to_frame()


@pytest.mark.parametrize(
    "cause", [lambda u: u**2, lambda u: 1.5 * np.sin(4 * u), lambda u: 2.5 * (u > 0.4)]
)
@pytest.mark.parametrize(("strength", "followers"), [(0.5, 60), (1.5, 2)])
def test_a_shared_curve_lights_up_nothing(cause, strength, followers):
    """Faint in the predictor and common among the responses, or the other way round."""
    rng = np.random.default_rng(0)
    x, ys = rng.normal(size=(120, 2)), rng.normal(size=(60, 120, 2))
    x[:, 0] += strength * cause(x[:, 1])
    ys[:followers] += cause(x[:, 1:])
    found = table(x, ys, independent=True)
    assert found["familywise"].min() > 0.01 and np.mean(found["pvalue"] < 0.05) < 0.15
    unadjusted = table(x[:, :1], ys[:followers], independent=True)
    assert unadjusted["selected"].mean() > 0.5


def test_one_responses_square_does_not_pass_for_a_bend():
    rng = np.random.default_rng(1)
    x, ys = rng.normal(size=(400, 2)), rng.normal(size=(300, 400))
    x[:, 0] = 0.4 * x[:, 0] + x[:, 1]
    hidden = np.setdiff1d(np.arange(300), pooled_sample(300, 1))[0]
    ys[hidden] += 3 * x[:, 1] ** 2
    ys[0] += x[:, 0] ** 2 - x[:, 1] ** 2
    pvalues = table(x, ys, independent=True)["pvalue"]
    assert pvalues[0] < 0.005 < pvalues[hidden]


def test_an_outlier_in_the_row_of_highest_leverage_is_no_finding():
    rng = np.random.default_rng(2)
    x, ys = rng.lognormal(size=(40, 1)), rng.normal(size=(30, 40))
    x[0], ys[:, 0] = 40, np.linspace(5, 50, 30)
    assert 2e-5 < table(x, ys)["pvalue"].min() < 0.05


def test_each_look_finds_its_effect_far_below_the_draws_resolution():
    rng = np.random.default_rng(3)
    x, ys = rng.normal(size=(200, 2)), rng.normal(size=(20, 200, 3))
    ys[0] += x[:, :1]
    ys[1] += x[:, :1] ** 2
    ys[2] *= np.exp(0.6 * x[:, :1])
    ys[3] = ys[3] * [100, 1, 1] + x[:, :1] * [0, 0, 1]
    found = table(x, ys)
    assert np.flatnonzero(found["selected"]).tolist() == [0, 1, 2, 3]
    assert found["familywise"][:4].max() < 1e-5


def subjects(rng, dependent):
    """A dose for each of 24 subjects, who are seen 6 times. It does nothing."""
    labels = np.arange(144) // 6
    x = pd.DataFrame({"dose": rng.normal(size=24)[labels], "subject": [f"s{k}" for k in labels]})
    ys = rng.normal(size=(300, 144))
    return x, ys + 2 * dependent[:, None] * rng.normal(size=(300, 24))[:, labels]


@pytest.mark.parametrize("options", [{}, {"units": "subject"}])
def test_repeated_subjects_are_allowed_for_declared_or_not(options):
    x, ys = subjects(np.random.default_rng(4), np.ones(300))
    ask = {"coordinates": None, "test": "dose"}
    assert np.mean(table(x, ys[:100], **ask, **options)["pvalue"] < 0.05) < 0.11
    assert np.mean(table(x, ys[:100], **ask, independent=True)["pvalue"] < 0.05) > 0.25


def test_a_finding_is_searched_for_a_dependence_of_its_own(monkeypatch):
    """The pool holds 256 of the 300 responses, and not the one that wanders."""
    rng = np.random.default_rng(5)
    x, ys = rng.normal(size=(150, 1)).cumsum(0), rng.normal(size=(300, 150))
    hidden = np.setdiff1d(np.arange(300), pooled_sample(300, 1))[0]
    ys[hidden] = rng.normal(size=150).cumsum()
    row = table(x, ys).iloc[hidden]
    assert not row["selected"] and "serial dependence" in row["note"]
    monkeypatch.setattr(survey.Survey, "confirm", lambda *_: None)
    assert table(x, ys)["selected"][hidden]


def test_read_depths_that_go_with_a_term_are_evened_out():
    rng, deep = np.random.default_rng(6), np.arange(40) % 2
    depths = np.where(deep, 2000, 60)
    ys = np.stack([rng.multinomial(depths, rng.dirichlet(np.full(30, 0.3))) for _ in range(4)])
    found = table(deep[:, None], ys, space="bray_curtis")
    assert not found["selected"].any() and found["note"].str.contains("subsampling").all()
    assert table(deep[:, None], ys, space="bray_curtis", equalize=False)["selected"].all()


def test_samples_of_unequal_size_make_no_finding():
    rng, large = np.random.default_rng(7), np.arange(30) % 2
    ys = {k: [rng.lognormal(size=size) for size in np.where(large, 200, 8)] for k in range(120)}
    ys[0] = [sample + 2 * shift for sample, shift in zip(ys[0], large, strict=True)]
    found = table(large[:, None], ys, space="wasserstein")
    assert np.flatnonzero(found["selected"]).tolist() == [0]
    assert np.mean(found["pvalue"] < 0.05) < 0.1


def test_few_units_cannot_give_less_than_their_design_allows():
    treated = np.arange(8) % 2
    ys = np.random.default_rng(8).normal(size=(5, 8)) + 50 * treated
    np.testing.assert_allclose(table(treated[:, None], ys)["pvalue"], 2 / 70)
