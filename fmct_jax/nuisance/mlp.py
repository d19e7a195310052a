"""The paper's multilayer perceptron, in Flax, trained by optax."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._numerics import as_float
from fmct_jax._options import check_count, check_fraction


class _Training(NamedTuple):
    epoch: Array
    parameters: Any
    optimizer: Any
    average: Any
    best: Any
    best_loss: Array
    stale: Array


@dataclass(frozen=True)
class MLP:
    """A ReLU network trained by AdamW on standardized data, stopped early on held-out rows.

    The fit is a running average of the weights, at the epoch where its held-out error was lowest.

    Attributes:
        depth, width: The hidden layers. The defaults are the paper's.
        patience: Stop after this many epochs without a gain of 0.5% in held-out error.
        held_out: The share of rows that decides when to stop.
    """

    depth: int = 3
    width: int = 50
    learning_rate: float = 0.01
    weight_decay: float = 0.3
    batch_size: int = 64
    max_epochs: int = 200
    patience: int = 3
    held_out: float = 0.15

    def __post_init__(self) -> None:
        for name in ("depth", "width", "batch_size", "max_epochs", "patience"):
            check_count(name, getattr(self, name))
        check_fraction("learning_rate", self.learning_rate)
        check_fraction("held_out", self.held_out)

    def _network(self, outputs: int, dtype: Any) -> Any:
        # Flax takes a second to import, which users of the other learners should not pay.
        from flax import linen

        layers: list[Any] = []
        for _ in range(self.depth):
            initializer = linen.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
            layers += [linen.Dense(self.width, dtype=dtype, kernel_init=initializer), linen.relu]
        # Starting from the zero function, a target that nothing predicts costs no error.
        head = linen.Dense(outputs, dtype=dtype, kernel_init=linen.initializers.zeros)
        return linen.Sequential([*layers, head])

    def fit(
        self,
        key: PRNGKeyArray,
        x: Float[Array, "m p"],
        y: Float[Array, "m q"],
        weight: Float[Array, " m"],
    ) -> Any:
        """Train on the rows of weight 1, and return the Flax parameters."""
        import optax

        x, y, weight = as_float(x), as_float(y), as_float(weight)
        network = self._network(y.shape[1], x.dtype)
        optimizer = optax.adamw(self.learning_rate, b2=0.99, weight_decay=self.weight_decay)
        start_key, split_key, batch_key = jax.random.split(key, 3)
        order = jax.random.permutation(split_key, len(x))
        validation, training = jnp.split(order, [math.ceil(self.held_out * len(x))])
        size = min(self.batch_size, len(training))
        # A small sample is passed over several times an epoch, or patience would end too soon.
        steps = max(len(training) // size, 10)

        def loss(parameters: Any, rows: Array) -> Float[Array, ""]:
            errors = jnp.mean((network.apply(parameters, x[rows]) - y[rows]) ** 2, axis=1)
            return jnp.sum(weight[rows] * errors) / jnp.maximum(weight[rows].sum(), 1)

        def step(state: tuple[Any, Any], rows: Array) -> tuple[tuple[Any, Any], None]:
            parameters, moments = state
            updates, moments = optimizer.update(
                jax.grad(loss)(parameters, rows), moments, parameters
            )
            return (optax.apply_updates(parameters, updates), moments), None

        def epoch(state: _Training) -> _Training:
            shuffled = jax.random.permutation(jax.random.fold_in(batch_key, state.epoch), training)
            batches = jnp.resize(shuffled, (steps, size))
            (parameters, moments), _ = lax.scan(step, (state.parameters, state.optimizer), batches)
            share = jnp.where(state.epoch == 0, 1, 0.5).astype(jnp.float32)
            average = optax.incremental_update(parameters, state.average, share)
            error = loss(average, validation)
            best = jax.tree.map(
                lambda new, old: jnp.where(error < state.best_loss, new, old), average, state.best
            )
            stale = jnp.where(error < 0.995 * state.best_loss, 0, state.stale + 1)
            lowest = jnp.fmin(error, state.best_loss)
            return _Training(state.epoch + 1, parameters, moments, average, best, lowest, stale)

        start, zero = network.init(start_key, x[:1]), jnp.int32(0)
        return lax.while_loop(
            lambda state: (state.epoch < self.max_epochs) & (state.stale < self.patience),
            epoch,
            _Training(
                zero, start, optimizer.init(start), start, start, loss(start, validation), zero
            ),
        ).best

    def predict(self, fit: Any, x: Float[Array, "n p"]) -> Float[Array, "n q"]:
        outputs = len(fit["params"][f"layers_{2 * self.depth}"]["bias"])
        return self._network(outputs, as_float(x).dtype).apply(fit, x)
