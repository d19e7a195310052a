"""The kinds of response. A space derives from one, and so gets its readers, entries and plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from fmct_jax.spaces.base import Space, require_shape


def grid(size: int) -> Float[np.ndarray, " size"]:
    """The probabilities (k + ½) / size: the midpoint rule for the Wasserstein integral."""
    return (np.arange(size) + 0.5) / size


class Vectors(Space):
    """Numbers, or several measurements."""


class Distributions(Space):
    """On the line, as quantiles."""

    forms = ("quantiles", "samples", "histogram", "density")
    fault = (
        "has decreasing quantiles. If the rows are raw samples, histograms or densities, say so "
        "with form 'samples', 'histogram' or 'density'"
    )
    entry_name = "probability"

    def entry_labels(self, names: Sequence[Any] | None, count: int) -> Any:
        """The probabilities that the columns were named by, or else the even grid."""
        return grid(count) if names is None or isinstance(names, list) else np.asarray(names)

    def is_seen_whole(self, shape: tuple[int, ...]) -> bool:
        return True


class Curves(Space):
    """Functions of time, wavelength or place along a line."""

    def positions(self, count: int) -> Float[np.ndarray, " count"]:
        """Where along the line the columns lie."""
        return np.arange(count, dtype=float)


class Matrices(Space):
    """Networks, or other tables of one shape."""

    forms = ("triangle", "lower_triangle", "series")


class Directions(Space):
    """Unit vectors."""

    forms = ("lonlat", "degrees", "radians", "axial")
    fault = (
        "is far from unit length. Divide each row by its length, or use form 'lonlat' for "
        "longitude and latitude"
    )

    def is_seen_whole(self, shape: tuple[int, ...]) -> bool:
        return shape[1] <= 3


class Abundances(Space):
    """Counts or amounts of many kinds, such as species."""

    as_shares = False
    """Whether each row is divided by its total."""
    without_zeros = False
    """Whether zeros are replaced by a small amount."""
    feels_totals = False
    """Whether two rows that differ only in their totals are apart."""

    def dimension(self, shape: tuple[int, ...]) -> int:
        require_shape(len(shape) == 2 and shape[1] > 1, self, "(n, d) with d > 1", shape)
        return shape[1]


class Clouds(Space):
    """Points in several dimensions, of which only the distribution counts."""

    without_entries = "is a cloud of points, and those of two rows do not correspond"


class Distances(Space):
    """Objects of which only the distances are known."""

    fault = (
        "is not a row of a distance matrix, which is complete, symmetric and nonnegative, with "
        "zeros on its diagonal. Turn similarities into distances first"
    )
    without_entries = "holds only distances. Give the table that they were computed from"
