"""Judge a trial of Newton's line search.

Armijo's rule alone fails near the solution, where θ changes by less than its rounding. So, as in
Borsdorf and Higham, a smaller residual also counts, provided that θ has not clearly risen.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.newton.dual import Iterate

# θ must fall by this share of what its slope promises, or the residual to this share of itself.
ARMIJO, CLOSER = 1e-4, 0.9
# Each step back keeps between these shares of the step.
SHORTEST, LONGEST, MOST_STEPS_BACK = 0.1, 0.5, 12
# Below this error even the slopes of θ are rounding.
SLOPES_ROUNDED = 1e-9
# The radius grows by this factor after a full step, up to where the damping is mere rounding.
RADIUS_GROWTH, WIDEST = 10.0, 1e14
# A step is expected to leave at most this share of the error, and at least this times its square.
SLOWEST_RATE, LEAST_CONTRACTION = 0.1, 2.0
# Keeps a divisor, and its square, above zero.
LEAST_DIVISOR = 1e-150


class Change(NamedTuple):
    rise: float  # of θ
    noise: float  # the rounding error of that
    slope: float  # the fall that the linear model promised, as a negative number
    is_closer: bool  # whether the residual has fallen

    @property
    def is_progress(self) -> bool:
        has_fallen = self.rise < min(ARMIJO * self.slope, -self.noise)
        return has_fallen or (self.is_closer and self.rise <= self.noise)

    @property
    def shortening(self) -> float:
        """The minimum of the parabola through both values with the first slope."""
        return float(np.clip(-0.5 * self.slope / (self.rise - self.slope), SHORTEST, LONGEST))


def compare(now: Iterate, trial: Iterate, units: Array) -> Change:
    move = trial.y - now.y
    slope = -abs(dense.dot(now.residual, move))
    rise, noise = trial.value - now.value, now.noise + trial.noise
    is_closer = dense.norm(trial.residual / units) < CLOSER * dense.norm(now.residual / units)
    if now.spectrum.exact and abs(rise) <= noise and not is_closer and now.error > SLOPES_ROUNDED:
        # Tiny variances vanish in the rounding of θ, but the mean of its two slopes shows the rise.
        rise, noise = 0.5 * (slope + dense.dot(trial.residual, move)), 0.0
    return Change(rise, noise, slope, is_closer)


def contraction(now: Iterate, trial: Iterate, before: float) -> float:
    """The constant of quadratic convergence that an accepted step has shown."""
    measured = trial.error / max(now.error, LEAST_DIVISOR) ** 2
    # The first error in double precision may be mostly the noise of the last one in single.
    return min(measured, 2 * before) if trial.spectrum.exact > now.spectrum.exact else measured
