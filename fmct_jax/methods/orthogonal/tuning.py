"""The constants of the default test that were chosen, and not derived, with what each trades.

Some rules of size, such as the number of bins in the screen, stay beside their code.
"""

import math
from dataclasses import dataclass, fields
from numbers import Real

import jax

from fmct_jax._runtime.checks import check_choice, check_count
from fmct_jax.methods.problem import Model
from fmct_jax.scores.calibration import Calibration
from fmct_jax.transforms import Family

LOOKS = ("location", "whitened", "spread", "interaction", "bend", "waves")


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Tuning(Calibration):
    looks: tuple[str, ...] = LOOKS

    # The response.
    coordinates: int = 512  # more keep finer detail of a wide response, and cost time
    leading: int = 8  # directions that guide the selection; more dilute a dominant one
    outlier_reach: float = 6  # in typical lengths; less also bends honest tails
    ridge: float = 0.2  # of the median eigenvalue; less reaches lower variances, and more noise
    crowded_ridge: float = 3  # is added, times the square of directions over rows

    # The design.
    degree: int = 4  # of the polynomials of a rank; more raise every term's threshold
    pairs: int = 500  # candidate products; more cost memory
    linear_terms: int = 256  # beyond these, principal components stand in, to save time
    components: int = 8  # of those; more fit more common factors, and cost freedom
    rows_per_term: int = 5  # fewer fit more, and leave less to test with
    terms: int = 32  # that one selection may take, however many the rows
    dense_deviate: float = 3  # admits all linear terms at once; less costs small samples power

    # The looks. A weight moves power from the other looks to its own.
    location: float = 0.5
    whitened: float = 0.2
    spread: float = 0.02
    interaction: float = 0.045
    bend: float = 0.04
    waves: float = 0.19  # with every cosine; it falls with the square of their number
    family: float = 0.5  # in place of the last two, for the user's transformations
    ample_rows: int = 100  # with fewer, the last four looks fade, and the kernel stays smooth
    least_location: float = 0.1  # the share of its weight that outliers leave the first look
    knee: float = 3  # in typical squared lengths; less resists outliers, and blunts normal data
    whitened_knee: float = 8  # the same, for the whitened look
    location_knee: float = 0  # and for the first, which 0 leaves unbounded
    cosines: int = 12  # half cycles; more see finer curves, and dilute coarse ones
    rows_per_cosine: int = 12  # fewer let a small sample look for curves that it cannot show
    interacting: int = 3  # directions of the response; more dilute an interaction in the first
    moderators: int = 24  # predictors that may interact, or enter the kernel; more cost time
    fit_importance: float = 24  # of the response's fit as a moderator, against one predictor
    trace_chi_square: float = 4.5  # a spread following a moderator counts from here to twice it
    trace_importance: float = 12  # what that adds to the moderator's importance
    trace_boost: float = 4  # and what it multiplies the importance and the look's weight by
    buckets: int = 4096  # of units, when streaming; more give more freedom, and cost memory

    # The search for a shared cause. A lower threshold finds fainter causes, and costs time.
    worth_a_search: float = 0.2  # a larger p-value is no finding, whatever lowered it
    kernel_deviate: float = 2.3  # of the screen's one score
    cell_deviate: float = 3.3  # of its many grids
    triple_deviate: float = 3.6  # of its still more grids of three inputs
    least_cell_deviate: float = 2  # for one input's bins in few rows; less costs surveys power
    screen_landmarks: int = 64
    idle_weight: float = 0.3  # in the screen's kernel, of an input that no fit uses
    idle_scale: float = 0.12  # where an input's scale starts; a larger start overfits sooner
    suspect_scale: float = 0.5
    scale_per_bin: float = 0.1  # for an input whose bins show a cause
    roughness: float = 0.03  # where it starts; more resists jagged causes, and costs power
    scale_penalty: float = 3  # more switches off weak inputs, needed or not
    slope_deviation: float = 0.06  # of the prior about the index's linear slopes
    learning_rows: int = 256  # more learn finer scales, at a cost of their cube
    learning_steps: int = 25
    first_rate: float = 0.35  # of Adam; it falls to a fifth
    trial_steps: int = 8  # then a false alarm stops, if it has gained less than
    trial_gain: float = 3
    landmarks: int = 384  # more resolve finer causes, and cost time
    gain: float = 10  # in log likelihood; learning the scales on noise gains less
    coupling_deviate: float = 1.5  # of the shared amplitude; less costs power beside a curve
    overfit: float = 3  # times the sides' squared correlation, it raises those two thresholds
    shared_signal_to_noise: float = 0.4  # admits an eigenvector; more leaves more bias
    unseen_share: float = 0  # of the predictor's own curve, in responses that the search lacks
    kernel_share: tuple[float, float] = (0.2, 0.35)  # of the freedom: more fit, and less power
    rows_per_share: int = 500  # the share is the rows over this, between those bounds
    box_chi_square: float = 26  # admits a box, among the thousands that are tried
    boxes: int = 12  # at most, and one for as many rows
    box_rows: int = 1024  # more place the cuts better, and cost time
    box_cuts: int = 128
    box_starts: tuple[float, ...] = (-0.45, 0, 0.45)  # in ranks; more find more, and cost time
    wave_half_cycles: int = 24  # more find faster waves, and raise each one's price
    pursuit_knee: float = 1.5  # in standard deviations; more lets heavy tails pass for boxes
    lookahead: int = 3  # terms that are taken before any is judged; more cost time
    pursuit_margin: float = 2.5  # times log rows, beyond the prices; less costs power
    undone_slope: float = 0.55  # of the slope may be left; more costs surveys power
    linear_evidence: float = 8  # caps the chi-square that makes an input likelier to be involved
    strong_correlation: float = 0.5  # between the sides; in few rows it skips the screen

    # The verdict.
    finding: float = 0.025  # a p-value below this is flagged, if the allowance lifts it above
    undone: float = 0.05
    copy_rows: int = 30  # with fewer, noise can pass for a function of another column

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_static(cls)

    def __post_init__(self) -> None:
        if isinstance(self.looks, str) or not 0 < len(set(self.looks)) == len(self.looks):
            raise ValueError(
                f"looks must name each look once, as in ('location',); got {self.looks!r}"
            )
        for look in self.looks:
            check_choice("each look", look, LOOKS)
        for each in fields(Tuning):
            value = getattr(self, each.name)
            if each.type is int:
                check_count(each.name, value)
            elif each.type is not float:
                object.__setattr__(self, each.name, tuple(value))
            elif not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise ValueError(
                    f"{each.name} must be a finite number of at least 0; got {value!r}"
                )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Setup:
    """All that is static in one test."""

    tuning: Tuning
    model: Model
    family: Family | None
    block_length: int | None

    @property
    def looks(self) -> tuple[str, ...]:
        """Those that are computed. The first two are combined as one, and so go together."""
        return tuple(look for look in LOOKS if look in self.tuning.looks or look in LOOKS[:2])

    @property
    def sides(self) -> tuple[int, ...]:
        """Which of `features.predictor_sides` each of them takes."""
        return tuple({"bend": 1, "waves": 2}.get(look, 0) for look in self.looks)
