"""The size of a study's test, which decides how it runs and whether it fits in memory."""

from typing import NamedTuple

from fmct_jax.inputs.study import Study
from fmct_jax.methods import Method
from fmct_jax.methods.options import Options
from fmct_jax.methods.orthogonal import stream
from fmct_jax.methods.orthogonal.design.basis import terms_each
from fmct_jax.methods.orthogonal.response import coordinate_count
from fmct_jax.methods.orthogonal.tuning import Tuning

# NumPy needs about as long for this much `work` as XLA does to compile the test and run it. That
# holds for a GPU too, which takes longer to compile for, and then no time to run.
EAGER_WORK = 1e8
_PRODUCTS_IN_A_UNIT = 10_000
# Compiled code holds float32, and streams.
_EAGER_BYTES = 2**31


class Workload(NamedTuple):
    method: Method
    rows: int
    unlabeled: int
    predictors: int
    groups: list[int]
    """The number of columns in each hypothesis."""
    width: int
    """The response's coordinates, as the default test keeps them."""
    entries: int
    """The numbers in one response, which those are made from."""
    draws: int
    learns: bool
    """Whether a learner is compiled with the test."""

    @classmethod
    def of(cls, data: Study, groups: list[tuple[int, ...]], options: Options) -> "Workload":
        n, p = data.x.shape
        return cls(
            method=options.method,
            rows=n,
            unlabeled=len(data.x_unlabeled),
            predictors=p,
            groups=list(map(len, groups)),
            width=coordinate_count(data.space, data.points, Tuning()),
            entries=data.points.coordinates[0].size,
            draws=options.fitting.num_bootstrap,
            learns=options.fitting.learner is not None,
        )

    @property
    def work(self) -> float:
        """In units of about 0.3 microseconds of two CPU cores."""
        if self.method.needs_pairs:
            return len(self.groups) * self.rows**2 * (self.draws + 20 * self.predictors) / 30_000
        rows = self.rows + self.unlabeled / 4 + 1000
        # A wide response is reduced by its products with as many landmarks as it keeps coordinates.
        reducing = self.rows * self.width * (self.entries - self.width) / _PRODUCTS_IN_A_UNIT
        return len(self.groups) * rows * (60 + self.predictors / 3 + self.width) + max(reducing, 0)

    @property
    def eager_bytes(self) -> int:
        """The default test's peak in NumPy, with the copies counted from measurements."""
        n, p, widest = self.rows, self.predictors, max(self.groups)
        terms = (n + self.unlabeled) * (
            terms_each(Tuning()) * p + min(p * (p - 1) // 2, Tuning.pairs)
        )
        scores = (3 * self.width + 80) * widest
        looks = scores * (3 * n + 2 * self.draws) + 4 * min(scores // 3, n) ** 2
        results = len(self.groups) * (n * widest + self.draws)
        return 8 * (5 * terms + 5 * p**2 + looks + 3 * results + 1300 * n + 600 * self.draws)

    @property
    def eager(self) -> bool:
        """Whether NumPy should run it."""
        small = self.rows <= stream.CHUNK_ROWS and self.work <= EAGER_WORK
        small &= self.eager_bytes <= _EAGER_BYTES
        return self.method.runs_in_numpy and not self.learns and small

    @property
    def remedy(self) -> str:
        """For too little memory."""
        ways = {
            "use the default method": self.method.needs_pairs,
            "use fewer bootstrap draws": self.draws > 2000,
            "give a factor of many levels as strata": max(self.groups) > 10,
            "use fewer rows or columns": True,
        }
        return ", or ".join(way for way, helps in ways.items() if helps)

    @property
    def long(self) -> bool:
        """Whether its progress matters more than keeping its program for the next run."""
        return self.work > 2 * EAGER_WORK
