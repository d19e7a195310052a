"""What every method receives and returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math.arrays import namespace
from fmct_jax.methods.series import Timeline
from fmct_jax.methods.strata import Strata
from fmct_jax.nuisance import MLP, Learner
from fmct_jax.nuisance.crossfit import held_out_predictions
from fmct_jax.spaces import Space
from fmct_jax.spaces.base import Points
from fmct_jax.transforms import Family

# A column counts as determined when the others leave less than this share of its variance.
DETERMINED_SHARE = 1e-5
_STAGES = ("folds", "learner", "multipliers")


class CoordinateTest(NamedTuple):
    """The result of `coordinate_test`, one row for each hypothesis.

    The p-value is NaN under every `status` but 0, so it is always safe to select on. The statistic
    and the effect size are NaN too, except under `POSSIBLE_SHARED_CAUSE`.
    """

    statistic: Float[Array, "*h"]
    """W in the paper's methods, the pseudo-F where a test permutes, or −log₁₀ of the looks' p."""
    pvalue: Float[Array, "*h"]
    status: Int[Array, "*h"]
    """A `Status` code."""
    residuals: Float[Array, "..."]
    """Shape (h, n), or (h, n, columns) where a hypothesis has several, padded with zeros."""
    effect_size: Float[Array, "*h"]
    """From 0 to 1, and comparable across the hypotheses of one method."""
    null_draws: Float[Array, "*h draws"]
    """The bootstrap's draws of the statistic."""


@dataclass(frozen=True)
class Settings:
    """The static options, checked and with the method's defaults filled in."""

    method: str
    space: Space
    dimension: int
    learner: Learner | None
    family: Family | None
    num_bootstrap: int
    multipliers: str
    block_length: int | None
    batch_size: int | None
    mesh: Mesh | None
    heard: bool
    """Whether it reports its progress, which makes it another program."""
    permutes: bool = False
    """Whether the p-values come from permutations; for the default test, where those are exact."""
    small: bool = False
    """Whether it is a study of few rows or units, which could have been permuted."""
    clustered: bool = False
    """Whether the units are clusters or strata, and not blocks of time."""
    related: tuple[int, ...] | None = None
    """Those of the `Interaction`, if that is what is tested."""
    all_linear: bool = False
    """Whether the default test adjusts for every other column, however few the rows."""


class Interaction(NamedTuple):
    """In place of `groups`: one hypothesis, that the effects of some factors only add up.

    That is no conditional independence, since the factors determine their product. So the default
    test looks at the mean alone, and adjusts for no function that joins the factors.
    """

    columns: tuple[int, ...]
    related: tuple[int, ...]
    """The columns of its factors, and of every other term that holds one of them."""


class Problem(NamedTuple):
    """The data, as all hypotheses share it."""

    x: Float[Array, "n p"]
    z: Float[Array, "rows p"]
    """The labeled rows, then the unlabeled ones, standardized together."""
    scale: Float[Array, " p"]
    points: Points
    units: Int[Array, " n"] | None
    """Each row's block or cluster, counted from 0. None for independent rows."""
    folds: Int[Array, " n"] | None
    """For cross-fitting. None where the unlabeled sample alone trains the learner."""
    strata: Strata
    timeline: Timeline | None


class Hypothesis(NamedTuple):
    """The columns under test. A group smaller than the largest is padded with −1."""

    members: Int[Array, " g"]
    residuals: Float[Array, "n q"] | None
    """From an outside model, if the user brought them."""

    def visible(self, p: int) -> Bool[Array, " p"]:
        xp = namespace(self.members)
        return xp.all(xp.arange(p) != self.members[:, None], axis=0)

    def take(self, values: Float[Array, " p *rest"]) -> Float[Array, " g *rest"]:
        """The members' entries of `values`, with zeros for padding."""
        xp = namespace(values, self.members)
        present = (self.members >= 0).reshape(-1, *[1] * (values.ndim - 1))
        return xp.where(present, values[self.members], 0)


class Method(NamedTuple):
    """A method, ready for the data of one problem."""

    test: Callable[[Hypothesis], CoordinateTest]
    floats_per_column: int
    """Roughly the memory that `test` needs for each column of a hypothesis."""
    ticks: bool = False
    """Whether `test` reports its own progress."""
    sequential: bool = False
    """Whether hypotheses are best taken one at a time."""


def trains_on_cpu(settings: Settings) -> bool:
    """There, a network on its own stays in cache, and stops without waiting for the others."""
    return isinstance(settings.learner, MLP) and jax.default_backend() == "cpu"


def stage_key(key: PRNGKeyArray, stage: str) -> PRNGKeyArray:
    """The part of a test's key that this stage draws from."""
    return jax.random.split(key, len(_STAGES))[_STAGES.index(stage)]


def learner_predictions(
    key: PRNGKeyArray,
    learner: Learner,
    problem: Problem,
    hypothesis: Hypothesis,
    features: Float[Array, "rows f"],
    targets: Float[Array, "rows q"],
) -> Float[Array, "n q"]:
    """Held-out predictions from `features`, which has f / p adjacent columns for each predictor."""
    xp = namespace(features)
    n, p = problem.x.shape
    visible = xp.repeat(hypothesis.visible(p), features.shape[1] // p)
    features, targets = (problem.strata.center(part.T).T for part in (features, targets))
    # Keyed by column, not by position, so that a fit is the same whatever else is tested.
    key = jax.random.fold_in(stage_key(key, "learner"), hypothesis.members[0])
    return held_out_predictions(key, learner, features, targets, visible, n, problem.folds)
