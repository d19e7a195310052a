"""The five looks at the adjusted data, and their combination into one p-value."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from fmct_jax._engines import when_eager, xp
from fmct_jax._numerics import column_sums, divide, effective_rank, matmul, standard_rows
from fmct_jax.bootstrap import draw_multipliers, host_multipliers
from fmct_jax.methods.orthogonal.response import Response, typical, whiten
from fmct_jax.methods.orthogonal.scores import Noise, Tally, Units, take_look, tally_look
from fmct_jax.methods.orthogonal.tail import SignedForm
from fmct_jax.methods.problem import stage_key
from fmct_jax.transforms import Family, Identity

WEIGHTS = {"location": 0.57, "whitened": 0.24, "spread": 0.03, "interaction": 0.09, "shape": 0.07}
# Beyond this many units, the draws use signed sums of units, so their cost stops growing.
MAX_DRAW_ROWS = 512


class Resampling(NamedTuple):
    multipliers: Float[Array, "u draws"]
    signs: Float[Array, " units"] | None


def _plan_on_host(key: PRNGKeyArray, units: int, draws: int, kind: str) -> Resampling:
    """From NumPy's generator. Compiling JAX's would take longer than the whole test."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    multipliers: Any = host_multipliers(rng, (min(units, MAX_DRAW_ROWS), draws), kind)
    signs: Any = host_multipliers(rng, (units,), "rademacher") if units > MAX_DRAW_ROWS else None
    return Resampling(multipliers, signs)


@when_eager(_plan_on_host)
def plan_resampling(key: PRNGKeyArray, units: int, draws: int, kind: str) -> Resampling:
    multiplier_key, sign_key = jax.random.split(stage_key(key, "multipliers"))
    multipliers = draw_multipliers(multiplier_key, min(units, MAX_DRAW_ROWS), draws, kind)
    if units <= MAX_DRAW_ROWS:
        return Resampling(multipliers, None)
    return Resampling(multipliers, draw_multipliers(sign_key, 1, units, "rademacher")[0])


class Features(NamedTuple):
    by_look: list[Float[Array, "_ n"]]
    weights: Float[Array, " looks"]
    moderators: Float[Array, ""]
    """How many uncorrelated moderators would carry as much as those of the interaction look."""


def moderators(
    ranks: Float[Array, "q n"], fitted: Float[Array, " n"]
) -> tuple[Float[Array, "q+1 n"], Float[Array, " q+1"]]:
    """What an effect may vary with, and their weights: the others, and the response's own fit."""
    rows = xp.concatenate([ranks, xp.tanh(2 * standard_rows(fitted[None]))])
    weights = xp.asarray([0.25] * len(ranks) + [6], ranks.dtype)
    return standard_rows(rows), weights


def response_features(
    response: Response,
    moderators: tuple[Float[Array, "m n"], Float[Array, " m"]],
    off_design: Callable[[Array], Array],
    directions: int,
    family: Family | None,
) -> Features:
    """The features of each look, off the design. The first `directions` can interact.

    They and the weights see the predictor only through the design, so they can adapt freely.
    """
    (width, n), (rows, importance) = response.coordinates.shape, moderators
    sources = [response.coordinates, response.tamed, response.leading[:directions]]
    plain, residuals, leading = xp.split(off_design(xp.concatenate(sources)), [width, 2 * width])
    bounded = _bounded(residuals, 2)
    spread = xp.sqrt(column_sums(bounded**2))[None]
    # An interaction leaves a trace: a spread that follows its moderator.
    shapes = standard_rows(xp.concatenate([rows, rows**2, divide(spread, spread.mean())]))
    trace = (matmul(shapes[:-1], shapes[-1]).reshape(2, -1) ** 2 / n).max(0)
    trace = xp.clip((trace - 6) / 6, 0, 1)
    rows = rows * xp.sqrt(importance * (1 + 2 * trace) + 3 * trace)[:, None]
    parts = [
        _bounded(whiten(residuals, response.ridge), 4),
        spread,
        (_bounded(leading, 1)[:, None] * rows).reshape(-1, n),
        bounded,
    ]
    ends = np.cumsum([len(part) for part in parts[:-1]])

    weights: dict[str, Any] = dict(WEIGHTS)
    weights["interaction"] *= 1 + 2 * trace.max()
    # Where a few outliers carry the plain residuals, no flip of their signs can reject.
    weights["location"] *= divide(xp.sum(residuals**2), xp.sum(plain**2)).clip(0.1, 1)
    if family is not None:
        weights["shape"] = 0.0 if family == Identity() else 0.5
    return Features(
        [plain, *xp.split(off_design(xp.concatenate(parts)), ends)],
        xp.array(list(weights.values()), plain.dtype),
        effective_rank(rows),
    )


