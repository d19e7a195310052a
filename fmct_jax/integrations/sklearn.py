"""The default test as a feature selector of scikit-learn."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.cluster import hierarchy

from fmct_jax._runtime.checks import check_choice, check_fraction
from fmct_jax.analysis.independence import run_eagerly
from fmct_jax.inputs.account import listing
from fmct_jax.inputs.predictors.columns import unit_columns
from fmct_jax.methods.api import MIN_PERMUTED_ROWS
from fmct_jax.selection import RULES, select_in_numpy
from fmct_jax.status import Status, was_tested

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ImportError("this needs scikit-learn: pip install scikit-learn") from error

__all__ = ["FMCTSelector"]

# The mean absolute correlation from which columns count as a group.
_COLLINEAR = 0.7
# Whole numbers with more values than this, or than a share of the rows, are amounts.
_MOST_CLASSES, _ROWS_PER_CLASS = 50, 5


class FMCTSelector(SelectorMixin, BaseEstimator):
    """Select the features that matter given all the others, at false discovery rate `alpha`.

    The rows are taken as independent.

    Args:
        alpha: The false discovery rate.
        rule: As in `fmct.select`.
        target: `"classes"` or `"numbers"`. By default, text and up to 50 whole numbers that each
            come five times on average are classes.
        random_state: The seed, which matters only in under 20 rows.

    Attributes:
        pvalues_: NaN for a feature that could not be tested.
        adjusted_: The smallest rate at which each is selected.
        hidden_groups_: Collinear features, by their names or numbers, that add to the selected ones
            as a group, although none is selected itself. `fit` warns of them.
        status_: Each feature's `Status`, which says why.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(150, 4))
        >>> FMCTSelector().fit(x, x[:, 2] ** 2 > 0.5).get_support(indices=True).tolist()
        [2]
    """

    def __init__(
        self, alpha: float = 0.1, *, rule: str = "by", target: str = "auto", random_state: int = 0
    ) -> None:
        self.alpha, self.rule, self.target, self.random_state = alpha, rule, target, random_state

    def fit(self, X: Any, y: Any) -> "FMCTSelector":
        """Test each feature given all the others, and select.

        Args:
            X: The features, with a row for each observation.
            y: Classes, numbers, or a vector for each row.

        Returns:
            The selector itself.
        """
        check_fraction("alpha", self.alpha)
        check_choice("rule", self.rule, RULES)
        check_choice("target", self.target, ("auto", "classes", "numbers"))
        x, y = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, ensure_min_samples=MIN_PERMUTED_ROWS
        )
        response = self._response(y)
        result = run_eagerly(self.random_state, x, response, [(j,) for j in range(x.shape[1])])
        if (result.status == Status.CONSTANT_RESPONSE).any():
            raise ValueError("y has one class or value, so no feature can matter")
        self.pvalues_, self.status_ = np.asarray(result.pvalue), np.asarray(result.status)
        self.support_, self.adjusted_ = self._selection(self.pvalues_, self.status_)
        names = getattr(self, "feature_names_in_", np.arange(x.shape[1]))
        self.hidden_groups_ = [names[group].tolist() for group in self._hidden(x, response)]
        if self.hidden_groups_:
            groups = "; ".join(f"({listing(group, 40)})" for group in self.hidden_groups_)
            warnings.warn(
                "Collinear features hide one another. Each of these groups adds to the selected "
                f"features, but none of its own does given all the others: {groups}. Keep one "
                "feature or a summary of each group, and fit again.",
                stacklevel=2,
            )
        return self

    def _response(self, y: np.ndarray) -> Float[np.ndarray, "n w"]:
        """An indicator for each class. Several targets are standardized, so that each counts."""
        blocks = []
        for column in y.reshape(len(y), -1).T:
            levels, codes = np.unique(column, return_inverse=True)
            if self.target == "classes" or (self.target == "auto" and _are_classes(levels, len(y))):
                block = 1.0 * (codes[:, None] == np.arange(len(levels)))
            else:
                block = column.astype(float)[:, None]
            block = block - block.mean(0)
            blocks.append(block / (np.linalg.norm(block) or 1))
        return np.hstack(blocks)

    def _selection(self, pvalues: np.ndarray, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tested, selected = was_tested(status), np.zeros(len(pvalues), bool)
        adjusted = np.full(len(pvalues), np.nan)
        if tested.any():
            found = select_in_numpy(pvalues[tested], self.alpha, self.rule)
            selected[tested], adjusted[tested] = found.selected, found.adjusted
        return selected, adjusted

    def _hidden(self, x: Float[np.ndarray, "n p"], response: np.ndarray) -> list[np.ndarray]:
        """Groups by average linkage. One matters if it does given the selected features alone."""
        if x.shape[1] < 2:
            return []
        z = unit_columns(x)
        distances = (1 - np.abs(z.T @ z))[np.triu_indices(x.shape[1], 1)].clip(0)
        labels = hierarchy.fcluster(
            hierarchy.linkage(distances, "average"), 1 - _COLLINEAR, "distance"
        )
        groups = [np.flatnonzero(labels == label) for label in dict.fromkeys(labels)]
        groups = [group for group in groups if len(group) > 1 and not self.support_[group].any()]
        if not groups:
            return []
        # Given all the other columns, the groups would hide one another too.
        beside = (np.hstack([x[:, group], x[:, self.support_]]) for group in groups)
        tests = [
            run_eagerly(self.random_state, columns, response, [range(len(group))])
            for columns, group in zip(beside, groups, strict=True)
        ]
        pvalues, status = np.array([(test.pvalue[0], test.status[0]) for test in tests]).T
        found = self._selection(pvalues, status)[0]
        return [group for group, matters in zip(groups, found, strict=True) if matters]

    def _get_support_mask(self) -> Bool[np.ndarray, " p"]:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _are_classes(levels: np.ndarray, rows: int) -> bool:
    try:
        whole = (levels.astype(float) % 1 == 0).all()
    except ValueError:
        return True
    few = len(levels) <= min(_MOST_CLASSES, max(rows / _ROWS_PER_CLASS, 3))
    return levels.dtype.kind in "US" or bool(whole and few)
