"""The paper's multilayer perceptron, in Flax, trained by optax."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from fmct_jax._math.arrays import standard_promotion
from fmct_jax._math.numerics import as_float, divide, matmul
from fmct_jax._runtime.checks import check_count, check_fraction
from fmct_jax.nuisance.lasso import LinearFit, TaperedLasso
from fmct_jax.nuisance.training import Schedule, Weights, train

# The penalty on an input's weights, times √rows, and the share of it that the strongest is spared.
_INPUT_PENALTY, _RELIEF = 80.0, 0.9
# A curve shows in the held-out error only once the penalty has cleared the idle inputs.
_MIN_EPOCHS = 7
# Twice the log likelihood ratio on held-out rows. Noise reaches it about once in 50 fits.
_MIN_GAIN = 5.0
# What a trace or a profile calls the training, unless it is plain.
NETWORK_SCOPE = "fmct_network"


@jax.tree_util.register_static
@dataclass(frozen=True)
class MLP:
    """A ReLU network trained by AdamW on standardized data, stopped early on held-out rows.

    A sparse linear fit comes first, and the network learns what that leaves, with a penalty on
    each input's weights. It is kept only where it clearly lowers the held-out error. Its weights
    are a running average, at the epoch where that error was lowest.

    Args:
        depth: The number of hidden layers. The default is the paper's.
        width: The units in each. The default is the paper's.
        learning_rate: AdamW's.
        weight_decay: AdamW's.
        batch_size: Rows in each step of training.
        max_epochs: The most passes over the rows.
        patience: Stop after this many epochs without a gain of 0.5% in held-out error.
        held_out: The share of rows that decides when to stop.
        plain: The network alone, with no linear fit and no penalty. It fits nearly linear data so
            much worse that `"paper"` and `"centered"` then reject nulls too often.

    Examples:
        >>> key, network = jax.random.key(0), MLP(depth=1, width=16, plain=True)
        >>> x = jax.random.normal(key, (400, 1))
        >>> fit = network.fit(key, x, abs(x), jnp.ones(400))
        >>> bool(jnp.mean((network.predict(fit, x) - abs(x)) ** 2) < abs(x).var() / 2)
        True
    """

    depth: int = 3
    width: int = 50
    learning_rate: float = 0.01
    weight_decay: float = 0.3
    batch_size: int = 64
    max_epochs: int = 200
    patience: int = 3
    held_out: float = 0.15
    plain: bool = False

    def __post_init__(self) -> None:
        check_count("depth", self.depth)
        check_count("width", self.width)
        check_fraction("learning_rate", self.learning_rate)
        Schedule(self.batch_size, self.max_epochs, self.patience, self.held_out)
        if not isinstance(self.plain, bool):
            raise ValueError(f"plain must be True or False; got {self.plain!r}")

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

    @standard_promotion()
    def fit(
        self,
        key: PRNGKeyArray,
        x: Float[Array, "m p"],
        y: Float[Array, "m q"],
        weight: Float[Array, " m"],
    ) -> Any:
        """Train on the rows of weight 1. Return Flax's variables, and any fit under "linear"."""
        x, y, weight = as_float(x), as_float(y), as_float(weight)
        if self.plain:
            return self._train(key, x, y, weight)[0]
        linear = TaperedLasso().fit(None, x, y, weight)
        left = y - TaperedLasso().predict(linear, x)
        scale = jnp.sqrt(matmul(weight, left**2) / weight.sum())
        with jax.named_scope(NETWORK_SCOPE):
            variables, gain = self._train(key, x, divide(left, scale), weight)
        factor = jnp.where(gain > _MIN_GAIN, scale, 0)
        layers = dict(variables["params"])
        layers[self._head] = jax.tree.map(lambda part: part * factor, layers[self._head])
        return {"params": layers, "linear": linear._asdict()}

    @standard_promotion()
    def predict(self, fit: Any, x: Float[Array, "n p"]) -> Float[Array, "n q"]:
        """The network's output, plus that of any linear fit."""
        network = self._network(len(fit["params"][self._head]["bias"]), as_float(x).dtype)
        curve = network.apply({"params": fit["params"]}, x)
        if "linear" not in fit:
            return curve
        return curve + TaperedLasso().predict(LinearFit(**fit["linear"]), x)

    @property
    def _head(self) -> str:
        return f"layers_{2 * self.depth}"

    def _train(
        self,
        key: PRNGKeyArray,
        x: Float[Array, "m p"],
        y: Float[Array, "m q"],
        weight: Float[Array, " m"],
    ) -> tuple[Any, Float[Array, " q"]]:
        """Flax's variables, and each target's gain over predicting 0, as `_MIN_GAIN` counts it."""
        import optax

        network = self._network(y.shape[1], x.dtype)
        optimizer = optax.adamw(self.learning_rate, b2=0.99, weight_decay=self.weight_decay)
        least = 0 if self.plain else _MIN_EPOCHS
        schedule = Schedule(self.batch_size, self.max_epochs, self.patience, self.held_out, least)
        shrinkage = self.learning_rate * _INPUT_PENALTY / jnp.sqrt(weight.sum())

        def start(key: PRNGKeyArray) -> Weights:
            return Weights(network.init(key, x[:1]), None)

        def forward(weights: Weights, rows: Float[Array, "b p"], _: Any) -> tuple[Array, None]:
            return network.apply(weights.parameters, rows), None

        def constrain(variables: Any) -> Any:
            if not self.plain:
                first = variables["params"]["layers_0"]
                first["kernel"] = _shrink_inputs(first["kernel"], shrinkage)
            return variables

        data = x, y, weight
        (best, _), validation = train(key, start, forward, optimizer, schedule, data, constrain)
        counted, targets = weight[validation], y[validation]
        before = matmul(counted, targets**2)
        after = matmul(counted, (targets - network.apply(best, x[validation])) ** 2)
        return best, counted.sum() * jnp.log(divide(before, after))


def _shrink_inputs(
    kernel: Float[Array, "p width"], shrinkage: Float[Array, ""]
) -> Float[Array, "p width"]:
    """A proximal step of the group lasso, which tapers off for the inputs that matter most."""
    norms = jnp.sqrt(jnp.sum(kernel**2, axis=1, keepdims=True))
    amount = shrinkage.astype(kernel.dtype) * (1 - _RELIEF * divide(norms, norms.max()))
    return kernel * jnp.maximum(1 - divide(amount, norms), 0)
