"""One cell of a sweep: a method at a setting, and the computing of its replications."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from fmct_jax._math.numerics import TIE
from fmct_jax._runtime.batching import batch_size_for, map_batches
from fmct_jax._runtime.programs import call_compiled
from fmct_jax.methods.api import coordinate_test
from fmct_jax.methods.data import resolve_hypotheses
from fmct_jax.simulation.designs import Sample
from fmct_jax.simulation.fingerprint import Trace, describe, trace
from fmct_jax.simulation.store import Run, joined
from fmct_jax.spaces import Space

Generator = Callable[..., Sample]
_SECONDS_BETWEEN_SAVES = 1.0
_NOT_JAX = (
    "a sweep compiles its generator, so that must be written in jax.numpy and draw from its key by "
    "jax.random. This one {}. For a generator in NumPy, call fmct.analyze in a loop"
)


@dataclass(frozen=True, eq=False)
class Procedure:
    """A method under its label. Settings of one shape share its costly program."""

    label: str
    given: Mapping[str, Any] | Callable[[Array, Sample], Any]
    """Options of `coordinate_test`, or the user's function."""
    space: str | Space

    def __call__(self, _: None, drawn: tuple[PRNGKeyArray, Sample]) -> Run:
        key, sample = drawn
        active = jnp.asarray(sample.active, bool)
        if callable(self.given):
            return self._checked(self.given(key, sample), active)
        options: dict[str, Any] = {"x_unlabeled": sample.x_unlabeled, "clusters": sample.clusters}
        options |= {"space": self.space, **self.given}
        result = coordinate_test(key, sample.x, sample.y, **options)
        tested = resolve_hypotheses(options.get("coordinates"), options.get("groups"), len(active))
        members = np.array([np.isin(np.arange(len(active)), group) for group in tested])
        return Run(result.pvalue, jnp.any(active[None] & members, axis=1), result.statistic)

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


@dataclass(frozen=True, eq=False)
class Draw:
    """The generator at one setting."""

    generator: Generator
    setting: dict[str, Any]

    def __call__(self, key: PRNGKeyArray, index: Int[Array, ""]) -> tuple[PRNGKeyArray, Sample]:
        """The method's key and the sample of one replication."""
        sample_key, method_key = jax.random.split(jax.random.fold_in(key, index))
        return method_key, self.generator(sample_key, **self.setting)

    def checked(self, key: PRNGKeyArray) -> tuple[Sample, str]:
        """The shapes of a sample, and the digest of the program that draws it."""

        def generate(key: PRNGKeyArray) -> Sample:
            sample = self.generator(key, **self.setting)
            if not isinstance(sample, Sample) or np.shape(sample.active) != np.shape(sample.x)[1:]:
                raise ValueError(
                    "a generator must return fmct.simulation.Sample(x, y, active), with one entry "
                    "of active for each column of x"
                )
            return sample

        try:
            # JAX remembers the trace of one function object.
            first, second = (trace(partial(generate), key) for _ in range(2))
        except TypeError as error:
            traced = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
            if isinstance(error, traced) or "Tracer" in str(error):
                raise ValueError(_NOT_JAX.format("gives JAX's arrays to plain Python")) from error
            raise
        if first.digest != second.digest or not first.uses_arguments:
            raise ValueError(_NOT_JAX.format("would give the same numbers in every replication"))
        return jax.eval_shape(generate, key), first.digest


@dataclass(frozen=True, eq=False)
class CellPlan:
    key: PRNGKeyArray
    draw: Draw
    procedure: Procedure
    shapes: Sample
    sample_digest: str
    batch_size: int | None
    mesh: Mesh | None

    def __str__(self) -> str:
        return f"method {self.procedure.label!r} at {describe(self.draw.setting)}"

    @cached_property
    def trace(self) -> Trace:
        return trace(lambda *given: self.procedure(None, self.draw(*given)), self.key, np.int32(0))

    def compute(self, start: int, stop: int) -> Iterator[tuple[int, Run]]:
        """Yield the first index and the results of each second's worth of replications."""
        mesh, devices = self.mesh, 1 if self.mesh is None else self.mesh.size
        size = min(self.batch_size or _batch_size(self.shapes), math.ceil(stop / devices))
        pending, saved = [], time.monotonic()
        for first in range(start, stop, size * devices):
            indices = np.arange(first, first + size * devices, dtype=np.int32)
            drawn = call_compiled(_mapped, (self.draw, size, mesh), self.key, indices, mesh=mesh)
            results = call_compiled(_mapped, (self.procedure, size, mesh), None, drawn, mesh=mesh)
            pending.append(self._valid(Run(*(np.asarray(v)[: stop - first] for v in results))))
            if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES or indices[-1] + 1 >= stop:
                yield start, (run := joined(pending))
                start, pending, saved = start + len(run.outcomes), [], time.monotonic()

    def _valid(self, run: Run) -> Run:
        if (outside := run.outcomes[(run.outcomes < 0) | (run.outcomes > TIE)]).size:
            raise ValueError(f"{self} returned {outside[0]:g}, and a p-value lies from 0 to 1")
        return run


def _mapped(
    function: Callable[..., Any], size: int, mesh: Mesh | None, shared: Any, items: Any
) -> Any:
    return map_batches(partial(function, shared), items, size, mesh)


def _batch_size(sample: Sample) -> int:
    n, p = sample.x.shape
    rows = n + (0 if sample.x_unlabeled is None else len(sample.x_unlabeled))
    floats = p * (n * max(n, 1000) + 200 * rows + 100_000)
    # A CPU is fastest on what fits its cache; an accelerator needs wide batches.
    return batch_size_for(floats if jax.default_backend() == "cpu" else floats // 16)
