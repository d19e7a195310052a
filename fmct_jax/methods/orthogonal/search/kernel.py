"""A kernel on the other predictors, and the learning of its scales and its roughness."""

import math
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math import ops
from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import cholesky
from fmct_jax._math.numerics import (
    column_sums,
    diagonal,
    identity_like,
    matmul,
    project_off,
    subsample,
)
from fmct_jax._math.observed import Observed
from fmct_jax.methods.orthogonal.tuning import Tuning


class Geometry(NamedTuple):
    """The kernel sees q inputs and one linear index of them, each at its own scale."""

    log_scales: Float[Array, " q+1"]
    slopes: Float[Array, " q"]
    roughness: Float[Array, ""]
    """From 0, for a cause with a slope everywhere, to 1, for one with jumps or fine detail."""

    def with_index(self, inputs: Float[Array, "q n"]) -> Float[Array, "q+1 n"]:
        return namespace(inputs).concatenate([inputs, matmul(self.slopes, inputs)[None]])

    def place(self, inputs: Float[Array, "q n"]) -> Float[Array, "q+1 n"]:
        return self.with_index(inputs) * namespace(inputs).exp(self.log_scales)[:, None]


class _Climb(NamedTuple):
    step: Float[Array, ""]
    gain: Float[Array, ""]
    parameters: Float[Array, " 2*q+3"]
    mean: Float[Array, " 2*q+3"]
    """Adam's running mean of the gradient, and next that of its square."""
    square: Float[Array, " 2*q+3"]


def _distances(a: Float[Array, "q a"], b: Float[Array, "q b"]) -> Float[Array, "a b"]:
    """Times √3. The upper bound keeps products of kernel values from becoming slow subnormals.

    The offset rounds off a rough kernel's tip, which would magnify the rounding of the squares.
    Unlike a lower bound, it leaves the kernel positive definite.
    """
    xp = namespace(a)
    squared = column_sums(a**2)[:, None] + column_sums(b**2) - 2 * matmul(a.T, b)
    return xp.sqrt(xp.clip(3 * squared, 0, 400) + 1e-3)


def matern(
    a: Float[Array, "q a"], b: Float[Array, "q b"], roughness: Float[Array, ""] | float
) -> Float[Array, "a b"]:
    """A mixture of Matérn's kernels: (1 + d) e⁻ᵈ, of order 3/2, and e⁻ᵈ, of order 1/2."""
    xp = namespace(a)
    distance = _distances(a, b)
    return (1 + (1 - roughness) * distance) * xp.exp(-distance)


def kernel_features(
    points: Float[Array, "q n"],
    landmarks: Int[Array, " m"],
    roughness: Float[Array, ""] | float,
    observed: Observed,
) -> Float[Array, "m n"]:
    """Rows whose inner products approximate the kernel, by Nyström's method."""
    columns = matern(subsample(points, landmarks), points, roughness)
    if observed.present is not None:
        columns = observed.only(columns) * subsample(observed.present[None], landmarks).T
    among = subsample(columns, landmarks)
    return matmul(cholesky(among + 0.01 * identity_like(among))[1], columns)


