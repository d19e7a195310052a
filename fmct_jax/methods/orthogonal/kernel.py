"""A Matérn 3/2 kernel on the other predictors, and the learning of its scales."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

from fmct_jax._engines import ops, xp
from fmct_jax._linalg import cholesky
from fmct_jax._numerics import column_sums, matmul, project_off
from fmct_jax.methods.orthogonal.tuning import TUNING


class Geometry(NamedTuple):
    """The kernel sees q inputs and one linear index of them, each at its own scale."""

    log_scales: Float[Array, " q+1"]
    slopes: Float[Array, " q"]

    def place(self, inputs: Float[Array, "q n"]) -> Float[Array, "q+1 n"]:
        with_index = xp.concatenate([inputs, matmul(self.slopes, inputs)[None]])
        return with_index * xp.exp(self.log_scales)[:, None]


def _distances(a: Float[Array, "q a"], b: Float[Array, "q b"]) -> Float[Array, "a b"]:
    """Times √3. The upper bound keeps products of kernel values from becoming slow subnormals."""
    squared = column_sums(a**2)[:, None] + column_sums(b**2) - 2 * matmul(a.T, b)
    return xp.sqrt(xp.clip(3 * squared, 1e-6, 400))


def matern(a: Float[Array, "q a"], b: Float[Array, "q b"]) -> Float[Array, "a b"]:
    distance = _distances(a, b)
    return (1 + distance) * xp.exp(-distance)


def kernel_features(
    points: Float[Array, "q n"], landmarks: Int[Array, " m"]
) -> Float[Array, "m n"]:
    """Rows whose inner products approximate the kernel, by Nyström's method."""
    columns = matern(points[:, landmarks], points)
    among = columns[:, landmarks] + 0.01 * xp.eye(len(landmarks), dtype=points.dtype)
    return matmul(cholesky(among)[1], columns)


def learn_geometry(
    start: Geometry, inputs: Float[Array, "q m"], sides: Float[Array, "2 m"], linear: Array
) -> Geometry:
    """Climb the restricted likelihood of both `sides`, as Gaussian processes plus noise.

    Each side has its own likelihood. One for their sum would favour a positive correlation,
    and leave a negative one in the residuals.
    """
    q, sides, deviation = len(inputs), project_off(sides, linear), TUNING.slope_deviation

    def unpack(parameters: Float[Array, " 2*q+2"]) -> Geometry:
        """The log scales, then the change in the slopes; the last is the log amplitude."""
        return Geometry(parameters[: q + 1], start.slopes + deviation * parameters[q + 1 : -1])

    def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """A step of Adam, at a falling rate."""
        step, _, parameters, mean, square = state
        geometry = unpack(parameters)
        gain, descent, by_amplitude = likelihood(geometry, parameters[-1], inputs, sides, linear)
        # The penalties switch off the inputs that do not earn their place.
        by_scale = descent.log_scales + TUNING.scale_penalty * xp.exp(geometry.log_scales)
        by_slope = deviation * descent.slopes + parameters[q + 1 : -1]
        gradient = xp.nan_to_num(xp.concatenate([by_scale, by_slope, by_amplitude[None]]))
        mean, square = 0.7 * mean + 0.3 * gradient, 0.9 * square + 0.1 * gradient**2
        size = xp.sqrt(square / (1 - 0.9 ** (step + 1))) + 0.3
        rate = TUNING.first_rate * (1 - 0.8 * step / TUNING.learning_steps)
        change = rate * mean / (1 - 0.7 ** (step + 1)) / size
        return step + 1, gain, xp.minimum(parameters - change, 4), mean, square

    def worthwhile(state: tuple[Array, ...]) -> Array:
        """A false alarm of the screen gains nothing, and stops early."""
        promising = (state[0] < TUNING.trial_steps) | (state[1] > TUNING.trial_gain)
        return promising & (state[0] < TUNING.learning_steps)

    zero, parameters = xp.zeros((), inputs.dtype), xp.pad(start.log_scales, (0, q + 1))
    initial: tuple[Array, ...] = zero, zero, parameters, 0 * parameters, 0 * parameters
    return unpack(ops.while_loop(worthwhile, climb, initial)[2])


def likelihood(
    geometry: Geometry,
    log_amplitude: Float[Array, ""],
    inputs: Float[Array, "q m"],
    sides: Float[Array, "2 m"],
    linear: Float[Array, "l m"],
) -> tuple[Float[Array, ""], Geometry, Float[Array, ""]]:
    """The gain in log likelihood over noise, and minus its gradient in the first two arguments.

    The `sides` are off the `linear` terms.
    """
    m, points, hat = inputs.shape[1], geometry.place(inputs), matmul(linear.T, linear)
    distance, freedom = _distances(points, points), m - xp.trace(hat)
    decay = xp.exp(log_amplitude - distance)
    kernel = (1 + distance) * decay
    restricted = project_off(project_off(kernel, linear).T, linear)
    root = cholesky(restricted + xp.eye(m, dtype=inputs.dtype))[1]
    precision = matmul(root.T, root) - hat
    weights = matmul(sides, precision)
    left = xp.sum(weights * sides, axis=1) + 1e-12
    gain = freedom / 2 * xp.sum(xp.log(xp.sum(sides**2, axis=1) / left))
    gain = gain + 2 * xp.sum(xp.log(xp.diagonal(root)))

    by_kernel = precision - matmul(weights.T * (freedom / 2 / left), weights)
    # A kernel value changes with a point by −3 decay times the gap from the other point.
    pull = by_kernel * decay
    by_point = 6 * (matmul(points, pull) - points * column_sums(pull))
    by_slope = matmul(inputs, by_point[-1]) * xp.exp(geometry.log_scales[-1])
    return gain, Geometry(xp.sum(by_point * points, axis=1), by_slope), xp.sum(by_kernel * kernel)
