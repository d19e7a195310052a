"""Held-out residuals from a scikit-learn regressor, which cannot run in compiled code."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._progress import show_progress
from fmct_jax.methods.driver import dependence_units
from fmct_jax.nuisance.crossfit import FOLDS, assign_folds
from fmct_jax.study.build import Study
from fmct_jax.study.columns import unit_columns
from fmct_jax.study.strata import centered
from fmct_jax.transforms import Family, apply_family


def outside_residuals(
    key: PRNGKeyArray,
    model: Any,
    data: Study,
    hypotheses: Sequence[Sequence[int]],
    family: Family | None,
    block_length: int | None,
    progress: bool,
) -> Float[np.ndarray, "h n q"]:
    """Residuals of each hypothesis's standardized columns, or of their transformations."""
    from sklearn.base import clone, is_classifier

    if is_classifier(model):
        raise ValueError(f"nuisance must be a regressor; {type(model).__name__} is a classifier")
    n, pooled = len(data.x), np.concatenate([data.x, data.x_unlabeled])
    pooled = pooled if data.strata is None else centered(pooled, data.strata)
    z, rows = unit_columns(pooled) * np.sqrt(len(pooled)), np.arange(len(pooled))
    fold_key, seed_key = jax.random.split(key)
    splits = [(rows[n:], rows[:n])]
    if len(data.x_unlabeled) < n:
        folds = np.asarray(
            assign_folds(fold_key, n, dependence_units(n, block_length, data.clusters))
        )
        held = [np.flatnonzero(folds == fold) for fold in range(FOLDS)]
        splits = [(np.delete(rows, test), test) for test in held if len(test)]
    seed = int(jax.random.bits(seed_key, dtype=jnp.uint32))
    unset = [k for k, v in model.get_params().items() if k.endswith("random_state") and v is None]
    model = clone(model).set_params(**dict.fromkeys(unset, seed))

    def targets(column: int) -> Float[np.ndarray, "rows q"]:
        if family is None:
            return z[:, [column]]
        values = np.asarray(apply_family(family, jnp.asarray(z[:, column])), float)
        return unit_columns(values) * np.sqrt(len(z))

    width = targets(0).shape[1] * max(map(len, hypotheses))
    residuals = np.zeros((len(hypotheses), n, width))
    with show_progress(f"Fitting {type(model).__name__}", len(hypotheses), progress) as advance:
        for index, members in enumerate(hypotheses):
            others = np.delete(z, list(members), axis=1) if len(members) < z.shape[1] else 0 * z
            for slot, target in enumerate(np.concatenate([targets(j) for j in members], axis=1).T):
                for train, test in splits:
                    fitted = clone(model).fit(others[train], target[train]).predict(others[test])
                    residuals[index, test, slot] = target[test] - np.ravel(fitted)
            advance(1)
    return residuals
