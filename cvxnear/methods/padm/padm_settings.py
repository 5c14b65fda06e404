"""The constants that tune PADM. None of them changes which answers are accepted."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PadmSettings:
    """A term's penalty β is its initial penalty times its *tuning*, which each *review* adapts."""

    # The iteration.

    # Over-relaxation of a large problem's steps. The method converges for any factor below 2.
    relaxation: float = 1.8
    # A projection may be off by as much as the residual; behind an answer, by this share of it.
    final_error_share: float = 0.3
    # The same under a long history of Anderson acceleration, which would learn the errors.
    long_history_error_share: float = 0.2

    # The initial penalties.

    # An equality's copy never moves, and a free row's has no multiplier, so neither has a curvature
    # to measure. Their penalties stay this factor above and below the others.
    equality_factor: float = 1e5
    # Bounds get a larger penalty where they hold back a cost this many times steeper than typical.
    steep_cost: float = 100.0
    # Where the slopes are this many times what a cone's weights explain, they set its penalty.
    steep_slopes: float = 10.0

    # When to review. Each penalty damps other modes of the error, so a slow solve gains most from
    # frequent reviews. A small problem gains more from Anderson's history, which a change discards.

    first_interval: float = 2.0  # iterations
    longest_interval: float = 10.0
    first_interval_if_small: float = 4.0
    longest_interval_if_small: float = 30.0
    growth_after_change: float = 1.3  # the factor on the interval after a review
    growth_after_no_change: float = 1.5  # settled penalties need fewer reviews
    # The penalties are left alone if the residual has fallen by this factor since the last review.
    fast_progress: float = 100.0

    # How far a review may go.

    # One review changes a penalty by at most this factor, since its measurement is noisy.
    largest_change: float = 10.0
    # A change must be at least this factor. It costs the acceleration its history, and often a
    # factorisation, or a decomposition that could have been linearised.
    least_change: float = 3.0
    # A penalty that is off by a factor f is taken to waste this share of each iteration, times
    # ln² f. A change waits until that waste would have paid for its factorisation.
    waste_rate: float = 0.17
    # A tuning stays within this factor of 1, which leaves a few digits of double precision.
    tuning_range: float = 1e13
    # Any other term's tuning stays within this factor of that of the variables' own cones.
    largest_gap_to_cones: float = 1e3
    # A copy with less than this share of the move holds nothing back, so its penalty is not cut.
    idle_share: float = 0.01

    # Penalties for each row of a cone.

    # A row that moves less than this share of the mean may only show the others' rounding errors.
    # A larger share would keep the rows of small variances from finding their own penalties.
    row_noise: float = 1e-8
    # An eigendecomposition rounds at the size of its largest entry. A small penalty magnifies the
    # scaled multiplier, which may grow to this many times the size that no scaling can remove.
    multiplier_ceiling: float = 10.0
    # Factors for a large cone's rows that differ by less than this give way to their mean: a
    # uniform change needs no new decomposition.
    uniform_spread: float = 1.3

    # One row of a small cone is too few numbers to measure. Its move counts with this share of the
    # whole cone's, and of the mean cone's.
    pooled_share: float = 0.3

    # Penalties for each entry of a piecewise function.

    # An entry is at a kink if its argument moves by less than this share of its multiplier's move.
    # In the opposite case it is on a linear piece.
    still_share: float = 0.1
    # Each review in a row that finds it so raises, or lowers, its penalty by this factor.
    streak_factor: float = 3.0
    # At most this many such reviews count, so that an entry can still leave its piece.
    longest_streak: int = 4

    # Signs of infeasibility.

    # Multipliers that move this many times further than the arguments may be diverging.
    divergence_ratio: float = 10.0
    # Large multipliers of a feasible model look the same, so that is believed only this many times.
    most_divergences: int = 10
    # Linearised projections can make a feasible model diverge, so they stop after this many signs.
    divergences_until_exact: int = 2
    # They resume below this share of the residual at the last sign: a low penalty gives signs too.
    recovery_share: float = 0.5

    # The printed iteration.

    # With acceleration, a projection may be off by this share of the last move.
    printed_error_share: float = 0.1
    # The least β, in units of the weights. Below it the iteration only slows down.
    printed_least_penalty: float = 0.1
    # The projection on the constraints is a dense QP, which takes at most this many of them.
    printed_most_rows: int = 2500


SETTINGS = PadmSettings()
