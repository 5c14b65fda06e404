"""The acceptance test of Newton's line search.

Armijo's rule alone fails near the solution, where θ changes by less than its rounding. So, as in
Borsdorf and Higham, a smaller residual also counts, provided that θ has not clearly risen.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.newton.dual import DualPoint
from cvxnear.methods.newton.newton_settings import SETTINGS


class TrialOutcome(NamedTuple):
    """What a trial step did to the dual function θ, which is to be minimised."""

    rise: float  # of θ
    rounding: float  # the rounding error of that
    slope: float  # the change of θ that the linear model predicts, which is negative
    has_smaller_residual: bool

    @property
    def is_progress(self) -> bool:
        """Whether θ fell as Armijo's rule asks, or the residual fell and θ did not clearly rise."""
        has_fallen = self.rise < min(SETTINGS.armijo * self.slope, -self.rounding)
        return has_fallen or (self.has_smaller_residual and self.rise <= self.rounding)

    @property
    def backtrack_factor(self) -> float:
        """The share of the step to try next: the minimum of the interpolating parabola, clipped."""
        minimum = -0.5 * self.slope / (self.rise - self.slope)
        return float(np.clip(minimum, SETTINGS.min_backtrack, SETTINGS.max_backtrack))


def compare(current: DualPoint, trial: DualPoint, units: Array) -> TrialOutcome:
    """How θ and the residual, relative to `units`, changed from the current point to the trial."""
    step = trial.y - current.y
    slope = -abs(dense.dot(current.residual, step))
    rise = trial.value - current.value
    rounding = current.rounding + trial.rounding
    required = SETTINGS.residual_decrease * dense.norm(current.residual / units)
    has_smaller_residual = dense.norm(trial.residual / units) < required
    is_undecided = abs(rise) <= rounding and not has_smaller_residual
    trusts_slopes = current.spectrum.is_double and current.error > SETTINGS.min_error_for_slopes
    if is_undecided and trusts_slopes:
        # Tiny variances vanish in the rounding of θ. The trapezoid rule on its slopes shows them.
        rise = 0.5 * (slope + dense.dot(trial.residual, step))
        rounding = 0.0
    return TrialOutcome(rise, rounding, slope, has_smaller_residual)
