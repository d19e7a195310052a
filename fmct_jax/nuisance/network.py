"""Any Flax model as a learner."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._math.arrays import standard_promotion
from fmct_jax._math.numerics import as_float
from fmct_jax.nuisance.training import Schedule, Weights, train

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """A Flax module, trained by an optax optimizer on squared error, and stopped early.

    The module maps standardized rows of shape (m, p) to (m,), (m, 1) or one column for each
    target. With a single output, each target of a group gets a copy of its own.

    Args:
        module: A `flax.linen.Module`, or a `flax.nnx.Module`, whose own weights are then the start.
            An argument `train`, `training` or `deterministic` is set for it, as is dropout's key.
        optimizer: Any of optax's.
        variables: For a linen module: pretrained variables to start from.
        batch_size: Rows in each step of training.
        max_epochs: The most passes over the rows.
        patience: Stop after this many epochs without a gain of 0.5% in held-out error.
        held_out: The share of rows that decides when to stop.

    Examples:
        >>> import optax
        >>> from flax import linen
        >>> key, network = jax.random.key(0), Network(linen.Dense(1), optax.adam(0.05))
        >>> x = jax.random.normal(key, (200, 2))
        >>> fit = network.fit(key, x, 3 * x[:, :1], jnp.ones(200))
        >>> round(float(network.predict(fit, jnp.eye(2))[0, 0]))
        3
    """

    holds_code = True

    module: Any
    optimizer: Any = field(metadata=_STATIC)
    variables: Any = None
    batch_size: int = field(default=64, metadata=_STATIC)
    max_epochs: int = field(default=200, metadata=_STATIC)
    patience: int = field(default=5, metadata=_STATIC)
    held_out: float = field(default=0.15, metadata=_STATIC)

    @standard_promotion()
    def fit(
        self,
        key: PRNGKeyArray,
        x: Float[Array, "m p"],
        y: Float[Array, "m q"],
        weight: Float[Array, " m"],
    ) -> Weights:
        """Train on the rows of weight 1. The weights have a leading axis of copies."""
        if not hasattr(self.optimizer, "update"):
            raise ValueError("Network needs an optimizer from optax, such as optax.adam(1e-3)")
        x, y, weight = as_float(x), as_float(y), as_float(weight)
        schedule = Schedule(self.batch_size, self.max_epochs, self.patience, self.held_out)

        def start(key: PRNGKeyArray) -> Weights:
            return self._start(key, x[:2])

        width = jax.eval_shape(lambda: self._forward(start(key), x[:2], None)[0]).shape[1]
        if width not in (1, y.shape[1]):
            raise ValueError(
                f"the module has {width} outputs, and there are {y.shape[1]} targets; give it one"
            )

        def fit_copy(key: PRNGKeyArray, targets: Float[Array, "m width"]) -> Weights:
            data = x, targets, weight
            return train(key, start, self._forward, self.optimizer, schedule, data)[0]

        targets = y.reshape(len(y), -1, width).swapaxes(0, 1)
        return jax.vmap(fit_copy)(jax.random.split(key, len(targets)), targets)

    @standard_promotion()
    def predict(self, fit: Weights, x: Float[Array, "n p"]) -> Float[Array, "n q"]:
        """The outputs of all copies, side by side."""
        outputs = jax.vmap(lambda weights: self._forward(weights, x, None)[0])(fit)
        return outputs.swapaxes(0, 1).reshape(len(x), -1)

    def _start(self, key: PRNGKeyArray, x: Float[Array, "m p"]) -> Weights:
        from flax import linen, nnx

        if isinstance(self.module, nnx.Module):
            return Weights(*nnx.split(self.module, nnx.Param, ...)[1:])
        if not isinstance(self.module, linen.Module):
            raise ValueError(f"Network needs an instance of a Flax module; got {self.module!r}")
        variables = self.variables or self.module.init(key, x, **self._mode(training=False))
        state = {name: part for name, part in variables.items() if name != "params"}
        return Weights(variables["params"], state)

    def _forward(
        self, weights: Weights, x: Float[Array, "m p"], key: PRNGKeyArray | None
    ) -> tuple[Float[Array, "m width"], Any]:
        from flax import nnx

        training = key is not None
        if isinstance(self.module, nnx.Module):
            module = nnx.merge(nnx.graphdef(self.module), *weights, copy=True)
            module.train() if training else module.eval()
            outputs = module(x, **self._mode(training))
            _, state = nnx.state(module, nnx.Param, ...)
        else:
            outputs, state = self.module.apply(
                {"params": weights.parameters, **weights.state},
                x,
                rngs=key,
                mutable=list(weights.state),
                **self._mode(training),
            )
        return outputs.reshape(len(x), -1), state

    def _mode(self, training: bool) -> dict[str, Any]:
        known = {"train": training, "training": training, "deterministic": not training}
        taken = inspect.signature(type(self.module).__call__).parameters
        return {name: value for name, value in known.items() if name in taken}
