"""Predictions for the labeled rows from fits that never saw them."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax.nuisance.lasso import Lasso

FOLDS = 5


class Learner(Protocol):
    """A regression of some predictors on the others: an object with two pure methods.

    It is hashable, or a pytree. A pytree's arrays, such as pretrained weights, are traced.
    `x` and `y` arrive standardized, with zeros in the columns of `x` that are under test.

    Examples:
        >>> class LeastSquares(Learner):
        ...     def fit(self, key, x, y, weight):
        ...         return jnp.linalg.lstsq(x * weight[:, None], y * weight[:, None])[0]
        ...
        ...     def predict(self, fit, x):
        ...         return x @ fit
        >>> x = np.random.default_rng(0).normal(size=(60, 2))
        >>> options = {"method": "centered", "nuisance": LeastSquares()}
        >>> (fmct.coordinate_test(jax.random.key(0), x, x[:, 0], **options).pvalue < 0.01).tolist()
        [True, False]
    """

    def fit(
        self,
        key: PRNGKeyArray,
        x: Float[Array, "m p"],
        y: Float[Array, "m q"],
        weight: Float[Array, " m"],
    ) -> Any:
        """Regress `y` on `x`.

        Args:
            key: A PRNG key.
            x: The other predictors.
            y: The columns under test.
            weight: 0 for a row that is held out, and 1 for the others.

        Returns:
            Any pytree.
        """

    def predict(self, fit: Any, x: Float[Array, "n p"]) -> Float[Array, "n q"]:
        """Predict the columns under test.

        Args:
            fit: From `fit`.
            x: The other predictors, in the rows to predict.

        Returns:
            A column for each of `y`'s.
        """


def folds_if_needed(
    key: PRNGKeyArray, n: int, unlabeled: int, units: Int[Array, " n"] | None
) -> Int[Array, " n"] | None:
    """None where the unlabeled rows alone train the learner. Fewer than n would fit worse."""
    return assign_folds(key, n, units) if unlabeled < n else None


def assign_folds(
    key: PRNGKeyArray, n: int, units: Int[Array, " n"] | None = None
) -> Int[Array, " n"]:
    """Random folds. Rows of one block or cluster stay together, or a fit could recall them."""
    if units is None:
        return jax.random.permutation(key, n) % FOLDS
    # The units are dealt out in a random order. Labels that are not in use come last.
    ticket = jax.random.uniform(key, (n,), jnp.float32)
    ticket = jnp.where(jnp.arange(n) > units.max(), ticket + 1, ticket)
    return jnp.argsort(jnp.argsort(ticket))[units] % FOLDS


def held_out_predictions(
    key: PRNGKeyArray,
    learner: Learner,
    x: Float[Array, "rows p"],
    y: Float[Array, "rows q"],
    visible: Bool[Array, " p"],
    n: int,
    folds: Int[Array, " n"] | None,
) -> Float[Array, "n q"]:
    """Predict the first `n` rows of `y`: from the other rows, or across `folds` if given."""

    def fit_predict(key: PRNGKeyArray, rows: slice, weight: Array) -> Float[Array, "n q"]:
        if isinstance(learner, Lasso):
            # Masking the coefficients, not the data, lets all coordinates share Gram matrices.
            return learner.predict(learner.fit(key, x[rows], y[rows], weight, visible), x[:n])
        hidden = jnp.where(visible, x, 0)
        # Held-out targets are blanked, so that even a learner that ignores weights cannot copy.
        fit = learner.fit(key, hidden[rows], y[rows] * weight[:, None], weight)
        predictions = learner.predict(fit, hidden[:n])
        if predictions.shape != y[:n].shape:
            raise ValueError(
                f"a learner's predict must return shape {y[:n].shape}; got {predictions.shape}"
            )
        return predictions.astype(y.dtype)

    if folds is None:
        return fit_predict(key, slice(n, None), jnp.ones(len(x) - n, x.dtype))

    def without(fold: Int[Array, ""]) -> Float[Array, "n q"]:
        weight = jnp.pad(folds != fold, (0, len(x) - n), constant_values=True).astype(x.dtype)
        return fit_predict(jax.random.fold_in(key, fold), slice(None), weight)

    return lax.map(without, jnp.arange(FOLDS))[folds, jnp.arange(n)]
