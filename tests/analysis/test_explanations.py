"""The note beside a linear finding that the default test does not confirm, and its steadiness."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import fmct_jax as fmct
from fmct_jax.analysis.effects.rivals import linear_pvalue
from helpers import N, predictors

pytestmark = pytest.mark.filterwarnings("ignore:The rows look serially")
CAUSES = {
    "a curve": (lambda x: np.cos(2 * x["depth"]), {"depth"}),
    "a product": (lambda x: x["east"] * x["north"] / 1.5, {"east", "north"}),
}


def study(cause, seed=0, effect=0.0):
    values, rng = predictors(seed, correlation=0.0)
    x = pd.DataFrame(values, columns=["depth", "east", "north", "wind", "salt"])
    shared, own = cause(x).to_numpy(), rng.normal(size=N) / 2
    x["salt"] = shared + own
    return x, (shared + effect * own)[:, None] + rng.normal(size=(N, 3)) / 2


def note(x, y, **options):
    return (
        fmct.analyze(0, x, y, test="salt", adjust=list(x.columns[:4]), **options)
        .to_frame()
        .loc["salt", "note"]
    )


@pytest.mark.parametrize(
    "options", [{}, {"clusters": np.arange(N) // 2}, {"strata": np.arange(N) // 4}]
)
@pytest.mark.parametrize(("cause", "names"), CAUSES.values(), ids=CAUSES)
def test_the_note_names_the_shared_cause(cause, names, options):
    text = note(*study(cause), **options)
    assert "with linear adjustment" in text
    assert (
        set(re.search("nonlinear confounding by (.*) could", text)[1].split(", ")[: len(names)])
        == names
    )


def test_a_finding_a_plain_null_and_the_papers_method_get_no_such_note():
    cause = CAUSES["a curve"][0]
    assert note(*study(cause, effect=1)) == ""
    assert note(*study(lambda x: x["depth"])) == ""
    assert "linear adjustment" not in note(*study(cause), method="centered", alpha=1e-9)


def test_the_first_pvalue_is_the_f_tests_for_one_number():
    x, rng = predictors(1)
    y = 0.25 * x[:, 0] + rng.normal(size=N)
    fit = fmct.analyze(0, x, y)._further.fit
    found = [linear_pvalue(fit, [j]) for j in range(5)]
    design = np.column_stack([x, np.ones(N)])
    slopes, squares, *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / (N - 6))
    np.testing.assert_allclose(found, 2 * student.sf(abs(slopes / errors), N - 6)[:5], rtol=0.15)


def test_the_first_pvalue_is_permanovas_for_a_wide_response():
    x, rng = predictors(2, 40, 2)
    y = (rng.normal(size=(40, 30)) + 0.13 * x[:, :1]) * 0.9 ** np.arange(30)
    others = np.linalg.qr(np.column_stack([np.ones(40), x[:, 1]]))[0]
    own, left = (v - others @ (others.T @ v) for v in (x[:, 0], y))
    draws = np.array([own, *(rng.permutation(own) for _ in range(20_000))])
    draws = draws - draws @ others @ others.T
    squares = np.sum((draws @ left) ** 2, axis=1) / np.sum(draws**2, axis=1)
    expected = np.mean(squares >= squares[0])
    assert 0.001 < expected < 0.3
    assert 0.6 < linear_pvalue(fmct.analyze(0, x, y)._further.fit, [0]) / expected < 1.6


@pytest.mark.parametrize("seed", range(2))
def test_names_of_levels_order_units_and_signs_change_nothing(seed):
    rng = np.random.default_rng(seed)
    soil, plot = rng.permutation(np.arange(72) % 4), rng.permutation(np.arange(72) % 3)
    depth, salt = rng.normal(size=(2, 72))
    shared = 1.5 * np.sin(3 * depth) + (soil == 0) * depth
    y = (shared + 0.5 * (soil == 1) + 0.3 * salt)[:, None] + rng.normal(size=(72, 3))

    def answers(letters, factor, order):
        letters, step = np.array(list(letters)), int(np.sign(factor))
        x = pd.DataFrame(
            {"soil": letters[soil], "depth": factor * depth, "salt": (salt + shared) / factor}
        )
        x = x.iloc[order, ::step].reset_index(drop=True)
        report = fmct.analyze(int(order[0]), x, y[order], strata=letters[plot][order])
        pairs = np.sort(report.contrasts("soil")["pvalue"])
        return np.log([*report.to_frame()["pvalue"].sort_index(), report.overall["pvalue"], *pairs])

    expected = answers("abcd", 1, np.arange(72))
    np.testing.assert_allclose(answers("dcab", -250, rng.permutation(72)), expected, 0.02, 0.02)
    assert expected.min() < np.log(0.01)
