"""The constants of the sandwich and of the filter that were chosen, with what each trades."""

from dataclasses import dataclass

import jax


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Calibration:
    # A prior is worth this many rows: more gain power where few rows carry the predictor, and lose
    # level where their spread differs from the others'.
    variance_prior: float = 30
    eigenvalue_prior: float = 7
    variance_floor: float = 0.7  # of the pooled variance; less lets rare events that miss reject
    pools: int = 256  # of units, for the eigenvalues; more are steadier, at a cost of their square

    # The filter of a time series.
    lags: int = 32  # at most; more reach longer cycles, and cost time
    steps_per_lag: int = 10  # fewer follow more of a short series, and more of its noise
    filter_rounds: int = 4  # more correct a random walk's bias further, and cost time
    design_effect_prior: float = 2  # in blocks; more keeps a step's power, and costs level
