"""The size of a study's test, which decides how it runs and whether it fits in memory."""

from typing import Any, NamedTuple

from fmct_jax.inputs.study import Study
from fmct_jax.methods.orthogonal import stream
from fmct_jax.methods.orthogonal.basis import TERMS_EACH
from fmct_jax.methods.orthogonal.response import most_coordinates
from fmct_jax.methods.orthogonal.tuning import TUNING
from fmct_jax.spaces.flat import FlatSpace

# NumPy needs about as long for this much `work` as XLA does to compile the test and run it.
EAGER_WORK = 1e8
# Compiled code holds float32, and streams.
_EAGER_BYTES = 2**31


class Workload(NamedTuple):
    method: str
    rows: int
    unlabeled: int
    predictors: int
    groups: list[int]
    """The number of columns in each hypothesis."""
    width: int
    """The response's coordinates, as the default test keeps them."""
    draws: int
    learns: bool
    """Whether a learner is compiled with the test."""

    @classmethod
    def of(cls, data: Study, groups: list[tuple[int, ...]], options: dict[str, Any]) -> "Workload":
        (n, p), entries = data.x.shape, data.embedded.points.coordinates[0].size
        width = entries if isinstance(data.space, FlatSpace) else max(4 * entries, 32)
        return cls(
            method=options["method"],
            rows=n,
            unlabeled=len(data.x_unlabeled),
            predictors=p,
            groups=list(map(len, groups)),
            width=min(width, most_coordinates(n)),
            draws=options["num_bootstrap"],
            learns=not (options["nuisance"] is None or hasattr(options["nuisance"], "get_params")),
        )

    @property
    def work(self) -> float:
        """In units of about 0.3 microseconds of two CPU cores."""
        if self.method != "orthogonal":
            return len(self.groups) * self.rows**2 * (self.draws + 20 * self.predictors) / 30_000
        rows = self.rows + self.unlabeled / 4 + 1000
        return len(self.groups) * rows * (60 + self.predictors / 3 + self.width)

    @property
    def eager_bytes(self) -> int:
        """The default test's peak in NumPy, with the copies counted from measurements."""
        n, p, widest = self.rows, self.predictors, max(self.groups)
        terms = (n + self.unlabeled) * (TERMS_EACH * p + min(p * (p - 1) // 2, TUNING.pairs))
        scores = (3 * self.width + 80) * widest
        looks = scores * (3 * n + 2 * self.draws) + 4 * min(scores // 3, n) ** 2
        results = len(self.groups) * (n * widest + self.draws)
        return 8 * (5 * terms + 5 * p**2 + looks + 3 * results + 1300 * n + 600 * self.draws)

    @property
    def eager(self) -> bool:
        """Whether NumPy should run it."""
        small = self.rows <= stream.CHUNK_ROWS and self.work <= EAGER_WORK
        small &= self.eager_bytes <= _EAGER_BYTES
        return self.method == "orthogonal" and not self.learns and small

    @property
    def remedy(self) -> str:
        """For too little memory."""
        ways = {
            "use the default method": self.method != "orthogonal",
            "use fewer bootstrap draws": self.draws > 2000,
            "give a factor of many levels as strata": max(self.groups) > 10,
            "use fewer rows or columns": True,
        }
        return ", or ".join(way for way, helps in ways.items() if helps)

    @property
    def long(self) -> bool:
        """Whether its progress matters more than keeping its program for the next run."""
        return self.work > 2 * EAGER_WORK
