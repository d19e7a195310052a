"""What every method receives and returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import solve_positive
from fmct_jax._math.numerics import matmul, standardize
from fmct_jax._math.observed import EVERY_ROW, Observed
from fmct_jax.bootstrap import draw_multipliers
from fmct_jax.nuisance import Learner
from fmct_jax.nuisance.crossfit import held_out_predictions
from fmct_jax.scores.series import Timeline
from fmct_jax.scores.strata import Strata
from fmct_jax.spaces import Space
from fmct_jax.spaces.base import Points, distance_block
from fmct_jax.transforms import Family, Identity, apply_family

# A column counts as determined when the others leave less than this share of its variance.
DETERMINED_SHARE = 1e-5
# Beyond this many predictors, only a learner's residual shows that one is determined.
_LINEAR_CHECK_COLUMNS = 200
_STAGES = ("folds", "learner", "multipliers")
STATIC = {"static": True}


class CoordinateTest(NamedTuple):
    """The result of `coordinate_test`, one row for each hypothesis.

    The p-value is NaN under every `status` but 0, so it is always safe to select on. The statistic,
    the effect size and the details are NaN too, except under `POSSIBLE_SHARED_CAUSE`. A method of
    your own need give only the first two fields.
    """

    statistic: Float[Array, "*h"]
    """W in the paper's methods, the pseudo-F where a test permutes, or −log₁₀ of the looks' p."""
    pvalue: Float[Array, "*h"]
    """For the hypothesis that the response is independent of these columns, given the others."""
    status: Int[Any, "*h"] = None
    """A `Status` code."""
    residuals: Float[Any, "..."] = None
    """Shape (h, n), or (h, n, columns) where a hypothesis has several, padded with zeros."""
    effect_size: Float[Any, "*h"] = None
    """From 0 to 1, and comparable across the hypotheses of one method."""
    null_draws: Float[Any, "*h draws"] = None
    """The bootstrap's draws of the statistic."""
    details: Any = None
    """The method's own NamedTuple."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Model:
    """What a study's design asks of its test."""

    permutes: bool = False
    """Whether the p-values come from permutations; for the default test, where those are exact."""
    small: bool = False
    """Whether it has few rows or units, and so could have been permuted."""
    all_linear: bool = False
    """Whether every other column is adjusted for, however few the rows."""
    related: tuple[int, ...] | None = None
    """For a test of whether effects only add up: the columns of its factors, and of every term that
    holds one. That is no conditional independence, since the factors determine their product. So
    the default test looks at the mean alone, and adjusts for no function that joins the factors."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fitting:
    """The options that a method may read, checked and with its defaults filled in."""

    learner: Learner | None
    family: Family | None = field(metadata=STATIC)
    num_bootstrap: int = field(metadata=STATIC)
    multipliers: str = field(metadata=STATIC)
    block_length: int | None = field(metadata=STATIC)


class Hypothesis(NamedTuple):
    """The columns under test. A group smaller than the largest is padded with −1."""

    members: Int[Any, " g"]
    residuals: Float[Array, "n q"] | None = None
    """From an outside model, if the user brought them."""

    def visible(self, p: int) -> Bool[Array, " p"]:
        """Which of the p columns are the others."""
        xp = namespace(self.members)
        return xp.all(xp.arange(p) != self.members[:, None], axis=0)

    def take(self, values: Float[Array, " p *rest"]) -> Float[Array, " g *rest"]:
        """The members' entries of `values`, with zeros for padding."""
        xp = namespace(values, self.members)
        present = (self.members >= 0).reshape(-1, *[1] * (values.ndim - 1))
        return xp.where(present, values[self.members], 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Response:
    """The responses, embedded in their space."""

    points: Points
    space: Space = field(metadata=STATIC)
    dimension: int = field(metadata=STATIC)
    """The paper's dim Y."""

    @property
    def coordinates(self) -> Float[Array, " n *shape"]:
        """In a flat space they have shape (n, d), and are Euclidean up to a shift and a scale."""
        return self.points.coordinates

    def distances(self) -> Float[Array, "n n"]:
        """Between all rows."""
        rows = jnp.arange(len(self.coordinates))
        return self.points.unit * distance_block(self.space, self.points, rows, rows)


class Predictors(NamedTuple):
    """All that is known of a problem without its response."""

    x: Float[Array, "n p"]
    z: Float[Array, "rows p"]
    """The labeled rows, then the unlabeled ones, standardized together."""
    scale: Float[Array, " p"]
    units: Int[Array, " n"] | None
    """Each row's block or cluster, counted from 0. None for independent rows."""
    clusters: Int[Array, " n"] | None
    """The same, unless they are blocks of time."""
    strata: Strata
    timeline: Timeline | None
    folds: Int[Array, " n"] | None
    """For cross-fitting. None where the unlabeled sample alone trains the learner."""
    options: Fitting
    model: Model
    observed: Observed = EVERY_ROW
    """Of the rows of `z`. Only a method that `shares_program` meets any that are not."""

    def multipliers(self, key: PRNGKeyArray) -> Float[Array, "n draws"]:
        """For a wild bootstrap. The rows of one unit share theirs."""
        scheme = self.options.num_bootstrap, self.options.multipliers, self.units
        drawn = draw_multipliers(stage_key(key, "multipliers"), len(self.x), *scheme)
        return drawn.astype(self.x.dtype)

    def residuals(self, key: PRNGKeyArray, hypothesis: Hypothesis) -> Float[Array, "n q"]:
        """The paper's V: the columns under test, or their transformations, less a held-out fit.

        One column keeps its units, as in the paper. Several are standardized, so that they add up.
        """
        if hypothesis.residuals is not None:
            return self.strata.center(hypothesis.residuals.T).T
        z, family = self.z, self.options.family
        transformed, features = z.T[:, :, None], z
        if family is not None and family != Identity():
            transformed = jax.vmap(lambda each: standardize(apply_family(family, each))[0])(z.T)
            # E(g(Xⱼ) | X₋ⱼ) is nonlinear even for normal data, so the learner sees g(X₋ⱼ) too.
            features = jnp.concatenate([z.T[:, :, None], transformed], axis=2)
            features = features.transpose(1, 0, 2).reshape(len(z), -1)
        targets = hypothesis.take(transformed).transpose(1, 0, 2).reshape(len(z), -1)
        targets = self.strata.center(targets.T).T
        fitted = self.predictions(key, hypothesis, features, targets)
        residuals = jnp.where(jnp.any(targets != 0, axis=0), targets[: len(self.x)] - fitted, 0)
        return self.strata.center(residuals.T).T * self.residual_unit(hypothesis)

    def residual_unit(self, hypothesis: Hypothesis) -> Any:
        """What a standardized residual is multiplied by, in `residuals`."""
        one_column = self.options.family in (None, Identity()) and len(hypothesis.members) == 1
        return hypothesis.take(self.scale) if one_column else 1

    def predictions(
        self,
        key: PRNGKeyArray,
        hypothesis: Hypothesis,
        features: Float[Array, "rows f"],
        targets: Float[Array, "rows q"],
    ) -> Float[Array, "n q"]:
        """The learner's, held out. `features` has f / p adjacent columns for each predictor."""
        (n, p), learner = self.x.shape, self.options.learner
        if learner is None:
            raise ValueError("this method fits the predictors, so it needs a nuisance learner")
        visible = jnp.repeat(hypothesis.visible(p), features.shape[1] // p)
        features, targets = (self.strata.center(part.T).T for part in (features, targets))
        # Keyed by column, not by position, so that a fit is the same whatever else is tested.
        key = jax.random.fold_in(stage_key(key, "learner"), hypothesis.members[0])
        return held_out_predictions(key, learner, features, targets, visible, n, self.folds)

    def determine(self, hypothesis: Hypothesis) -> Bool[Array, ""]:
        """Whether the other columns span those under test. A shrunken fit would not show it."""
        z, p = self.strata.center(self.z.T).T, self.z.shape[1]
        if p > min(_LINEAR_CHECK_COLUMNS, len(z) - 3):
            return jnp.array(False)
        gram, visible = matmul(z.T, z) / len(z), hypothesis.visible(p)
        ridge = 1e-5 * jnp.eye(p, dtype=z.dtype)
        others = jnp.where(visible[:, None] & visible, gram, 0) + ridge
        slopes = solve_positive(others, (hypothesis.take(gram) * visible).T)
        left = hypothesis.take(z.T) - matmul(slopes.T, z.T)
        return jnp.mean(left**2, axis=1).max() < DETERMINED_SHARE


def stage_key(key: PRNGKeyArray, stage: str) -> PRNGKeyArray:
    """The part of a test's key that this stage draws from."""
    return jax.random.split(key, len(_STAGES))[_STAGES.index(stage)]
