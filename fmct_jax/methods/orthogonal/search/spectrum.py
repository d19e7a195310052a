"""A kernel's eigenvectors, and how much of each side, and of both, lies along them."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from fmct_jax._math.arrays import namespace
from fmct_jax._math.linalg import eigh
from fmct_jax._math.numerics import column_sums, divide, matmul, project_off
from fmct_jax._math.observed import Observed
from fmct_jax.methods.orthogonal.search.kernel import Geometry, kernel_features
from fmct_jax.scores.strata import Strata


class Spectrum(NamedTuple):
    values: Float[Array, " m"]
    """In falling order."""
    loadings: Float[Array, "m m"]
    features: Float[Array, "m n"]
    """Each eigenvector is a row of `loadings` times these."""
    unresolved: Float[Array, ""]
    """The part of the kernel's trace that the landmarks miss."""

    def along(self, rows: Float[Array, "k n"]) -> Float[Array, "k m"]:
        """The rows' inner products with the eigenvectors."""
        return matmul(matmul(rows, self.features.T), self.loadings.T)


class Amplitudes(NamedTuple):
    """Each side is noise, plus a Gaussian process with a multiple of the kernel."""

    gains: Float[Array, " 2"]
    """In log likelihood, over noise alone."""
    multiples: Float[Array, " 2"]
    """In the predictor's variance, and in its covariance with the response."""
    shared: Float[Array, ""]
    """The size of the second, relative to the noises."""
    deviate: Float[Array, ""]
    """`shared`, in standard errors."""
    correlation: Float[Array, ""]
    """Between the two noises: a true effect."""
    own: Float[Array, ""]
    """The predictor's multiple, relative to its noise."""


def kernel_spectrum(
    geometry: Geometry,
    inputs: Float[Array, "q n"],
    landmarks: Int[Array, " m"],
    linear: Float[Array, "l n"],
    strata: Strata,
    observed: Observed,
) -> Spectrum:
    """Off the `linear` terms and the `strata`."""
    xp = namespace(inputs)
    features = kernel_features(geometry.place(inputs), landmarks, geometry.roughness, observed)
    unresolved = xp.maximum(xp.sum(observed.only(1 - column_sums(features**2))), 0)
    features = project_off(strata.center(features), linear)
    values, vectors = eigh(matmul(features, features.T))
    values = xp.where(values > 1e-5 * values[-1] + 1e-4, values, 0)
    loadings = divide(vectors, xp.sqrt(values)).T
    return Spectrum(values[::-1], loadings[::-1], features, unresolved)


def fit_amplitudes(
    sides: Float[Array, "2 n"], spectrum: Spectrum, freedom: Float[Array, ""]
) -> Amplitudes:
    """By restricted likelihood on a grid. The `sides` have norm 1, and are off the linear terms.

    Along an eigenvector of eigenvalue λ, a side has the variance σ² (1 + r λ). With σ² profiled
    out, the likelihood is a function of r alone, and the grid runs over r.
    """
    xp = namespace(sides)
    values, loadings = spectrum.values, spectrum.along(sides)
    grid = xp.asarray(np.exp(np.linspace(-12, 8, 201)), values.dtype)
    floor = 1 + grid * spectrum.unresolved / freedom
    inflation = 1 + (grid / floor)[:, None] * values
    beyond = xp.maximum(1 - xp.sum(loadings**2, axis=1, keepdims=True), 1e-9)
    variance = (matmul(loadings**2, 1 / inflation.T) + beyond) / freedom
    gains = -(freedom * xp.log(variance / variance[:, :1]) + xp.log(inflation).sum(1)) / 2
    best = gains.argmax(1)
    ratios, noise = grid[best], variance[xp.arange(2), best] / floor[best]

    # Regress the products of the sides' loadings on the eigenvalues. A shared cause is the slope,
    # and a true effect is the intercept. Directions beyond the landmarks have eigenvalue 0.
    weights = (values > 0) / xp.prod(1 + ratios[:, None] * values, axis=0)
    products, others = loadings * loadings[0], freedom - xp.sum(values > 0)
    beyond, count = matmul(sides, sides[0]) - products.sum(1), weights.sum() + others
    center = matmul(weights, values) / count
    information = matmul(weights, (values - center) ** 2) + others * center**2
    slopes = divide(matmul(products, weights * (values - center)) - center * beyond, information)
    intercept = (matmul(weights, products[1]) + beyond[1]) / count - slopes[1] * center
    shared, correlation = xp.stack([xp.abs(slopes[1]), intercept]) / xp.sqrt(noise.prod())
    deviate = shared * xp.sqrt(information)
    shared = xp.minimum(shared, xp.sqrt(ratios.prod()))  # by Cauchy and Schwarz
    return Amplitudes(gains.max(1), slopes, shared, deviate, correlation.clip(-1, 1), ratios[0])
