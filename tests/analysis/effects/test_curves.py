"""An effect of any shape is found, named and drawn."""

import numpy as np
import pandas as pd
import pytest

import fmct_jax as fmct

SHAPES = {
    "three cycles": lambda u: np.sin(6 * np.pi * u),
    "five cycles": lambda u: np.cos(10 * np.pi * u + 1),
    "window": lambda u: 2.0 * (np.abs(u - 0.3) < 0.07),
    "two peaks": lambda u: (
        2 * np.exp(-(((u - 0.25) / 0.05) ** 2)) + 2 * np.exp(-(((u - 0.7) / 0.05) ** 2))
    ),
}


def analyzed(shape, width):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"hour": rng.uniform(size=300), "wind": rng.normal(size=300)})
    y = (shape(x["hour"]) + x["wind"]).to_numpy()[:, None] + 0.7 * rng.normal(size=(300, width))
    return fmct.analyze(0, x, y)


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_effect_and_its_plot_follow_the_shape(shape, width):
    report = analyzed(shape, width)
    assert report.to_frame().loc["hour", ["selected", "kind"]].tolist() == [True, "nonlinear"]
    effect = report.effect("hour")
    assert np.corrcoef(effect.iloc[:, 0], shape(effect.index.to_numpy()))[0, 1] > 0.85
    hours, drawn = report.plot_effect("hour").axes[-1].get_lines()[0].get_data()
    assert np.corrcoef(drawn, shape(np.asarray(hours)))[0, 1] > 0.85
    assert len(report.effect("wind")) == 7
