"""`Orthogonal`, the default test: adjust both sides, look six ways, allow for the misfit."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide, spread_indices
from fmct_jax._runtime.batching import batch_size_for
from fmct_jax._runtime.branching import mapped_by_device
from fmct_jax._runtime.ticks import tick
from fmct_jax.methods.orthogonal import looks, steps, stream, verdict
from fmct_jax.methods.orthogonal.design.adjust import PredictorFit, select_for_predictor
from fmct_jax.methods.orthogonal.design.basis import SPARE_ROWS, Basis, build_basis, lists_all_pairs
from fmct_jax.methods.orthogonal.design.correlation import Dependence
from fmct_jax.methods.orthogonal.response import prepare_response
from fmct_jax.methods.orthogonal.tuning import LOOKS, Setup, Tuning
from fmct_jax.methods.permutation.method import DEFAULT_ARRANGEMENTS, permute_all
from fmct_jax.methods.problem import CoordinateTest, Hypothesis, Predictors, Response
from fmct_jax.methods.protocol import FITTING, UNITS, Method
from fmct_jax.nuisance import MLP, trains_on_cpu
from fmct_jax.scores.units import MIN_PERMUTED_UNITS, SMALL_STUDY, Units, in_pools


class _Design(NamedTuple):
    predictors: Predictors
    setup: Setup
    z: Float[Array, "p rows"]
    multipliers: Float[Array, "pools draws"]
    basis: Basis | None
    """None where the rows are streamed, or the response must choose among too many products."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Orthogonal(Tuning, Method):
    """The default test: a score test that adjusts both the predictor and the response.

    Its other fields are its constants, each listed with what it trades in the source of
    `tuning.py` and `calibration.py`. The level was measured for their defaults alone.

    Args:
        looks: The component tests to combine: any of `"location"`, `"whitened"`, `"spread"`,
            `"interaction"`, `"bend"` and `"waves"`.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(120, 5))
        >>> y = np.cos(5 * x[:, 0]) + 0.3 * x[:, 1]
        >>> result = fmct.coordinate_test(jax.random.key(1), x, y, method=Orthogonal())
        >>> Orthogonal().looks[int(result.details.look_pvalues[0].argmin())]
        'waves'
    """

    name = "orthogonal"
    takes = FITTING | UNITS | {"time"}
    defaults: ClassVar[dict[str, Any]] = {"nuisance": None}
    is_invariant = tests_interactions = runs_in_numpy = True
    least_units = MIN_PERMUTED_UNITS
    citation = (
        "The test was the {name!r} method of fmct-jax {release}, which builds on the Fréchet "
        "marginal coordinate test of Chen, Qiu, Wang and Yu."
    )
    summary = (
        "It adjusts both the predictor and the response for the other predictors, and refers the "
        "remaining association to a weighted chi-square distribution, with a variance that allows "
        "for unequal variances."
    )

    def __repr__(self) -> str:
        values = ((each, getattr(self, each.name)) for each in fields(self))
        changed = (f"{each.name}={value!r}" for each, value in values if value != each.default)
        return f"{type(self).__name__}({', '.join(changed)})"

    def prepare_predictors(self, key: PRNGKeyArray, predictors: Predictors) -> _Design:
        """The candidate terms of step 2."""
        xp, n, z, options = (
            namespace(predictors.z),
            len(predictors.x),
            predictors.z.T,
            predictors.options,
        )
        # Blocks of time are no units here, since a step or a rare event would lie in only one.
        block_length = options.block_length if predictors.clusters is None else None
        setup = Setup(self, predictors.model, options.family, block_length)
        if (unlabeled := z.shape[1] - n) > stream.CHUNK_ROWS:
            z = xp.concatenate(
                [z[:, :n], z[:, n + spread_indices(unlabeled, stream.CHUNK_ROWS)]], 1
            )
        basis = None
        if not _is_streamed(predictors) and lists_all_pairs(len(z), self):
            basis = build_basis(z, n, predictors.strata, predictors.observed, setup)
        pools = min(self._unit_bound(predictors), self.pools)
        drawn = looks.pool_multipliers(key, pools, options.num_bootstrap, options.multipliers, z)
        return _Design(predictors, setup, z, drawn, basis)

    def prepare_response(
        self, key: PRNGKeyArray, design: _Design, response: Response
    ) -> steps.Shared | stream.Chunks:
        """Step 1, and the response's selection of terms.

        Rows are sorted by their content before any subsample or pool is taken, so that the p-value
        does not depend on their order.
        """
        xp, predictors, z = namespace(design.z), design.predictors, design.z
        clusters, bound = predictors.clusters, self._unit_bound(predictors)
        n, observed = len(predictors.x), predictors.observed
        coordinates = prepare_response(
            response, z[:, :n], predictors.strata, observed.first(n), self
        )
        if _is_streamed(predictors):
            return stream.deal(z, coordinates, predictors, bound, design.setup)
        totals = Units(clusters, None, bound).sums(steps.content(z, coordinates)[None])[0]
        units = in_pools(clusters, xp.argsort(-totals, stable=True), self, observed.first(n))
        dependence = Dependence.of(predictors.timeline, clusters, predictors.strata)
        return steps.share(z, design.basis, coordinates, dependence, units, design.setup, observed)

    def prepare_hypothesis(
        self, key: PRNGKeyArray, design: _Design, hypothesis: Hypothesis
    ) -> PredictorFit:
        """The fit of the columns under test: by any learner, and then by selection."""
        fit = PredictorFit(hypothesis, _outside_fit(key, design.predictors, hypothesis))
        if design.basis is None:
            return fit
        floats = 4 * self.terms * design.z.shape[1] * len(hypothesis.members)
        select = mapped_by_device(select_for_predictor, floats)
        return select(design.basis, fit, design.predictors.clusters)

    def test(
        self, key: PRNGKeyArray, design: _Design, shared: Any, fit: PredictorFit
    ) -> CoordinateTest:
        design, predictors = design._replace(basis=None), design.predictors
        if _is_streamed(predictors):
            return _concluded(stream.judge(shared, fit), design, shared, fit)
        width, columns = len(shared.response.coordinates), len(fit.hypothesis.members)
        test = mapped_by_device(_test_at_once, self._working_floats(predictors, width) * columns)
        return test(design, shared, fit)

    def shares_program(self, n: int, p: int, unlabeled: int) -> bool:
        """Where it does not permute, has rows for every line, and memory limits no step.

        A subclass may have steps that count the padding.
        """
        least = max(SMALL_STUDY, self.copy_rows, p + SPARE_ROWS)
        most = batch_size_for(4 * max(self.landmarks, self.coordinates))
        whole = p <= self.linear_terms and unlabeled <= stream.CHUNK_ROWS
        return type(self) is Orthogonal and whole and least <= n <= most

    def permutes_small_studies(self) -> bool:
        """Their pseudo-F is the first look."""
        return LOOKS[0] in self.looks

    def permute(
        self,
        key: PRNGKeyArray,
        predictors: Predictors,
        response: Response,
        members: Int[Array, "h g"],
    ) -> tuple[CoordinateTest, Bool[Array, " h"]]:
        draws = max(predictors.options.num_bootstrap, DEFAULT_ARRANGEMENTS)
        result, exact = permute_all(key, predictors, response, members, draws, whole_rows=False)
        details = ops.vmap(lambda pvalue: verdict.of_permutations(pvalue, self))(result.pvalue)
        return result._replace(details=details), exact

    def hypotheses_at_once(self, predictors: Predictors, response: Response, columns: int) -> int:
        n, options = len(predictors.x), predictors.options
        if trains_on_cpu(options.learner):
            return 1
        floats = 0 if options.learner is None else 200 * len(predictors.z)
        if _is_streamed(predictors):
            # These share each chunk's terms, and hold little but their residuals.
            floats += min(n, 2**19) + 2 * len(LOOKS) * self.pools**2
        else:
            # The device takes as many of these at once as its memory holds.
            floats += 3 * len(predictors.z) + options.num_bootstrap
        return batch_size_for(floats * columns)

    def gains_from_threads(self, learner: Any) -> bool:
        return learner is None or isinstance(learner, MLP)

    def _working_floats(self, predictors: Predictors, width: int) -> int:
        n, draws = len(predictors.x), predictors.options.num_bootstrap
        return (2500 + 10 * width) * n + 80 * draws + 2 * len(LOOKS) * min(n, self.pools) ** 2

    def _unit_bound(self, predictors: Predictors) -> int:
        n = len(predictors.x)
        return min(n, self.buckets) if _is_streamed(predictors) else n


