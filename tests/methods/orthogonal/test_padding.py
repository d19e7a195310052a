"""Rows of weight 0 change nothing, whatever rule of size lies between the two numbers of rows."""

from dataclasses import replace

import numpy as np
import pytest

from fmct_jax.methods.driver import run_in_numpy
from fmct_jax.spaces.measured import Measured
from helpers import KEY
from support import eager

CAUSES = [
    lambda u, v: 0 * u,
    lambda u, v: 1.4 * np.sin(4 * u),
    lambda u, v: 2.5 * (u > 0) * (v > 0),
    lambda u, v: 2 * np.cos(2 * u * v),
    lambda u, v: 2.0 * (u > 0.3),
]


def study(seed, sizes):
    """Column 0 shares a cause with the response. Columns 1 and 2 have ties."""
    rng = np.random.default_rng(seed)
    n, unlabeled = rng.integers(*sizes[:2]), rng.choice([0, 150])
    x = rng.normal(size=(n + unlabeled, rng.choice([5, 9, 15, 36])))
    cause, width = CAUSES[seed % 5](x[:, -1], x[:, -2]), rng.choice([1, 3, 90])
    x[:, 0], x[:, 1], x[:, 2] = cause + x[:, 0] / 2, x[:, 1] > 0.5, x[:, 2].round()
    y = (
        np.outer(cause[:n] + x[:n, 1] / 3, rng.normal(size=width))
        + rng.standard_t(4, (n, width)) / 2
    )
    options = {"groups": [(0,), (1, 2)], "x_unlabeled": x[n:], "num_bootstrap": 19}
    if width == 3:
        y, options["space"] = (y + 2) / np.linalg.norm(y + 2, axis=1, keepdims=True), "sphere"
    return x[:n], y, options, (rng.integers(max(n + 1, sizes[2]), sizes[3]), 200 * (unlabeled > 0))


@pytest.mark.parametrize(
    ("seeds", "sizes"),
    [
        (range(10), (45, 160, 0, 257)),
        (range(10, 20), (45, 250, 260, 600)),
        (range(20, 25), (260, 800, 1030, 1200)),
        (range(25, 30), (1030, 1200, 1300, 1400)),
    ],
)
def test_a_padded_study_gives_the_same_result(seeds, sizes):
    """The sizes bound the observed rows, and then the held ones."""
    searched = 0
    for seed in seeds:
        x, y, options, rows = study(seed, sizes)
        hypotheses, key, data, *rest = eager.arguments(KEY, x, y, **options)
        padded = data.padded(*rows)
        if "space" in options:
            padded = replace(padded, space=Measured(data.space.space, padded.y))
        plain, same = (run_in_numpy(hypotheses, key, each, *rest) for each in (data, padded))
        np.testing.assert_array_equal(same.status, plain.status)
        for found, expected in zip(
            [same.statistic, same.effect_size, *same.details],
            [plain.statistic, plain.effect_size, *plain.details],
            strict=True,
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-6, err_msg=seed)
        searched += plain.details.bias[0] > 0
    assert searched >= 2
