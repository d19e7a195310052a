"""`coordinate_test` in NumPy's float64, without compiling, as `analyze` runs a small study."""

from typing import Any

import jax
import numpy as np

from fmct_jax.methods import CoordinateTest
from fmct_jax.methods.api import model_for, suited
from fmct_jax.methods.data import Data, Hypotheses, resolve_hypotheses
from fmct_jax.methods.driver import run_in_numpy
from fmct_jax.methods.options import Options
from fmct_jax.spaces import resolve_space
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.spaces.measured import Measured


def arguments(key: Any, x: Any, y: Any, **given: Any) -> tuple[Any, ...]:
    """Those of `run_in_numpy`, from those of `coordinate_test`."""
    y, space = np.asarray(y, float), resolve_space(given.pop("space", "euclidean"))
    with np.errstate(all="ignore"):
        points = jax.device_get(space.embed(y))
    measured = space if isinstance(space, FlatSpace) else Measured(space, points)
    rows = {name: given.pop(name, None) for name in ("x_unlabeled", "clusters", "strata", "time")}
    data = Data(x, points, measured, space.dimension(y.shape), **rows).checked()
    columns = given.pop("coordinates", None), given.pop("groups", None), data.x.shape[1]
    tested, residuals = resolve_hypotheses(*columns), given.pop("residuals", None)
    if residuals is not None:
        residuals = np.reshape(residuals, (len(tested), len(y), -1))
    options = Options.of(given.pop("method", "orthogonal"), **given)
    model = model_for(data, options, plain=residuals is None)
    return Hypotheses.of(tested, residuals), key, suited(data, options, model), options, model


def eager_test(key: Any, x: Any, y: Any, **given: Any) -> CoordinateTest:
    return run_in_numpy(*arguments(key, x, y, **given))
