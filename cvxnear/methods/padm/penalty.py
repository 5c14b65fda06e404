"""Adapt the penalty β while the iteration runs."""

import math
from collections.abc import Sequence

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model.functions import Numbers

# β may move this far from where the data's scale put it.
RANGE = 1e13
# The β of any other term may be this far from that of the matrices' cones.
TETHER = 1e3
# A change must be at least this factor. It costs the acceleration its history, and often a
# factorisation, or a decomposition that could have been linearised.
WORTHWHILE = 3.0
# A penalty that is off by a factor f is taken to waste this share of each iteration, times ln² f.
# A change waits until that waste would have paid for its factorisation.
LOSS_RATE = 0.17
# Factors for a large cone's rows that differ by less than this give way to their mean: an even
# change needs no new decomposition.
EVEN = 1.3
# Multipliers that move this many times further than the arguments may be diverging.
DIVERGING = 10.0
# Large multipliers of a feasible model look the same, so that is believed only this many times.
MOST_DIVERGENCES = 10
# A penalty is left alone if the residual has fallen by this factor since the last review.
BRISK = 100.0
# A copy with less than this share of the move holds nothing back, so its penalty falls no further.
IDLE = 0.01
# One review changes a penalty by at most this factor.
LARGEST_STEP = 10.0
# Each penalty damps other modes of the error, so a slow solve gains most from frequent reviews.
# A small problem gains more from the long history of its acceleration, which a change discards.
INTERVALS, INTERVALS_IF_SMALL = (2.0, 10.0), (4.0, 30.0)  # the first and the longest
# The interval grows by these factors after a review.
AFTER_CHANGE, AFTER_NONE = 1.3, 1.5


class Schedule:
    """Reviews come often at first, then at intervals that grow to a limit."""

    def __init__(self, is_small: bool = True) -> None:
        self.interval, self.longest = INTERVALS_IF_SMALL if is_small else INTERVALS
        self.is_small, self.waited = is_small, 0
        self.refused: Numbers = 0.0  # the logarithms of the last factors, if they were too near 1
        self.loss = 0.0  # the iterations that unsuitable penalties have cost since the last change

    def tick(self) -> bool:
        """Count an iteration, and say whether a review is due."""
        self.waited += 1
        return self.waited >= self.interval

    def grants(self, factors: Sequence[Numbers], price: float = 0.0) -> bool:
        """Whether to change the copies' penalties by these, at a price of so many iterations.

        A large problem, whose history is short, also follows two reviews in a row that each ask
        for half a worthwhile change.
        """
        asked, squared = np.transpose([_log_moments(own) for own in (1.0, *factors)])
        before, is_large = self.refused, squared.max() >= np.log(WORTHWHILE) ** 2
        agreed = np.minimum(np.abs(asked), np.abs(before)) * (asked * before > 0)
        is_repeated = not self.is_small and 2 * agreed.max() >= np.log(WORTHWHILE)
        self.loss += LOSS_RATE * self.waited * squared.max()
        is_granted = bool(self.loss >= price and (is_repeated or is_large))
        self.refused, self.loss = (0.0, 0.0) if is_granted else (asked, self.loss)
        return is_granted

    def hold(self) -> None:
        """Keep the interval from growing: diverging multipliers need several changes in a row."""
        self.interval /= AFTER_CHANGE

    def reviewed(self, changed: bool) -> None:
        self.waited = 0
        self.interval = min((AFTER_CHANGE if changed else AFTER_NONE) * self.interval, self.longest)


def _log_moments(factors: Numbers) -> tuple[float, float]:
    """The mean of their logarithms, and of the squares of those."""
    if isinstance(factors, float):
        return math.log(factors), math.log(factors) ** 2
    logs = np.log(factors).ravel()
    return logs.sum() / logs.size, dense.dot(logs, logs) / logs.size


def _clipped(tuning: Numbers, low: float, high: float) -> Numbers:
    return min(max(tuning, low), high) if isinstance(tuning, float) else tuning.clip(low, high)


def is_worthwhile(factors: Numbers) -> bool:
    """Whether the changes, in the root mean square of their logarithms, are large enough."""
    return bool(_log_moments(factors)[1] >= np.log(WORTHWHILE) ** 2)


def correction(primal_move: Array, dual_move: Array) -> float:
    """The factor on β that would have made the scaled multiplier and argument move equally far.

    Their ratio is the term's curvature along the directions that are still converging.
    """
    primal, dual = dense.norm(primal_move), dense.norm(dual_move)
    if not primal:
        return LARGEST_STEP if dual else 1.0
    return min(max(dual / primal, 1 / LARGEST_STEP), LARGEST_STEP)


def tethered(
    wanted: list[Numbers | None], is_floor: list[bool], is_rigid: list[bool]
) -> list[Numbers]:
    """Keep the other copies' tunings near those of the floors. One that wants none follows them.
    Equalities fall no further than the stiffest copy, though an idle floor takes the mean lower.

    A copy that rests on its bounds never moves, and one inside them has no multiplier, so alone
    their penalties would run away until rounding swamps the multipliers.
    """
    pairs = list(zip(wanted, is_floor, strict=True))
    logs = [_log_moments(tuning)[0] for tuning, floor in pairs if floor and tuning is not None]
    centre = float(np.exp(np.mean(logs))) if logs else 1.0
    low, high = min(centre, 1.0) / TETHER, max(centre, 1.0) * TETHER
    found = [centre if t is None else t if floor else _clipped(t, low, high) for t, floor in pairs]
    stiffest = math.exp(max(_log_moments(tuning)[0] for tuning in (centre, *found)))
    rigid = [own and tuning is None for own, tuning in zip(is_rigid, wanted, strict=True)]
    top = max(centre, min(stiffest, 1.0))
    return [top if own else tuning for own, tuning in zip(rigid, found, strict=True)]
