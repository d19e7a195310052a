"""The responses that are known in the same rows share a study, its plans and their designs."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float

from fmct_jax._math.observed import EVERY_ROW
from fmct_jax._runtime.programs import call_compiled
from fmct_jax.analysis.design import off, span
from fmct_jax.analysis.planning.hypotheses import Names
from fmct_jax.analysis.planning.nesting import nest_units
from fmct_jax.analysis.planning.plans import Planner, floored
from fmct_jax.analysis.planning.views import Plan
from fmct_jax.analysis.procedure import Procedure
from fmct_jax.analysis.running.testing import in_runs, posed
from fmct_jax.inputs.study import Study
from fmct_jax.methods.api import suited
from fmct_jax.methods.data import Data, Hypotheses
from fmct_jax.methods.many.batches import Tests, run_batch
from fmct_jax.methods.many.design import METHOD, Design, prepare
from fmct_jax.methods.many.familywise import Draws
from fmct_jax.methods.many.stream import stream
from fmct_jax.methods.options import Options
from fmct_jax.methods.orthogonal.response import coordinates_of
from fmct_jax.methods.problem import Response
from fmct_jax.scores.strata import Strata
from fmct_jax.spaces.base import Points
from fmct_jax.spaces.flat import Euclidean, FlatSpace
from fmct_jax.spaces.measured import Measured

Responses = Float[np.ndarray, "k n w"]


class Run:
    """Plans that share a design."""

    def __init__(self, plans: Sequence[Plan], procedure: Procedure, options: Options) -> None:
        study, groups, model = posed(plans, METHOD)
        rows = study.clusters, study.strata, study.time
        data = suited(
            Data(study.x, study.points, Euclidean(), 1, None, *rows).checked(), options, model
        )
        self.plans, self._mesh = plans, procedure.options.mesh
        with np.errstate(all="ignore"):
            self._design = prepare(Hypotheses.of(groups), procedure.key, data, options, model)

    def in_numpy(self, responses: Responses, precision: np.ndarray | None) -> tuple[Tests, Draws]:
        with np.errstate(all="ignore"):
            batch = Response(_points(responses, len(responses)), Euclidean(), 1)
            return run_batch(self._design, batch, precision)  # type: ignore[arg-type]

    def compiled(
        self, responses: Responses, precision: np.ndarray | None, size: int
    ) -> tuple[Tests, Draws]:
        """Copies of the last response fill the program's `size`."""
        places, count = np.minimum(np.arange(size), len(responses) - 1), len(responses)
        precision = None if precision is None else precision[places]
        given = Data(None, None, Euclidean(), 1), _points(responses[places], count), precision
        found = call_compiled(stream, (self._mesh,), self._on_device, *given, mesh=self._mesh)
        tests, draws = jax.device_get(found)
        return Tests(*(part[:count] for part in tests)), draws

    @cached_property
    def _on_device(self) -> Design:
        return self._design if self._mesh is not None else jax.device_put(self._design)


def _points(responses: Responses, valid: int) -> Points:
    count, n, _ = responses.shape
    return Points(responses, np.ones(count), np.tile((np.arange(count) < valid)[:, None], n))


class Cohort:
    def __init__(
        self, study: Study, hypotheses: Sequence[Names], procedure: Procedure, options: Options
    ) -> None:
        """The `study` has the pooled response, in which dependent rows show."""
        self._procedure, self._options = procedure, options
        self.planner = Planner(nest_units(study), procedure.anywhere())
        self.study = self.planner.study
        known = (names for names in hypotheses if set(names) <= study.columns.keys())
        # Permutations cannot rank the p-values of thousands of responses, so none is permuted.
        self.plans = {names: floored(self.planner.outline(names)) for names in known}

    @cached_property
    def runs(self) -> list[Run]:
        plans = (plan for plan in self.plans.values() if not plan.refusal)
        return [Run(each, self._procedure, self._options) for each in in_runs(plans)]

    @cached_property
    def could_depend(self) -> set[Names]:
        """The hypotheses for which one response may need an allowance that the pooled one lacks."""
        if self._procedure.independent:
            return set()
        allowances = self.planner.allowances
        return {names for names, plan in self.plans.items() if allowances.could_depend(plan)}

    def precision(self, functions: Responses, sizes: Float[np.ndarray, "k n"]) -> np.ndarray:
        """1 / (τ² + σ² / size), by DerSimonian and Laird's estimate of τ², off all predictors.

        σ² is one observation's variance, which a distribution function F gives as F (1 − F).
        """
        weights, x = np.empty(sizes.shape), self.study.x
        x = np.column_stack([np.ones(len(x)), (x - x.mean(0)) / np.maximum(x.std(0), 1e-300)])
        patterns, kinds = np.unique(sizes, axis=0, return_inverse=True)
        for kind, counts in enumerate(patterns):
            own, roots = functions[kinds == kind], np.sqrt(counts / counts.sum())[:, None]
            basis, mean = span(x * roots), counts @ own / counts.sum()
            noise = np.sum(mean * (1 - mean), axis=1) + 1e-12
            left = off(own * roots, basis)
            excess = counts.sum() * np.sum(left**2, axis=(1, 2)) - (len(x) - basis.shape[1]) * noise
            between = excess.clip(0) / max(counts @ (1 - np.sum(basis**2, axis=1)), 1e-9)
            weights[kinds == kind] = 1 / (between[:, None] + noise[:, None] / counts)
        return weights / weights.mean(1, keepdims=True)


def euclidean(distances: Measured) -> Float[np.ndarray, "n w"]:
    """Step 1's coordinates, so that responses of any space can share one program."""
    space, points = distances.space, distances.points
    points = points._replace(coordinates=np.asarray(points.coordinates, float))
    n, flat = len(points.valid), isinstance(space, FlatSpace)
    if flat and points.coordinates.shape[1] <= min(n, METHOD.coordinates):
        return points.coordinates
    with np.errstate(all="ignore"):
        response = Response(points, space if flat else distances, 1)
        coordinates = np.asarray(coordinates_of(response, Strata(), EVERY_ROW, METHOD)).T
    if not np.isfinite(coordinates).all():
        raise ValueError("the metric returned NaN, infinity or a negative distance for some rows")
    return coordinates
