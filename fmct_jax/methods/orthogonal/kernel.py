"""A Matérn 3/2 kernel on the other predictors, and the learning of its scales."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float, Int

from fmct_jax._linalg import cholesky
from fmct_jax._numerics import column_sums, matmul, project_off

STEPS = 25


class Geometry(NamedTuple):
    """The kernel sees q inputs and one linear index of them, each at its own scale."""

    log_scales: Float[Array, " q+1"]
    slopes: Float[Array, " q"]

    def place(self, inputs: Float[Array, "q n"]) -> Float[Array, "q+1 n"]:
        with_index = jnp.concatenate([inputs, matmul(self.slopes, inputs)[None]])
        return with_index * jnp.exp(self.log_scales)[:, None]


def matern(a: Float[Array, "q a"], b: Float[Array, "q b"]) -> Float[Array, "a b"]:
    squared = column_sums(a**2)[:, None] + column_sums(b**2) - 2 * matmul(a.T, b)
    # The upper bound keeps products of kernel values from becoming slow subnormal numbers.
    distance = jnp.sqrt(jnp.clip(3 * squared, 1e-6, 400))
    return (1 + distance) * jnp.exp(-distance)


def kernel_features(
    points: Float[Array, "q n"], landmarks: Int[Array, " m"]
) -> Float[Array, "m n"]:
    """Rows whose inner products approximate the kernel, by Nyström's method."""
    columns = matern(points[:, landmarks], points)
    among = columns[:, landmarks] + 0.01 * jnp.eye(len(landmarks), dtype=points.dtype)
    return matmul(cholesky(among)[1], columns)


def learn_geometry(
    start: Geometry, inputs: Float[Array, "q m"], sides: Float[Array, "2 m"], linear: Array
) -> Geometry:
    """Climb the restricted likelihood of both `sides`, as Gaussian processes plus noise.

    Each side has its own likelihood. One for their sum would favour a positive correlation,
    and leave a negative one in the residuals.
    """
    m = inputs.shape[1]
    identity, hat = jnp.eye(m, dtype=inputs.dtype), matmul(linear.T, linear)
    sides, freedom = project_off(sides, linear), m - jnp.trace(hat)
    optimizer = optax.adam(optax.linear_schedule(0.35, 0.07, STEPS), b1=0.7, b2=0.9, eps=0.3)

    def unpack(parameters: Any) -> Geometry:
        return Geometry(parameters[0], start.slopes + 0.06 * parameters[1])

    def covariance(parameters: Any) -> tuple[Float[Array, "m m"], Float[Array, ""]]:
        points = unpack(parameters).place(inputs)
        # The penalty switches off the inputs that do not earn their place.
        penalty = 1.5 * jnp.sum(jnp.exp(parameters[0])) + jnp.sum(parameters[1] ** 2) / 2
        return jnp.exp(parameters[2]) * matern(points, points), penalty

    def climb(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, _, parameters, moments = state
        (kernel, penalty), pull_back = jax.vjp(covariance, parameters)
        root = cholesky(project_off(project_off(kernel, linear).T, linear) + identity)[1]
        precision = matmul(root.T, root) - hat
        weights = matmul(sides, precision)
        left = jnp.sum(weights * sides, axis=1) + 1e-12
        gain = freedom / 2 * jnp.sum(jnp.log(jnp.sum(sides**2, axis=1) / left))
        gain += 2 * jnp.sum(jnp.log(jnp.diagonal(root)))
        slope = precision - matmul(weights.T * (freedom / 2 / left), weights)
        (gradient,) = pull_back((slope, jnp.ones_like(penalty)))
        updates, moments = optimizer.update(jax.tree.map(jnp.nan_to_num, gradient), moments)
        parameters = jax.tree.map(lambda a, b: jnp.minimum(a + b, 4), parameters, updates)
        return step + 1, gain, parameters, moments

    def worthwhile(state: tuple[Any, ...]) -> Array:
        """A false alarm of the screen gains nothing, and stops early."""
        return (state[0] < 8) | (state[0] < STEPS) & (state[1] > 3)

    zero = jnp.zeros((), inputs.dtype)
    parameters = (start.log_scales, jnp.zeros_like(start.slopes), zero)
    initial = (0, zero, parameters, optimizer.init(parameters))
    return unpack(lax.while_loop(worthwhile, climb, initial)[2])