def _bounded(rows: Float[Array, "w n"], knee: float) -> Float[Array, "w n"]:
    """Shrink the observations whose squared length is beyond `knee` times a typical one."""
    squares = column_sums(rows**2)
    return rows / xp.sqrt(1 + divide(squares, knee * typical(squares)))


class Evidence(NamedTuple):
    """Each field adds up over separate sets of rows."""

    tallies: list[Tally]
    weights: Float[Array, " looks"]
    moderators: Float[Array, ""]

    @property
    def determined(self) -> Bool[Array, ""]:
        """Whether the design leaves nothing of the columns under test."""
        return self.tallies[0].independent == 0


def gather(features: Features, main: Noise, shape: Noise, units: Units) -> Evidence:
    noises = [shape if name == "shape" else main for name in WEIGHTS]
    tallies = [tally_look(f, e, units) for f, e in zip(features.by_look, noises, strict=True)]
    return Evidence(tallies, features.weights, features.moderators)


class Combined(NamedTuple):
    log_pvalue: Float[Array, ""]
    effect_size: Float[Array, ""]
    forms: SignedForm
    """Of each look."""
    weights: Float[Array, " looks"]
    scores: list[Float[Array, "_ units"]]


def combine(evidence: Evidence, sets: int = 1) -> Combined:
    """`evidence` is the sum over this many `sets` of rows."""
    looks, scores = list(map(take_look, evidence.tallies)), [t.scores for t in evidence.tallies]
    weights = evidence.weights * xp.array([xp.sum(each**2) != 0 for each in scores])
    excess, forms, effects = jax.tree.map(lambda *parts: xp.stack(parts), *looks)
    logs = xp.where(weights == 0, 0, forms.log_survival(excess))
    # A look's effect is a mean over its features, and we want the moderators' total.
    effects = (
        xp.where(np.array(list(WEIGHTS)) == "interaction", evidence.moderators / sets, 1) * effects
    )
    effect = effects[xp.argmax(xp.log(weights) - logs)] / sets**2
    return Combined(_simes(logs, weights), xp.sqrt(effect.clip(0, 1)), forms, weights, scores)


def _simes(logs: Float[Array, " looks *draws"], weights: Float[Array, " looks"]) -> Array:
    """The log of Simes's weighted p-value."""
    # The two looks at location mostly agree, which Simes's rule would charge for.
    shares = xp.log(weights[:2] / weights[:2].sum())
    pair = -xp.logaddexp(shares[0] - logs[0], shares[1] - logs[1])
    merged, parts = [pair, *logs[2:]], [weights[:2].sum(), *weights[2:]]

    def reach(row: Float[Array, "*draws"]) -> Any:
        return sum(part * (other <= row) for part, other in zip(parts, merged, strict=True))

    return reduce(xp.minimum, [row - xp.log(reach(row) / weights.sum()) for row in merged])


def drawn_logs(combined: Combined, plan: Resampling) -> Float[Array, " draws"]:
    """The wild bootstrap, which shows the null distribution. The p-value does not use it."""
    scores, sizes = xp.concatenate(combined.scores), list(map(len, combined.scores))
    if plan.signs is not None:
        padded = xp.pad(scores * plan.signs, [(0, 0), (0, -len(plan.signs) % MAX_DRAW_ROWS)])
        scores = padded.reshape(len(scores), -1, MAX_DRAW_ROWS).sum(1)
    owner: Any = np.repeat(np.eye(len(sizes)), sizes, axis=1).astype(scores.dtype)
    owner = divide(owner, matmul(owner, xp.sum(scores**2, axis=1))[:, None])
    draws = matmul(owner, matmul(scores, plan.multipliers.astype(scores.dtype)) ** 2)
    forms = SignedForm(*(part[:, None] for part in combined.forms))
    logs = forms.log_survival((draws - 1) / forms.deviation)
    return _simes(xp.where(combined.weights[:, None] == 0, 0, logs), combined.weights)
