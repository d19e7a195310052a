"""One cell of a sweep: a method at a setting, and the computing of its replications."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int, PRNGKeyArray

from fmct_jax._math.numerics import TIE
from fmct_jax._runtime.batching import accelerator_batch_for, batch_size_for, map_batches
from fmct_jax._runtime.programs import (
    call_compiled,
    call_in_threads,
    can_use_threads,
    compile_ahead,
)
from fmct_jax.simulation.designs import Sample
from fmct_jax.simulation.fingerprint import Trace, describe, trace
from fmct_jax.simulation.procedures import Padded, Procedure, Rows
from fmct_jax.simulation.store import Run, joined

Generator = Callable[..., Sample]
Samplers = dict["Draw", dict[Any, Callable[..., Any]]]
_SECONDS_BETWEEN_SAVES = 1.0
# Thousands of samples of this many numbers take less time than optimizing their generator.
_SMALL_SAMPLE = 2**15
_NOT_JAX = (
    "a sweep compiles its generator, so that must be written in jax.numpy and draw from its key by "
    "jax.random. This one {}. For a generator in NumPy, call fmct.analyze in a loop"
)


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
    padding: Rows | None = None
    """The rows of the program that it shares with cells of other sizes."""
    brief: bool = False
    """Whether they all run for less time than that program compiles."""

    def __str__(self) -> str:
        return f"method {self.procedure.label!r} at {describe(self.draw.setting)}"

    @cached_property
    def trace(self) -> Trace:
        return trace(lambda *given: self.procedure(self.draw(*given)), self.key, np.int32(0))

    @cached_property
    def _pad(self) -> Callable[[Sample], Padded] | None:
        return self.padding and partial(self.procedure.padded, rows=self.padding)

    @cached_property
    def _devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @cached_property
    def _threads(self) -> int:
        return self.procedure.threads() if self.mesh is None and can_use_threads(self.key) else 1

    def _size(self, stop: int) -> int:
        """Of one device's batch."""
        rows, p = self.padding or Rows.of(self.shapes), len(self.shapes.active)
        even = math.ceil(stop / (self._devices * self._threads))
        return min(
            self.batch_size or min(_batch_size(rows, p), even), math.ceil(stop / self._devices)
        )

    def sampler(self, stop: int, known: Samplers) -> Callable[..., Any]:
        """The program that draws a batch. Asked for early, it compiles while other cells run."""
        size = self._size(stop)
        if (form := (self._pad, size)) not in (own := known.setdefault(self.draw, {})):
            small = sum(leaf.size for leaf in jax.tree.leaves(self.shapes)) <= _SMALL_SAMPLE
            draw = partial(_draw_batch, self.draw, self._pad, size, self.mesh)
            indices = np.arange(size * self._devices, dtype=np.int32)
            own[form] = compile_ahead(draw, self.key, indices, mesh=self.mesh, brief=small)
        return own[form]

    def compute(
        self, start: int, stop: int, known: Samplers | None = None
    ) -> Iterator[tuple[int, Run]]:
        """Yield the first index and the results of each second's worth of replications."""
        size, threads = self._size(stop), self._threads
        firsts, pending, saved = range(start, stop, size * self._devices), [], time.monotonic()
        offsets, known = np.arange(firsts.step, dtype=np.int32), {} if known is None else known
        for group in (firsts[k : k + threads] for k in range(0, len(firsts), threads)):
            drawn = [self.sampler(stop, known)(self.key, first + offsets) for first in group]
            for first, results in zip(group, self._test(drawn, size), strict=True):
                pending.append(self._valid(Run(*(np.asarray(v)[: stop - first] for v in results))))
            if time.monotonic() - saved > _SECONDS_BETWEEN_SAVES or group[-1] == firsts[-1]:
                yield start, (run := joined(pending))
                start, pending, saved = start + len(run.outcomes), [], time.monotonic()

    def _test(self, drawn: list[Any], size: int) -> list[Run]:
        mesh, static = self.mesh, (self.procedure, size, self.mesh)
        if self._threads > 1:
            return call_in_threads(_test_batch, static, drawn, brief=self.brief)
        return [call_compiled(_test_batch, static, each, mesh=mesh) for each in drawn]

    def _valid(self, run: Run) -> Run:
        if (outside := run.outcomes[(run.outcomes < 0) | (run.outcomes > TIE)]).size:
            raise ValueError(f"{self} returned {outside[0]:g}, and a p-value lies from 0 to 1")
        return run


def _draw_batch(
    draw: Draw,
    pad: Callable[[Sample], Padded] | None,
    size: int,
    mesh: Mesh | None,
    key: PRNGKeyArray,
    indices: Int[Array, " k"],
) -> Any:
    def one(index: Int[Array, ""]) -> tuple[PRNGKeyArray, Sample | Padded]:
        method_key, sample = draw(key, index)
        return method_key, sample if pad is None else pad(sample)

    return map_batches(one, indices, size, mesh)


def _test_batch(procedure: Procedure, size: int, mesh: Mesh | None, drawn: Any) -> Run:
    return map_batches(procedure, drawn, size, mesh)


def _batch_size(rows: Rows, p: int) -> int:
    n = rows.labeled
    floats = p * (n * max(n, 1000) + 200 * sum(rows) + 100_000)
    # A CPU is fastest on what fits its cache; an accelerator needs wide batches.
    return (batch_size_for if jax.default_backend() == "cpu" else accelerator_batch_for)(floats)
