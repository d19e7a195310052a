"""The questions after the first. Each runs the test again, so none is answered until asked."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from fmct_jax._engines import eagerly
from fmct_jax.analysis.levels import without_baselines
from fmct_jax.analysis.testing import key_and_seed, run_test
from fmct_jax.effects.explained import explained
from fmct_jax.effects.linear import LinearFit, fit_linear
from fmct_jax.effects.prediction import predict_effect
from fmct_jax.methods import CoordinateTest
from fmct_jax.report.findings import Effect
from fmct_jax.selection import select
from fmct_jax.status import Status
from fmct_jax.study.build import Study
from fmct_jax.study.columns import unit_columns

_MAX_JOINT_COLUMNS = 12


@dataclass(frozen=True, eq=False)
class Further:
    study: Study
    seed: int | dict[str, Any]
    options: dict[str, Any]
    tested: list[tuple[int, ...]]
    """The columns of each hypothesis."""
    result: CoordinateTest
    progress: bool

    @cached_property
    def fit(self) -> LinearFit:
        return fit_linear(self.study, self.options["block_length"])

    def effect(self, name: Hashable, curved: bool) -> Effect:
        self._columns(name)
        return predict_effect(self.study, self.fit, name, curved)

    def _columns(self, name: Hashable) -> list[int]:
        if name not in self.study.columns:
            raise ValueError(f"{name!r} is not among the predictors ({self.study.notes[name]})")
        return list(self.study.columns[name])

    def _test(
        self, pooled: Float[np.ndarray, "rows p"], group: Any, factors: list[tuple[int, ...]]
    ) -> CoordinateTest:
        n, key = len(self.study.x), key_and_seed(self.seed)[0]
        study = self.study._replace(x=pooled[:n], x_unlabeled=pooled[n:], factors=factors)
        return run_test(key, study, [tuple(group)], self.options, self.progress)

    @property
    def is_default(self) -> bool:
        return self.options["method"] == "orthogonal"

    @cached_property
    def overall(self) -> dict[str, Any]:
        """One group finds what predictors share, and their own tests what only one of them does."""
        columns = [j for group in self.tested for j in group]
        figures = explained(self.fit, columns)._asdict()
        pvalue, status = float(self.result.pvalue[0]), Status(int(self.result.status[0]))
        if len(self.tested) > 1:
            joint = self._joint(columns)
            known = np.isfinite(self.result.pvalue)
            pvalues = np.append(joint.pvalue, self.result.pvalue[known] * known.sum())
            codes = np.append(joint.status, self.result.status[known])
            # A flagged p-value decides only where no trusted one makes a finding.
            trusted = np.where(codes == Status.OK, pvalues, np.nan)
            pvalues = trusted if (trusted < 0.025).any() else pvalues
            best = int(np.nan_to_num(pvalues, nan=np.inf).argmin())
            pvalue, status = float(np.minimum(2 * pvalues[best], 1)), Status(int(codes[best]))
        notes = [
            status.reason,
            "R² needs more rows than predictors" * np.isnan(figures["r2"]).item(),
        ]
        return {"pvalue": pvalue, **figures, "note": notes[0] or notes[1]}

    def _joint(self, columns: list[int]) -> CoordinateTest:
        study, groups = self.study, [tuple(columns)]
        if self.is_default:
            study, groups = without_baselines(study, groups)
        pooled, columns = np.concatenate([study.x, study.x_unlabeled]), list(groups[0])
        own, most = pooled[:, columns], min(_MAX_JOINT_COLUMNS, len(self.study.x) // 4)
        if len(columns) > most:
            # If the response is independent of them all, it is so of their leading components.
            own = (
                np.linalg.svd(unit_columns(own), full_matrices=False)[0][:, :most] * len(own) ** 0.5
            )
        pooled = np.concatenate([own, np.delete(pooled, columns, axis=1)], axis=1)
        return self._test(pooled, range(own.shape[1]), [])

    def contrasts(self, name: Hashable) -> pd.DataFrame:
        """With one level as the reference, each other level's indicator is a contrast with it."""
        study, columns = self.study, self._columns(name)
        column, pooled = study.table[name], np.concatenate([study.x, study.x_unlabeled])
        if not isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() > 2:
            raise ValueError(f"{name!r} holds numbers. For contrasts, declare it categorical")
        firsts = column.reset_index(drop=True).drop_duplicates().sort_values()
        # A level's row of indicators identifies it among the unlabeled rows too.
        patterns = np.unique(pooled[:, columns], axis=0, return_inverse=True)[1].ravel()
        levels = patterns[firsts.index]
        every = [*levels, *np.setdiff1d(patterns, levels)]
        unrelated = [factor for factor in study.factors if factor[0] not in columns]
        found = []
        for first, level in enumerate(levels[:-1]):
            indicators = patterns[:, None] == np.delete(every, first)
            pooled[:, columns] = indicators
            fit = replace(self.fit, x=unit_columns(pooled[self.fit.rows]))
            for j in columns[first : len(levels) - 1]:
                pooled[:, columns] = indicators
                if self.is_default:
                    # Coded as 1 and −1, neither of the two comes first.
                    pooled[:, j] -= patterns == level
                rest = tuple(k for k in columns if k != j)
                result = self._test(pooled, [j], [*unrelated, rest] if len(rest) > 1 else unrelated)
                found.append((result.pvalue[0], result.status[0], explained(fit, [j]).r2))
        pairs = list(combinations(range(len(levels)), 2))
        pvalue, status, shares = map(np.array, zip(*found, strict=True))
        adjusted, known = np.full(len(pairs), np.nan), np.isfinite(pvalue)
        if known.any():
            trusted = np.where(status == Status.OK, pvalue, 1)[known]
            with eagerly():
                adjusted[known] = select(trusted, 0.05, rule="holm").adjusted
        return pd.DataFrame(
            {
                "first": [firsts.iloc[a] for a, _ in pairs],
                "second": [firsts.iloc[b] for _, b in pairs],
                "pvalue": pvalue.astype(float),
                "adjusted": adjusted,
                "r2": np.where(known, shares, np.nan),
                "note": [Status(int(code)).reason for code in status],
            }
        )
