"""Whether one rough spatial field, which both sides share, could account for a finding.

No smooth function of the place fits such a field, and what is left of it passes for an effect. But
an effect has one slope at every scale, and a shared field has a steeper one at large scales. And
between ever closer neighbours a field's covariance vanishes, where an effect's leaves a nugget.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.analysis.dependence.evidence import Candidate, Tested
from fmct_jax.analysis.dependence.resemblance import Columns
from fmct_jax.analysis.design import off, span
from fmct_jax.inputs.predictors.columns import unit_columns

Vector = Float[np.ndarray, " m"]
_TILE_ROWS, _MOST_TILES, _LEAST_FREEDOM = 256, 8, 10
# In log likelihood over noise: for a field over named coordinates, and over any two numbers.
_FIELD, _GUESSED_FIELD = 1.5, 4
# Normal deviates: of the steeper slope, and of the nugget that settles it.
_STEEPER, _NUGGET = 1.1, 1.96
# A variogram levels off at the largest scales, where a line through it would lift the intercept.
_FINER_SCALES = 0.8
_RATIOS = np.geomspace(1e-3, 1e4, 57)


class _Spectrum(NamedTuple):
    """A variogram's eigenvalues, and both sides along its eigenvectors."""

    values: Vector
    predictor: Vector
    response: Vector

    def fit(self, side: Vector) -> tuple[Vector, float]:
        """The variances of a field plus noise, and their log likelihood but for a constant."""
        shapes = 1 + _RATIOS[:, None] * self.values / (self.values.mean() + 1e-300)
        scales = (1 / shapes) @ side**2 / len(side) + 1e-300
        likelihoods = -(len(side) * np.log(scales) + np.log(shapes).sum(1)) / 2
        best = likelihoods.argmax()
        return shapes[best] * scales[best], likelihoods[best]

    @property
    def pooled(self) -> Vector:
        return self.predictor + self.response


def could_be_one_field(places: Candidate, tested: Tested) -> bool:
    level = places.level
    if not (own := level.own(tested.columns)).size or level.fit.freedom < _LEAST_FREEDOM:
        return False
    response = level.fit.left_by_others(own)
    combinations, _, directions = np.linalg.svd(own.T @ response, full_matrices=False)
    sides = unit_columns(np.column_stack([own @ combinations[:, 0], response @ directions[0]]))
    # The coordinates' squares would take the very scales that tell a field from an effect.
    others = span(off(span(level.fit.within(level.x)), own))
    given = unit_columns(places.local.position), others, sides
    rough, guessed = _spectrum(*given, power=1), bool(places.local.covariates.size)
    if len(rough.values) < _LEAST_FREEDOM or not rough.values.any():
        return False
    variances, likelihood = rough.fit(rough.pooled)
    gain = likelihood + len(variances) / 2 * math.log(np.mean(rough.pooled**2))
    if gain < (_GUESSED_FIELD if guessed else _FIELD):
        return False
    if _steeper(rough, variances) < _STEEPER or _nugget(rough) > _NUGGET:
        return False
    # Two covariates may have a smooth joint effect, which the flexible step fits.
    smooth = _spectrum(*given, power=3) if guessed else rough
    return smooth.fit(smooth.pooled)[1] < likelihood + 1


def _spectrum(place: Columns, design: Columns, sides: Columns, power: int) -> _Spectrum:
    """Of distances to this power: 1 is a field as rough as a random walk, and 3 a smooth one."""
    tiles, parts = list(_tiles(place, np.arange(len(place)))), []
    for rows in tiles[:: math.ceil(len(tiles) / _MOST_TILES)]:
        fitted = span(np.column_stack([design[rows], place[rows], np.ones(len(rows))]))
        free = np.linalg.qr(fitted, mode="complete")[0][:, fitted.shape[1] :]
        distances = np.linalg.norm(place[rows, None] - place[rows], axis=2)
        values, vectors = np.linalg.eigh(free.T @ distances**power @ free)
        parts.append(np.column_stack([np.abs(values), (free @ vectors).T @ sides[rows]]))
    return _Spectrum(*np.vstack(parts).T)


def _tiles(place: Columns, rows: Int[np.ndarray, " m"]) -> Iterator[Int[np.ndarray, " _"]]:
    """Halve the map until a part is small enough to factorize."""
    if len(rows) <= _TILE_ROWS:
        yield rows
        return
    order = np.argsort(place[rows, np.ptp(place[rows], axis=0).argmax()], kind="stable")
    for half in np.array_split(rows[order], 2):
        yield from _tiles(place, half)


def _steeper(spectrum: _Spectrum, variances: Vector) -> float:
    """Hausman's test, by generalized least squares: has the field's part a slope of its own?"""
    _, predictor, response = spectrum
    weights = np.ones(len(predictor))
    for _ in range(3):
        left = response - predictor * (weights * predictor @ response) / (weights @ predictor**2)
        noise, weights = weights, 1 / spectrum.fit(left)[0]
    weights = noise / np.mean(noise * left**2)
    part = predictor * (1 - variances.min() / variances)
    part = part - predictor * (weights * predictor @ part) / (weights @ predictor**2)
    return float(weights * part @ left / math.sqrt(weights @ part**2 + 1e-300))


def _nugget(spectrum: _Spectrum) -> float:
    """The intercept's deviate, in the weighted regression of the sides' products on the values."""
    finer = spectrum.values <= np.quantile(spectrum.values, _FINER_SCALES)
    values, predictor, response = spectrum = _Spectrum(*(part[finer] for part in spectrum))
    values, products = values / (values.mean() + 1e-300), predictor * response * len(values)
    variances = spectrum.fit(predictor)[0] * spectrum.fit(response)[0] * len(values) ** 2
    # A product varies more where the field alone already correlates the sides.
    field = values * np.sum(values * products / variances) / np.sum(values**2 / variances)
    weights = 1 / (variances + np.minimum(field**2, variances))
    terms = np.column_stack([np.ones(len(values)), values])
    covariance = np.linalg.pinv(terms.T * weights @ terms)
    return float(covariance[0] @ (terms.T @ (weights * products)) / math.sqrt(covariance[0, 0]))