def learn_geometry(
    scales: Float[Array, " q+1"],
    slopes: Float[Array, " q"],
    inputs: Float[Array, "q m"],
    sides: Float[Array, "2 m"],
    linear: Float[Array, "l m"],
    distinct: Any,
    observed: Observed,
    tuning: Tuning,
) -> Geometry:
    """Climb the restricted likelihood of both `sides`, from these `scales` and `slopes`.

    Each side is a Gaussian process plus noise, with its own likelihood. One for their sum would
    favour a positive correlation, and leave a negative one in the residuals.
    """
    xp = namespace(scales)
    q, sides, deviation = len(inputs), project_off(sides, linear), tuning.slope_deviation
    # Few rows cannot tell a rough cause from a true effect, and would lose their clearest ones.
    roughest = 1.0 * (distinct >= tuning.ample_rows)

    def unpack(parameters: Float[Array, " 2*q+3"]) -> Geometry:
        """The log scales, the change in the slopes, and the logit of the roughness.

        The last parameter is the log amplitude.
        """
        roughness = roughest / (1 + xp.exp(-parameters[-2]))
        return Geometry(parameters[: q + 1], slopes + deviation * parameters[q + 1 : -2], roughness)

    def climb(state: _Climb) -> _Climb:
        """A step of Adam, at a falling rate."""
        step, _, parameters, mean, square = state
        geometry = unpack(parameters)
        gain, descent, by_amplitude = likelihood(
            geometry, parameters[-1], inputs, sides, linear, distinct, observed
        )
        # The penalties switch off the inputs that do not earn their place.
        by_scale = descent.log_scales + tuning.scale_penalty * xp.exp(geometry.log_scales)
        by_slope = deviation * descent.slopes + parameters[q + 1 : -2]
        by_logit = descent.roughness * geometry.roughness * (1 - geometry.roughness)
        gradient = xp.concatenate([by_scale, by_slope, xp.stack([by_logit, by_amplitude])])
        gradient = xp.nan_to_num(gradient)
        mean, square = 0.7 * mean + 0.3 * gradient, 0.9 * square + 0.1 * gradient**2
        size = xp.sqrt(square / (1 - 0.9 ** (step + 1))) + 0.3
        rate = tuning.first_rate * (1 - 0.8 * step / tuning.learning_steps)
        change = rate * mean / (1 - 0.7 ** (step + 1)) / size
        return _Climb(step + 1, gain, xp.minimum(parameters - change, 4), mean, square)

    def worthwhile(state: _Climb) -> Array:
        """A false alarm of the screen gains nothing, and stops early."""
        promising = (state.step < tuning.trial_steps) | (state.gain > tuning.trial_gain)
        return promising & (state.step < tuning.learning_steps)

    logit = math.log(tuning.roughness / (1 - tuning.roughness))
    parameters = xp.concatenate([xp.log(scales), xp.asarray([0] * q + [logit, 0], inputs.dtype)])
    # Repeated observations multiply the kernel's eigenvalues.
    parameters = ops.put(parameters, -1, xp.log(distinct / observed.count(inputs.shape[1])))
    zero = xp.zeros((), inputs.dtype)
    initial = _Climb(zero, zero, parameters, 0 * parameters, 0 * parameters)
    return unpack(ops.while_loop(worthwhile, climb, initial).parameters)


def likelihood(
    geometry: Geometry,
    log_amplitude: Float[Array, ""],
    inputs: Float[Array, "q m"],
    sides: Float[Array, "2 m"],
    linear: Float[Array, "l m"],
    distinct: Any,
    observed: Observed,
) -> tuple[Float[Array, ""], Geometry, Float[Array, ""]]:
    """The gain in log likelihood over noise, and minus its gradient in the first two arguments.

    The `sides` are off the `linear` terms, and hold this many `distinct` observations.

    With V = R K R + I and P = V⁻¹ on the residual space, a side s has the restricted log likelihood
    −(log det V + freedom × log sᵀ P s) / 2 (Patterson and Thompson, 1971). The gradient is written
    out, since NumPy has no `grad`.
    """
    xp = namespace(inputs)
    points, hat = geometry.place(inputs), matmul(linear.T, linear)
    distance, freedom = _distances(points, points), distinct - xp.sum(linear**2)
    decay, roughness = xp.exp(log_amplitude - distance), geometry.roughness
    if observed.present is not None:
        decay = observed.only(decay) * observed.present[:, None]
    kernel = (1 + (1 - roughness) * distance) * decay
    restricted = project_off(project_off(kernel, linear).T, linear)
    root = cholesky(restricted + identity_like(restricted))[1]
    precision = matmul(root.T, root) - hat
    weights = matmul(sides, precision)
    left = xp.sum(weights * sides, axis=1) + 1e-12
    gain = freedom / 2 * xp.sum(xp.log(xp.sum(sides**2, axis=1) / left))
    gain = gain + 2 * xp.sum(xp.log(diagonal(root)))

    by_kernel = precision - matmul(weights.T * (freedom / 2 / left), weights)
    # With roughness r, a kernel value changes with a point by −3 (1 − r + r / distance) decay,
    # times the gap from the other point.
    pull = by_kernel * decay * (1 - roughness + roughness / distance)
    by_point = 6 * (matmul(points, pull) - points * column_sums(pull))
    descent = Geometry(
        log_scales=xp.sum(by_point * points, axis=1),
        slopes=matmul(inputs, by_point[-1]) * xp.exp(geometry.log_scales[-1]),
        roughness=-xp.sum(by_kernel * decay * distance),
    )
    return gain, descent, xp.sum(by_kernel * kernel)
