"""A study as one hypothesis sees it, and the plan of that hypothesis's test."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fmct_jax.analysis.effects.linear import LinearModel, fit_linear, refit
from fmct_jax.analysis.effects.spread import Spread
from fmct_jax.analysis.planning.hypotheses import Names, columns_of
from fmct_jax.analysis.planning.recoding import without
from fmct_jax.analysis.precision.sizes import CommonSize
from fmct_jax.analysis.precision.subsampling import Sampling
from fmct_jax.inputs.account import count
from fmct_jax.inputs.predictors.terms import Block, standardized
from fmct_jax.inputs.rows.grouping import Codes
from fmct_jax.inputs.rows.strata import varies_within
from fmct_jax.inputs.study import Study, with_covariates

LEVEL = 0.05


class Evening(NamedTuple):
    """The rows are subsampled to one size."""

    sampling: Sampling
    size: int
    uneven: "View"
    """With the response as it was given."""


@dataclass(frozen=True, eq=False)
class View:
    """The study as some of its hypotheses see it."""

    whole: Study
    """With all terms, and with the clusters, strata, time and response of this view."""
    hidden: frozenset[Hashable]
    block_length: int | None
    source: "View | None" = None
    """Another view of the same response, whose coordinates serve this one too."""
    allowances: tuple[str, ...] = ()
    """What it allows for beyond what was declared, in words."""
    evening: Evening | None = None
    _next: dict[str, "View"] = field(default_factory=dict, init=False)

    @cached_property
    def study(self) -> Study:
        return without(self.whole, self.hidden)

    @cached_property
    def fit(self) -> LinearModel:
        if self.source is None:
            fit = fit_linear(self.study, self.block_length)
            return fit if self.study.time is None else refit(fit, self.study)
        return refit(self.source.fit, self.study)

    @cached_property
    def spread(self) -> Spread:
        return Spread(self.fit, refit(self.fit, self.whole) if self.hidden else self.fit)

    def allowing(self, words: str, whole: Study, hide: tuple[Hashable, ...] = ()) -> "View":
        """The one view that follows this by that allowance, so that hypotheses can share it."""
        if words not in self._next:
            changes: dict[str, Any] = {
                "source": self.source or self,
                "hidden": self.hidden | {*hide},
            }
            self._next[words] = replace(
                self, whole=whole, allowances=(*self.allowances, words), **changes
            )
        return self._next[words]

    def evened(self, sampling: Sampling, size: CommonSize) -> "View":
        """An indicator of its own takes a row out of the test."""
        words, whole = f"unequal numbers of {sampling.noun}, by subsampling each row to", self.whole
        if size.sets_aside:
            smaller = np.flatnonzero(sampling.sizes < size.kept)
            whole = with_covariates(whole, 1.0 * (np.arange(len(whole.x))[:, None] == smaller))
            words += f" {size.kept:,} and setting aside the {count(len(smaller), 'row')} with fewer"
        else:
            words += f" at most {size.kept:,}"
        if words not in self._next:
            evening = Evening(sampling, size.kept, self)
            view = replace(self, whole=whole, evening=evening, allowances=(words,))
            self._next[words] = view.redrawn(0)
        return self._next[words]

    def redrawn(self, draw: int) -> "View":
        """With another subsample."""
        assert self.evening is not None
        response = self.evening.sampling.subsampled(self.evening.size, draw)
        return replace(self, whole=self.whole._replace(**response), source=None)


class Plan(NamedTuple):
    """One hypothesis: the predictors in `names`, given all the other terms of the `view`."""

    names: Names
    view: View
    interaction: bool
    """Whether the hypothesis is that effects add up, and not one of independence."""
    permutes: bool = False
    smallest: float = 0
    """The smallest p-value that a small design allows, where it is not permuted."""
    refusal: str = ""
    """Why it gets no p-value, if the table leaves the question open."""
    doubt: str = ""
    """Why a small p-value would be no finding."""

    @property
    def study(self) -> Study:
        return self.view.study

    @property
    def columns(self) -> tuple[int, ...]:
        return columns_of(self.study, self.names)

    @property
    def variables(self) -> tuple[Hashable, ...]:
        """The predictors that its terms are made of."""
        return tuple(dict.fromkeys(f for name in self.names for f in self.study.factors_of(name)))

    @property
    def related(self) -> tuple[int, ...] | None:
        """The columns of every term that shares a factor with this interaction."""
        if not self.interaction:
            return None
        study, own = self.study, set(self.variables)
        return columns_of(study, tuple(k for k in study.columns if own & {*study.factors_of(k)}))

    @property
    def units(self) -> int:
        """How many are independent."""
        clusters = self.study.clusters
        return len(self.study.x) if clusters is None else int(clusters.max()) + 1

    def factors(self) -> list[Block]:
        """The blocks whose products span the tested columns."""
        whole, n = self.view.whole, len(self.study.x)
        term = whole.terms.get(self.names[0]) if len(self.names) == 1 else None
        if term is not None and not term.enclosing:
            return [term.coded(name, whole.block(name), n) for name in term.factors]
        return [standardized(self.study.x[:, self.columns], n)]

    def assigned_to(self, codes: Codes) -> bool:
        """Whether it, or one of its factors, is constant within these groups."""
        return not all(varies_within(block, codes) for block in self.factors())
