"""The default test of one hypothesis: adjust both sides, look six ways, allow for the misfit."""

from functools import partial
from typing import Any

import jax
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.numerics import divide, spread_indices
from fmct_jax.methods.orthogonal import evidence, looks, stream
from fmct_jax.methods.orthogonal.correlation import Dependence
from fmct_jax.methods.orthogonal.flexible import Extension, no_extension
from fmct_jax.methods.orthogonal.response import prepare_response
from fmct_jax.methods.orthogonal.tuning import TUNING
from fmct_jax.methods.orthogonal.units import Units, in_pools
from fmct_jax.methods.orthogonal.verdict import Verdict, conclude, worth_a_search
from fmct_jax.methods.problem import (
    CoordinateTest,
    Hypothesis,
    Method,
    Problem,
    Settings,
    learner_predictions,
    trains_on_cpu,
)


def prepare(key: PRNGKeyArray, problem: Problem, settings: Settings) -> Method:
    """Step 1, and all else that the hypotheses share. The steps are those of docs/methods.md.

    Rows are sorted by their content before any subsample or pool is taken, so that the p-value does
    not depend on their order.
    """
    xp = namespace(problem.z)
    n, z = len(problem.x), problem.z.T
    response = prepare_response(settings.space, problem.points, z[:, :n], problem.strata)
    if (unlabeled := z.shape[1] - n) > stream.CHUNK_ROWS:
        z = xp.concatenate([z[:, :n], z[:, n + spread_indices(unlabeled, stream.CHUNK_ROWS)]], 1)
    # Blocks of time are no units here, since a step or a rare event would lie in only one.
    clusters = problem.units if settings.clustered else None
    on_cpu, bound = jax.default_backend() == "cpu", n
    if streamed := n > stream.CHUNK_ROWS:
        bound = min(n, TUNING.buckets)
        data: Any = stream.deal(z, response, problem._replace(units=clusters), bound)
        judge: Any = partial(stream.judge, settings)
        # Hypotheses in one batch share each chunk's terms, and hold little but their residuals.
        floats = min(n, 2**19)
    else:
        totals = Units(clusters, None, bound).sums(evidence.content(z, response)[None])[0]
        units = in_pools(clusters, xp.argsort(-totals, stable=True))
        dependence = Dependence.of(problem.timeline, clusters, problem.strata)
        data = evidence.share(z, response, dependence, units, settings)
        judge = partial(_judge, settings)
        if on_cpu:
            judge = ops.sequential_vmap(judge)  # each then takes only the steps that it needs
        floats = (2500 + 10 * len(response.coordinates)) * n + 80 * settings.num_bootstrap
    pools = min(bound, TUNING.pools)
    floats += 2 * len(looks.LOOKS) * pools**2
    multipliers = looks.pool_multipliers(
        key, pools, settings.num_bootstrap, settings.multipliers, z
    )

    def test(hypothesis: Hypothesis) -> CoordinateTest:
        verdict = judge(data, hypothesis, _outside_fit(key, problem, settings, hypothesis))
        result = conclude(verdict, multipliers, response, clusters, settings)
        return result._replace(residuals=result.residuals * hypothesis.take(problem.scale))

    floats += 0 if settings.learner is None else 200 * len(problem.z)
    # Without a learner, a batch on a CPU would only be a loop.
    sequential = trains_on_cpu(settings) or (on_cpu and not streamed and settings.learner is None)
    return Method(test, floats, ticks=streamed, sequential=sequential)


def _judge(
    settings: Settings,
    shared: evidence.Shared,
    hypothesis: Hypothesis,
    outside: Float[Array, "g n"] | None,
) -> Verdict:
    """Steps 2 to 7 on rows that are held at once. `stream.judge` does the same by chunks."""
    fit = evidence.adjusted(shared, hypothesis, outside, settings)

    def look(extension: Extension) -> looks.Combined:
        found = evidence.examine(shared, fit, extension, settings)
        return looks.combine(found, shared.units, settings)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Look once, and again if the search added terms. A loop compiles the looks once."""
        _, first, extension, _ = state
        seen = look(extension)
        wanted = first & worth_a_search(seen, settings)
        extension = evidence.search_if(wanted, seen.strongest, shared, fit, extension)
        return first & extension.used, False, extension, seen

    look, extension = ops.traced_once(look), no_extension(fit.searched)
    start = True, True, extension, ops.placeholder(look, extension)
    *_, extension, combined = ops.while_loop(lambda s: s[0], attempt, start)
    return Verdict(
        combined,
        fit.copies,
        evidence.freedom(shared, fit, extension),
        extension.interpolates,
        extension.bias,
        extension.association,
        fit.adjustment.residuals,
    )


def _outside_fit(
    key: PRNGKeyArray, problem: Problem, settings: Settings, hypothesis: Hypothesis
) -> Float[Array, "g n"] | None:
    """The standardized columns under test as a learner or an outside model predicts them."""
    xp = namespace(problem.z)
    if hypothesis.residuals is None and settings.learner is None:
        return None
    own = hypothesis.take(problem.z.T)
    if hypothesis.residuals is not None:
        scale = hypothesis.take(problem.scale)[:, None]
        return own[:, : len(problem.x)] - divide(hypothesis.residuals.T, scale)
    assert settings.learner is not None
    fitted = learner_predictions(key, settings.learner, problem, hypothesis, problem.z, own.T)
    return fitted.T * xp.any(own != 0, axis=1, keepdims=True)
