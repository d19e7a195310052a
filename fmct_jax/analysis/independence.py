"""`independence_test`: one conditional p-value, in NumPy, for callers that need thousands."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._math.numerics import as_real
from fmct_jax.analysis.procedure import key_of, seed_of
from fmct_jax.methods import CoordinateTest, Method
from fmct_jax.methods.api import model_for, suited
from fmct_jax.methods.data import Data, Hypotheses
from fmct_jax.methods.driver import run_in_numpy
from fmct_jax.methods.options import Options
from fmct_jax.spaces import Space, resolve_space
from fmct_jax.spaces.base import embed_on_host
from fmct_jax.spaces.flat import FlatSpace
from fmct_jax.spaces.measured import Measured
from fmct_jax.status import Status


class IndependenceTest(NamedTuple):
    statistic: float
    """−log₁₀ of the looks' p-value; or in under 20 rows, where it permutes, the pseudo-F."""
    pvalue: float
    """NaN under every `status` but `OK`."""
    status: Status


def independence_test(
    seed: int | PRNGKeyArray, x: Any, y: Any, given: Any = None, *, space: str | Space = "euclidean"
) -> IndependenceTest:
    """The default test of whether `x` and `y` are independent, `given` other variables.

    It compiles nothing and writes no report. As in `coordinate_test`, rows pair by their position
    and are taken as independent, and a wrong value sets the `status`.

    Args:
        seed: An integer seed, or a PRNG key. It matters only in under 20 rows.
        x: A number or a label for each row, or several columns that are tested together.
        y: A response in the `space`, or a label for each row.
        given: Columns of numbers or labels.
        space: The response's space: a name, such as `"wasserstein"`, or a `spaces.Space`.

    Returns:
        The `statistic`, the `pvalue` and the `status`. The p-value is NaN under every status but
        `OK`.

    Examples:
        >>> z, *noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> x, y = z**2 + noise[0], z**2 + noise[1]
        >>> independence_test(0, x, y).pvalue < 1e-6 < 0.05 < independence_test(0, x, y, z).pvalue
        True
    """
    indexes = [each.index for each in (x, y, given) if isinstance(each, pd.Series | pd.DataFrame)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("x, y and given have different indexes; align them, or use analyze")
    own = as_columns("x", x)
    others = own[:, :0] if given is None or not np.size(given) else as_columns("given", given)
    if len(others) != len(own):
        raise ValueError(f"x has {len(own)} rows but given has {len(others)}")
    response = as_columns("y", y) if np.ndim(y) == 1 else y
    result = run_eagerly(seed, np.hstack([own, others]), response, [range(own.shape[1])], space)
    return IndependenceTest(
        float(result.statistic[0]), float(result.pvalue[0]), Status(int(result.status[0]))
    )


def run_eagerly(
    seed: Any,
    x: Float[np.ndarray, "n p"],
    y: Any,
    groups: Any,
    space: str | Space = "euclidean",
    method: str | Method = "orthogonal",
) -> CoordinateTest:
    """`coordinate_test` in NumPy."""
    space, y = resolve_space(space), np.asarray(as_real("y", y), float)
    dimension, points = space.dimension(y.shape), jax.device_get(embed_on_host(space, y))
    measured = space if isinstance(space, FlatSpace) else Measured(space, points)
    data, options = Data(x, points, measured, dimension).checked(), Options.of(method)
    if not (model := model_for(data, options)).permutes:
        options = options.fitting_with(num_bootstrap=0)  # no p-value rests on the draws
    key = key_of(seed_of(seed))
    return run_in_numpy(Hypotheses.of(groups), key, suited(data, options, model), options, model)


def as_columns(name: str, values: Any) -> Float[np.ndarray, "n k"]:
    """Numbers as they are, and an indicator for each label. A missing label is a row of NaN."""
    if np.ndim(values) not in (1, 2):
        raise ValueError(f"{name} must have one or two axes; got shape {np.shape(values)}")
    typed = isinstance(values, pd.Series | pd.DataFrame | pd.Categorical)
    if not typed and np.asarray(values).dtype.kind not in "OUS":
        return np.asarray(as_real(name, values), float).reshape(len(values), -1)
    blocks = []
    for _, column in pd.DataFrame(values).infer_objects().items():
        if pd.api.types.is_numeric_dtype(column):
            blocks.append(column.to_numpy(float, na_value=np.nan)[:, None])
            continue
        codes, levels = pd.factorize(column)
        if 2 * len(levels) > len(codes):
            raise ValueError(f"{name} has {len(levels)} labels in {len(codes)} rows; give numbers")
        indicators = codes[:, None] == np.arange(1 if len(levels) <= 2 else len(levels))
        blocks.append(np.where(codes[:, None] < 0, np.nan, indicators))
    return np.hstack(blocks)
