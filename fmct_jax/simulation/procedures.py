"""A method as a sweep runs it: on one sample, which may be padded."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PRNGKeyArray

from fmct_jax._math.numerics import as_real
from fmct_jax._runtime.threads import usable_cores
from fmct_jax.methods.api import coordinate_test, run_compiled
from fmct_jax.methods.data import Data, Hypotheses, resolve_hypotheses
from fmct_jax.methods.options import Options, resolve_method, with_defaults
from fmct_jax.methods.problem import Model
from fmct_jax.methods.protocol import Method
from fmct_jax.nuisance import resolve_learner
from fmct_jax.simulation.designs import Sample
from fmct_jax.simulation.store import Run
from fmct_jax.spaces import Space, resolve_space
from fmct_jax.spaces.base import embed_on_host, on_device

# With any other option of `coordinate_test`, a sample is not padded.
_PLAIN_OPTIONS = {"method", "space", "coordinates", "groups", "x_unlabeled"}


class Rows(NamedTuple):
    labeled: int
    unlabeled: int

    @classmethod
    def of(cls, sample: Sample) -> "Rows":
        return cls(len(sample.x), 0 if sample.x_unlabeled is None else len(sample.x_unlabeled))


class Padded(NamedTuple):
    data: Data
    active: Bool[Array, " p"]


@dataclass(frozen=True, eq=False)
class Procedure:
    """A method under its label. Settings of one shape share its costly program."""

    label: str
    given: Mapping[str, Any] | Callable[[Array, Sample], Any]
    """Options of `coordinate_test`, or the user's function."""
    space: str | Space

    def __call__(self, drawn: tuple[PRNGKeyArray, Sample | Padded]) -> Run:
        key, sample = drawn
        active = jnp.asarray(sample.active, bool)
        if callable(self.given):
            assert isinstance(sample, Sample)
            return self._checked(self.given(key, sample), active)
        tested = self.tested(sample)
        if isinstance(sample, Padded):
            options = Options.of(self.method)
            result = run_compiled(Hypotheses.of(tested), key, sample.data, options, Model())
        else:
            result = coordinate_test(key, sample.x, sample.y, **self._options(sample))
        members = np.array([np.isin(np.arange(len(active)), group) for group in tested])
        return Run(result.pvalue, jnp.any(active[None] & members, axis=1), result.statistic)

    @property
    def method(self) -> Method:
        return resolve_method(self._given.get("method", "orthogonal"))

    def tested(self, sample: Sample | Padded) -> tuple[tuple[int, ...], ...]:
        columns = self._given.get("coordinates"), self._given.get("groups")
        return resolve_hypotheses(*columns, len(sample.active))

    def threads(self) -> int:
        """How many batches run at once on a CPU, where one keeps only one core busy."""
        if callable(self.given):
            return 1
        learner = with_defaults(self.method, nuisance=self.given.get("nuisance"))["nuisance"]
        learner = None if learner is None else resolve_learner(learner)
        return usable_cores() if self.method.gains_from_threads(learner) else 1

    def padded(self, sample: Sample, rows: Rows) -> Padded:
        options = self._options(sample)
        space, y = resolve_space(options["space"]), as_real("y", sample.y)
        dimension, points = space.dimension(y.shape), on_device(space, embed_on_host(space, y))
        data = Data(sample.x, points, space, dimension, options["x_unlabeled"]).checked()
        return Padded(
            data.padded(rows.labeled, 0 if data.x_unlabeled is None else rows.unlabeled),
            sample.active,
        )

    def padded_form(self, sample: Sample) -> Hashable | None:
        """What the samples that can share its program have in common. None if it shares none."""
        if callable(self.given) or self.given.keys() - _PLAIN_OPTIONS:
            return None
        (n, p), rows = sample.x.shape, Rows.of(sample)
        plain = sample.clusters is None and self.given.get("x_unlabeled") is None
        if not (plain and self.method.shares_program(n, p, rows.unlabeled)):
            return None
        leaves, structure = jax.tree.flatten(
            jax.eval_shape(partial(self.padded, rows=rows), sample)
        )
        return structure, p, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)

    @property
    def _given(self) -> Mapping[str, Any]:
        return {} if callable(self.given) else self.given

    def _options(self, sample: Sample) -> dict[str, Any]:
        drawn = {"x_unlabeled": sample.x_unlabeled, "clusters": sample.clusters}
        return {**drawn, "space": self.space, **self._given}

    def _checked(self, result: Any, active: Array) -> Run:
        if isinstance(result, Run):
            return result
        outcomes = getattr(result, "pvalue", result)
        if getattr(outcomes, "shape", None) != active.shape or outcomes.dtype.kind in "iuc":
            raise ValueError(
                f"method {self.label!r} must return p-values or booleans of shape {active.shape}, "
                f"one entry a predictor; got {jax.tree.map(jax.typeof, outcomes)}"
            )
        statistics = getattr(result, "statistic", jnp.nan)
        return Run(outcomes, active, jnp.full(active.shape, statistics, jnp.float32))
