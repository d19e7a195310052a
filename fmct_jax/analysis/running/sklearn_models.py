"""Held-out residuals from a scikit-learn regressor, which cannot run in compiled code."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fmct_jax._runtime.progress import show_progress
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.inputs.rows.strata import centered
from fmct_jax.inputs.study import Study
from fmct_jax.nuisance.crossfit import FOLDS, folds_if_needed
from fmct_jax.scores.units import dependence_units
from fmct_jax.transforms import Identity, apply_family


def outside_residuals(
    data: Study, hypotheses: Sequence[Sequence[int]], procedure: Procedure
) -> Float[np.ndarray, "h n q"]:
    """As `coordinate_test` takes them: of the tested columns, or of their transformations."""
    from sklearn.base import clone

    model, family = procedure.regressor, procedure.options.fitting.family
    # An invariant method transforms the columns by itself.
    family = None if procedure.method.is_invariant or family == Identity() else family
    _check_model(model)
    n, pooled = len(data.x), np.concatenate([data.x, data.x_unlabeled])
    pooled = pooled if data.strata is None else centered(pooled, data.strata)
    z, rows = unit_columns(pooled) * np.sqrt(len(pooled)), np.arange(len(pooled))
    fold_key, seed_key = jax.random.split(jax.random.fold_in(procedure.key, 2**31 - 1))
    splits = [(rows[n:], rows[:n])]
    units = dependence_units(n, procedure.block_length, data.clusters)
    if (folds := folds_if_needed(fold_key, n, len(data.x_unlabeled), units)) is not None:
        held = [np.flatnonzero(np.asarray(folds) == fold) for fold in range(FOLDS)]
        splits = [(np.delete(rows, test), test) for test in held if len(test)]
    seed = int(jax.random.bits(seed_key, dtype=jnp.uint32))
    model = clone(model)
    for part in _parts(model):
        if getattr(part, "random_state", seed) is None:
            part.random_state = seed

    def targets(column: int) -> Float[np.ndarray, "rows q"]:
        if family is None:
            return z[:, [column]]
        values = np.asarray(apply_family(family, jnp.asarray(z[:, column])), float)
        return unit_columns(values) * np.sqrt(len(z))

    width = targets(0).shape[1] * max(map(len, hypotheses))
    residuals = np.zeros((len(hypotheses), n, width))
    title = f"Fitting {type(model).__name__}"
    with show_progress(title, len(hypotheses), procedure.progress) as advance, _global_seed(seed):
        for index, members in enumerate(hypotheses):
            others = np.delete(z, list(members), axis=1) if len(members) < z.shape[1] else 0 * z
            for slot, target in enumerate(np.concatenate([targets(j) for j in members], axis=1).T):
                for train, test in splits:
                    fitted = clone(model).fit(others[train], target[train]).predict(others[test])
                    residuals[index, test, slot] = target[test] - np.ravel(fitted)
            # The model saw standardized columns, and residuals are in the units of x.
            if procedure.method.is_invariant or (family is None and len(members) == 1):
                residuals[index, :, : len(members)] *= pooled[:, list(members)].std(0)
            advance(1)
    return residuals


def _parts(value: Any) -> Iterator[Any]:
    """A model and all that its parameters hold, such as steps, splitters and grids of models."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, dict | list | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _parts(inner)


def _check_model(model: Any) -> None:
    from sklearn.base import is_classifier
    from sklearn.compose import ColumnTransformer

    if is_classifier(model):
        raise ValueError(f"nuisance must be a regressor; {type(model).__name__} is a classifier")
    for part in _parts(model):
        for name, _, columns in part.transformers if isinstance(part, ColumnTransformer) else ():
            every = isinstance(columns, slice) and columns == slice(0, None)
            if not (every or callable(columns) or np.size(columns) == 0):
                raise ValueError(
                    f"the ColumnTransformer's step {name!r} picks the columns {columns!r}, but a "
                    "nuisance model gets an array of standardized columns, with categories as "
                    "indicators and without the column under test, so names and places do not "
                    "hold. Transform the columns before the call, and give the model alone"
                )


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """For a model that draws from NumPy's global generator, which is then put back."""
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)
