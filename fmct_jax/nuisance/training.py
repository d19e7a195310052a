"""Training a network by optax, stopped early on held-out rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from fmct_jax._runtime.checks import check_count, check_fraction


class Weights(NamedTuple):
    parameters: Any
    state: Any
    """What no gradient trains, such as the statistics of batch normalization."""


Forward = Callable[[Weights, Float[Array, "m p"], PRNGKeyArray | None], tuple[Array, Any]]
"""The outputs and the new state. It gets a key while it trains, and None while it predicts."""


class _Training(NamedTuple):
    epoch: Int[Array, ""]
    weights: Weights
    moments: Any
    average: Any
    """Of the parameters, over the epochs."""
    best: Weights
    best_loss: Float[Array, ""]
    stale: Int[Array, ""]
    """Epochs since the held-out error last fell by 0.5%."""


@dataclass(frozen=True)
class Schedule:
    batch_size: int
    max_epochs: int
    patience: int
    held_out: float
    min_epochs: int = 0

    def __post_init__(self) -> None:
        for name in ("batch_size", "max_epochs", "patience"):
            check_count(name, getattr(self, name))
        check_fraction("held_out", self.held_out)


def train(
    key: PRNGKeyArray,
    start: Callable[[PRNGKeyArray], Weights],
    forward: Forward,
    optimizer: Any,
    schedule: Schedule,
    data: tuple[Float[Array, "m p"], Float[Array, "m q"], Float[Array, " m"]],
    constrain: Callable[[Any], Any] = lambda parameters: parameters,
) -> tuple[Weights, Int[Array, " held"]]:
    """The running average of the weights where the held-out error was lowest, and those rows.

    `data` is x, y and each row's weight. `constrain` is a proximal step after each update.
    """
    import optax

    x, y, weight = data
    start_key, split_key, batch_key = jax.random.split(key, 3)
    order = jax.random.permutation(split_key, len(x))
    validation, training = jnp.split(order, [math.ceil(schedule.held_out * len(x))])
    size = min(schedule.batch_size, len(training))
    # A small sample is passed over several times an epoch, or patience would end too soon.
    steps = max(len(training) // size, 10)

    def loss(parameters: Any, state: Any, rows: Array, key: Any = None) -> tuple[Array, Any]:
        outputs, state = forward(Weights(parameters, state), x[rows], key)
        errors = jnp.mean((outputs - y[rows]) ** 2, axis=1)
        return jnp.sum(weight[rows] * errors) / jnp.maximum(weight[rows].sum(), 1), state

    def step(carry: tuple[Weights, Any], batch: tuple[Array, Array]) -> tuple[Any, None]:
        weights, moments = carry
        gradient, state = jax.grad(loss, has_aux=True)(*weights, *batch)
        updates, moments = optimizer.update(gradient, moments, weights.parameters)
        parameters = constrain(optax.apply_updates(weights.parameters, updates))
        return (Weights(parameters, state), moments), None

    def epoch(last: _Training) -> _Training:
        epoch_key = jax.random.fold_in(batch_key, last.epoch)
        batches = jnp.resize(jax.random.permutation(epoch_key, training), (steps, size))
        noise_keys = jax.random.split(jax.random.fold_in(epoch_key, 2**31 - 1), steps)
        (weights, moments), _ = lax.scan(step, (last.weights, last.moments), (batches, noise_keys))
        share = jnp.where(last.epoch == 0, 1, 0.5).astype(jnp.float32)
        average = optax.incremental_update(weights.parameters, last.average, share)
        scored = Weights(average, weights.state)
        error = loss(*scored, validation)[0]
        better = error < last.best_loss
        return _Training(
            epoch=last.epoch + 1,
            weights=weights,
            moments=moments,
            average=average,
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), scored, last.best),
            best_loss=jnp.fmin(error, last.best_loss),
            stale=jnp.where(error < 0.995 * last.best_loss, 0, last.stale + 1),
        )

    def goes_on(last: _Training) -> Array:
        promising = (last.stale < schedule.patience) | (last.epoch < schedule.min_epochs)
        return promising & (last.epoch < schedule.max_epochs)

    first = start(start_key)
    initial = _Training(
        epoch=jnp.int32(0),
        weights=first,
        moments=optimizer.init(first.parameters),
        average=first.parameters,
        best=first,
        best_loss=loss(*first, validation)[0],
        stale=jnp.int32(0),
    )
    return lax.while_loop(goes_on, epoch, initial).best, validation
