"""A study's response as smaller samples would have given it: rarefied counts, or subsamples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fmct_jax.inputs.responses.alignment import ResponseArray
from fmct_jax.inputs.responses.quantiles import histogram_quantiles
from fmct_jax.inputs.responses.validity import embed_checked
from fmct_jax.inputs.study import Study
from fmct_jax.spaces.kinds import Abundances, grid
from fmct_jax.spaces.measured import Measured

Counts = Int[np.ndarray, "n d"]
# Whole numbers up to this are presences or cover classes, where a space takes totals as given.
_LARGEST_CLASS = 9
# Shares with fewer zeros than this, or fewer implied reads, do not show their detection limit.
_LEAST_ZEROS, _LEAST_READS = 0.05, 100
# NumPy's limit for drawing without replacement is 10⁹.
_MOST_READS = 5e8


@dataclass(frozen=True, eq=False)
class Sampling:
    study: Study
    sizes: Float[np.ndarray, " n"]
    """Each row's reads or observations."""
    totals: Float[np.ndarray, " n"]
    """The same, or what abundances add up to where they are not counts."""
    reads: Counts | None = None

    @classmethod
    def of(cls, study: Study) -> "Sampling | None":
        """None if the response shows no sizes, or if all are equal."""
        if not isinstance(space := study.space, Abundances):
            return None if study.depth is None else cls(study, study.depth, study.depth)
        amounts = study.response if study.amounts is None else study.amounts
        if (reads := _reads(amounts, space)) is None:
            return None
        sizes = reads.sum(1).astype(float)
        totals = amounts.sum(1) if space.feels_totals else sizes
        unequal = any(np.ptp(each) > 1e-3 * each.max() for each in (sizes, totals))
        return cls(study, sizes, totals, reads) if unequal else None

    @property
    def noun(self) -> str:
        return "observations" if self.reads is None else "counts"

    def subsampled(self, size: int, draw: int) -> dict[str, Any]:
        """The fields of the study that change when no row is larger than `size`.

        The draws are fixed, as nothing else in the default test depends on the seed either. They
        go to rows and taxa in the order of their content, and not of the file.
        """
        study, random = self.study, np.random.default_rng([size, draw])
        values = self._response(size, random)
        points = embed_checked(ResponseArray(values, study.table.index), study.space)
        # The entries' test thins the reads in its own way.
        amounts = (
            study.response if study.amounts is None and self.reads is not None else study.amounts
        )
        return {"response": values, "distances": Measured(study.space, points), "amounts": amounts}

    def _response(self, size: int, random: np.random.Generator) -> Float[np.ndarray, " n *shape"]:
        study, samples = self.study, self.study.samples
        if self.reads is not None and isinstance(study.space, Abundances):
            shares = _shares(_rarefied(self.reads, size, random))
            if study.space.as_shares:
                return shares
            return np.maximum(size * shares, 0.5 if study.space.without_zeros else 0)
        if samples is None:
            return _thinned_clouds(study.response, size, random)
        if samples.thinned is not None:
            return samples.thinned(samples.rows, size, random)
        if samples.edges is not None:
            counts = np.array(samples.rows).astype(np.int64)
            return histogram_quantiles(_shares(_rarefied(counts, size, random)), samples.edges)
        levels = grid(study.response.shape[1])
        quantiles = np.empty(study.response.shape)
        for k in _by_content(study.response):
            kept = np.sort(random.permutation(np.sort(samples.rows[k]))[:size])
            quantiles[k] = kept[(levels * len(kept)).astype(int)]
        return quantiles


def _reads(amounts: Float[np.ndarray, "n d"], space: Abundances) -> Counts | None:
    """Counts as they are. Of other abundances, a row's smallest is taken as one read."""
    smallest = amounts.min(1, keepdims=True, where=amounts > 0, initial=np.inf)
    if (amounts % 1 == 0).all():
        if amounts.max() <= (1 if space.as_shares or space.without_zeros else _LARGEST_CLASS):
            return None
        reads = amounts
    elif (
        np.mean(amounts == 0) >= _LEAST_ZEROS
        and np.median(amounts.sum(1) / smallest[:, 0]) >= _LEAST_READS
    ):
        reads = amounts / smallest
    elif space.feels_totals:
        reads = _shares(amounts) * _MOST_READS  # only their totals can be evened out
    else:
        return None
    excess = np.maximum(reads.sum(1, keepdims=True) / _MOST_READS, 1)
    return (reads / excess).round().astype(np.int64)


def _rarefied(counts: Counts, size: int, random: np.random.Generator) -> Counts:
    rarefied, taxa = counts.copy(), _by_content(counts.T)
    for row in (rarefied[k] for k in _by_content(counts)):
        if row.sum() > size:
            seen = taxa[row[taxa] > 0]
            row[seen] = random.multivariate_hypergeometric(row[seen], size)
    return rarefied


def _by_content(table: np.ndarray) -> Int[np.ndarray, " rows"]:
    """An order of its rows that hardly depends on how they, or the columns, were listed."""
    sums = table.sum(0, dtype=float)
    return np.lexsort((table @ sums, table.max(1), table.sum(1)))


def _shares(amounts: np.ndarray) -> Float[np.ndarray, "n d"]:
    return amounts / np.maximum(amounts.sum(1, keepdims=True), 1e-300)


def _thinned_clouds(
    clouds: Float[np.ndarray, "n m d"], size: int, random: np.random.Generator
) -> Float[np.ndarray, "n size d"]:
    """A smaller cloud keeps its padding, which comes last."""
    order = np.argsort(random.random(clouds.shape[:2]) + np.isnan(clouds[..., 0]), axis=1)
    return np.take_along_axis(clouds, order[:, :size, None], axis=1)
