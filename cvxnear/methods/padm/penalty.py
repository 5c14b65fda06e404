"""When, and by how much, to change ADMM's penalties β while the iteration runs.

A *tuning* is a penalty relative to its initial value: one number, or one for each row or entry.
"""

import math
from collections.abc import Sequence

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.padm.padm_settings import SETTINGS
from cvxnear.model.functions import Numbers


class ReviewSchedule:
    """Says when the penalties are due for a review, and whether a proposed change is worth making.

    Reviews come often at first, then at intervals that grow to a limit.
    """

    def __init__(self, is_small: bool = True) -> None:
        self.is_small = is_small
        self.interval = SETTINGS.first_interval_if_small if is_small else SETTINGS.first_interval
        self.longest = SETTINGS.longest_interval_if_small if is_small else SETTINGS.longest_interval
        self.waited = 0  # iterations since the last review
        self.refused_logs: Numbers = 0.0  # of the last review's factors, if they were refused
        self.waste = 0.0  # the iterations that unsuitable penalties have cost since the last change

    def tick(self) -> bool:
        """Count an iteration, and say whether a review is due."""
        self.waited += 1
        return self.waited >= self.interval

    def grants(self, factors: Sequence[Numbers], price: float = 0.0) -> bool:
        """Whether to multiply the copies' penalties by `factors`, which costs `price` iterations.

        The change must be large for some copy, and the iterations wasted so far must have reached
        the price. A large problem, whose acceleration has little history to lose, also follows two
        reviews in a row that each ask for half a large change in the same direction.
        """
        mean_logs, mean_squares = np.transpose([_log_moments(f) for f in (1.0, *factors)])
        least_log = np.log(SETTINGS.least_change)
        is_large = mean_squares.max() >= least_log**2
        is_same_direction = mean_logs * self.refused_logs > 0
        asked_twice = np.minimum(np.abs(mean_logs), np.abs(self.refused_logs))
        largest_repeat = asked_twice.max(where=is_same_direction, initial=0.0)
        is_repeated = not self.is_small and 2 * largest_repeat >= least_log
        self.waste += SETTINGS.waste_rate * self.waited * mean_squares.max()
        if self.waste >= price and (is_repeated or is_large):
            self.refused_logs = 0.0
            self.waste = 0.0
            return True
        self.refused_logs = mean_logs
        return False

    def keep_interval(self) -> None:
        """Cancel the interval's next growth: diverging multipliers need many changes in a row."""
        self.interval /= SETTINGS.growth_after_change

    def reviewed(self, has_changed: bool) -> None:
        """Start the wait for the next review, which is longer if the penalties stayed the same."""
        growth = SETTINGS.growth_after_change if has_changed else SETTINGS.growth_after_no_change
        self.waited = 0
        self.interval = min(growth * self.interval, self.longest)


def is_worthwhile(factors: Numbers) -> bool:
    """Whether factors on the penalty are far enough from 1, by the mean square of their logs."""
    return bool(_log_moments(factors)[1] >= np.log(SETTINGS.least_change) ** 2)


def balancing_factor(primal_move: Array, dual_move: Array) -> float:
    """The factor on β that would have made the scaled multiplier and argument move equally far.

    It is ‖dual move‖ / ‖primal move‖, within limits: the term's curvature, relative to β, along
    the directions that are still converging.
    """
    primal = dense.norm(primal_move)
    dual = dense.norm(dual_move)
    if not primal:
        return SETTINGS.largest_change if dual else 1.0
    return min(max(dual / primal, 1 / SETTINGS.largest_change), SETTINGS.largest_change)


def kept_together(
    proposed: Sequence[Numbers | None], is_floor: Sequence[bool], has_equalities: Sequence[bool]
) -> list[Numbers]:
    """A tuning for each copy: the proposed one, kept near those of the variables' own cones.

    A copy that rests on its bounds never moves, and one inside them has no multiplier, so alone
    their penalties would run away until rounding swamps the multipliers. A copy with no proposal
    takes the cones' geometric mean. If it holds equalities, it falls below 1 no further than the
    largest tuning does, since an idle cone drags that mean down.
    """
    pairs = list(zip(proposed, is_floor, strict=True))
    logs = [_log_moments(tuning)[0] for tuning, floor in pairs if floor and tuning is not None]
    centre = float(np.exp(np.mean(logs))) if logs else 1.0
    low = min(centre, 1.0) / SETTINGS.largest_gap_to_cones
    high = max(centre, 1.0) * SETTINGS.largest_gap_to_cones
    tunings: list[Numbers] = []
    for tuning, floor in pairs:
        if tuning is None:
            tunings.append(centre)
        else:
            tunings.append(tuning if floor else _clipped(tuning, low, high))
    equalities = [k for k, tuning in enumerate(proposed) if tuning is None and has_equalities[k]]
    if equalities:
        largest = math.exp(max(_log_moments(tuning)[0] for tuning in (centre, *tunings)))
        for k in equalities:
            tunings[k] = max(centre, min(largest, 1.0))
    return tunings


def _log_moments(factors: Numbers) -> tuple[float, float]:
    """The mean of ln f and the mean of ln² f over the factors f."""
    if isinstance(factors, float):
        return math.log(factors), math.log(factors) ** 2
    logs = np.log(factors).ravel()
    return logs.sum() / logs.size, dense.dot(logs, logs) / logs.size


def _clipped(tuning: Numbers, low: float, high: float) -> Numbers:
    """`numpy.clip`, without its overhead on a single number."""
    return min(max(tuning, low), high) if isinstance(tuning, float) else tuning.clip(low, high)