def _test_at_once(design: _Design, shared: steps.Shared, fit: PredictorFit) -> CoordinateTest:
    found = steps.judge(shared, fit)
    tick(1, found.freedom)
    return _concluded(found, design, shared, fit)


def _concluded(
    found: verdict.Verdict, design: _Design, shared: Any, fit: PredictorFit
) -> CoordinateTest:
    predictors = design.predictors
    result = verdict.conclude(found, shared.response, predictors, design.setup)
    if design.multipliers.size:
        draws = -looks.drawn_logs(found.looks, design.multipliers) / math.log(10)
        result = result._replace(null_draws=draws)
    return result._replace(residuals=result.residuals * fit.hypothesis.take(predictors.scale))


def _is_streamed(predictors: Predictors) -> bool:
    return len(predictors.x) > stream.CHUNK_ROWS


def _outside_fit(
    key: PRNGKeyArray, predictors: Predictors, hypothesis: Hypothesis
) -> Float[Array, "g n"] | None:
    """The standardized columns under test as a learner or an outside model predicts them."""
    own = hypothesis.take(predictors.z.T)
    if hypothesis.residuals is not None:
        scale = hypothesis.take(predictors.scale)[:, None]
        return own[:, : len(predictors.x)] - divide(hypothesis.residuals.T[: len(own)], scale)
    if predictors.options.learner is None:
        return None
    fitted = predictors.predictions(key, hypothesis, predictors.z, own.T)
    return fitted.T * (own != 0).any(axis=1, keepdims=True)
