"""The five looks at the adjusted data, and their combination into one p-value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._numerics import column_sums, divide, effective_rank, matmul, standard_rows
from fmct_jax.bootstrap import draw_multipliers
from fmct_jax.methods.orthogonal.response import Response, typical, whiten
from fmct_jax.methods.orthogonal.scores import Look, Noise, Units, take_look
from fmct_jax.transforms import Family, Identity

WEIGHTS = {"location": 0.57, "whitened": 0.24, "spread": 0.03, "interaction": 0.09, "shape": 0.07}
# Beyond this many units, the draws use signed sums of units, so their cost stops growing.
MAX_DRAW_ROWS = 512


class Resampling(NamedTuple):
    multipliers: Float[Array, "u draws"]
    signs: Float[Array, " units"] | None


def plan_resampling(key: PRNGKeyArray, units: int, draws: int, kind: str) -> Resampling:
    multiplier_key, sign_key = jax.random.split(key)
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
    rows = jnp.concatenate([ranks, jnp.tanh(2 * standard_rows(fitted[None]))])
    weights = jnp.full(len(rows), 0.25, ranks.dtype).at[-1].set(6)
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
    plain, residuals, leading = jnp.split(off_design(jnp.concatenate(sources)), [width, 2 * width])
    bounded = _bounded(residuals, 2)
    spread = jnp.sqrt(column_sums(bounded**2))[None]
    # An interaction leaves a trace: a spread that follows its moderator.
    shapes = standard_rows(jnp.concatenate([rows, rows**2, divide(spread, spread.mean())]))
    trace = (matmul(shapes[:-1], shapes[-1]).reshape(2, -1) ** 2 / n).max(0)
    trace = jnp.clip((trace - 6) / 6, 0, 1)
    rows = rows * jnp.sqrt(importance * (1 + 2 * trace) + 3 * trace)[:, None]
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
    weights["location"] *= divide(jnp.sum(residuals**2), jnp.sum(plain**2)).clip(0.1, 1)
    if family is not None:
        weights["shape"] = 0.0 if family == Identity() else 0.5
    return Features(
        [plain, *jnp.split(off_design(jnp.concatenate(parts)), ends)],
        jnp.array(list(weights.values()), plain.dtype),
        effective_rank(rows),
    )


def _bounded(rows: Float[Array, "w n"], knee: float) -> Float[Array, "w n"]:
    """Shrink the observations whose squared length is beyond `knee` times a typical one."""
    squares = column_sums(rows**2)
    return rows / jnp.sqrt(1 + divide(squares, knee * typical(squares)))


def combine(
    features: Features, main: Noise, shape: Noise, units: Units, plan: Resampling
) -> tuple[Float[Array, " 1+draws"], Float[Array, ""]]:
    """The log of Simes's weighted p-value, for the data and then each draw; and the effect size."""
    noises = [shape if name == "shape" else main for name in WEIGHTS]
    looks = [take_look(f, e, units) for f, e in zip(features.by_look, noises, strict=True)]
    weights = features.weights * jnp.array([jnp.any(look.scores != 0) for look in looks])
    values = jnp.stack([jnp.append(look.excess, _draws(look, plan)) for look in looks])
    form = jax.tree.map(lambda *parts: jnp.stack(parts)[:, None], *(look.form for look in looks))
    logs = jnp.where(weights[:, None] == 0, 0, form.log_survival(values))
    # The two looks at location mostly agree, which Simes's rule would charge for.
    pair = -logsumexp(-logs[:2], axis=0, b=weights[:2, None] / weights[:2].sum())
    merged = logs.at[:2].set(pair)
    reached = sum(weight * (row <= merged) for weight, row in zip(weights, merged, strict=True))

    # A look's effect is a mean over its features, and we want the moderators' total.
    totals = [features.moderators if name == "interaction" else 1 for name in WEIGHTS]
    effects = jnp.stack([look.effect * total for look, total in zip(looks, totals, strict=True)])
    effect = effects[jnp.argmax(jnp.log(weights) - logs[:, 0])]
    return jnp.min(merged - jnp.log(reached / weights.sum()), axis=0), jnp.sqrt(effect.clip(0, 1))


def _draws(look: Look, plan: Resampling) -> Float[Array, " draws"]:
    """The wild bootstrap, which shows the null distribution. The p-value does not use it."""
    scores = look.scores
    if plan.signs is not None:
        padded = jnp.pad(scores * plan.signs, [(0, 0), (0, -len(plan.signs) % MAX_DRAW_ROWS)])
        scores = padded.reshape(len(scores), -1, MAX_DRAW_ROWS).sum(1)
    draws = column_sums(matmul(scores, plan.multipliers.astype(scores.dtype)) ** 2)
    return (divide(draws, jnp.sum(scores**2)) - 1) / look.form.deviation
